/* Gain scheduling: the tables that vary are interpolated between the laws of two knots and two weightings.
 *
 * Those tables fall into a few parts. The stack has a small part's row for every law, or for every knot if it does not
 * depend on the weighting. It has a large part's for only a few laws, and every law is a weighted mean of those.
 *
 * All the tables point into `blended`, so the rest of the step does not know of this. The blend is part of the
 * preparation phase; only a start, other tables or a restored state put it into the feedback phase.
 */
#include "../step.h"

#define SMALLEST_MOVE R(0.004) /* of the way between two knots: a blend that is so near is kept */
#define URGENT_MOVE R(0.1)     /* and of the way between two weightings, in the feedback phase */
#define SAME_BOOST R(0.05)     /* a factor so near to 1 is 1, which leaves fewer laws to blend */
#define NEAR R(0.02)           /* scaled distance from the target, within which the tangents serve */
#define CORNERS 4

enum { ENTRIES, ROWS, PERIOD, PART_NUMBERS }; /* in schedule.parts */

/* The laws around a position and a weighting, with their weights. */
typedef struct {
    int laws[CORNERS];
    real weights[CORNERS];
} msmpc_cell;

static void find_cell(const msmpc_tables *t, real position, real weighting, msmpc_cell *cell) {
    for (int corner = 0; corner < CORNERS; corner++) {
        const int knot = (int)position + corner % 2, boost = (int)weighting + corner / 2;
        cell->laws[corner] = boost * t->n.knots + knot; /* one that is off the grid has no weight */
        cell->weights[corner] = (1 - magnitude(position - (real)knot)) * (1 - magnitude(weighting - (real)boost));
    }
}

/* Return the weight of a row in a part that has fewer rows than laws. */
static real weight_of_row(const int *part, const real *shares, const msmpc_cell *cell, int row) {
    real weight = 0;
    for (int corner = 0; corner < CORNERS; corner++)
        weight += cell->weights[corner] * shares[cell->laws[corner] % part[PERIOD] * part[ROWS] + row];
    return weight;
}

/* out = the weighted sum of one or two rows, plus what it was if `adding` */
static void add_rows(real *out, const real *weights, const real *const *rows, int count, int length, int adding) {
    const real *one = rows[0], *other = rows[count - 1];
    const real share = count > 1 ? 1 : R(0.5), a = share * weights[0], b = share * weights[count - 1];
    for (ptrdiff_t i = 0; i < length && !adding; i += MSMPC_SIMD_WIDTH)
        BLOCK(out + i) = a * READ(one + i) + b * READ(other + i);
    for (ptrdiff_t i = 0; i < length && adding; i += MSMPC_SIMD_WIDTH)
        BLOCK(out + i) = READ(out + i) + a * READ(one + i) + b * READ(other + i);
}

/* Add up a part's rows. Those without weight are left out, so that an infinite entry stays one. */
static void blend_part(real *out, const int *part, const real *rows, const real *shares, const msmpc_cell *cell) {
    const int thinned = part[ROWS] < part[PERIOD], terms = thinned ? part[ROWS] : CORNERS, length = part[ENTRIES];
    const real *taken[2] = {rows, rows};
    real weights[2] = {0, 0};
    for (int term = 0, count = 0, adding = 0; term < terms; term++) {
        weights[count] = thinned ? weight_of_row(part, shares, cell, term) : cell->weights[term];
        taken[count] = row_of(rows, thinned ? term : cell->laws[term] % part[PERIOD], length);
        count += weights[count] != 0;
        if (count == 2 || (count && term == terms - 1)) {
            add_rows(out, weights, taken, count, length, adding);
            count = 0;
            adding = 1;
        }
    }
}

static void blend_tables(const msmpc_tables *t, msmpc_core_state *s) {
    const real position = clip(s->memory.schedule.position, 0, (real)(t->n.knots - 1));
    const real weighting = clip(s->memory.schedule.weighting, 0, (real)(t->n.weightings - 1));
    const real *rows = t->schedule.stack, *shares = t->schedule.shares;
    const int *part = t->schedule.parts;
    real *at = t->schedule.blended_at, *out = t->schedule.blended;
    msmpc_cell cell;
    if (at[0] == position && at[1] == weighting) return;
    find_cell(t, position, weighting, &cell);
    for (int i = 0; i < t->n.parts; i++, part += PART_NUMBERS) {
        blend_part(out, part, rows, shares, &cell);
        out += part[ENTRIES];
        rows = row_of(rows, part[ROWS], part[ENTRIES]);
        if (part[ROWS] < part[PERIOD]) shares += (ptrdiff_t)part[ROWS] * part[PERIOD];
    }
    for (real *square = out - t->schedule.squared; square < out; square += MSMPC_SIMD_WIDTH)
        BLOCK(square) = roots_of(READ(square));
    at[0] = position;
    at[1] = weighting;
    s->work.backoff_settled = 0;
    scale_settings(t, &s->settings);
}

/* Return the weighting whose boost is 1. */
static real own_weighting(const msmpc_tables *t) { return (real)(t->n.weightings >> 1); }

/* Start from the middle law. */
static void reset_schedule(const msmpc_tables *t, msmpc_core_state *s) {
    s->memory.schedule.position = (real)(t->n.knots >> 1);
    s->memory.schedule.weighting = own_weighting(t);
    if (t->n.knots) blend_tables(t, s);
}

/* Move a place among rising `points` to where `value` lies, unless that is nearer than `least`. */
static void move_place(const msmpc_tables *t, real *place, const real *points, int count, real value, real least) {
    const int piece = piece_of(points, count, value);
    real wanted = (real)piece + clip((value - points[piece]) / (points[piece + 1] - points[piece]), 0, 1);
    if (t->schedule.nearest) wanted = MATH(floor)(wanted + R(0.5));
    if (is_finite(value) && !(magnitude(wanted - *place) < least)) *place = wanted;
}

/* Blend for this value of the scheduling signal, in the user's units. */
static void move_schedule(const msmpc_tables *t, msmpc_core_state *s, real raw) {
    move_place(t, &s->memory.schedule.position, t->schedule.knots, t->n.knots, raw, SMALLEST_MOVE);
    blend_tables(t, s);
}

/* Add up what a move costs: by the user's weights in charges[0], and by the local law's in charges[1]. */
static void add_charges(real *charges, real weight, real raw_way, real scaled_way, real scale) {
    const real near = NEAR * NEAR * scale * scale;
    charges[0] += weight * (raw_way * raw_way + near);
    charges[1] += weight * (scaled_way * scaled_way * scale * scale + near);
}

/* Choose the weighting of the moves. A local law converts the weights by the maps' tangents, but on a long way to
 * the target their secants count. That difference, for outputs and inputs alike, acts as a factor on the move
 * weights. */
static void weigh_moves(const msmpc_tables *t, msmpc_core_state *s, real least) {
    const msmpc_sizes *n = &t->n;
    const real *target = s->memory.law.target, *weights = t->schedule.weights;
    real tracking[2] = {0, 0}, moving[2] = {0, 0};
    if (n->weightings < 2 || !s->memory.law.aimed) return;
    for (int i = 0; i < n->outputs; i++) {
        const real now = estimated_output(t, &s->memory.filter, i);
        const real aim = target[n->inputs + i];
        add_charges(tracking, weights[i], raw_output(t, i, aim) - raw_output(t, i, now), aim - now,
                    t->sensors.scale[i]);
    }
    for (int j = 0; j < n->inputs; j++) {
        const real now = s->memory.inputs.standing[j];
        add_charges(moving, weights[n->outputs + j], raw_input(t, j, target[j]) - now,
                    target[j] - scaled_input(t, j, now), t->inputs.scale[j]);
    }
    const real boost = root_of(tracking[0] / tracking[1] * (moving[1] / moving[0]));
    if (magnitude(boost - 1) < SAME_BOOST)
        s->memory.schedule.weighting = own_weighting(t);
    else
        move_place(t, &s->memory.schedule.weighting, t->schedule.boosts, n->weightings, boost, least);
}

/* The bound on a step allows for one blend. Whether the plan's budget can pay for another, which it then does. */
static int may_blend_again(const msmpc_tables *t, msmpc_core_state *s) {
    return borrow_work(t, s, 1, t->n.blend_work + t->n.blend_work / 8 + 300 * t->n.parts);
}

/* Blend again once the target is known. In the feedback phase only a large change is worth that. */
static void schedule_by_target(const msmpc_tables *t, msmpc_core_state *s) {
    const real before = s->memory.schedule.weighting;
    weigh_moves(t, s, URGENT_MOVE);
    if (s->memory.schedule.weighting != before && !may_blend_again(t, s)) s->memory.schedule.weighting = before;
    blend_tables(t, s);
}

/* Blend before the filter's update. Until the filter has started, the readings and actuators say where the plant is. */
static void schedule_for_feedback(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int signal = t->schedule.signal, drives = n->inputs + n->disturbances;
    const real *valid = s->memory.sensors.valid;
    if (s->memory.filter.started)
        blend_tables(t, s);
    else if (t->schedule.rate)
        move_schedule(t, s, 0);
    else if (signal < n->inputs)
        move_schedule(t, s, s->memory.inputs.acted[signal]);
    else
        move_schedule(t, s, valid[signal < drives ? n->outputs + signal - n->inputs : signal - drives]);
}

/* Return the raw input that is expected to act until the next sample. */
static real coming_input(const msmpc_tables *t, const msmpc_core_state *s, int input) {
    return s->work.track ? s->memory.inputs.standing[input] : presumed_input(t, &s->memory.inputs, input, 0);
}

static real raw_drive(const msmpc_tables *t, int drive, real scaled) {
    return drive < t->n.inputs ? raw_input(t, drive, scaled)
                               : raw_output(t, t->n.outputs + drive - t->n.inputs, scaled);
}

/* Blend before the filter advances, if the scheduling signal is a drive that acts at once. */
static void schedule_by_drive(const msmpc_tables *t, msmpc_core_state *s) {
    const int signal = t->schedule.signal;
    weigh_moves(t, s, SMALLEST_MOVE);
    if (!t->schedule.immediate) return;
    move_schedule(t, s,
                  signal < t->n.inputs ? coming_input(t, s, signal)
                                       : raw_drive(t, signal, s->memory.filter.drives[signal]));
}

/* Blend after the filter has advanced, by a predicted output, an inner signal or a drive that leaves its dead time.
 * The prior lacks the coming input, whose effect is that of the last model, so it gets the difference from the next
 * model's. */
static void schedule_by_state(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int signal = t->schedule.signal, drives = n->inputs + n->disturbances;
    real *prior = s->memory.filter.prior, *coming = scratch(t, s, 0);
    if (t->schedule.immediate || !s->memory.filter.started) return;
    for (int j = 0; j < n->inputs; j++) coming[j] = scaled_input(t, j, coming_input(t, s, j));
    accumulate(prior, coming, t->filter.drive, n->inputs, n->carried);
    const real value = dot(t->schedule.watch, prior, n->carried);
    if (t->schedule.inner)
        move_schedule(t, s, value + t->schedule.offset[0]);
    else
        move_schedule(t, s, signal < drives ? raw_drive(t, signal, value) : raw_output(t, signal - drives, value));
    for (int j = 0; j < n->inputs; j++) coming[j] = -coming[j];
    accumulate(prior, coming, t->filter.drive, n->inputs, n->carried);
}
