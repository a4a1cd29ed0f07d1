/* The steady-state target: the equilibrium of the surrogate that costs least within the tightened limits.
 *
 * It is for the present parameters, so nothing that a preview foretells can act through it. Where limits conflict, the
 * penalties rank them by priority. The plan law has no such target: its references are the set-points themselves.
 */
#include "../step.h"

#define PRICE_LEVERAGE R(10.0) /* times the sum of the prices: the most that a limit or a bound is worth */

/* Return an input's price in the program's cost. A preview counts with its mean over the horizon: its last entry may
 * fall in a peak, and would then make stored energy look worth that much. */
static real steady_price(const msmpc_tables *t, const msmpc_core_state *s, int input) {
    const int price = parameter_of(t, MSMPC_PRICE, input), steps = s->settings.length[price] ? t->n.horizon : 1;
    real total = 0;
    for (int k = 0; k < steps; k++) total += parameter_at(&s->settings, price, k);
    return t->law.price_weight[input] * total / (real)steps;
}

/* Return an estimated output without the part of its last reading that is taken to be noise. */
static real filtered_output(const msmpc_tables *t, const msmpc_core_state *s, int output) {
    return estimated_output(t, &s->memory.filter, output) - s->memory.filter.estimate[t->n.carried + output];
}

/* Return a set-point at some step ahead. The loop law clips it to the output's own tightened limits. */
static real reference_at(const msmpc_tables *t, const msmpc_core_state *s, int output, int step) {
    real aim = step ? setpoint_at(t, &s->settings, output, step) : s->settings.setpoints[output];
    for (int i = 0; i < 2 && t->target.steady; i++) {
        const int side = t->sensors.own_sides[i * t->n.outputs + output];
        if (side < 0) continue;
        const real sign = t->limits.sign[side];
        const real change = step ? side_bound_at(t, &s->settings, side, step) - s->settings.side_bounds[side] : 0;
        aim = sign * lesser(sign * aim, s->work.target_bound[side] + change);
    }
    return aim;
}

/* Start a bumpless transfer from track: the target begins where the plant is, and eases to the set-point. */
static void track_target(const msmpc_tables *t, msmpc_core_state *s) {
    for (int i = 0; i < t->n.outputs && t->target.steady; i++) {
        const real way = filtered_output(t, s, i) - s->settings.setpoints[i];
        s->memory.law.transfer[i] =
            t->target.transfer_decay[0] * clip(way, -t->sensors.implausible, t->sensors.implausible);
    }
}

/* Whether the last target is one to start from. Its bounds are soft, so a wild parameter can leave it far beyond them,
 * and it would take for ever to come back. */
static int has_sound_target(const msmpc_tables *t, const msmpc_core_state *s) {
    int sound = s->memory.law.aimed;
    for (int j = 0; j < t->n.inputs && t->target.steady; j++) {
        const real reach = input_range(t, j) / t->inputs.scale[j];
        const real from_last = s->memory.law.target[j] - scaled_input(t, j, s->memory.inputs.previous[j]);
        sound &= magnitude(from_last) < reach + t->sensors.implausible;
    }
    return sound;
}

/* Set the target to the optimum without limits. Where the cost leaves a choice, it stays where it or the plant was. */
static void free_target(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_target_tables *tables = &t->target;
    const real *estimate = s->memory.filter.estimate;
    real *target = s->memory.law.target, *last = scratch(t, s, 0), *reference = s->work.signals;
    const int stays = has_sound_target(t, s);
    for (int j = 0; j < n->inputs; j++) {
        last[j] = stays ? target[j] : scaled_input(t, j, s->memory.inputs.previous[j]);
        if (has_levels(t, j)) last[j] = scaled_input(t, j, s->memory.switching.level[j]); /* so as not to switch */
        reference[j] = input_target_at(t, &s->settings, j, 0);
        reference[n->inputs + n->outputs + j] = steady_price(t, s, j);
    }
    for (int i = 0, at = n->inputs; i < n->outputs; i++, at++) {
        last[at] = stays ? target[at] : estimated_output(t, &s->memory.filter, i);
        reference[at] = s->settings.setpoints[i] + s->memory.law.transfer[i];
        s->memory.law.transfer[i] *= magnitude(s->memory.law.transfer[i]) > EPSILON ? tables->transfer_decay[0] : 0;
    }
    assign(target, 1, tables->constant, n->targets);
    accumulate(target, estimate, tables->by_estimate, n->estimates, n->targets);
    accumulate(target, s->memory.filter.drives + n->inputs, tables->by_disturbance, n->disturbances, n->targets);
    accumulate(target, reference, tables->by_reference, 2 * n->inputs + n->outputs, n->targets);
    accumulate(target, last, tables->by_last, n->inputs + n->outputs, n->targets);
}

/* Set each one-sided limit's bound on the steady mean. Two opposite ones that overlap meet half way. */
static void fill_target_bounds(const msmpc_tables *t, msmpc_core_state *s) {
    real *bound = s->work.target_bound;
    for (int side = 0; side < t->n.sides; side++) {
        const int limit = t->limits.limit[side];
        const real *dither_gain = row_of(t->backoff.dither_gain, limit, t->n.inputs);
        bound[side] = s->settings.side_bounds[side] - s->work.beside[limit] - root_of(s->work.floor[limit]) -
                      s->memory.margins.margin[limit];
        s->work.side_bound[side] = bound[side];
        bound[side] -= dot(dither_gain, s->settings.dither_peak, t->n.inputs);
    }
    for (int side = 0; side < t->n.sides; side++) {
        const int other = t->limits.opposite[side];
        if (other < 0) continue;
        const real overlap = greater(-(bound[side] + bound[other]), 0);
        bound[side] += overlap / 2;
        bound[other] += overlap / 2;
    }
}

static void fill_target_instance(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const real *inputs = s->memory.law.target, *outputs = inputs + n->inputs;
    msmpc_instance *in = &s->target_instance;
    for (int side = 0; side < n->sides; side++)
        in->rhs[side] = s->work.target_bound[side] -
                        inner_product(row_of(t->limits.normals, side, n->outputs), outputs, n->outputs);
    for (int j = 0; j < n->inputs; j++) {
        const int manual = is_finite(s->settings.manual[j]), at = j * n->horizon + (manual ? n->horizon - 1 : 0);
        const real low = scaled_input(t, j, s->work.low[at]), high = scaled_input(t, j, s->work.high[at]);
        const real reserve = manual ? 0 : lesser(t->target.reserve[j], (high - low) / 4);
        in->low[j] = low + reserve - inputs[j];
        in->high[j] = high - reserve - inputs[j];
    }
    for (int f = 0; f < n->facets; f++) {
        in->low[n->inputs + f] = -UNBOUNDED;
        in->high[n->inputs + f] =
            t->inputs.facet_rhs[f] - inner_product(row_of(t->target.facets, f, n->inputs), inputs, n->inputs);
    }
    in->linear_used = n->inputs + n->facets;
}

/* Whether the inputs' bounds limit the target. That never counts for an unstable plant, which must go to such a
 * target all the same, since it can be kept nowhere else. */
static int is_forced(const msmpc_tables *t, const msmpc_core_state *s) {
    const real *multipliers = s->target_solver.multipliers + t->target_program.first_linear;
    int forced = 0;
    for (int row = 0; row < t->target_program.linear_rows; row++) forced |= multipliers[row] != 0;
    return forced && !(t->target.reserve[0] > 0);
}

/* Set s->memory.law.target, and how the plan is to take it.
 *
 * A steady state that the bounds force is a forecast, and no wish. So the plan never aims at it beyond where the plant
 * already is: an output on its way from the set-point to that state is held where it stands, and a limit that the state
 * breaks is relaxed only as far as the plant breaks it now. Both keep the inputs at their bounds.
 */
static void find_target(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    real *target = s->memory.law.target, *outputs = target + n->inputs, *now = scratch(t, s, 2);
    /* A filter that has just started is not the tuned one, so an unstable plant is eased to its set-point too. */
    if (t->target.steady && t->target.reserve[0] > 0 && !s->memory.filter.age) track_target(t, s);
    free_target(t, s);
    s->work.target_slack = 0;
    if (!t->target.steady) return;
    copy(s->work.shortfall, outputs, n->outputs);
    fill_target_bounds(t, s);
    fill_target_instance(t, s);
    const int budget = s->work.work_left - reserved_work(t); /* if it runs out, the next step's solve goes on */
    const int outcome = solve_in_step(s, &t->target_program, &s->target_instance, &s->target_solver, budget);
    s->memory.law.aimed = outcome != MSMPC_UNSOLVED;
    if (s->memory.law.aimed) accumulate(target, s->target_solver.plan, t->target.by_variable, n->inputs, n->targets);
    const int forced = s->memory.law.aimed && is_forced(t, s);
    for (int i = 0; i < n->outputs; i++) {
        const real wish = reference_at(t, s, i, 0);
        now[i] = forced ? filtered_output(t, s, i) : outputs[i];
        s->work.aim_offset[i] = t->law.output_weight[i] > 0 ? between(now[i], wish, outputs[i]) - outputs[i] : 0;
        s->work.shortfall[i] =
            outputs[i] + s->work.aim_offset[i] - s->work.shortfall[i] - (wish - s->settings.setpoints[i]);
    }
    for (int side = 0; side < n->sides; side++) {
        const real *normal = row_of(t->limits.normals, side, n->outputs);
        const real value = inner_product(normal, outputs, n->outputs);
        const int broken = value > s->work.side_bound[side] + BY_PRECISION(1e-7, 1e-3) * (1 + magnitude(value));
        s->work.side_bound[side] = broken ? lesser(value, inner_product(normal, now, n->outputs)) : -UNBOUNDED;
        s->work.target_slack |= broken;
    }
}

/* Add the slopes of the economic cost, rotated about the target. What the steady price is worth is already in the
 * target, except where it presses on a bound or a limit: that part is the target's multipliers. A set-point or
 * another limit may press there too, and far harder, so no more of them is taken than the prices can explain. */
static void add_target_prices(const msmpc_tables *t, const msmpc_core_state *s, real *on_inputs, real *on_outputs) {
    const msmpc_sizes *n = &t->n;
    const real *multipliers = s->target_solver.multipliers, *of_linear = multipliers + t->target_program.first_linear;
    const real scale = t->target.price_scale[0];
    real most = 0;
    if (!t->target.steady || !t->target.priced || s->work.target_slack || !s->memory.law.aimed) return;
    for (int j = 0; j < n->inputs; j++) most += PRICE_LEVERAGE * magnitude(steady_price(t, s, j));
    for (int side = 0; side < n->sides; side++)
        add(on_outputs, -lesser(scale * multipliers[side], most), row_of(t->limits.normals, side, n->outputs),
            n->outputs);
    for (int j = 0; j < n->inputs; j++) on_inputs[j] -= clip(scale * of_linear[j], -most, most) + steady_price(t, s, j);
    for (int f = 0; f < n->facets; f++)
        add(on_inputs, -lesser(scale * of_linear[n->inputs + f], most), row_of(t->target.facets, f, n->inputs),
            n->inputs);
}
