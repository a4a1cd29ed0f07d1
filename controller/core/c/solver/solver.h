/* The native solver: Newton steps on the cones, each solved by a dual active-set method from a warm start.
 *
 * solver.c is the outer loop. active_set.c solves a step's QP on the factorisation of basis.c, and asks rows.c for the
 * row that is most violated. cones.c gives the tangents and the curvature.
 */
#ifndef MSMPC_SOLVER_H
#define MSMPC_SOLVER_H

#include "../matrix.h"

/* A solve counts its work in multiply-adds with their loads. Each count includes its function's overhead, as measured
 * on a Cortex-M4F, where one of them is about four instructions. An export's bound on a step rests on that. */
#define NO_LIMIT 2000000000 /* on work */

/* Whether the solve must be abandoned. Every loop that can run for long asks this, and leaves the solver fit for the
 * next solve to start from. */
static inline int is_over_budget(const msmpc_solver *w) { return w->work >= w->limit; }

/* Abandon the solve now if it cannot pay for a pass that takes up to this work. Returns whether it is abandoned. */
static inline int stops_before(msmpc_solver *w, int work) {
    if (work > w->limit - w->work) w->limit = w->work;
    return is_over_budget(w);
}

/* Return the most work of resolving one row in the basis, or of taking one out. */
static inline int pivot_work(const msmpc_program *p, const msmpc_solver *w) {
    return (w->n_active + 4) * (3 * p->size + w->n_active + 30) + 2 * w->curved * w->curved + 150;
}

static inline int rows_used(const msmpc_program *p, const msmpc_instance *in) {
    return p->first_linear + padded(in->linear_used);
}

static inline int block_of(int row) { return (int)((unsigned)row / MSMPC_SIMD_WIDTH); }

static inline int bit_of(int row) { return 1 << (int)((unsigned)row % MSMPC_SIMD_WIDTH); }
static inline int has_tangent(const msmpc_solver *w, int row) { return w->linearised[block_of(row)] & bit_of(row); }

/* Return a row's normal as the table has it. A chance row's slope is that times its sign. */
static inline const real *stored_normal(const msmpc_program *p, int row) { return p->normals + p->normal_start[row]; }

static inline int has_cone(const msmpc_program *p, int row) { return row < p->first_linear && p->cone[row] >= 0; }

/* A linearised row's root has the gradient `cone_factor` times `cone_gradient`. */
static inline real cone_factor(const msmpc_program *p, const msmpc_solver *w, int row) {
    return p->cone_scale[row] * w->inverse_root[row];
}
static inline real *cone_gradient(const msmpc_program *p, const msmpc_solver *w, int row) {
    return row_in(w->cone_gradients, p->cone[row], p->size);
}

/* Set `tangent` to the normal of a linearised chance row. */
static void write_tangent(const msmpc_program *p, const msmpc_solver *w, int row, real *tangent) {
    const int curved = p->cone[row] >= 0;
    const real *slope = stored_normal(p, row), *gradient = curved ? cone_gradient(p, w, row) : slope;
    const real sign = p->sign[row], factor = curved ? cone_factor(p, w, row) : 0;
    for (ptrdiff_t i = 0, reach = p->reach[row]; i < reach; i += MSMPC_SIMD_WIDTH)
        BLOCK(tangent + i) = sign * READ(slope + i) + factor * READ(gradient + i);
}

/* Return a row's normal, which ends at its reach. A chance row must have been linearised.
 *
 * The build with SIMD keeps every tangent, for speed. The other, which must fit a small board, puts one together when
 * it is asked for, and the next call overwrites it. */
static inline const real *normal_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    if (row >= p->first_linear) return stored_normal(p, row);
    if (MSMPC_SIMD_WIDTH > 1) return w->tangents + (ptrdiff_t)row * p->span;
    write_tangent(p, w, row, w->tangents);
    return w->tangents;
}

/* Return the product of a row's normal with the plan. */
static inline real value_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    const int reach = p->reach[row];
    if (MSMPC_SIMD_WIDTH > 1 || row >= p->first_linear) return dot(normal_of(p, w, row), w->plan, reach);
    const real *slope = stored_normal(p, row), *plan = w->plan;
    if (p->cone[row] < 0) return p->sign[row] * dot(slope, plan, reach);
    const real *gradient = cone_gradient(p, w, row);
    real mean = 0, rise = 0;
    for (int i = 0; i < reach; i++) {
        mean += slope[i] * plan[i];
        rise += gradient[i] * plan[i];
    }
    return p->sign[row] * mean + cone_factor(p, w, row) * rise;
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
