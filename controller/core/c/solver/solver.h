/* The native solver: Newton steps on the cones, each solved by a dual active-set method from a warm start.
 *
 * solver.c is the outer loop. active_set.c solves a step's QP on the factorisation of basis.c, and asks rows.c for the
 * row that is most violated. cones.c gives the tangents and the curvature.
 */
#ifndef MSMPC_SOLVER_H
#define MSMPC_SOLVER_H

#include "../matrix.h"

static inline int rows_used(const msmpc_program *p, const msmpc_instance *in) {
    return p->first_linear + padded(in->linear_used);
}

static inline int block_of(int row) { return (int)((unsigned)row / MSMPC_SIMD_WIDTH); }

/* A cone's is its tangent, which must have been laid. */
static inline const real *normal_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    return (w->linearised[block_of(row)] ? w->tangents : p->normals) + (ptrdiff_t)row * p->span;
}

/* The bound on which the row's multiplier has this sign. */
static inline real bound_of(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row,
                            real sign) {
    if (row < p->first_linear) return sign > 0 ? w->bounds[row] : -UNBOUNDED;
    return (sign > 0 ? in->high : in->low)[row - p->first_linear];
}

/* The largest size of a row's multiplier. */
static inline real cap_of(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row) {
    return row < p->first_linear ? w->boost * (1 + in->surcharge[row]) * p->penalty[row] : p->penalty[row];
}

static void start_basis(const msmpc_program *p, msmpc_solver *w);
static real resolve_row(const msmpc_program *p, msmpc_solver *w, int row, int extent);
static int is_independent(const msmpc_program *p, const msmpc_solver *w, int row, real schur, real condition);
static void add_to_basis(const msmpc_program *p, msmpc_solver *w, real schur, int extent);
static real free_slot(const msmpc_program *p, msmpc_solver *w, int slot);
static void curve_basis(const msmpc_program *p, msmpc_solver *w);
static const real *times_curvature(const msmpc_program *p, const msmpc_solver *w, const real *x, real *buffer);

static void rebuild(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void inherit(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void settle(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void enforce(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row);
static void store_multipliers(msmpc_solver *w);

static int keeps_every_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void begin_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void free_all_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void place_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real multiplier);
static void ignore_row(msmpc_solver *w, int row);
static void find_loaded(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static int linearise(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static int worst_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void add_weighted_normals(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, real *out);

static real screen_cones(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real length);
static void linearise_cones(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row);
static void add_up_curvature(const msmpc_program *p, msmpc_solver *w);

#endif
