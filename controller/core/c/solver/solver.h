/* The native solver: Newton steps on the cones, each solved by a dual active-set method from a warm start.
 *
 * solver.c is the outer loop, cones.c linearises, and active_set.c solves the QP on the factorisation of basis.c.
 */
#ifndef MSMPC_SOLVER_H
#define MSMPC_SOLVER_H

#include "../matrix.h"

/* A row as `sign * normal'v <= bound`. */
typedef struct {
    const real *normal;
    real sign;
    real bound;
    int reach;
} halfspace;

static inline int rows_used(const msmpc_program *p, const msmpc_instance *in) {
    return p->chances + 2 * in->lines_used;
}

static inline halfspace halfspace_of(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row) {
    const int line = (row - p->chances) >> 1, lower = (row - p->chances) & 1;
    halfspace h;
    if (row < p->chances) {
        h.normal = row_of(w->normals, row, p->size);
        h.sign = 1;
        h.reach = p->reach[row];
        h.bound = w->bounds[row];
    } else {
        h.normal = row_of(p->line_normals, line, p->size);
        h.reach = p->reach[p->chances + line];
        h.sign = lower ? -1 : 1;
        h.bound = lower ? -in->low[line] : in->high[line];
    }
    return h;
}

/* The largest multiplier of a row. */
static inline real cap_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    return row < p->chances ? w->boost * p->penalty[row] : p->penalty[row];
}

static void start_basis(const msmpc_program *p, msmpc_solver *w);
static real resolve_row(const msmpc_program *p, msmpc_solver *w, halfspace h);
static int is_independent(const msmpc_program *p, const msmpc_solver *w, int row, real schur, real condition);
static void hold_row(const msmpc_program *p, msmpc_solver *w, int row, real schur);
static void release_slot(const msmpc_program *p, msmpc_solver *w, int slot, real change);
static void apply_curvature(const msmpc_program *p, const msmpc_solver *w, const real *x, real *out);

static void rebuild(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void settle(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void evaluate_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, const real *normals);
static int worst_row(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w);
static void enforce(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row);
static void add_weighted_normals(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, real *out);

static int keeps_every_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static void drop_tangents(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static int linearise(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w);
static int refine_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row);
static void add_up_curvature(const msmpc_program *p, msmpc_solver *w);

#endif
