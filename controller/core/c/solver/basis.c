/* The factorisation: a basis of conjugate directions, one for each row of w->basis.
 *
 * With B the curvature and n_active rows in the working set, direction i < n_active changes working row i by one and
 * no other working row. The remaining, *free* directions change none. They are orthonormal in B, and orthogonal in B to
 * the first kind. A row joins or leaves by one rank-one update with no triangular solve, and the condition number of
 * the working rows is not squared. B is the identity until the Newton steps need the cones' curvature.
 */
#include "solver.h"

/* Return B x. The result is x itself, or is put in `buffer`. */
static const real *times_curvature(const msmpc_program *p, const msmpc_solver *w, const real *x, real *buffer) {
    if (!w->curved) return x;
    combine(buffer, x, w->curvature, p->size, p->size);
    return buffer;
}

/* Set up the basis of an empty working set, without curvature. */
static void start_basis(const msmpc_program *p, msmpc_solver *w) {
    clear(w->basis, p->span * p->span);
    for (int i = 0; i < p->size; i++) row_in(w->basis, i, p->span)[i] = 1;
    w->n_active = w->curved = w->inherited = 0;
    w->used_bound = 0;
    w->work += p->size * p->size;
}

KERNEL void resolve_by(int blocks, const msmpc_program *p, msmpc_solver *w, const real *normal, int reach, int extent) {
    const int n_active = w->n_active, span = p->span;
    dots_by(blocks, w->coordinates, w->basis, span, padded(extent), normal, reach);
    combine_by(blocks, w->direction, w->coordinates + n_active, row_of(w->basis, n_active, span), span,
               extent - n_active, extent);
}

/* Express a row in the basis, and return its Schur complement: how far it moves for a unit of its own multiplier.
 * That unit takes w->direction off the plan, and w->coordinates[i] off the multiplier of working row i.
 * From `extent` on, the row must be zero and the basis that of the unit vectors. */
static real resolve_row(const msmpc_program *p, msmpc_solver *w, int row, int extent) {
    real schur = 0;
    BY_LENGTH(extent, resolve_by, p, w, normal_of(p, w, row), p->reach[row], extent)
    for (int i = w->n_active; i < extent; i++) schur += w->coordinates[i] * w->coordinates[i];
    w->work += 3 * extent * extent;
    return schur;
}

/* Whether the row just resolved can join the working set without its condition number passing `condition`. */
static int is_independent(const msmpc_program *p, const msmpc_solver *w, int row, real schur, real condition) {
    const real square = w->curved ? dot(w->direction, w->direction, p->size) : schur;
    return root_of(square) * (p->length[row] + p->lipschitz[row]) < condition * schur;
}

KERNEL void add_by(int blocks, const msmpc_program *p, msmpc_solver *w, real schur, int extent) {
    const int n_active = w->n_active, span = p->span, width = blocks ? blocks * MSMPC_SIMD_WIDTH : extent;
    const real inverse = 1 / schur, *coordinates = w->coordinates, *direction = w->direction;
    real *mirror = row_in(w->basis, n_active, span);
    add_outer_by(blocks, w->basis, span, n_active, coordinates, -inverse, direction, extent);
    /* A Householder reflection leaves the row with a part in only the first free direction, which it takes over. */
    const real length = coordinates[n_active] < 0 ? -root_of(schur) : root_of(schur);
    const real scale = -1 / (schur + length * coordinates[n_active]);
    for (int i = 0; i < width; i += MSMPC_SIMD_WIDTH)
        BLOCK(mirror + i) = length * READ(mirror + i) + READ(direction + i);
    add_outer_by(blocks, mirror + span, span, extent - n_active - 1, coordinates + n_active + 1, scale, mirror, extent);
    assign(mirror, inverse, direction, width);
}

/* Update the basis so that the row just resolved takes the next slot. */
static void add_to_basis(const msmpc_program *p, msmpc_solver *w, real schur, int extent) {
    BY_LENGTH(extent, add_by, p, w, schur, extent)
    w->n_active++;
}

KERNEL void free_by(int blocks, const msmpc_program *p, msmpc_solver *w, int place, real *factor) {
    const int n = blocks ? blocks * MSMPC_SIMD_WIDTH : p->size;
    real *freed = row_in(w->basis, place, n);
    const real *image = times_curvature(p, w, freed, w->spare);
    *factor = 1 / root_of(greater(dot(freed, image, n), w->curved ? dot(freed, freed, n) : 0));
    dots_by(blocks, w->overlaps, w->basis, padded(n), padded(place), image, n);
    assign(w->overlaps, *factor, w->overlaps, blocks ? n : place);
    assign(freed, *factor, freed, n);
    add_outer_by(blocks, w->basis, padded(n), place, w->overlaps, -1, freed, n);
}

/* Scale a direction to a length of 1 in B, and make those before it orthogonal to it. Returns the scale factor. Each
 * of them loses its entry of w->overlaps times the scaled direction. */
static real make_free(const msmpc_program *p, msmpc_solver *w, int place) {
    real factor;
    BY_LENGTH(p->size, free_by, p, w, place, &factor)
    w->work += 3 * p->size * p->size;
    return factor;
}

/* Swap a slot's direction with the last slot's, and make it a free one. */
static real free_slot(const msmpc_program *p, msmpc_solver *w, int slot) {
    real *freed = row_in(w->basis, --w->n_active, p->size), *moved = row_in(w->basis, slot, p->size);
    for (int i = 0; i < p->size; i += MSMPC_SIMD_WIDTH) {
        const block kept = READ(freed + i);
        BLOCK(freed + i) = READ(moved + i);
        BLOCK(moved + i) = kept;
    }
    return make_free(p, w, w->n_active);
}

/* Make the free directions orthonormal in w->curvature, by Gram-Schmidt. */
static void curve_basis(const msmpc_program *p, msmpc_solver *w) {
    w->curved = 1;
    w->used_bound = w->curvature_bound;
    for (int place = p->size - 1; place >= w->n_active; place--) make_free(p, w, place);
}
