/* What previews add to the cost.
 *
 * The plan is a deviation from a *pivot*: the target, moved on by what the references and forecasts change until the
 * end of the horizon, with no regard to limits. How each step's reference differs from the pivot's is a linear term.
 * So a preview acts as in the linear-quadratic optimum, and only the rows that it makes bind act earlier than that.
 */
#include "../step.h"

/* Return a reference's change from its `present` value. Where the target falls short of the reference, a change in
 * that direction counts only beyond the shortfall. */
static real reference_change(const msmpc_tables *t, const msmpc_core_state *s, int output, int step, real present) {
    const real change = reference_at(t, s, output, step) - present;
    return change - between(change, 0, s->work.shortfall[output]);
}

/* Return the length of the longest preview that moves a weighted output's reference, or 0 for none. */
static int reference_length(const msmpc_tables *t, const msmpc_settings *settings, int output) {
    int length = settings->length[parameter_of(t, MSMPC_SETPOINT, output)];
    for (int i = 0; i < 2; i++) {
        const int side = t->sensors.own_sides[i * t->n.outputs + output];
        const int own = side < 0 ? 0 : settings->length[parameter_of(t, MSMPC_LIMIT, side)];
        if (own > length) length = own;
    }
    return t->law.output_weight[output] > 0 ? length : 0;
}

/* Set s->work.pivot, and s->work.pull to how hard it pulls on the outputs. */
static void find_pivot(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_settings *settings = &s->settings;
    real *pivot = s->work.pivot, *change = s->work.signals, *of_outputs = change + n->inputs;
    for (int j = 0; j < n->inputs; j++)
        change[j] = settings->previews
                        ? input_target_at(t, settings, j, n->horizon - 1) - input_target_at(t, settings, j, 0)
                        : 0;
    for (int i = 0; i < n->outputs; i++) {
        of_outputs[i] = s->work.aim_offset[i];
        if (settings->previews && reference_length(t, settings, i))
            of_outputs[i] += reference_change(t, s, i, n->horizon, reference_at(t, s, i, 0));
    }
    assign(pivot, 1, s->memory.law.target, n->targets);
    accumulate(pivot, change, t->target.by_reference, n->inputs + n->outputs, n->targets);
    s->work.pull = 0;
    for (int i = 0; i < n->outputs; i++)
        s->work.pull += t->law.output_weight[i] * magnitude(pivot[n->inputs + i] - filtered_output(t, s, i));
    if (!s->memory.forecast.forecasting) return;
    for (int j = 0; j < n->disturbances; j++)
        change[j] = s->work.final_drives[j] - s->memory.filter.drives[n->inputs + j];
    accumulate(pivot, change, t->target.by_disturbance, n->disturbances, n->targets);
}

/* Whether an input's target is in the cost. A scheduled design may have its weight in `pulls`. */
static int is_pulled(const msmpc_tables *t, int j) {
    const int own = j * (t->n.inputs + t->n.outputs) + j;
    return t->law.pull_weight[j] > 0 && (!t->n.pushes || row_of(t->law.pulls, own, t->n.horizon)[0] != 0);
}

static void add_input_slopes(const msmpc_tables *t, msmpc_core_state *s, const real *constant) {
    const msmpc_sizes *n = &t->n;
    const int horizon = n->horizon;
    real *slope = s->work.signals;
    int any = t->target.priced;
    for (int j = 0; j < n->inputs; j++) any |= is_pulled(t, j) && s->settings.length[parameter_of(t, MSMPC_TARGET, j)];
    if (!any) return;
    for (int j = 0; j < n->inputs; j++) {
        const int price = parameter_of(t, MSMPC_PRICE, j);
        const real last = input_target_at(t, &s->settings, j, horizon - 1);
        for (int k = 0; k < horizon; k++)
            slope[j * horizon + k] = constant[j] + t->law.price_weight[j] * parameter_at(&s->settings, price, k) -
                                     t->law.pull_weight[j] * (input_target_at(t, &s->settings, j, k) - last);
    }
    add_signal_slopes(t, s, slope, t->law.inputs, 0, n->inputs);
}

/* Add the outputs' linear cost. Beyond the horizon a reference is interpolated between the `leads`. */
static void add_output_slopes(const msmpc_tables *t, msmpc_core_state *s, const real *constant) {
    const msmpc_sizes *n = &t->n;
    const int horizon = n->horizon, far_count = n->outputs * n->leads;
    real *slope = s->work.signals, *far_slope = s->work.far_slopes;
    int any = t->target.priced, any_far = 0;
    for (int i = 0; i < n->outputs; i++) {
        const int length = reference_length(t, &s->settings, i), far = length > horizon + 1;
        const real present = length ? reference_at(t, s, i, 0) : 0, weight = t->law.pull_weight[n->inputs + i];
        const real last = length ? reference_change(t, s, i, horizon, present) : 0;
        real most = 0;
        for (int k = 0; k < horizon; k++) {
            const real apart = k + 1 < length ? reference_change(t, s, i, k + 1, present) - last : 0;
            slope[i * horizon + k] = constant[i] - weight * apart;
            most = greater(most, magnitude(apart));
        }
        s->work.pull += t->law.output_weight[i] * most;
        for (int k = 0; k < n->leads; k++)
            far_slope[i * n->leads + k] =
                far ? -weight * (reference_change(t, s, i, t->law.lead_steps[k], present) - last) : 0;
        any |= length;
        any_far |= far;
    }
    if (any) add_signal_slopes(t, s, slope, t->law.outputs, n->inputs, n->outputs);
    if (!any_far || !n->leads) return;
    dots(slope, t->law.far_outputs, padded(far_count), n->far_states, far_slope, far_count);
    accumulate(s->plan_instance.gradient, slope, t->law.far_states, n->far_states, n->variables);
}

/* Add the cost's linear terms to the gradient: prices, and how far each step's reference is from the pivot's. */
static void add_previews(const msmpc_tables *t, msmpc_core_state *s) {
    real *on_inputs = scratch(t, s, 0), *on_outputs = scratch(t, s, 1);
    clear(on_inputs, t->n.inputs);
    clear(on_outputs, t->n.outputs);
    add_target_prices(t, s, on_inputs, on_outputs);
    add_input_slopes(t, s, on_inputs);
    add_output_slopes(t, s, on_outputs);
}
