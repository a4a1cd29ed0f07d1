/* Late readings. Each corrects the estimate of the moment that it describes, and that correction is carried forward.
 *
 * The covariance does not depend on the readings, so the gain on arrival is the one that the reading would have had on
 * time. That is exactly the Kalman filter if all readings are equally late. Sensors that are on time have already
 * made up for a part of the error, which is taken off at each step on the way with their present gains.
 */
#include "../step.h"

/* Return an output's remembered estimate from `lag` steps ago. The lag is from 1 to `remembered`. */
static real *past_output(const msmpc_tables *t, const msmpc_sampling_state *sampling, int output, int lag) {
    const int slot = sampling->newest + 1 - lag;
    return row_in(sampling->past, output, t->n.history) + (slot < 0 ? slot + t->n.history : slot);
}

static void remember_outputs(const msmpc_tables *t, msmpc_memory *memory) {
    msmpc_sampling_state *sampling = &memory->sampling;
    sampling->newest = sampling->newest + 1 < t->n.history ? sampling->newest + 1 : 0;
    sampling->remembered = fewer(sampling->remembered + 1, t->n.history);
    for (int i = 0; i < t->n.outputs; i++) *past_output(t, sampling, i, 1) = estimated_output(t, &memory->filter, i);
}

/* Return the steps by which this sample's reading is late. Before the filter's start, the plant is taken to rest. */
static int lateness(const msmpc_memory *memory, int output) {
    return fewer(memory->sampling.lag[output], memory->sampling.remembered);
}

/* Return the estimate of an output at the moment that its reading describes. */
static real expected_reading(const msmpc_tables *t, const msmpc_memory *memory, int output) {
    const int lag = lateness(memory, output);
    return lag ? *past_output(t, &memory->sampling, output, lag) : estimated_output(t, &memory->filter, output);
}

/* Carry a correction of the estimate from `lag` steps ago to the present, through the remembered outputs.
 * `gains` has a row for each output, which is zero unless its reading was on time. */
static void carry_forward(const msmpc_tables *t, msmpc_core_state *s, real *correction, int lag, const real *gains) {
    const int m = t->n.estimates;
    real *next = scratch(t, s, 0);
    for (; lag > 0; lag--) {
        for (int i = 0; i < t->n.outputs; i++)
            *past_output(t, &s->memory.sampling, i, lag) += dot(row_of(t->filter.measure, i, m), correction, m);
        combine(next, correction, t->filter.advance, m, t->n.carried);
        clear(correction, m);
        assign(correction, 1, next, t->n.carried);
        for (int i = 0; i < t->n.outputs; i++)
            add(correction, -dot(row_of(t->filter.measure, i, m), correction, m), row_of(gains, i, m), m);
    }
}

/* Correct an unsettled filter by each reading that is used: first by those on time, and then by the late ones. */
static void update_by_readings(const msmpc_tables *t, msmpc_core_state *s) {
    const int m = t->n.estimates;
    msmpc_filter_state *filter = &s->memory.filter;
    real *gains = s->work.product, *correction = scratch(t, s, 1);
    clear(gains, t->n.outputs * padded(m));
    for (int late = 0; late < 2; late++) {
        for (int i = 0; i < t->n.outputs; i++) {
            const int lag = lateness(&s->memory, i);
            if (s->memory.sensors.verdict[i] != MSMPC_USED || (lag > 0) != late) continue;
            real *gain = late ? correction : row_in(gains, i, m);
            update_covariance(t, s, i, gain);
            assign(correction, filter->readings[i] - expected_reading(t, &s->memory, i), gain, m);
            carry_forward(t, s, correction, lag, gains);
            add(filter->estimate, 1, correction, m);
        }
    }
}
