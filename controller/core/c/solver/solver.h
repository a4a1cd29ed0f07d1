/* The native solver: Newton steps on the cones, each solved by a dual active-set method from a warm start.
 *
 * solver.c is the outer loop. active_set.c solves a step's QP on the factorisation of basis.c, and asks rows.c for the
 * row that is most violated. cones.c gives the tangents and the curvature.
 */
#ifndef MSMPC_SOLVER_H
#define MSMPC_SOLVER_H

#include "../matrix.h"

#define NO_LIMIT 2000000000 /* on work */

/* Whether the solve must be abandoned. Every loop that can run for long asks this, and leaves the solver fit for the
 * next solve to start from. */
static inline int is_over_budget(const msmpc_solver *w) { return w->work >= w->limit; }

static inline int rows_used(const msmpc_program *p, const msmpc_instance *in) {
    return p->first_linear + padded(in->linear_used);
}

static inline int block_of(int row) { return (int)((unsigned)row / MSMPC_SIMD_WIDTH); }

static inline int bit_of(int row) { return 1 << (int)((unsigned)row % MSMPC_SIMD_WIDTH); }
static inline int has_tangent(const msmpc_solver *w, int row) { return w->linearised[block_of(row)] & bit_of(row); }

/* Return a row's normal as the table has it. A chance row's slope is that times its sign. */
static inline const real *stored_normal(const msmpc_program *p, int row) { return p->normals + p->normal_start[row]; }

/* Return a row's normal, which ends at its reach. A chance row must have been linearised. */
static inline const real *normal_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    return row < p->first_linear ? w->tangents + (ptrdiff_t)row * p->span : stored_normal(p, row);
}

static inline real value_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    return dot(normal_of(p, w, row), w->plan, p->reach[row]);
}

/* Return the bound at which the row's multiplier has this sign. */
static inline real bound_of(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row,
                            real sign) {
    if (row < p->first_linear) return sign > 0 ? w->bounds[row] : -UNBOUNDED;
    return (sign > 0 ? in->high : in->low)[row - p->first_linear];
}

/* Return the largest size of a row's multiplier, which is the price of its slack. */
static inline real cap_of(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row) {
    return row < p->first_linear ? w->boost * (1 + in->surcharge[row]) * p->penalty[row] : p->penalty[row];
}

#endif
