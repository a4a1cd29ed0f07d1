/* What a level commits the plant to: the model is run on from the estimate, with the ripple that the plan leaves out.
 *
 * A level is tried on each side of a limit. It is held for as long as it must be, and then the input does what it can
 * for that side. A breach that this still leaves is the level's doing, however long the dead time and the lags.
 */
#include "../step.h"

#define LONGEST_FORESIGHT 4000   /* steps of a minimum time that are looked through, which bounds the work */
#define PEAK_PARTS R(8.0)        /* a peak lasts about one of so many parts of the turning time */
#define MOST_OVERSHOOT R(4.0)    /* times the reserve, so that the two sides of a band cannot meet */
#define OVERSHOOT_MEMORY R(50.0) /* times as long as the ripple takes to fade */

/* How far a level takes the outputs beyond their tightened limits, and whether it breaks a limit itself. */
typedef struct {
    real total;
    int broken;
} msmpc_breach;

/* Move the model's `state` on from step k under a plan, in which input j has this level instead. */
static void run_on(const msmpc_tables *t, msmpc_core_state *s, real *state, const real *plan, int k, int j,
                   real level) {
    const msmpc_sizes *n = &t->n;
    const int step = fewer(k, n->horizon - 1);
    const real *forecasts = s->work.theta + (n->n_theta - n->forecasts);
    real *next = scratch(t, s, 1), *drives = scratch(t, s, 2);
    for (int i = 0; i < n->inputs; i++) drives[i] = scaled_input(t, i, i == j ? level : plan[i * n->horizon + step]);
    for (int i = 0; i < n->disturbances; i++)
        drives[n->inputs + i] = s->work.final_drives[i] + forecasts[i * n->horizon + step];
    assign(next, 1, t->filter.drift, n->carried);
    accumulate(next, k ? state : s->memory.filter.estimate, t->filter.advance, k ? n->carried : n->estimates,
               n->carried);
    accumulate(next, drives, t->filter.drive, n->inputs + n->disturbances, n->carried);
    assign(state, 1, next, n->carried);
}

static real side_value(const msmpc_tables *t, int side, const real *state) {
    const real *normal = row_of(t->limits.normals, side, t->n.outputs);
    real value = 0;
    for (int i = 0; i < t->n.outputs; i++)
        if (normal[i] != 0) value += normal[i] * dot(row_of(t->filter.measure, i, t->n.estimates), state, t->n.carried);
    return value;
}

/* Add one side's breach, if input j takes this level now. `relief` is the direction in which the input helps it. */
static void add_breach(const msmpc_tables *t, msmpc_core_state *s, const real *plan, int j, real level, int side,
                       msmpc_breach *breach) {
    const msmpc_switching_tables *tables = &t->switching;
    const int group = tables->group[side], horizon = t->n.horizon;
    const real relief = row_of(tables->relief, side, t->n.switched)[j], next = level_beyond(t, j, level, relief);
    const real inset = s->work.beside[group] + root_of(s->work.floor[group]) + tables->reserve[side] +
                       row_of(s->memory.switching.overshoot, j, t->n.sides)[side] +
                       s->memory.margins.margin[t->limits.limit[side]];
    real *state = scratch(t, s, 0);
    msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
    switch_to(t, j, &dwell, level);
    const int held = relief > 0 ? steps_held_off(t, j, dwell) : steps_held_on(t, j, dwell);
    const int steps = (held > 0 ? fewer(held, LONGEST_FORESIGHT) : 0) + (int)tables->turning[j];
    for (int k = 0; k < steps; k++) {
        const real planned = plan[j * horizon + fewer(k, horizon - 1)];
        if (k)
            switch_to(t, j, &dwell, allowed_level(t, s, j, k, dwell, relief * (planned - next) > 0 ? planned : next));
        run_on(t, s, state, plan, k, j, dwell.level);
        let_pass(&dwell, 1);
        const real beyond = side_value(t, side, state) - side_bound_at(t, &s->settings, side, k + 1);
        breach->total += tables->weight[side] * greater(beyond + inset, 0);
        breach->broken |= beyond > 0;
    }
}

static msmpc_breach breach_of(const msmpc_tables *t, msmpc_core_state *s, const real *plan, int j, real level) {
    msmpc_breach breach = {0, 0};
    for (int side = 0; side < t->n.sides; side++)
        if (row_of(t->switching.relief, side, t->n.switched)[j] != 0) add_breach(t, s, plan, j, level, side, &breach);
    return breach;
}

/* Return `wish`, unless the present level or one beside the wish keeps the limits better. `broken` is set if even
 * that level breaks one. */
static real safest_level(const msmpc_tables *t, msmpc_core_state *s, const real *plan, int j, real wish, int *broken) {
    const msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
    real tried[] = {wish, dwell.level, level_beyond(t, j, wish, -1), level_beyond(t, j, wish, 1)}, best = wish;
    msmpc_breach least = breach_of(t, s, plan, j, wish);
    for (int i = 1; i < 4 && least.total > 0; i++) {
        int is_new = 1;
        tried[i] = allowed_level(t, s, j, 0, dwell, tried[i]);
        for (int earlier = 0; earlier < i; earlier++) is_new &= tried[earlier] != tried[i];
        const msmpc_breach breach = is_new ? breach_of(t, s, plan, j, tried[i]) : least;
        if (!(breach.total < least.total)) continue;
        least = breach;
        best = tried[i];
    }
    *broken |= least.broken;
    return best;
}

/* Learn to switch earlier where a switch that was made for a side's sake did not keep it, as on a plant that has
 * become quicker or later. The adaptive margin would let that happen in every cycle, up to the allowed share. */
static void learn_overshoot(const msmpc_tables *t, msmpc_core_state *s, int j) {
    const msmpc_switching_tables *tables = &t->switching;
    real *overshoot = row_in(s->memory.switching.overshoot, j, t->n.sides);
    for (int side = 0; side < t->n.sides; side++) {
        const real value =
            inner_product(row_of(t->limits.normals, side, t->n.outputs), s->memory.filter.readings, t->n.outputs);
        const real beyond = value + tables->reserve[side] / 2 - side_bound_at(t, &s->settings, side, 0);
        const real relief = row_of(tables->relief, side, t->n.switched)[j];
        const int relieving = relief * (s->memory.switching.level[j] - s->memory.inputs.unrounded[j]) > 0;
        overshoot[side] *= 1 - (1 - tables->fading[0]) / OVERSHOOT_MEMORY;
        if (relieving && beyond > 0 && s->memory.switching.forced[j] &&
            is_believed(t, &s->memory.sensors, t->limits.limit[side]))
            overshoot[side] = lesser(overshoot[side] + beyond * lesser(PEAK_PARTS / tables->turning[j], 1),
                                     MOST_OVERSHOOT * tables->reserve[side]);
    }
}

/* Predict for the host the outputs under the levels that were sent. */
static void predict_ripple(const msmpc_tables *t, msmpc_core_state *s) {
    real *state = scratch(t, s, 0);
    for (int k = 0; k < t->n.horizon; k++) {
        run_on(t, s, state, s->memory.inputs.sent, k, -1, 0);
        for (int i = 0; i < t->n.outputs; i++)
            s->work.predicted[i * t->n.horizon + k] =
                raw_output(t, i, dot(row_of(t->filter.measure, i, t->n.estimates), state, t->n.carried));
    }
}
