/* From a plan to levels, by a sigma-delta modulator with hysteresis.
 *
 * The *remainder* is the sum of what was planned less what was sent. A level is kept until that passes the hysteresis,
 * so the mean is the planned one. The *ripple* is what this does to the model's state. The plan is made for the state
 * without it, so feedback does not fight it, and foresight.c overrules a level whose ripple would break a limit.
 */
#include "../step.h"

#define AT_LEVEL R(1e-3)    /* of an input's range: a plan this near to a level asks for that level */
#define ROOMY_PULSE R(0.55) /* of the whole pulse: the least, where the target is a ripple away from every limit */
#define RESTING R(0.02)     /* of the widest gap: a target this near to a level lets the input rest there */

static void forget_ripple(const msmpc_tables *t, msmpc_memory *memory) {
    clear(memory->inputs.remainder, t->n.inputs);
    clear(memory->switching.ripple, t->n.ripples);
    clear(memory->switching.forced, t->n.switched);
}

static void reset_switching(const msmpc_tables *t, msmpc_memory *memory) {
    const msmpc_dwell unknown = {UNKNOWN, 0, 0};
    forget_ripple(t, memory);
    clear(memory->switching.overshoot, t->n.switched * padded(t->n.sides));
    for (int j = 0; j < t->n.switched; j++) {
        store_dwell(&memory->switching, j, unknown);
        memory->switching.running[j] = memory->switching.timely[j] = 0;
    }
}

/* Return the level that follows `level`, where the plan's mean over the next pulse is `mean` and the remainder would
 * become `remainder`. A switch that the plan will need anyway is made at once, unless a limit has `forced` the level.
 */
static real modulated(const msmpc_tables *t, int j, real level, real mean, real remainder, int forced) {
    const real near = AT_LEVEL * input_range(t, j), hysteresis = t->switching.hysteresis[j];
    const real below = level_beyond(t, j, mean + near, -1), above = level_beyond(t, j, mean - near, 1);
    if (remainder > hysteresis) return forced ? greater(level, above) : above;
    if (remainder < -hysteresis) return forced ? lesser(level, below) : below;
    return forced ? level : clip(level, below, above);
}

/* Return the remainder after a step that adds `more` to it. It winds up only while a minimum time holds the input. */
static real carried_on(const msmpc_tables *t, int j, msmpc_dwell dwell, real remainder, real more) {
    const real most = greater(t->switching.hysteresis[j] + t->switching.gap[j], magnitude(remainder));
    const int held = steps_held_on(t, j, dwell) > 0 || steps_held_off(t, j, dwell) > 0;
    return held ? remainder + more : clip(remainder + more, -most, most);
}

static int may_rest(const msmpc_tables *t, const msmpc_core_state *s, int j, real level) {
    return t->target.steady &&
           magnitude(raw_input(t, j, s->memory.law.target[j]) - level) < RESTING * t->switching.gap[j];
}

/* Whether an input has no mean to keep between its levels: it is in manual, or the set-points can be met at `level`. */
static int is_idle(const msmpc_tables *t, const msmpc_core_state *s, int j, real level) {
    return is_finite(s->settings.manual[j]) || (t->switching.spare && may_rest(t, s, j, level));
}

/* Round one input's plan to its levels, from the step `first` on. Earlier steps are levels already. */
static void modulate(const msmpc_tables *t, msmpc_core_state *s, real *plan, int j, int first) {
    const int horizon = t->n.horizon,
              pulse = (int)lesser(2 * t->switching.hysteresis[j] / t->switching.gap[j], (real)horizon);
    msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
    real remainder = s->memory.inputs.remainder[j], total = 0;
    int forced = s->memory.switching.forced[j] != 0;
    plan += (ptrdiff_t)j * horizon;
    for (int k = 0, end = first; k < horizon; k++) {
        if (k >= first) {
            const real planned = plan[k];
            while (end < horizon && (end <= k || end < k + pulse)) total += plan[end++];
            const real wish =
                modulated(t, j, dwell.level, total / (real)(end - k), remainder + planned - dwell.level, forced);
            plan[k] = allowed_level(t, s, j, k, dwell, wish);
            remainder = is_idle(t, s, j, plan[k]) ? 0 : carried_on(t, j, dwell, remainder, planned - plan[k]);
            forced &= plan[k] == dwell.level;
            total -= planned;
        }
        switch_to(t, j, &dwell, plan[k]);
        let_pass(&dwell, 1);
    }
}

/* Return the swing of the remainder that a limit may not take away. It grows with the room about the target, so that
 * an exact mean is not bought with many short pulses where the period is coarse. */
static real least_pulse(const msmpc_tables *t, const msmpc_core_state *s, int j) {
    const msmpc_switching_tables *tables = &t->switching;
    real room = t->target.steady ? 1 : 0;
    for (int side = 0; side < t->n.sides; side++) {
        if (row_of(tables->relief, side, t->n.switched)[j] == 0 || !(tables->ripple[side] > 0)) continue;
        const real mean = inner_product(row_of(t->limits.normals, side, t->n.outputs),
                                        s->memory.law.target + t->n.inputs, t->n.outputs);
        room = lesser(room, (s->work.target_bound[side] - mean) / tables->ripple[side] - RESERVE);
    }
    return greater(tables->least_pulse[j], ROOMY_PULSE * room * 2 * tables->hysteresis[j]);
}

/* Update an input's remainder for the level that is sent, and return what that adds to the ripple's drive.
 *
 * A level that a limit forces is given at least the least pulse, or the input would chatter along the limit. The mean
 * then gives way. While the plan rests at a level, or that level halts the plant, the remainder fades as its ripple
 * does. */
static real carry(const msmpc_tables *t, msmpc_core_state *s, int j, real planned, real wish, real level) {
    const msmpc_switching_tables *tables = &t->switching;
    const msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
    const real edge = tables->hysteresis[j] - least_pulse(t, s, j);
    real before = s->memory.inputs.remainder[j];
    if (level != dwell.level) s->memory.switching.forced[j] = (real)((level > wish) - (level < wish));
    if (level != dwell.level && level != wish) before = level > wish ? greater(before, -edge) : lesser(before, edge);
    real remainder = is_idle(t, s, j, level) ? 0 : carried_on(t, j, dwell, before, planned - level);
    const real surplus = before - remainder;
    if (magnitude(planned - level) < AT_LEVEL * input_range(t, j) || (tables->halts[j] > 0 && may_rest(t, s, j, level)))
        remainder *= tables->fading[0];
    s->memory.inputs.remainder[j] = remainder;
    return surplus / t->inputs.scale[j];
}

/* Round a plan, and return whether its levels keep the limits. */
static int round_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan) {
    const msmpc_sizes *n = &t->n;
    real *unrounded = s->work.signals, *surplus = scratch(t, s, 3), *ripple = s->memory.switching.ripple;
    int kept = 1;
    copy(unrounded, plan, n->inputs * n->horizon);
    for (int j = 0; j < n->inputs; j++)
        if (has_levels(t, j)) modulate(t, s, plan, j, 0);
    for (int j = 0, at = 0; j < n->inputs; j++, at += n->horizon) {
        surplus[j] = 0;
        if (!has_levels(t, j)) continue;
        int broken = 0;
        const real wish = plan[at], level = safest_level(t, s, plan, j, wish, &broken);
        surplus[j] = carry(t, s, j, unrounded[at], wish, level);
        kept &= !broken;
        if (level != s->memory.switching.level[j]) s->memory.switching.timely[j] = !broken;
        if (level == wish) continue;
        copy(plan + at, unrounded + at, n->horizon);
        plan[at] = level;
        modulate(t, s, plan, j, 1);
    }
    assign(scratch(t, s, 0), t->switching.leak[0], ripple, n->ripples);
    combine(ripple, scratch(t, s, 0), t->filter.advance, n->ripples, n->ripples);
    accumulate(ripple, surplus, t->filter.drive, n->inputs, n->ripples);
    if (!is_finite(dot(ripple, ripple, n->ripples) +
                   dot(s->memory.inputs.remainder, s->memory.inputs.remainder, n->inputs)))
        forget_ripple(t, &s->memory);
    return kept;
}

/* Do what can wait, after a plan was rounded. */
static void follow_switching(const msmpc_tables *t, msmpc_core_state *s) {
    for (int j = 0; j < t->n.switched; j++) learn_overshoot(t, s, j);
    predict_ripple(t, s);
}

/* Start the minimum time of each input that this command switches. */
static void note_levels(const msmpc_tables *t, msmpc_core_state *s, const real *plan) {
    for (int j = 0; j < t->n.switched; j++) {
        msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
        switch_to(t, j, &dwell, plan[(ptrdiff_t)j * t->n.horizon]);
        store_dwell(&s->memory.switching, j, dwell);
    }
}
