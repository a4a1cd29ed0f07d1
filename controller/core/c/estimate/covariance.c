/* The Kalman filter's covariance of the estimate [s, b, e]. That of [s, b] is the excess over the steady filter's.
 *
 * The surrogate is in innovation form, so a settled filter that has every reading needs none of this.
 */
#include "../step.h"

/* Make filter->covariance the prior's: nothing in [s, b], if the filter was settled, and the noise in e. */
static void make_unsettled(const msmpc_tables *t, msmpc_filter_state *filter) {
    const int m = t->n.estimates, carried = t->n.carried, outputs = t->n.outputs;
    if (filter->unsettled) return;
    filter->unsettled = 1;
    clear(filter->covariance, m * padded(m));
    for (int i = 0; i < outputs; i++)
        copy(row_in(filter->covariance, carried + i, m) + carried, row_of(t->filter.noise, i, outputs), outputs);
}

static void add_to_prior(const msmpc_tables *t, msmpc_filter_state *filter, real factor, const real *covariance) {
    const int carried = t->n.carried;
    make_unsettled(t, filter);
    for (int i = 0; i < carried; i++)
        add(row_in(filter->covariance, i, t->n.estimates), factor, row_of(covariance, i, carried), carried);
}

/* Add x x', for an x of length `carried` with its padding. */
static void add_outer_to_prior(const msmpc_tables *t, msmpc_filter_state *filter, const real *x) {
    make_unsettled(t, filter);
    for (int i = 0; i < t->n.carried; i++) add(row_in(filter->covariance, i, t->n.estimates), x[i], x, t->n.carried);
}

static real innovation_variance(const msmpc_tables *t, msmpc_core_state *s, int output) {
    const int m = t->n.estimates;
    const real *measure = row_of(t->filter.measure, output, m);
    real *cross = scratch(t, s, 0);
    if (!s->memory.filter.unsettled) return t->filter.deviation[output] * t->filter.deviation[output];
    combine(cross, measure, s->memory.filter.covariance, m, m);
    return magnitude(dot(cross, measure, m));
}

/* The measurement update for one output. Joseph's form, in two rank-one steps, stays positive despite rounding. */
static void update_by_reading(const msmpc_tables *t, msmpc_core_state *s, int output) {
    msmpc_filter_state *filter = &s->memory.filter;
    const int m = t->n.estimates;
    const real *measure = row_of(t->filter.measure, output, m), deviation = t->filter.deviation[output];
    real *cross = scratch(t, s, 0), *gain = scratch(t, s, 1);
    combine(cross, measure, filter->covariance, m, m);
    assign(gain, 1 / greater(dot(cross, measure, m), EPSILON * deviation * deviation), cross, m);
    add(filter->estimate, filter->readings[output] - dot(measure, filter->estimate, m), gain, m);
    for (int i = 0; i < m; i++) add(row_in(filter->covariance, i, m), -gain[i], cross, m);
    dots(cross, filter->covariance, padded(m), m, measure, m);
    for (int i = 0; i < m; i++) add(row_in(filter->covariance, i, m), -cross[i], gain, m);
}

/* From the posterior to the next prior, which is dropped once it is negligible. Gives 0 if the estimate is lost. */
static int advance_covariance(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_filter_state *filter = &s->memory.filter;
    const int m = t->n.estimates, carried = t->n.carried;
    real *half = s->work.product, *column = scratch(t, s, 0), visible = 0;
    if (!filter->unsettled) return 1;
    for (int i = 0; i < m; i++)
        combine(row_in(half, i, carried), row_of(filter->covariance, i, m), t->filter.advance, m, carried);
    filter->unsettled = 0;
    make_unsettled(t, filter);
    for (int i = 0; i < carried; i++) {
        real *out = row_in(filter->covariance, i, m);
        for (int j = 0; j < m; j++) column[j] = row_of(t->filter.advance, j, carried)[i];
        accumulate(out, column, half, m, carried);
        for (int j = 0; j < i; j++) out[j] = row_in(filter->covariance, j, m)[i];
        visible += dot(out, row_of(t->filter.visibility, i, carried), carried);
    }
    filter->unsettled = !(visible < t->filter.settled);
    return visible < t->filter.lost;
}
