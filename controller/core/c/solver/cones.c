/* Chance rows as the QP sees them: a tangent plane each, and curvature for those with a multiplier.
 *
 * A row is `slope'v + root <= rhs`, with root = sqrt(z' cone z + floor). The functions work on the block that starts
 * at `row`, with one cone in each SIMD lane. The table stores each cone's lower triangle, with the lanes interleaved:
 * theta's rows one by one, then those of v in bands of BAND rows, column by column. Zeros fill the last band.
 */
#include "solver.h"

/* Near a tip the Newton steps can go round in a cycle. After so many, the trust is cut by this factor. */
#define PATIENCE 12
#define DISTRUST R(0.7)
#define BAND 4                                    /* as in packing.py */
#define SMALLEST_ROOT BY_PRECISION(1e-9, 1e-6)    /* rounds off the tip of a cone, where it has no tangent */
#define MOST_TRUST (1 - BY_PRECISION(1e-9, 1e-3)) /* keeps the curvature positive despite rounding */
#define FAR_FROM_BINDING R(1.5) /* a row that is slack with its bound this much larger needs no closer one */

static const block *cone_of(const msmpc_program *p, int row) {
    return (const block *)(p->cones + p->cone_start[block_of(row)]);
}

static const block *cone_of_plan(const msmpc_program *p, int row) {
    return cone_of(p, row) + p->n_theta * (p->n_theta + 1) / 2;
}

/* Compute theta' cone theta for a block, if this solve has not yet done so. */
KERNEL void need_theta_square(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    if (w->theta_square[row] >= 0) return;
    const int count = p->n_theta * (p->n_theta + 1) / 2;
    real *pair = w->theta_pairs;
    for (int i = 0; i < p->n_theta && !w->paired; i++) {
        for (int j = 0; j < i; j++) *pair++ = 2 * in->theta[i] * in->theta[j];
        *pair++ = in->theta[i] * in->theta[i];
    }
    w->paired = 1;
    BLOCK(w->theta_square + row) = greaters(weighted_sum(cone_of(p, row), w->theta_pairs, count), all_of(0));
    w->work += MSMPC_SIMD_WIDTH * count;
}

/* Return the block's clearance, given that z' cone z is at most `most` squared. */
KERNEL real clearance_within(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row,
                             block values, block most) {
    const block left = READ(in->rhs + row) - values - roots_of(READ(in->floor + row) + most * most);
    const block distance = left / (READ(p->length + row) + READ(p->lipschitz + row));
    return least_lane(if_below(READ(w->most + row), all_of(UNBOUNDED), distance, all_of(UNBOUNDED)));
}

/* Return the clearance that the triangle inequality proves, for a plan whose norm is `length`. */
static real screen_cones(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real length) {
    const int reach = p->block_reach[block_of(row)];
    const block values = products(row_of(p->normals, row, p->span), p->span, w->plan, length > 0 ? reach : 1);
    const block from_plan = length * READ(p->lipschitz + row);
    const block roughly = w->theta_norm * READ(p->theta_lipschitz + row) + from_plan;
    const real clearance = clearance_within(p, in, w, row, values, FAR_FROM_BINDING * roughly);
    w->work += MSMPC_SIMD_WIDTH * reach;
    if (clearance > 0) return clearance;
    need_theta_square(p, in, w, row);
    return clearance_within(p, in, w, row, values, roots_of(READ(w->theta_square + row)) + from_plan);
}

/* Set w->root_gradients to v's rows of `cone z`, at w->point. Returns the cross term of theta and v. */
KERNEL block multiply_cones(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, int reach) {
    const block *entry = cone_of_plan(p, row);
    const real *v = w->point, *theta = in->theta;
    const ptrdiff_t n_theta = p->n_theta;
    block *gradient = (block *)w->root_gradients, coupling = ZERO;
    for (ptrdiff_t i = 0; i < reach; i += BAND, entry += BAND * (BAND + 1) / 2) {
        const real va = v[i], vb = v[i + 1], vc = v[i + 2], vd = v[i + 3];
        block a = ZERO, b = ZERO, c = ZERO, d = ZERO;
        for (ptrdiff_t k = 0; k < n_theta; k++, entry += BAND) {
            a += entry[0] * theta[k];
            b += entry[1] * theta[k];
            c += entry[2] * theta[k];
            d += entry[3] * theta[k];
        }
        coupling += a * va + b * vb + c * vc + d * vd;
        for (ptrdiff_t band = 0; band < i; band += BAND) {
            for (ptrdiff_t j = band; j < band + BAND; j++, entry += BAND) { /* each entry is also its mirror image */
                const block ea = entry[0], eb = entry[1], ec = entry[2], ed = entry[3];
                a += ea * v[j];
                b += eb * v[j];
                c += ec * v[j];
                d += ed * v[j];
                gradient[j] = gradient[j] + ea * va + eb * vb + ec * vc + ed * vd;
            }
        }
        a = a + entry[0] * va + entry[1] * vb + entry[2] * vc + entry[3] * vd;
        b = b + entry[1] * va + entry[4] * vb + entry[5] * vc + entry[6] * vd;
        c = c + entry[2] * va + entry[5] * vb + entry[7] * vc + entry[8] * vd;
        d = d + entry[3] * va + entry[6] * vb + entry[8] * vc + entry[9] * vd;
        gradient[i] = a;
        gradient[i + 1] = b;
        gradient[i + 2] = c;
        gradient[i + 3] = d;
    }
    return coupling;
}

/* Replace a block's cones by their tangents at w->point, and set w->values to the tangents' values there. */
static void linearise_cones(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const int reach = p->block_reach[block_of(row)], span = p->span;
    const real *slopes = row_of(p->normals, row, span), *v = w->point;
    const block *gradient = (const block *)w->root_gradients;
    real *tangents = row_in(w->tangents, row, span);
    need_theta_square(p, in, w, row);
    const block coupling = multiply_cones(p, in, w, row, reach);
    const block from_plan = weighted_sum(gradient, v, reach);
    const block square = READ(w->theta_square + row) + READ(in->floor + row) + coupling + from_plan;
    const block root = roots_of(greaters(square, all_of(0)) + SMALLEST_ROOT * SMALLEST_ROOT), inverse = 1 / root;
    const block values = products(slopes, span, v, reach) + from_plan * inverse;
    const block bounds = READ(in->rhs + row) - root + from_plan * inverse;
    /* Newton's curvature vanishes along the cone's ray, which sends a step far past a sharp tip. So it is trusted only
     * as far as the last tangent foretold this value. With no trust it is that of a parabola above the root. */
    BLOCK(w->trust + row) = all_of(MOST_TRUST);
    if (w->linearised[block_of(row)] && w->slow) {
        const block error = values - bounds - (products(tangents, span, v, reach) - READ(w->bounds + row));
        BLOCK(w->trust + row) = lessers(greaters(1 - error * inverse, all_of(0)), all_of(MOST_TRUST));
        if (w->iteration > PATIENCE) BLOCK(w->trust + row) *= DISTRUST;
    }
    for (int i = 0; i < reach; i += MSMPC_SIMD_WIDTH) {
        block part[MSMPC_SIMD_WIDTH];
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) part[r] = gradient[i + r] * inverse;
        transpose(part);
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++)
            BLOCK(tangents + r * span + i) = READ(slopes + r * span + i) + part[r];
    }
    BLOCK(w->least + row) = if_below(all_of(-UNBOUNDED), READ(w->least + row), bounds, READ(w->least + row));
    BLOCK(w->most + row) = if_below(READ(w->most + row), all_of(UNBOUNDED), bounds, READ(w->most + row));
    BLOCK(w->values + row) = values;
    BLOCK(w->bounds + row) = bounds;
    BLOCK(w->root + row) = root;
    w->linearised[block_of(row)] = 1;
    w->work += MSMPC_SIMD_WIDTH * (reach + 1) * (reach + p->n_theta + 4);
}

/* Add a block's part of the Hessian to w->curvature_sums, which is laid out as the rows of v of a cone.
 * A root r with the gradient g has the curvature (cone - g g') / r. */
static void add_curvatures(const msmpc_program *p, msmpc_solver *w, int row) {
    const int reach = p->block_reach[block_of(row)], span = p->span;
    const real *slopes = row_of(p->normals, row, span), *tangents = row_of(w->tangents, row, span);
    const block *entry = cone_of_plan(p, row), weight = READ(w->multipliers + row) / READ(w->root + row);
    const block trusted = weight * READ(w->trust + row);
    block *gradient = (block *)w->root_gradients, *total = (block *)w->curvature_sums;
    for (int i = 0; i < reach; i += MSMPC_SIMD_WIDTH) {
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++)
            gradient[i + r] = READ(tangents + r * span + i) - READ(slopes + r * span + i);
        transpose(gradient + i);
    }
    for (int i = reach; i % BAND; i++) gradient[i] = all_of(0);
    for (int i = 0; i < reach; i += BAND) {
        block along[BAND];
        for (int r = 0; r < BAND; r++) along[r] = trusted * gradient[i + r];
        entry += (ptrdiff_t)BAND * p->n_theta;
        for (int j = 0; j < i; j++, entry += BAND, total += BAND) {
            const block across = gradient[j];
            for (int r = 0; r < BAND; r++) total[r] = total[r] + weight * entry[r] - along[r] * across;
        }
        for (int j = 0; j < BAND; j++)
            for (int r = j; r < BAND; r++) *total++ += weight * *entry++ - along[r] * gradient[i + j];
    }
    w->work += 2 * MSMPC_SIMD_WIDTH * (reach + BAND) * (reach + BAND);
}

/* Set w->curvature to the Hessian of the Lagrangian. */
static void add_up_curvature(const msmpc_program *p, msmpc_solver *w) {
    const int n = p->size;
    const block *total = (const block *)w->curvature_sums;
    clear(w->curvature_sums, p->triangle * MSMPC_SIMD_WIDTH);
    for (int row = 0; row < p->first_linear; row += MSMPC_SIMD_WIDTH)
        if (w->loaded[block_of(row)] && w->linearised[block_of(row)]) add_curvatures(p, w, row);
    for (int band = 0; band < n; band += BAND)
        for (int j = 0; j < band + BAND; j++)
            for (int i = j > band ? j : band; i < band + BAND; i++, total++)
                if (i < n) row_in(w->curvature, i, n)[j] = row_in(w->curvature, j, n)[i] = SUM(*total) + (real)(i == j);
    w->work += 2 * n * n;
}
