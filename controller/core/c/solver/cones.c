/* Chance rows as the QP sees them: a tangent plane each, and curvature for those with a multiplier.
 *
 * A row is `slope'v + root <= rhs`, with root = sqrt(scale z' cone z + floor). Rows that differ only in the scale
 * share a cone, which is multiplied once in a Newton step for all of them.
 *
 * The table has each cone in two parts. The triangle in theta alone is stored for a block of rows at a time, with a
 * cone in each SIMD lane. The columns of v are stored for one cone at a time, in bands of up to BAND columns. A band
 * has theta's rows, and then those of v down to the end of its square on the diagonal. What lies below is the mirror
 * image of later bands.
 *
 * For a short cone the loops cost more than the arithmetic. So where every cone fits one band, a block has its columns
 * of v stored once more, with a cone in each lane, and gets its tangents together.
 */
#include "solver.h"

/* Near a tip the Newton steps can go round in a cycle. After so many, the trust is cut by this factor. */
#define PATIENCE 12
#define DISTRUST R(0.7)
#define BAND (MSMPC_SIMD_WIDTH == 1 ? 4 : 24)     /* as in packing.py */
#define SMALLEST_ROOT BY_PRECISION(1e-9, 1e-6)    /* rounds off the tip of a cone, where it has no tangent */
#define MOST_TRUST (1 - BY_PRECISION(1e-9, 1e-3)) /* keeps the curvature positive despite rounding */

/* What the rows of a cone share at a point of linearisation, beside its gradient. */
enum {
    WITH_PLAN, /* the terms of z' cone z that involve v */
    FROM_PLAN, /* the gradient times v */
    FORETOLD,  /* the last gradient times v */
    CONE_TERMS
};

static inline real *cone_terms(const msmpc_program *p, msmpc_solver *w, int row) {
    return w->cone_terms + (ptrdiff_t)CONE_TERMS * p->cone[row];
}

/* Replace a block's bounds on the root of theta' cone theta by its values. */
static void refine_theta_roots(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int b) {
    const int count = p->theta_products;
    real *pair = w->theta_pairs;
    w->refined[b] = 1;
    if (p->theta_start[b] < 0) return;
    for (int i = 0; i < p->n_theta && !w->paired; i++) {
        assign(pair, 2 * in->theta[i], in->theta, i);
        pair += i;
        *pair++ = in->theta[i] * in->theta[i];
        w->work += 2 * i + 6;
    }
    w->paired = 1;
    const block square = weighted_sum((const block *)(p->cones + p->theta_start[b]), w->theta_pairs, count);
    const ptrdiff_t row = (ptrdiff_t)b * MSMPC_SIMD_WIDTH;
    BLOCK(w->theta_root + row) = roots_of(greaters(READ(p->cone_scale + row) * square, all_of(0)));
    w->work += MSMPC_SIMD_WIDTH * (count + count / 4 + 20);
}

/* Return the most work of multiplying a row's cone, which is none if that has been done in this Newton step. */
static inline int cone_work(const msmpc_program *p, const msmpc_solver *w, int row) {
    if (w->limit == NO_LIMIT || p->cone[row] < 0 || w->multiplied_in[p->cone[row]] == w->newton_steps) return 0;
    return (p->reach[row] + p->reach[row] / 4 + BAND) * (p->reach[row] + p->n_theta + 4);
}

/* Set the gradient and the terms of a row's cone, at w->point. */
static void multiply_cone(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const int n_theta = p->n_theta, reach = p->reach[row], used = fewer(w->point_reach, reach);
    const real *band = p->cones + p->cone_start[p->cone[row]], *v = w->point;
    real *gradient = cone_gradient(p, w, row), *terms = cone_terms(p, w, row), coupling = 0;
    if (w->slow) terms[FORETOLD] = dot(gradient, v, used);
    for (int first = 0; first < reach; first += BAND) {
        const int columns = fewer(reach - first, BAND), stride = padded(columns);
        const real *of_plan = row_of(band, n_theta, stride);
        accumulate_apart(gradient + first, in->theta, band, stride, n_theta, columns, 0);
        coupling += dot(gradient + first, v + first, columns);
        accumulate_apart(gradient + first, v, of_plan, stride, fewer(used, first + columns), columns, 1);
        if (first && used > first) {
            padded_dots(w->spare, of_plan, stride, first, v + first, fewer(used - first, columns));
            add(gradient, 1, w->spare, first);
        }
        band = row_of(of_plan, first + columns, stride);
    }
    w->work += (reach + reach / 4 + BAND) * (used + n_theta + 4) + 30;
    terms[FROM_PLAN] = dot(gradient, v, used);
    terms[WITH_PLAN] = coupling + terms[FROM_PLAN];
    w->multiplied_in[p->cone[row]] = w->newton_steps;
}

/* Give a chance row a tangent with this bound, which makes it a linear one. */
KERNEL void bound_tangent(msmpc_solver *w, int row, real bound) {
    w->bounds[row] = bound;
    if (w->least[row] > -UNBOUNDED) w->least[row] = bound;
    if (w->most[row] < UNBOUNDED) w->most[row] = bound;
    w->linearised[block_of(row)] = (ordinal)(w->linearised[block_of(row)] | bit_of(row));
}

/* Return the share of the exact curvature to use at a new point. `rise` is the last gradient of the root times it.
 *
 * Newton's curvature vanishes along the cone's ray, which sends a step far past a sharp tip. So it is trusted only as
 * far as the last tangent foretold this value. With no trust it is that of a parabola above the root. */
static real trust_in(const msmpc_instance *in, const msmpc_solver *w, int row, real root, real rise) {
    const real error = root - rise - (in->rhs[row] - w->bounds[row]);
    return clip(1 - error / root, 0, MOST_TRUST) * (w->iteration > PATIENCE ? DISTRUST : 1);
}

/* Replace a cone by its tangent, where it was first touched in this Newton step. Its block must have been refined. */
static void touch_cone(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    if (w->multiplied_in[p->cone[row]] != w->newton_steps) multiply_cone(p, in, w, row);
    const real *terms = cone_terms(p, w, row);
    const real square =
        w->theta_root[row] * w->theta_root[row] + in->floor[row] + p->cone_scale[row] * terms[WITH_PLAN];
    const real root = root_of(greater(square, 0) + SMALLEST_ROOT * SMALLEST_ROOT);
    const int judged = w->slow && has_tangent(w, row);
    w->trust[row] = judged ? trust_in(in, w, row, root, cone_factor(p, w, row) * terms[FORETOLD]) : MOST_TRUST;
    w->inverse_root[row] = 1 / root;
    if (MSMPC_SIMD_WIDTH > 1) write_tangent(p, w, row, row_in(w->tangents, row, p->size));
    bound_tangent(w, row, in->rhs[row] - root + cone_factor(p, w, row) * terms[FROM_PLAN]);
    w->touching = 1;
    w->work += 26;
}

static inline int has_short_cones(const msmpc_program *p, int b) {
    return MSMPC_SIMD_WIDTH > 1 && p->lanes_start[b] >= 0;
}

/* Set theta's part of the gradients of a block of short cones, which stays the same through a solve. The block's table
 * has the rows of v in bands of four, column by column: every band's columns of theta, and then their lower triangle.
 * Zeros fill the last band. */
KERNEL void multiply_theta(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int b, block *out) {
    const block *entry = (const block *)(p->cones + p->lanes_start[b]);
    const real *theta = in->theta;
    const ptrdiff_t n_theta = p->n_theta, reach = p->block_reach[b];
    for (ptrdiff_t i = 0; i < reach; i += 4) {
        block g0 = ZERO, g1 = ZERO, g2 = ZERO, g3 = ZERO;
        for (ptrdiff_t k = 0; k < n_theta; k++, entry += 4) {
            g0 += entry[0] * theta[k];
            g1 += entry[1] * theta[k];
            g2 += entry[2] * theta[k];
            g3 += entry[3] * theta[k];
        }
        out[i] = g0;
        out[i + 1] = g1;
        out[i + 2] = g2;
        out[i + 3] = g3;
    }
    w->work += (int)(MSMPC_SIMD_WIDTH * (reach + 1) * n_theta);
}

/* As multiply_cone, for a block of short cones. `terms` is set to the sum of those in z' cone z that involve v. */
KERNEL block multiply_lanes(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int b, block *terms) {
    const real *v = w->point;
    const ptrdiff_t reach = p->block_reach[b], of_plan = (ptrdiff_t)p->n_theta * padded(p->block_reach[b]);
    const block *entry = (const block *)(p->cones + p->lanes_start[b]) + of_plan;
    block *gradient = (block *)w->root_gradient, coupling = ZERO, total = ZERO;
    block *of_theta = (block *)w->theta_gradient + (ptrdiff_t)b * p->span;
    if (!w->touched_in[b]) multiply_theta(p, in, w, b, of_theta);
    for (ptrdiff_t i = 0; i < reach; i += 4, entry += 10) {
        const real v0 = v[i], v1 = v[i + 1], v2 = v[i + 2], v3 = v[i + 3];
        block g0 = of_theta[i], g1 = of_theta[i + 1], g2 = of_theta[i + 2], g3 = of_theta[i + 3];
        coupling = coupling + g0 * v0 + g1 * v1 + g2 * v2 + g3 * v3;
        for (ptrdiff_t band = 0; band < i; band += 4) {
            for (ptrdiff_t j = band; j < band + 4; j++, entry += 4) { /* each entry is also its mirror image */
                const block e0 = entry[0], e1 = entry[1], e2 = entry[2], e3 = entry[3];
                g0 += e0 * v[j];
                g1 += e1 * v[j];
                g2 += e2 * v[j];
                g3 += e3 * v[j];
                gradient[j] = gradient[j] + e0 * v0 + e1 * v1 + e2 * v2 + e3 * v3;
            }
        }
        gradient[i] = g0 + entry[0] * v0 + entry[1] * v1 + entry[2] * v2 + entry[3] * v3;
        gradient[i + 1] = g1 + entry[1] * v0 + entry[4] * v1 + entry[5] * v2 + entry[6] * v3;
        gradient[i + 2] = g2 + entry[2] * v0 + entry[5] * v1 + entry[7] * v2 + entry[8] * v3;
        gradient[i + 3] = g3 + entry[3] * v0 + entry[6] * v1 + entry[8] * v2 + entry[9] * v3;
        total = total + (g0 + gradient[i]) * v0 + (g1 + gradient[i + 1]) * v1 + (g2 + gradient[i + 2]) * v2 +
                (g3 + gradient[i + 3]) * v3;
    }
    *terms = total;
    w->work += (int)(MSMPC_SIMD_WIDTH * (reach + 1) * (reach + 4));
    return coupling;
}

/* As touch_cone, for a block of short cones. */
static void touch_block(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int b) {
    const int reach = p->block_reach[b], row = b * MSMPC_SIMD_WIDTH;
    block terms;
    const block *gradient = (const block *)w->root_gradient, coupling = multiply_lanes(p, in, w, b, &terms);
    const block scale = READ(p->cone_scale + row), from_theta = READ(w->theta_root + row);
    const block square = from_theta * from_theta + READ(in->floor + row) + scale * terms;
    const block root = roots_of(greaters(square, all_of(0)) + SMALLEST_ROOT * SMALLEST_ROOT), inverse = 1 / root;
    const block factor = scale * inverse, bounds = READ(in->rhs + row) - root + (terms - coupling) * factor;
    BLOCK(w->inverse_root + row) = inverse;
    BLOCK(w->trust + row) = all_of(MOST_TRUST);
    for (int bits = w->slow ? w->linearised[b] : 0; bits; bits &= bits - 1) {
        const int own = row + first_lane(bits), length = p->reach[own];
        const real rise =
            dot(normal_of(p, w, own), w->point, length) - p->sign[own] * dot(stored_normal(p, own), w->point, length);
        w->trust[own] = trust_in(in, w, own, 1 / w->inverse_root[own], rise);
    }
    const real *slopes[MSMPC_SIMD_WIDTH];
    real signs[MSMPC_SIMD_WIDTH];
    real *tangents = row_in(w->tangents, row, p->size);
    const ptrdiff_t span = p->span;
    for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) {
        slopes[r] = p->normals + (p->normal_start + row)[r];
        signs[r] = (p->sign + row)[r];
    }
    for (ptrdiff_t i = 0; i < reach; i += MSMPC_SIMD_WIDTH) {
        block part[MSMPC_SIMD_WIDTH];
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) part[r] = gradient[i + r] * factor;
        transpose(part);
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++)
            BLOCK(tangents + r * span + i) = signs[r] * READ(slopes[r] + i) + part[r];
    }
    BLOCK(w->least + row) = if_below(all_of(-UNBOUNDED), READ(w->least + row), bounds, READ(w->least + row));
    BLOCK(w->most + row) = if_below(READ(w->most + row), all_of(UNBOUNDED), bounds, READ(w->most + row));
    BLOCK(w->bounds + row) = bounds;
    w->linearised[b] = EVERY_LANE;
    w->touched_in[b] = w->newton_steps;
    w->touching = 1;
}

/* Give a chance row its tangent at w->point, or without a cone its slope. */
KERNEL void linearise_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    if (p->cone[row] >= 0) {
        if (!w->refined[block_of(row)]) refine_theta_roots(p, in, w, block_of(row));
        if (has_short_cones(p, block_of(row)))
            touch_block(p, in, w, block_of(row));
        else
            touch_cone(p, in, w, row);
    } else if (!has_tangent(w, row)) {
        if (MSMPC_SIMD_WIDTH > 1) write_tangent(p, w, row, row_in(w->tangents, row, p->size));
        bound_tangent(w, row, in->rhs[row] - root_of(in->floor[row]));
    }
}

/* Add a row's part of the Hessian to the upper triangle of w->curvature. A root r with the gradient g has the curvature
 * (scale cone - g g') / r. */
static void add_curvature(const msmpc_program *p, msmpc_solver *w, int row) {
    const int reach = p->reach[row];
    const real *entries = p->cones + p->cone_start[p->cone[row]], weight = w->multipliers[row] * cone_factor(p, w, row);
    const real trusted = w->multipliers[row] * w->inverse_root[row] * w->trust[row];
    real *gradient = w->root_gradient;
    assign(gradient, 1, normal_of(p, w, row), reach);
    add(gradient, -p->sign[row], stored_normal(p, row), reach);
    for (int first = 0; first < reach; first += BAND) {
        const ptrdiff_t stride = padded(fewer(reach - first, BAND));
        real *total = w->curvature + first;
        entries += p->n_theta * stride;
        for (int i = 0; i < fewer(first + BAND, reach); i++, entries += stride, total += p->span) {
            const real along = trusted * gradient[i];
            for (ptrdiff_t j = 0; j < stride; j += MSMPC_SIMD_WIDTH)
                BLOCK(total + j) = READ(total + j) + weight * READ(entries + j) - along * READ(gradient + first + j);
        }
    }
    w->work += (reach + reach / 2 + 2 * BAND) * (reach + 4);
}

/* Set w->curvature to the Hessian of the Lagrangian. Returns the entries of v beyond which that is the identity. */
static int add_up_curvature(const msmpc_program *p, msmpc_solver *w) {
    const ptrdiff_t span = p->span;
    int size = 0;
    for (int i = 0; i < w->n_loaded; i++)
        if (has_cone(p, w->loaded[i])) size = more(size, p->reach[w->loaded[i]]);
    for (int i = 0; i < padded(size); i++) {
        clear(w->curvature + i * span, size);
        w->curvature[i * span + i] = 1;
    }
    for (int i = 0; i < w->n_loaded && !is_over_budget(w); i++)
        if (has_cone(p, w->loaded[i])) add_curvature(p, w, w->loaded[i]);
    for (int i = 0; i < size; i++)
        for (int j = 0; j < i; j++) w->curvature[i * span + j] = w->curvature[j * span + i];
    w->work += 3 * size * (size + 2) + 8 * w->n_loaded;
    return size;
}
