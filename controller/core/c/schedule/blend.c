/* Gain scheduling: the tables that vary are interpolated between those of two neighbouring knots.
 *
 *   blended = (1 - share) stack[knot] + share stack[knot + 1],        position = knot + share
 *
 * All of them point into `blended`, so the rest of the step does not know of this. The blend is part of the
 * preparation phase; only a start, other tables or a restored state put it into the feedback phase.
 */
#include "../step.h"

#define SMALLEST_MOVE R(0.004) /* of the way between two knots: a blend that is so near is kept */
#define HAIR R(1e-6)           /* keeps a share from 0 and 1, so that an infinite entry stays one */

static void blend_tables(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_schedule_tables *tables = &t->schedule;
    const int entries = t->n.blend_entries;
    const real position = clip(s->memory.schedule.position, 0, (real)(t->n.knots - 1));
    if (tables->blended_at[0] == position) return;
    const int knot = fewer((int)position, t->n.knots - 2);
    const real share = clip(position - (real)knot, HAIR, 1 - HAIR);
    const real *below = row_of(tables->stack, knot, entries), *above = row_of(tables->stack, knot + 1, entries);
    real *blended = tables->blended;
    for (int i = 0; i < entries; i += MSMPC_LANES)
        BLOCK(blended + i) = (1 - share) * READ(below + i) + share * READ(above + i);
    tables->blended_at[0] = position;
    s->work.backoff_settled = 0;
}

/* Blend for this value of the scheduling signal, in the user's units. */
static void move_schedule(const msmpc_tables *t, msmpc_core_state *s, real raw) {
    const real *knots = t->schedule.knots;
    const int knot = piece_of(knots, t->n.knots, raw);
    real position = (real)knot + clip((raw - knots[knot]) / (knots[knot + 1] - knots[knot]), 0, 1);
    if (t->schedule.nearest) position = MATH(floor)(position + R(0.5));
    if (is_finite(raw) && !(magnitude(position - s->memory.schedule.position) < SMALLEST_MOVE))
        s->memory.schedule.position = position;
    blend_tables(t, s);
}

/* Before the filter's update. Until the filter has started, the readings and the actuators say where the plant is. */
static void schedule_for_feedback(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int signal = t->schedule.signal, drives = n->inputs + n->disturbances;
    const real *valid = s->memory.sensors.valid;
    if (s->memory.filter.started)
        blend_tables(t, s);
    else if (signal < n->inputs)
        move_schedule(t, s, s->memory.inputs.acted[signal]);
    else
        move_schedule(t, s, valid[signal < drives ? n->outputs + signal - n->inputs : signal - drives]);
}

/* What is expected to act until the next sample. */
static real coming_input(const msmpc_tables *t, const msmpc_core_state *s, int input) {
    return s->work.track ? s->memory.inputs.standing[input] : presumed_input(t, &s->memory.inputs, input, 0);
}

static real raw_drive(const msmpc_tables *t, int drive, real scaled) {
    return drive < t->n.inputs ? raw_input(t, drive, scaled) : raw_output(t, t->n.outputs + drive - t->n.inputs, scaled);
}

/* Before the filter advances: a drive that acts at once chooses the model for this very step. */
static void schedule_by_drive(const msmpc_tables *t, msmpc_core_state *s) {
    const int signal = t->schedule.signal;
    if (!t->schedule.immediate) return;
    move_schedule(t, s,
                  signal < t->n.inputs ? coming_input(t, s, signal)
                                       : raw_drive(t, signal, s->memory.filter.drives[signal]));
}

/* After the filter has advanced: a predicted output, or a drive that leaves its dead time, chooses the next model.
 * The prior lacks the coming input, whose effect is that of the last model. It gets the difference from the next's. */
static void schedule_by_state(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int signal = t->schedule.signal, drives = n->inputs + n->disturbances;
    real *prior = s->memory.filter.prior, *coming = scratch(t, s, 0);
    if (t->schedule.immediate || !s->memory.filter.started) return;
    for (int j = 0; j < n->inputs; j++) coming[j] = scaled_input(t, j, coming_input(t, s, j));
    accumulate(prior, coming, t->filter.drive, n->inputs, n->carried);
    const real value = dot(t->schedule.watch, prior, n->carried);
    move_schedule(t, s, signal < drives ? raw_drive(t, signal, value) : raw_output(t, signal - drives, value));
    for (int j = 0; j < n->inputs; j++) coming[j] = -coming[j];
    accumulate(prior, coming, t->filter.drive, n->inputs, n->carried);
}
