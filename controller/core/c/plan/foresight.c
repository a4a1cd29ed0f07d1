/* What a level commits the plant to: the model is run on from the estimate, with the ripple that the plan leaves out.
 *
 * A level is tried on each side of a limit. It is held for as long as it must be, and then the input does what it can
 * for that side. A breach that this still leaves is the level's doing, however long the dead time and the lags.
 */
#include "../step.h"

#define LONGEST_FORESIGHT 4000   /* steps of a minimum time that are looked through, which bounds the work */
#define MEAN_SHARE R(0.1)        /* the weight of a breach's mean, beside its peak */
#define RESERVE R(0.1)           /* of the ripple, which it keeps from a limit, for a plant that has become quicker */
#define PEAK_PARTS R(8.0)        /* a peak lasts about one of so many parts of the turning time */
#define MOST_OVERSHOOT R(0.4)    /* of the ripple, so that the two sides of a band cannot meet */
#define OVERSHOOT_MEMORY R(30.0) /* times as long as the ripple takes to fade */

/* How far a level takes the outputs beyond their tightened limits, and whether it breaks a limit itself. */
typedef struct {
    real total;
    int broken;
} msmpc_breach;

/* Move the model's `state` on from step k, under these raw inputs. They are overwritten. */
static void run_on(const msmpc_tables *t, msmpc_core_state *s, real *state, real *drives, int k) {
    const msmpc_sizes *n = &t->n;
    const int step = fewer(k, n->horizon - 1);
    const real *forecasts = s->work.theta + (n->n_theta - n->forecasts);
    real *next = scratch(t, s, 1);
    for (int i = 0; i < n->inputs; i++) drives[i] = scaled_input(t, i, drives[i]);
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

/* Return what input i does at step k while input j is tried for a side. That is its plan, but j is never started to
 * work against it, as a heater against a cooler: it is then taken to stop as soon as it may. */
static real other_input(const msmpc_tables *t, const msmpc_core_state *s, const real *plan, int side, int j, int i,
                        int k) {
    const real *relief = row_of(t->switching.relief, side, t->n.switched);
    const int at = i * t->n.horizon + fewer(k, t->n.horizon - 1);
    const int stops = relief[j] > 0 && relief[i] < 0 && k >= steps_held_on(t, i, dwell_of(&s->memory.switching, i));
    return stops ? lesser(s->work.low[at], plan[at]) : plan[at];
}

/* Return how far beyond the back-off input j keeps from a side, at this level. Once a switch has been forced for that
 * side, a second stage or unit keeps no reserve, or it would follow before the first could show. */
static real reserve_of(const msmpc_tables *t, const msmpc_core_state *s, int j, real level, int side) {
    const msmpc_switching_state *switching = &s->memory.switching;
    const real *relief = row_of(t->switching.relief, side, t->n.switched);
    for (int i = 0; i < t->n.switched; i++)
        if (relief[i] * switching->forced[i] > 0 && relief[j] * (level - switching->level[j]) >= 0) return 0;
    return RESERVE * t->switching.ripple[side] + row_of(switching->overshoot, j, t->n.sides)[side];
}

/* Return one side's breach, if input j takes this level now. It is the peak, since the levels are followed for
 * different times. The mean tells them apart where the peak comes before any of them can act. */
static real side_breach(const msmpc_tables *t, msmpc_core_state *s, const real *plan, int j, real level, int side,
                        int *broken) {
    if (row_of(t->switching.relief, side, t->n.switched)[j] == 0) return 0;
    const msmpc_switching_tables *tables = &t->switching;
    const int group = tables->group[side], horizon = t->n.horizon;
    const real relief = row_of(tables->relief, side, t->n.switched)[j], next = level_beyond(t, j, level, relief);
    const real inset = s->work.beside[group] + root_of(s->work.floor[group]) +
                       s->memory.margins.margin[t->limits.limit[side]] + reserve_of(t, s, j, level, side);
    real *state = scratch(t, s, 0), *drives = scratch(t, s, 2), peak = 0, total = 0;
    msmpc_dwell dwell = dwell_of(&s->memory.switching, j);
    switch_to(t, j, &dwell, level);
    const int held = relief > 0 ? steps_held_off(t, j, dwell) : steps_held_on(t, j, dwell);
    const int steps = (held > 0 ? fewer(held, LONGEST_FORESIGHT) : 0) + (int)tables->turning[j];
    for (int k = 0; k < steps; k++) {
        const real planned = plan[j * horizon + fewer(k, horizon - 1)];
        if (k)
            switch_to(t, j, &dwell, allowed_level(t, s, j, k, dwell, relief * (planned - next) > 0 ? planned : next));
        for (int i = 0; i < t->n.inputs; i++) drives[i] = i == j ? dwell.level : other_input(t, s, plan, side, j, i, k);
        run_on(t, s, state, drives, k);
        let_pass(&dwell, 1);
        const real beyond = side_value(t, side, state) - side_bound_at(t, &s->settings, side, k + 1);
        peak = greater(peak, beyond + inset);
        total += greater(beyond + inset, 0);
        *broken |= beyond > 0;
    }
    return tables->weight[side] * (peak + MEAN_SHARE * total / (real)steps);
}

/* Of two sides that face each other only the worse counts. Their sum would keep an input from ever leaving one side,
 * if its minimum time is too long for the band. */
static msmpc_breach breach_of(const msmpc_tables *t, msmpc_core_state *s, const real *plan, int j, real level) {
    msmpc_breach breach = {0, 0};
    for (int side = 0; side < t->n.sides; side++) {
        const int other = t->limits.opposite[side], paired = other >= 0 && t->limits.opposite[other] == side;
        if (paired && other < side) continue;
        const real own = side_breach(t, s, plan, j, level, side, &breach.broken);
        breach.total += paired ? greater(own, side_breach(t, s, plan, j, level, other, &breach.broken)) : own;
    }
    return breach;
}

/* Return `wish`, unless the present level or one beside the wish keeps the limits better. `broken` says whether even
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
    *broken = least.broken;
    return best;
}

/* Learn to switch earlier where a switch that should have kept a side did not, as on a plant that has
 * become quicker or later. The adaptive margin would let that happen in every cycle, up to the allowed share. */
static void learn_overshoot(const msmpc_tables *t, msmpc_core_state *s, int j) {
    const msmpc_switching_tables *tables = &t->switching;
    real *overshoot = row_in(s->memory.switching.overshoot, j, t->n.sides);
    for (int side = 0; side < t->n.sides; side++) {
        const real value =
            inner_product(row_of(t->limits.normals, side, t->n.outputs), s->memory.filter.readings, t->n.outputs);
        const real beyond = value + RESERVE / 2 * tables->ripple[side] - s->settings.side_bounds[side];
        const int is_for_side = row_of(tables->relief, side, t->n.switched)[j] * s->memory.switching.forced[j] > 0;
        overshoot[side] *= 1 - (1 - tables->fading[0]) / OVERSHOOT_MEMORY;
        if (is_for_side && s->memory.switching.timely[j] && beyond > 0 &&
            is_believed(t, &s->memory.sensors, t->limits.limit[side]))
            overshoot[side] = lesser(overshoot[side] + beyond * lesser(PEAK_PARTS / tables->turning[j], 1),
                                     MOST_OVERSHOOT * tables->ripple[side]);
    }
}

/* Predict for the host the outputs under the levels that were sent. */
static void predict_ripple(const msmpc_tables *t, msmpc_core_state *s) {
    real *state = scratch(t, s, 0), *drives = scratch(t, s, 2);
    for (int k = 0; k < t->n.horizon; k++) {
        for (int j = 0; j < t->n.inputs; j++) drives[j] = s->memory.inputs.sent[j * t->n.horizon + k];
        run_on(t, s, state, drives, k);
        for (int i = 0; i < t->n.outputs; i++)
            s->work.predicted[i * t->n.horizon + k] =
                raw_output(t, i, dot(row_of(t->filter.measure, i, t->n.estimates), state, t->n.carried));
    }
}
