/* The outer loop: Newton steps until the plan stands still, in slices of work between which the caller may give up.
 *
 * The softened program is solved first, as it always has an answer. If that answer needs slack and the program has
 * stages, the penalty is raised until a plan without slack appears or the multipliers prove that there is none.
 */
#include "solver.h"

#define ITERATIONS 100
/* A Newton step is the last if it is shorter than STILL, and at its rate the next would be shorter than LEFT_OVER. */
#define STILL BY_PRECISION(1e-4, 1e-3)
#define LEFT_OVER BY_PRECISION(3e-7, 1e-3)
/* The factorisation is kept from one Newton step to the next, unless one is longer than FAR or SLOW times the last. */
#define FAR R(2.0)
#define SLOW R(0.2)
#define RAISE R(100.0)
#define NO_SLACK BY_PRECISION(1e-8, 1e-4)

MSMPC_API void msmpc_core_forget(const msmpc_program *p, msmpc_solver *w) {
    const int rows = p->chances + 2 * p->lines;
    real *const vectors[] = {w->plan, w->last_gradient, w->start, w->coordinates, w->direction, w->optimum};
    for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++) clear(vectors[i], p->size);
    clear(w->spare, p->size + p->knowns);
    clear(w->multipliers, rows);
    fill(w->side, 1, rows);
}

static int is_sound(const msmpc_program *p, const msmpc_instance *in) {
    int ordered = 1;
    for (int line = 0; line < in->lines_used; line++) ordered &= in->low[line] <= in->high[line];
    const real squares = dot(in->gradient, in->gradient, p->size) + dot(in->known, in->known, p->knowns) +
                         dot(in->room, in->room, p->chances) + dot(in->floor, in->floor, p->chances);
    return ordered && is_finite(squares);
}

/* The last answer, one step on, is the guess for this one. Gives whether any row has a multiplier. */
static int shift(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int used = rows_used(p, in), rows = p->chances + 2 * p->lines;
    real total = 0;
    for (int row = 0; row < rows; row += MSMPC_LANES) total += SUM(READ(w->multipliers + row));
    const int any = !(total <= 0);
    for (int row = 0; row < rows && any; row++) {
        const int kept = row < p->chances || (row < used && is_finite(halfspace_of(p, in, w, row).bound));
        w->multipliers[row] = kept ? w->multipliers[p->later[row]] : 0;
        w->side[row] = w->multipliers[row] > 0 ? w->side[p->later[row]] : 1;
    }
    if (any) { /* what moves on is the difference from the unconstrained plan */
        add(w->plan, 1, w->last_gradient, p->size);
        for (int i = 0; i < p->size - p->stride; i++) w->plan[i] = w->plan[i + p->stride];
        add(w->plan, -1, in->gradient, p->size);
    } else {
        assign(w->plan, -1, in->gradient, p->size);
    }
    assign(w->last_gradient, 1, in->gradient, p->size);
    return any;
}

static void begin_stage(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, real boost) {
    w->boost = boost;
    for (int row = 0, rows = rows_used(p, in); row < rows; row++) {
        if (!(w->multipliers[row] > 0)) continue;
        const real cap = cap_of(p, w, row);
        w->multipliers[row] = w->side[row] < 0 && is_finite(cap) ? cap : lesser(w->multipliers[row], cap);
    }
    w->iteration = w->enforcing = 0;
    w->stale = 1;
}

static int begin(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (!shift(p, in, w) && keeps_every_row(p, in, w)) return MSMPC_SOLVED;
    drop_tangents(p, in, w);
    evaluate_rows(p, in, w, w->normals);
    w->stage = 0;
    begin_stage(p, in, w, 1);
    return MSMPC_UNFINISHED;
}

/* Farkas: the rows, weighted by their multipliers, add up to one that no plan within the boxes meets. */
static int is_proved_infeasible(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real least = 0;
    clear(w->direction, p->size);
    add_weighted_normals(p, in, w, w->direction);
    for (int row = 0, rows = rows_used(p, in); row < rows; row++)
        if (w->multipliers[row] > 0) least -= w->multipliers[row] * halfspace_of(p, in, w, row).bound;
    combine(w->spare, w->direction, p->inverse, p->size, p->size);
    for (int i = 0; i < p->size; i++)
        if (w->spare[i] != 0) least += w->spare[i] * (w->spare[i] > 0 ? in->low[i] : in->high[i]);
    return least > 0;
}

static int keep_softened(const msmpc_program *p, msmpc_solver *w) {
    assign(w->plan, 1, w->softened_plan, p->size);
    assign(w->multipliers, 1, w->softened_multipliers, p->chances + 2 * p->lines);
    for (int row = 0; row < p->chances; row++) w->side[row] = w->multipliers[row] >= p->penalty[row] ? -1 : 1;
    return MSMPC_SOLVED_WITH_SLACK;
}

static int end_stage(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real slack = 0;
    for (int row = 0; row < p->chances; row++)
        if (w->side[row] < 0) slack = greater(slack, w->values[row] - w->bounds[row]);
    if (slack < NO_SLACK) return MSMPC_SOLVED;
    if (w->stage == p->stages || is_proved_infeasible(p, in, w))
        return w->stage ? keep_softened(p, w) : MSMPC_SOLVED_WITH_SLACK;
    if (!w->stage) {
        assign(w->softened_plan, 1, w->plan, p->size);
        assign(w->softened_multipliers, 1, w->multipliers, p->chances + 2 * p->lines);
    }
    w->stage++;
    begin_stage(p, in, w, w->boost * RAISE);
    return MSMPC_UNFINISHED;
}

static int begin_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    /* Without a cone near its limit, the last QP was the program itself. Only the high penalties of a program with
     * stages cost it enough digits to need a second pass. */
    if (!linearise(p, in, w) && w->iteration > (p->stages > 0) && !w->stale && !w->curved) return end_stage(p, in, w);
    assign(w->start, 1, w->plan, p->size);
    copy(w->start_boxes, w->line_values, p->boxes);
    if (w->stale) {
        add_up_curvature(p, w);
        rebuild(p, in, w);
        w->stale = 0;
    }
    settle(p, in, w);
    w->enforcing = 1;
    w->pivots = 0;
    return MSMPC_UNFINISHED;
}

static int end_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int solved) {
    const real last = w->step;
    real square = 0;
    add(w->start, -1, w->plan, p->size);
    w->moved = root_of(dot(w->start, w->start, p->size));
    for (int i = 0; i < p->boxes; i++)
        square += (w->line_values[i] - w->start_boxes[i]) * (w->line_values[i] - w->start_boxes[i]);
    w->step = root_of(square);
    w->enforcing = 0;
    w->iteration++;
    const int converged = w->step < STILL && w->step * w->step <= greater(LEFT_OVER * last, LEFT_OVER * LEFT_OVER);
    if (solved && converged && w->iteration > 1) return end_stage(p, in, w);
    if (!is_finite(w->moved) || w->iteration == ITERATIONS) return w->stage ? keep_softened(p, w) : MSMPC_UNSOLVED;
    if (!solved || (w->step > FAR && p->cone_entries) || (w->iteration > 1 && w->step > SLOW * last)) w->stale = 1;
    return MSMPC_UNFINISHED;
}

/* One pivot, or the beginning or the end of a Newton step. */
static int advance_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (!w->enforcing) return begin_step(p, in, w);
    evaluate_rows(p, in, w, w->normals);
    int row = worst_row(p, in, w);
    for (; row >= 0 && refine_row(p, in, w, row); row = worst_row(p, in, w)) w->work += rows_used(p, in);
    if (row < 0 || w->pivots >= 10 * rows_used(p, in)) return end_step(p, in, w, row < 0);
    enforce(p, in, w, row);
    w->pivots++;
    return MSMPC_UNFINISHED;
}

MSMPC_API int msmpc_core_resume(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    for (w->work = 0; w->outcome == MSMPC_UNFINISHED && w->work < work; w->work++) {
        w->outcome = advance_solve(p, in, w);
        if (w->outcome != MSMPC_UNSOLVED) continue;
        msmpc_core_forget(p, w); /* a solve that fails may have left anything. It gets one more try, from nothing */
        if (!w->retried++) w->outcome = begin(p, in, w);
    }
    return w->outcome;
}

MSMPC_API int msmpc_core_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    w->retried = w->work = 0;
    w->outcome = is_sound(p, in) ? begin(p, in, w) : MSMPC_UNSOLVED;
    return msmpc_core_resume(p, in, w, work - w->work);
}
