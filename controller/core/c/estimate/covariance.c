/* The Kalman filter's covariance of the estimate [s, b, e]. That of [s, b] is the excess over the steady filter's.
 *
 * The surrogate is in innovation form, so a settled filter that has every reading needs none of this.
 * It is a square-root filter, covariance = root' root: after a start the variances span more digits than a float has.
 * In a prior, the root's block for [s, b] is upper triangular.
 */
#include "../step.h"

#define NEGLIGIBLE R(1e-24)   /* a variance that counts as none, before its square underflows */
#define SETTLED_SHARE R(0.01) /* an excess that adds less than this share to the predictions' variance is dropped */
#define LOST_SHARE R(1e10)    /* and one that adds more than this leaves no estimate worth keeping */

/* If the filter was settled, set filter->root to its prior's: zero in [s, b], and the noise in e. */
static void make_unsettled(const msmpc_tables *t, msmpc_filter_state *filter) {
    const int m = t->n.estimates, carried = t->n.carried, outputs = t->n.outputs;
    if (filter->unsettled) return;
    filter->unsettled = 1;
    clear(filter->root, m * padded(m));
    for (int i = 0; i < outputs; i++)
        copy(row_in(filter->root, carried + i, m) + carried, row_of(t->filter.noise, i, outputs), outputs);
}

/* Add x x' to the covariance by Givens rotations. x has the length `carried` with padding, and is overwritten. */
static void add_outer_to_prior(const msmpc_tables *t, msmpc_filter_state *filter, real *x) {
    make_unsettled(t, filter);
    for (int i = 0; i < t->n.carried; i++) {
        real *row = row_in(filter->root, i, t->n.estimates);
        if (x[i] * x[i] > NEGLIGIBLE) {
            const real inverse = 1 / root_of(row[i] * row[i] + x[i] * x[i]);
            const real cosine = row[i] * inverse, sine = x[i] * inverse;
            for (int j = i & -MSMPC_SIMD_WIDTH; j < t->n.carried; j += MSMPC_SIMD_WIDTH) {
                const block kept = READ(row + j);
                BLOCK(row + j) = cosine * kept + sine * READ(x + j);
                BLOCK(x + j) = cosine * READ(x + j) - sine * kept;
            }
        }
        x[i] = 0;
    }
}

/* Add factor * root' root to the covariance. */
static void add_to_prior(const msmpc_tables *t, msmpc_core_state *s, real factor, const real *root) {
    const int carried = t->n.carried;
    real *x = scratch(t, s, 1);
    for (int i = 0; i < carried; i++) {
        assign(x, root_of(factor), row_of(root, i, carried), carried);
        add_outer_to_prior(t, &s->memory.filter, x);
    }
}

/* Return the variance of slope' estimate in an unsettled filter. Leaves root * slope in the first scratch vector. */
static real variance_along(const msmpc_tables *t, msmpc_core_state *s, const real *slope) {
    const int m = t->n.estimates;
    real *parts = scratch(t, s, 0);
    clear(parts, m);
    dots(parts, s->memory.filter.root, padded(m), m, slope, m);
    return dot(parts, parts, m);
}

static real innovation_variance(const msmpc_tables *t, msmpc_core_state *s, int output) {
    if (!s->memory.filter.unsettled) return t->filter.deviation[output] * t->filter.deviation[output];
    return variance_along(t, s, row_of(t->filter.measure, output, t->n.estimates));
}

/* Put the covariance itself in s->work.product. */
static void multiply_out_covariance(const msmpc_tables *t, msmpc_core_state *s) {
    const int m = t->n.estimates;
    const real *root = s->memory.filter.root;
    real *column = scratch(t, s, 0);
    for (int i = 0; i < m; i++) {
        for (int k = 0; k < m; k++) column[k] = row_of(root, k, m)[i];
        combine(row_in(s->work.product, i, m), column, root, m, m);
    }
}

/* Do Potter's update for a reading, and set its gain. Its noise is part of the estimate, so this is a projection. */
static void update_covariance(const msmpc_tables *t, msmpc_core_state *s, int output, real *gain) {
    msmpc_filter_state *filter = &s->memory.filter;
    const int m = t->n.estimates;
    const real *measure = row_of(t->filter.measure, output, m), deviation = t->filter.deviation[output];
    const real variance = greater(variance_along(t, s, measure), EPSILON * deviation * deviation);
    const real *parts = scratch(t, s, 0);
    combine(gain, parts, filter->root, m, m);
    assign(gain, 1 / variance, gain, m);
    for (int i = 0; i < m; i++) add(row_in(filter->root, i, m), -parts[i], gain, m);
}

/* Advance the posterior to the next prior, which is dropped once negligible. Returns 0 if the estimate is lost. The
 * new root is R in root * advance = Q R, by modified Gram-Schmidt. */
static int advance_covariance(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_filter_state *filter = &s->memory.filter;
    const int m = t->n.estimates, carried = t->n.carried;
    real *left = s->work.product, *column = scratch(t, s, 0), *shown = scratch(t, s, 1), visible = 0;
    if (!filter->unsettled) return 1;
    for (int k = 0; k < m; k++)
        combine(row_in(left, k, carried), row_of(filter->root, k, m), t->filter.advance, m, carried);
    filter->unsettled = 0;
    make_unsettled(t, filter);
    for (int i = 0; i < carried; i++) {
        const int first = i & -MSMPC_SIMD_WIDTH;
        real *row = row_in(filter->root, i, m), square = 0;
        for (int k = 0; k < m; k++) {
            column[k] = row_of(left, k, carried)[i];
            square += column[k] * column[k];
        }
        if (square <= NEGLIGIBLE) continue;
        const real inverse = 1 / root_of(square);
        for (int k = 0; k < m; k++) column[k] *= inverse;
        accumulate(row, column, left, m, carried);
        fill(row, 0, i);
        for (int k = 0; k < m; k++) add(row_in(left, k, carried) + first, -column[k], row + first, carried - first);
        combine(shown, row + i, row_of(t->filter.visibility, i, carried), carried - i, carried);
        visible += dot(shown, shown, carried);
    }
    filter->unsettled = !(visible < SETTLED_SHARE);
    return visible < LOST_SHARE;
}
