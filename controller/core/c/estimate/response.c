/* The open-loop model against which doubt.c and probe.c test each reading, in the preparation phase.
 *
 * The model is driven by the inputs and the measured disturbances alone, so no reading can mislead it.
 */
#include "../step.h"

static void reset_response(const msmpc_tables *t, msmpc_response_state *r) {
    const msmpc_sizes *n = &t->n;
    r->started = 0;
    clear(r->state, n->carried);
    clear(r->slope, n->outputs);
    clear(r->quick_slope, n->outputs);
    clear(r->change, n->outputs);
    clear(r->noise, n->outputs);
    clear(r->jump, n->outputs);
    clear(r->away, n->outputs);
    fill(r->reading, UNKNOWN, n->outputs);
    fill(r->resolution, UNBOUNDED, n->outputs);
    for (int i = 0; i < n->outputs; i++) {
        forget_doubts(t, r, i);
        r->still[i] = r->changes[i] = r->revived[i] = r->lively[i] = 0;
        r->interval[i] = 1;
        r->excused[i] = t->response.settling[0]; /* the inputs at the start need not be those that hold the plant */
    }
}

/* Advance a state of the model by a step, with no correction. `drives` count from where `state` rested. */
static void advance_response(const msmpc_tables *t, msmpc_core_state *s, real *state, const real *drives, int count) {
    real *next = scratch(t, s, 1);
    combine(next, state, t->filter.advance, t->n.order, t->n.carried);
    assign(state, t->response.leak[0], next, t->n.carried);
    accumulate(state, drives, t->filter.drive, count, t->n.carried);
}

static real response_of(const msmpc_tables *t, const real *state, int output) {
    return inner_product(row_of(t->filter.measure, output, t->n.estimates), state, t->n.order);
}

/* Start the model at rest, under the inputs that would hold the readings where they are. So a reading that has already
 * failed to answer the inputs of an earlier controller does not pass for a plant at rest. An unstable
 * plant rests nowhere, so it starts from the log's mean input. */
static void start_response(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int count = n->inputs + n->disturbances;
    const msmpc_filter_state *filter = &s->memory.filter;
    msmpc_response_state *r = &s->memory.response;
    copy(r->origin, filter->drives, count);
    for (int i = 0; i < n->outputs; i++) {
        const real steady = inner_product(row_of(t->response.gains, i, count), filter->drives, count);
        const real gap = greater(t->response.self_regulation[i], 0) * filter->readings[i] - steady;
        if (s->memory.sensors.verdict[i] != MSMPC_USED || magnitude(gap) < t->response.far[i]) continue; /* a load */
        for (int j = 0; j < n->inputs; j++) r->origin[j] += gap * row_of(t->response.inverse, i, n->inputs)[j];
    }
    for (int j = 0; j < n->inputs; j++)
        r->origin[j] = between(r->origin[j], scaled_input(t, j, input_min(t, j)), scaled_input(t, j, input_max(t, j)));
    clear(r->state, n->carried);
    clear(r->drives, count);
    r->started = filter->started;
}

/* Return the scaled input that drives the model. A read-back that stands still while the commands move could hide a
 * dead sensor, so it counts only while the readings bear it out. */
static real driving_input(const msmpc_tables *t, const msmpc_memory *memory, int j) {
    const msmpc_readback_state *r = &memory->readbacks;
    const int doubted = memory->health.drifted || memory->probe.probed || is_in_doubt(t, r, j);
    return r->stood[j] && doubted ? scaled_input(t, j, r->commanded[j]) : memory->filter.drives[j];
}
