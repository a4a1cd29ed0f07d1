/* Gain scheduling: the tables that vary are interpolated between the laws of two knots and two weightings.
 *
 * Those tables fall into a few parts. The stack holds a part for only some of the laws, and for each law it is a mean
 * of two of those. So a part's blend is a weighted mean of up to eight rows of the stack, and seldom of more than four.
 *
 * All the tables point into `blended`, so the rest of the step does not know of this. The blend is part of the
 * preparation phase; only a start, other tables or a restored state put it into the feedback phase.
 */
#include "../step.h"

#define SMALLEST_MOVE R(0.004) /* of the way between two knots: a blend that is so near is kept */
#define URGENT_MOVE R(0.1)     /* and of the way between two weightings, in the feedback phase */
#define SAME_BOOST R(0.05)     /* a factor so near to 1 is 1, which leaves fewer laws to blend */
#define NEAR R(0.02)           /* scaled distance from the target, within which the tangents serve */
#define MOST_TERMS 8

/* A weighted mean of rows of the stack. No weight is 0, so an infinite entry stays one. */
typedef struct {
    int count;
    int starts[MOST_TERMS];
    real weights[MOST_TERMS];
} mixture;

static void add_term(mixture *mix, int start, real weight) {
    int term = 0;
    if (!(weight > 0)) return;
    while (term < mix->count && mix->starts[term] != start) term++;
    mix->weights[term] = weight + (term < mix->count ? mix->weights[term] : 0);
    mix->starts[term] = start;
    mix->count = more(mix->count, term + 1);
}

/* Find the rows that make up a part, from the four laws around a position and a weighting. */
static void find_mixture(const msmpc_tables *t, int part, real position, real weighting, mixture *mix) {
    mix->count = 0;
    for (int corner = 0; corner < 4; corner++) {
        const int knot = (int)position + corner % 2, boost = (int)weighting + corner / 2;
        const real weight = (1 - magnitude(position - (real)knot)) * (1 - magnitude(weighting - (real)boost));
        if (!(weight > 0)) continue;
        const ptrdiff_t law = (part * t->n.weightings + boost) * t->n.knots + knot;
        add_term(mix, t->schedule.pairs[2 * law], weight * (1 - t->schedule.shares[law]));
        add_term(mix, t->schedule.pairs[2 * law + 1], weight * t->schedule.shares[law]);
    }
}

/* Add up a mixture, two rows at a time. A last row that is left over makes a pair with itself. */
static void add_up(real *out, const real *stack, const mixture *mix, int length) {
    for (int term = 0; term < mix->count; term += 2) {
        const int next = fewer(term + 1, mix->count - 1);
        const real share = next > term ? 1 : R(0.5), a = share * mix->weights[term], b = share * mix->weights[next];
        const real *one = stack + mix->starts[term], *other = stack + mix->starts[next];
        for (ptrdiff_t i = 0; i < length && !term; i += MSMPC_SIMD_WIDTH)
            BLOCK(out + i) = a * READ(one + i) + b * READ(other + i);
        for (ptrdiff_t i = 0; i < length && term; i += MSMPC_SIMD_WIDTH)
            BLOCK(out + i) = READ(out + i) + a * READ(one + i) + b * READ(other + i);
    }
}

static void blend_tables(const msmpc_tables *t, msmpc_core_state *s) {
    const real position = clip(s->memory.schedule.position, 0, (real)(t->n.knots - 1));
    const real weighting = clip(s->memory.schedule.weighting, 0, (real)(t->n.weightings - 1));
    real *at = t->schedule.blended_at, *out = t->schedule.blended;
    if (at[0] == position && at[1] == weighting) return;
    for (int part = 0; part < t->n.parts; out += t->schedule.lengths[part++]) {
        mixture mix;
        find_mixture(t, part, position, weighting, &mix);
        add_up(out, t->schedule.stack, &mix, t->schedule.lengths[part]);
    }
    for (real *square = out - t->schedule.squared; square < out; square += MSMPC_SIMD_WIDTH)
        BLOCK(square) = roots_of(READ(square));
    at[0] = position;
    at[1] = weighting;
    s->work.backoff_settled = 0;
    scale_settings(t, &s->settings);
}

/* Start from the middle law. */
static void reset_schedule(const msmpc_tables *t, msmpc_core_state *s) {
    s->memory.schedule.position = (real)(t->n.knots >> 1);
    s->memory.schedule.weighting = (real)(t->n.weightings >> 1);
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
    real boost = root_of(tracking[0] / tracking[1] * (moving[1] / moving[0]));
    if (magnitude(boost - 1) < SAME_BOOST) boost = 1;
    move_place(t, &s->memory.schedule.weighting, t->schedule.boosts, n->weightings, boost, boost == 1 ? 0 : least);
}

/* Blend again once the target is known. In the feedback phase only a large change is worth that. */
static void schedule_by_target(const msmpc_tables *t, msmpc_core_state *s) {
    weigh_moves(t, s, URGENT_MOVE);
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
