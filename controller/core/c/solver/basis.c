/* The factorisation: a basis of conjugate directions, one for each row of w->basis.
 *
 * With B the curvature and `held` rows in the working set, direction i < held changes working row i by one and no
 * other working row. The remaining directions change no working row. They are orthonormal in B, and orthogonal in B to
 * the first kind. A row joins or leaves by one rank-one update with no triangular solve, and the condition number of
 * the working rows is not squared.
 */
#include "solver.h"

/* out = B x */
static void apply_curvature(const msmpc_program *p, const msmpc_solver *w, const real *x, real *out) {
    if (w->curved)
        combine(out, x, w->curvature, p->size, p->size);
    else
        assign(out, 1, x, p->size);
}

/* The basis of an empty working set, by Gram-Schmidt on the unit vectors. */
static void start_basis(const msmpc_program *p, msmpc_solver *w) {
    const int n = p->size;
    clear(w->basis, n * padded(n));
    for (int i = 0; i < n; i++) {
        real *direction = row_in(w->basis, i, n);
        direction[i] = 1;
        if (!w->curved) continue;
        const real *column = row_of(w->curvature, i, n);
        real square = column[i];
        dots(w->coordinates, w->basis, padded(n), i, column, i);
        for (int j = 0; j < i; j++) square -= w->coordinates[j] * w->coordinates[j];
        direction[i] = -1;
        accumulate_apart(direction, w->coordinates, w->basis, padded(n), i, i, 1);
        assign(direction, -1 / root_of(greater(square, 4 * EPSILON * column[i])), direction, i + 1);
    }
    w->held = 0;
    w->work += w->curved ? n * n * (n / 2 + 1) : n * n;
}

/* Express a row in the basis, and give its Schur complement: how far it moves for a unit of its own multiplier.
 * That unit takes w->direction off the plan, and w->coordinates[i] off the multiplier of working row i. */
static real resolve_row(const msmpc_program *p, msmpc_solver *w, halfspace h) {
    const int n = p->size;
    real schur = 0;
    dots(w->coordinates, w->basis, padded(n), n, h.normal, h.reach);
    if (h.sign < 0) assign(w->coordinates, -1, w->coordinates, n);
    for (int i = w->held; i < n; i++) schur += w->coordinates[i] * w->coordinates[i];
    combine(w->direction, w->coordinates + w->held, row_of(w->basis, w->held, n), n - w->held, n);
    w->work += 3 * n * n;
    return schur;
}

/* Whether the row just resolved can join the working set without its condition number passing `condition`. */
static int is_independent(const msmpc_program *p, const msmpc_solver *w, int row, real schur, real condition) {
    return root_of(dot(w->direction, w->direction, p->size)) * p->norm[row] < condition * schur;
}

/* Add the row just resolved to the working set. */
static void hold_row(const msmpc_program *p, msmpc_solver *w, int row, real schur) {
    const int n = p->size, held = w->held;
    const real inverse = 1 / schur, *coordinates = w->coordinates, *direction = w->direction;
    real *basis = w->basis, *mirror = row_in(basis, held, n);
    add_outer(basis, padded(n), held, coordinates, -inverse, direction, n);
    /* A Householder reflection leaves the row with a part in only the first free direction, which it takes over. */
    const real length = coordinates[held] < 0 ? -root_of(schur) : root_of(schur);
    const real scale = -1 / (schur + length * coordinates[held]);
    assign(mirror, length, mirror, n);
    add(mirror, 1, direction, n);
    add_outer(mirror + padded(n), padded(n), n - held - 1, coordinates + held + 1, scale, mirror, n);
    assign(mirror, inverse, direction, n);
    w->working[held] = row;
    w->side[row] = 0;
    w->held = held + 1;
}

/* Take a row out of the working set, adding `change` to its multiplier. The plan and w->optimum follow. */
static void release_slot(const msmpc_program *p, msmpc_solver *w, int slot, real change) {
    const int n = p->size, last = w->held - 1;
    real *freed = row_in(w->basis, last, n), *moved = row_in(w->basis, slot, n);
    for (int i = 0; i < n; i += MSMPC_LANES) {
        const block kept = READ(freed + i);
        BLOCK(freed + i) = READ(moved + i);
        BLOCK(moved + i) = kept;
    }
    w->working[slot] = w->working[last];
    w->optimum[slot] = w->optimum[last];
    apply_curvature(p, w, freed, w->spare);
    const real inverse = 1 / dot(freed, w->spare, n);
    dots(w->coordinates, w->basis, padded(n), last, w->spare, n);
    add_outer(w->basis, padded(n), last, w->coordinates, -inverse, freed, n);
    for (int i = 0; i < last; i++) w->optimum[i] += change * inverse * w->coordinates[i];
    add(w->plan, -change * inverse, freed, n);
    assign(freed, root_of(inverse), freed, n);
    w->held = last;
    w->work += 3 * n * n;
}
