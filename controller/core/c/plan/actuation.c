/* The inputs in a step: what acted on the plant, and what is sent to it, with or without a fresh plan. */
#include "../step.h"

#define SAME R(1e-3) /* of an input's range: an actuator this near to the command has followed it */
#define LONGEST_AGE 1000000

static void reset_inputs(const msmpc_tables *t, msmpc_input_state *inputs) {
    const msmpc_sizes *n = &t->n;
    inputs->age = inputs->has_plan = inputs->planned = 0;
    copy(inputs->acted, t->inputs.safe, n->inputs);
    for (int j = 0; j < n->inputs; j++) fill(inputs->sent + (ptrdiff_t)j * n->horizon, t->inputs.safe[j], n->horizon);
}

static real credible_or(const msmpc_tables *t, int input, real value, real otherwise) {
    const real *low = t->inputs.credible, *high = row_of(low, 1, t->n.inputs);
    return value >= low[input] && value <= high[input] ? value : otherwise;
}

/* Work out from a sample what acted over the last period, and where the actuators now stand. */
static void hear_inputs(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample) {
    const msmpc_sizes *n = &t->n;
    const real *low = t->inputs.bounds, *high = row_of(low, 1, n->inputs);
    msmpc_input_state *inputs = &s->memory.inputs;
    for (int j = 0; j < n->inputs; j++) {
        const real presumed = sample->track ? inputs->acted[j] : presumed_input(t, inputs, j, sample->steps - 1);
        inputs->acted[j] = credible_or(t, j, sample->applied[j], credible_or(t, j, sample->held[j], presumed));
        inputs->standing[j] = credible_or(t, j, sample->held[j], inputs->acted[j]);
    }
    for (int j = 0; j < n->inputs; j++) check_readback(t, s, j, sample->steps);
    if (!project_input(t, s, low, high, inputs->standing)) copy(inputs->standing, t->inputs.safe, n->inputs);
    for (int j = 0; j < n->inputs; j++) {
        const real sent = inputs->sent[(ptrdiff_t)j * n->horizon];
        const int followed = inputs->planned && magnitude(inputs->standing[j] - sent) <= SAME * (high[j] - low[j]);
        inputs->previous[j] = inputs->standing[j] + (followed ? inputs->unrounded[j] - sent : 0);
        if (!has_levels(t, j)) continue;
        inputs->standing[j] = nearest_level(t, j, inputs->standing[j], low[j], high[j]);
        inputs->previous[j] = inputs->has_plan ? inputs->unrounded[j] : inputs->standing[j];
        time_input(t, s, j, sample->steps);
    }
    if (!inputs->has_plan) forget_ripple(t, &s->memory);
    inputs->age = fewer(inputs->age + sample->steps, LONGEST_AGE);
}

/* Move a manual or probing input by one step from `last` towards `value`. It is rounded to a level here, since
 * rounding it later could break a limit. */
static real manual_step(const msmpc_tables *t, int input, real value, real last, real reach, real low, real high) {
    if (!has_levels(t, input)) return clip(clip(value, last - reach, last + reach), low, high);
    const real most = reach + 4 * EPSILON * (reach + magnitude(last));
    const real level = nearest_level(t, input, value, clip(last - most, low, high), clip(last + most, low, high));
    return nearest_level(t, input, level, low, high);
}

/* Set each step's bounds and largest move. A live setting can only narrow the designed ones, a manual input ramps to
 * its value as a probe's bound does, and a bound outranks max_move. So some plan keeps them all. */
static void fill_input_bounds(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_settings *settings = &s->settings;
    const msmpc_probe_state *probe = &s->memory.probe;
    s->work.new_bounds = s->work.varying != 1;
    s->work.varying = 0;
    for (int j = 0; j < n->inputs; j++) {
        const int min = parameter_of(t, MSMPC_MIN, j), max = parameter_of(t, MSMPC_MAX, j);
        const int max_move = parameter_of(t, MSMPC_MAX_MOVE, j);
        const real floor = input_min(t, j), ceiling = input_max(t, j);
        /* A little less than max_move, so that the difference of two rounded inputs does not exceed it. */
        const real rounding = has_levels(t, j) ? 0 : 4 * EPSILON * greater(magnitude(floor), magnitude(ceiling));
        const real reach = greater(lesser(parameter_at(settings, max_move, 0), t->parameters[max_move]) - rounding, 0);
        real lowest = s->memory.inputs.standing[j], highest = lowest;
        const int ramps = is_finite(settings->manual[j]) || probe->ceiling[j] < ceiling || probe->floor[j] > floor;
        const int previewed = more(more(settings->length[min], settings->length[max]), 1);
        const int varying = fewer(ramps ? n->horizon : previewed, n->horizon - 1), rest = n->horizon - 1 - varying;
        int at = j * n->horizon;
        for (int k = 0; k <= varying; k++, at++) {
            real low = clip(parameter_at(settings, min, k), floor, ceiling);
            real high = greater(lesser(parameter_at(settings, max, k), ceiling), low);
            if (is_finite(settings->manual[j]))
                low = high = manual_step(t, j, settings->manual[j], lowest, reach, low, high);
            else if (probe->ceiling[j] < high)
                high = manual_step(t, j, probe->ceiling[j], highest, reach, low, high);
            else if (probe->floor[j] > low)
                low = manual_step(t, j, probe->floor[j], lowest, reach, low, high);
            const real needed = greater(reach, greater(low - highest, lowest - high));
            lowest = clip(lowest - needed, low, high);
            highest = clip(highest + needed, low, high);
            s->work.new_bounds |=
                k && (k > 1 || s->work.low[at] != low || s->work.high[at] != high || s->work.reach[at] != needed);
            s->work.low[at] = low;
            s->work.high[at] = high;
            s->work.reach[at] = needed;
        }
        s->work.varying = more(s->work.varying, varying);
        if (!s->work.new_bounds) continue;
        fill(s->work.low + at, s->work.low[at - 1], rest);
        fill(s->work.high + at, s->work.high[at - 1], rest);
        fill(s->work.reach + at, s->work.reach[at - 1], rest);
    }
}

static void note_sent(const msmpc_tables *t, msmpc_core_state *s, int status, int cause, msmpc_command *command) {
    assign(s->memory.inputs.sent, 1, command->plan, t->n.inputs * t->n.horizon);
    note_levels(t, s, command->plan);
    s->memory.inputs.planned = s->work.solved != NO_PLAN;
    command->status = status;
    command->cause = cause;
}

/* Command these values for the whole horizon. That leaves no plan to fall back on. */
static void send_constant(const msmpc_tables *t, msmpc_core_state *s, const real *values, msmpc_command *command) {
    const int horizon = t->n.horizon;
    for (int j = 0; j < t->n.inputs; j++) fill(command->plan + (ptrdiff_t)j * horizon, values[j], horizon);
    s->memory.inputs.has_plan = s->memory.law.aimed = 0;
    note_sent(t, s, MSMPC_OPTIMAL, MSMPC_NO_CAUSE, command);
}

static void send_safe(const msmpc_tables *t, msmpc_core_state *s, int cause, msmpc_command *command) {
    send_constant(t, s, t->inputs.safe, command);
    command->status = MSMPC_SAFE;
    command->cause = cause;
}

/* Command the solver's plan: in the user's units, projected onto the allowed inputs and rounded to levels.
 * Returns 0 if that cannot be done. */
static int send_plan(const msmpc_tables *t, msmpc_core_state *s, int status, int cause, msmpc_command *command) {
    const msmpc_sizes *n = &t->n;
    msmpc_input_state *inputs = &s->memory.inputs;
    real *plan = command->plan;
    expand_plan(t, s, plan);
    if (!project_plan(t, s, plan)) return 0;
    for (int j = 0; j < n->inputs; j++)
        inputs->unrounded[j] =
            plan[(ptrdiff_t)j * n->horizon] - (is_finite(s->settings.manual[j]) ? 0 : s->settings.dither[j]);
    if (n->switched && !round_plan(t, s, plan)) status = more(status, MSMPC_SOFTENED);
    inputs->has_plan = 1;
    inputs->age = 0;
    s->work.solved = cause ? FALLBACK_PLAN : status == MSMPC_OPTIMAL ? OPTIMAL_PLAN : SOFTENED_PLAN;
    note_sent(t, s, status, cause, command);
    return 1;
}

/* Command the solver's plan, or else the fallback. The safe input is left for one that is not even finite. */
static void send_outcome(const msmpc_tables *t, msmpc_core_state *s, int outcome, msmpc_command *command) {
    const int status = outcome == MSMPC_SOLVED && !s->work.target_slack ? MSMPC_OPTIMAL : MSMPC_SOFTENED;
    const int cause = outcome == MSMPC_UNFINISHED || outcome == MSMPC_CUT_SHORT ? MSMPC_LATE : MSMPC_FAILED;
    if (outcome <= MSMPC_SOLVED_WITH_SLACK && send_plan(t, s, status, MSMPC_NO_CAUSE, command)) {
        remember_correction(t, s);
        return;
    }
    fall_back(t, s, outcome);
    if (!send_plan(t, s, MSMPC_FALLBACK, cause, command)) send_safe(t, s, cause, command);
}
