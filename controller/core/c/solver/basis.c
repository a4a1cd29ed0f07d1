/* The factorisation of the working set. Its work grows with the rows in that set, and with how far they reach.
 *
 * The first n_active rows of w->basis are orthonormal, and span the working rows. Column i of w->duals has the
 * coordinates in that basis of the *dual direction* that changes working row i by one, and no other working row. The
 * rest of both is zero. A row joins by Gram-Schmidt and leaves by one reflection, with no triangular solve, and the
 * condition number of the working rows is not squared.
 *
 * Once the Newton steps need the cones' curvature B, the basis has units in which B is the identity.
 */
#include "solver.h"

#define MOST_SKEW BY_PRECISION(1e18, 16.0) /* beyond this, a row is made orthogonal twice */

static void empty_basis(const msmpc_program *p, msmpc_solver *w) {
    const ptrdiff_t span = p->span, extent = w->extent, end = w->n_active * span;
    real *basis = w->basis, *duals = w->duals;
    for (ptrdiff_t i = 0; i < extent; i += MSMPC_SIMD_WIDTH)
        for (ptrdiff_t at = i; at < end; at += span) BLOCK(basis + at) = BLOCK(duals + at) = all_of(0);
    w->work += 2 * w->n_active * w->extent + 8;
    w->n_active = w->extent = w->curved = w->inherited = 0;
    w->used_bound = 0;
    w->skew = 1;
}

static int curving_work(int size) { return size * size * (size / 2 + 6) + 80; }

/* Replace the lower triangle of B, in so many entries of v, by the inverse of its Cholesky factor. The basis must be
 * empty. B is at least the identity, and so is each pivot, whatever rounding makes of it. */
static void curve_basis(const msmpc_program *p, msmpc_solver *w, int size) {
    const int stride = p->span;
    for (int j = 0; j < padded(size); j++) {
        real *row = w->curvature + (ptrdiff_t)j * stride, pivot = row[j];
        fill(row + j, 0, padded(size) - j);
        if (j) dots(w->parts, w->curvature, stride, j, row, j);
        pivot = greater(pivot - inner_product(w->parts, w->parts, j), 1 + 4 * EPSILON * pivot);
        accumulate_apart(row, w->parts, w->curvature, stride, j, j, 0);
        assign(row, -1 / root_of(pivot), row, j);
        row[j] = 1 / root_of(pivot);
    }
    w->curved = w->extent = size;
    w->used_bound = w->curvature_bound;
    w->work += curving_work(size);
}

/* Convert a normal or a gradient to the units of the basis. */
KERNEL void to_basis_units(const msmpc_program *p, msmpc_solver *w, real *x) {
    if (!w->curved) return;
    padded_dots(w->spare, w->curvature, p->span, w->curved, x, w->curved);
    assign(x, 1, w->spare, w->curved);
    w->work += w->curved * w->curved + 20;
}

/* Return a direction of the basis as one of the plan. The result is x itself, or is put in w->spare. */
KERNEL const real *in_plan(const msmpc_program *p, msmpc_solver *w, const real *x) {
    if (!w->curved) return x;
    assign(w->spare, 1, x, p->size);
    accumulate_apart(w->spare, x, w->curvature, p->span, padded(w->curved), w->curved, 0);
    w->work += w->curved * w->curved + p->size + 24;
    return w->spare;
}

KERNEL void project_by(int blocks, const msmpc_program *p, msmpc_solver *w, real *x, int reach, real *square,
                       const real *kept) {
    const int span = p->span, n_active = w->n_active, extent = length_by(blocks, w->extent);
    const real whole = w->skew * *square;
    real *parts = w->parts;
    for (;;) { /* once or twice */
        padded_dots(parts, w->basis, span, n_active, x, parts == w->parts ? reach : extent);
        for (ptrdiff_t i = 0; kept && i < n_active; i += MSMPC_SIMD_WIDTH) BLOCK(parts + i) -= READ(kept + i);
        subtract_by(blocks, x, parts, w->basis, span, n_active, extent);
        *square = dot(x, x, extent);
        w->work += (n_active + 2) * (extent + extent / 2 + 2) + 52;
        if (parts != w->parts) add(w->parts, 1, parts, n_active);
        if (parts != w->parts || whole <= MOST_SKEW * *square) break;
        parts = w->spare;
    }
}

KERNEL void find_coordinates(int blocks, const msmpc_program *p, msmpc_solver *w) {
    combine_by(blocks, w->coordinates, w->parts, w->duals, p->span, w->n_active, w->n_active);
    w->work += (w->n_active + 1) * w->n_active + 16;
}

/* Take from x its part in the basis, less `kept` if that is given, and return the square of what is left. That part is
 * the working rows times the weights that are put in w->coordinates.
 *
 * `square` is that of x, which is 0 from `reach` on. A second pass follows where the first has lost digits. */
KERNEL real project(const msmpc_program *p, msmpc_solver *w, real *x, int reach, real square, const real *kept) {
    if (!w->n_active) return square;
    BY_LENGTH(w->extent, project_by, p, w, x, reach, &square, kept)
    BY_LENGTH(w->n_active, find_coordinates, p, w)
    return square;
}

/* Express a row in the basis, and return its Schur complement: how far it moves for a unit of its own multiplier.
 * That unit takes w->direction off the plan, and w->coordinates[i] off the multiplier of working row i. */
static real resolve_row(const msmpc_program *p, msmpc_solver *w, int row) {
    const ptrdiff_t reach = p->reach[row], extent = w->extent = more(w->extent, p->reach[row]);
    const real *normal = normal_of(p, w, row);
    real *direction = w->direction;
    block square = ZERO;
    ptrdiff_t i = 0;
    for (; i < reach; i += MSMPC_SIMD_WIDTH) {
        const block part = BLOCK(direction + i) = READ(normal + i);
        square += part * part;
    }
    for (; i < extent; i += MSMPC_SIMD_WIDTH) BLOCK(direction + i) = all_of(0);
    to_basis_units(p, w, direction);
    if (w->n_active >= extent) { /* the working rows span it, so only its coordinates are needed */
        padded_dots(w->parts, w->basis, p->span, w->n_active, direction, w->extent);
        find_coordinates(0, p, w);
        clear(direction, w->extent);
        w->skew = MOST_SKEW;
        w->work += (w->n_active + 3) * w->extent + 30;
        return 0;
    }
    const real whole = w->curved ? dot(direction, direction, w->extent) : sum_of(square);
    const real schur = project(p, w, direction, more(p->reach[row], w->curved), whole, NULL);
    w->skew = lesser(w->skew * whole / schur, MOST_SKEW);
    w->work += 2 * w->extent + 30;
    return schur;
}

/* Whether the row just resolved can join the working set without its condition number passing `condition`, when that
 * is multiplied by the root of `growth`. `motion` is w->direction as one of the plan. */
static int is_independent(const msmpc_program *p, const msmpc_solver *w, int row, const real *motion, real schur,
                          real condition, real growth) {
    const real square = w->curved ? dot(motion, motion, w->extent) : schur;
    const real length = p->length[row] + p->lipschitz[row], most = condition * schur;
    return square * growth * length * length < most * most;
}

/* Update the basis so that the row just resolved takes the next slot. */
KERNEL void add_to_basis(const msmpc_program *p, msmpc_solver *w, real schur) {
    const real inverse = 1 / root_of(schur);
    real *duals = row_in(w->duals, w->n_active, p->size);
    assign(row_in(w->basis, w->n_active, p->size), inverse, w->direction, w->extent);
    assign(duals, -inverse, w->coordinates, w->n_active);
    duals[w->n_active++] = inverse;
}

/* Reflect the first n_active rows of a matrix, by the reflection that takes w->parts to the row after them, and clear
 * that row. `along` is set to the rows' sum with w->parts as the weights, which are 0 before `first`. */
KERNEL void reflect(int blocks, const msmpc_program *p, msmpc_solver *w, int first, real *rows, int length,
                    real *along) {
    const int count = w->n_active - first;
    const real *parts = w->parts + first;
    const real sign = parts[count] < 0 ? -1 : 1, scale = -1 / (1 + magnitude(parts[count]));
    rows += (ptrdiff_t)first * p->span;
    real *dropped = rows + (ptrdiff_t)count * p->span, *mirror = w->spare;
    combine_by(blocks, along, parts, rows, p->span, count + 1, length);
    for (ptrdiff_t i = 0; i < length_by(blocks, length); i += MSMPC_SIMD_WIDTH) {
        BLOCK(mirror + i) = scale * (READ(along + i) + sign * READ(dropped + i));
        BLOCK(dropped + i) = all_of(0);
    }
    add_outer_by(blocks, rows, p->span, count, parts, mirror, length);
    w->work += 2 * (count + 2) * length + 34;
}

/* Take a slot's row out of the basis, and give its place to the last slot's. Its dual direction, times the factor that
 * is returned, is w->freed, which has a length of 1. Every other loses its entry of w->overlaps times w->freed. */
static real free_slot(const msmpc_program *p, msmpc_solver *w, ptrdiff_t slot) {
    const int last = --w->n_active;
    real *duals = w->duals, *parts = w->parts;
    BLOCK(parts + (last & -MSMPC_SIMD_WIDTH)) = all_of(0);
    for (ptrdiff_t j = 0; j <= last; j++, duals += p->span) {
        parts[j] = duals[slot];
        duals[slot] = duals[last];
        duals[last] = 0;
    }
    const real factor = 1 / root_of(dot(parts, parts, last + 1));
    assign(parts, factor, parts, last + 1);
    w->work += 5 * last + 20;
    int first = 0; /* the duals start out triangular, so the rows that joined before this one often take no part */
    while (first + MSMPC_SIMD_WIDTH <= last && !lanes_not_zero(READ(parts + first))) first += MSMPC_SIMD_WIDTH;
    BY_LENGTH(w->extent, reflect, p, w, first, w->basis, w->extent, w->freed)
    BY_LENGTH(last + 1, reflect, p, w, first, w->duals, last + 1, w->overlaps)
    return factor;
}
