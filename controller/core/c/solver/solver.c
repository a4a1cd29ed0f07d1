/* The outer loop: Newton steps until the plan stands still, in slices of work between which the caller may give up.
 *
 * The softened program is solved first, as it always has an answer. If that answer needs slack and the program has
 * stages, the penalty is raised until a plan without slack appears or the multipliers prove that there is none.
 */
#include "solver.h"

#define ITERATIONS 100 /* Newton steps, after which a solve has failed */
/* A Newton step is the last if it is shorter than STILL, and at its rate the next would be shorter than LEFT_OVER. */
#define STILL BY_PRECISION(5e-4, 1e-3)
#define LEFT_OVER BY_PRECISION(1e-6, 1e-3)
/* The same for the rate that the curvature's bound gives. It may be more, since that error violates no row. */
#define LEFT_BY_CURVATURE BY_PRECISION(5e-6, 1e-3)
/* The factorisation is kept from one Newton step to the next, unless one is longer than FAR, or STALE times the last.
 * A step that is SLOW times the last is worth the cones' curvature, or a basis that is not inherited. */
#define FAR R(2.0)
#define STALE R(0.2)
#define SLOW R(0.04)
/* Even then the curvature is left out if its bound is below FLAT. Above SHARP it is used from the start, and
 * added up anew for each step: one that is out of date could make a step look short. */
#define FLAT R(0.1)
#define SHARP R(10.0)
#define FEW_ROWS 4                        /* are factorised faster than an inherited basis is checked */
#define LONG_RUN 4                        /* rows, on average, in a working set that stands */
#define RAISE R(100.0)                    /* the factor on the penalty from one stage to the next */
#define NO_SLACK BY_PRECISION(1e-8, 1e-4) /* less is rounding */

MSMPC_API void msmpc_core_forget(const msmpc_program *p, msmpc_solver *w) {
    real *const vectors[] = {w->plan,
                             w->last_gradient,
                             w->start,
                             w->seen,
                             w->point,
                             w->spare,
                             w->optimum,
                             w->coordinates,
                             w->direction,
                             w->overlaps,
                             w->active_multipliers};
    for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++) clear(vectors[i], p->size);
    clear(w->tangents, p->first_linear * p->span); /* another program's rows may have reached further */
    clear(w->multipliers, p->rows);
    w->n_active = 0;
}

static int is_sound(const msmpc_program *p, const msmpc_instance *in) {
    int ordered = 1;
    for (int row = 0; row < in->linear_used; row++) ordered &= in->low[row] <= in->high[row];
    const real squares = dot(in->gradient, in->gradient, p->size) + dot(in->theta, in->theta, p->n_theta) +
                         dot(in->rhs, in->rhs, p->chances) + dot(in->floor, in->floor, p->chances);
    return ordered && is_finite(squares);
}

static int has_multipliers(const msmpc_program *p, const msmpc_solver *w) {
    block total = ZERO;
    for (int row = 0; row < p->rows; row += MSMPC_SIMD_WIDTH) total += magnitudes(READ(w->multipliers + row));
    return !(SUM(total) <= 0);
}

/* Whether this instance has the bound at which a linear row's multiplier has this sign. */
static int has_bound(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row, real sign) {
    return row < p->first_linear + in->linear_used && is_finite(bound_of(p, in, w, row, sign));
}

/* Whether the last working set can be kept: it is long runs of rows, which a shift by a step would hardly change. */
static int is_standing(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w) {
    int ends = 0;
    if (w->outcome > MSMPC_SOLVED_WITH_SLACK || w->stage || w->stale || w->used_bound > SHARP || w->n_active < FEW_ROWS)
        return 0;
    for (int slot = 0; slot < w->n_active; slot++) {
        const int row = w->working[slot];
        if (row >= p->first_linear && !has_bound(p, in, w, row, w->active_high[slot])) return 0;
        ends += w->multipliers[p->later[row]] == 0;
    }
    return ends * LONG_RUN <= w->n_active;
}

/* Warm-start from the last answer, shifted by a step unless its working set is kept. Of the plan, what carries over
 * is the difference from the unconstrained one. */
static void guess(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real *multipliers = w->multipliers;
    add(w->plan, 1, w->last_gradient, p->size);
    if (!w->inherited) {
        for (int row = 0; row < p->rows; row++) multipliers[row] = multipliers[p->later[row]];
        for (int i = 0; i < p->size - p->stride; i++) w->plan[i] = w->plan[i + p->stride];
    }
    add(w->plan, -1, in->gradient, p->size);
    for (int row = p->first_linear; row < p->rows; row++)
        if (multipliers[row] != 0 && !has_bound(p, in, w, row, multipliers[row])) multipliers[row] = 0;
}

static void begin_stage(msmpc_solver *w, int stage, real boost) {
    w->stage = stage;
    w->boost = boost;
    w->iteration = w->enforcing = 0;
    w->stale = stage || !w->inherited;
    if (w->stale) w->n_active = 0;
}

static int begin(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int warm = has_multipliers(p, w);
    w->inherited = warm && is_standing(p, in, w);
    w->theta_norm = root_of(dot(in->theta, in->theta, p->n_theta));
    w->slow = 0;
    begin_stage(w, 0, 1);
    if (warm)
        guess(p, in, w);
    else
        assign(w->plan, -1, in->gradient, p->size);
    assign(w->last_gradient, 1, in->gradient, p->size);
    if (!warm && keeps_every_row(p, in, w)) return MSMPC_SOLVED;
    begin_rows(p, in, w);
    if (w->inherited) inherit(p, in, w);
    return warm || worst_row(p, in, w) >= 0 ? MSMPC_UNFINISHED : MSMPC_SOLVED;
}

/* Whether the multipliers are a Farkas certificate: the weighted sum of the rows excludes every plan in the boxes. */
static int is_proved_infeasible(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real least = 0;
    clear(w->direction, p->size);
    find_loaded(p, in, w);
    add_weighted_normals(p, in, w, w->direction);
    for (int row = 0, rows = rows_used(p, in); row < rows; row++)
        if (w->multipliers[row] != 0) least -= w->multipliers[row] * bound_of(p, in, w, row, w->multipliers[row]);
    combine(w->spare, w->direction, p->inverse, p->size, p->size);
    for (int i = 0; i < p->size; i++)
        if (w->spare[i] != 0) least += w->spare[i] * (w->spare[i] > 0 ? in->low[i] : in->high[i]);
    return least > 0;
}

static int keep_softened(const msmpc_program *p, msmpc_solver *w) {
    assign(w->plan, 1, w->softened_plan, p->size);
    assign(w->multipliers, 1, w->softened_multipliers, p->rows);
    return MSMPC_SOLVED_WITH_SLACK;
}

static int is_capped(const msmpc_solver *w, int chance_row) { return w->least[chance_row] > -UNBOUNDED; }

static real largest_slack(const msmpc_program *p, const msmpc_solver *w) {
    real slack = 0;
    for (int row = 0; row < p->chances; row++)
        if (is_capped(w, row))
            slack = greater(slack, dot(normal_of(p, w, row), w->plan, p->reach[row]) - w->bounds[row]);
    return slack;
}

/* Accept a converged plan, or raise the penalty in search of one without slack. */
static int end_stage(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (largest_slack(p, w) < NO_SLACK) return MSMPC_SOLVED;
    if (w->stage == p->stages || is_proved_infeasible(p, in, w))
        return w->stage ? keep_softened(p, w) : MSMPC_SOLVED_WITH_SLACK;
    if (!w->stage) {
        assign(w->softened_plan, 1, w->plan, p->size);
        assign(w->softened_multipliers, 1, w->multipliers, p->rows);
    }
    begin_stage(w, w->stage + 1, w->boost * RAISE);
    for (int row = 0; row < p->chances; row++)
        if (is_capped(w, row)) w->multipliers[row] = cap_of(p, in, w, row);
    return MSMPC_UNFINISHED;
}

static int begin_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    /* Without a cone near its limit, the last QP was the program itself. It needs a second pass only where it may have
     * lost digits: to a basis that is not its own, to many pivots, or to the high penalties of stages. */
    const int exact = !w->stale && !w->curved && !w->inherited && w->pivots <= 1;
    if (!linearise(p, in, w) && exact && w->iteration > (p->stages > 0)) return end_stage(p, in, w);
    assign(w->start, 1, w->plan, p->size);
    if (w->stale) rebuild(p, in, w);
    w->slow |= w->curvature_bound > SHARP;
    if (w->slow && !w->curved && w->curvature_bound > FLAT) {
        add_up_curvature(p, w);
        curve_basis(p, w);
    }
    w->stale = 0;
    settle(p, in, w);
    w->enforcing = 1;
    w->pivots = 0;
    return MSMPC_UNFINISHED;
}

/* Return the length of the last Newton step, measured in the inputs. */
static real step_in_boxes(const msmpc_program *p, msmpc_solver *w) {
    real square = 0, *changes = w->values + p->first_linear;
    add(w->start, -1, w->plan, p->size);
    dots(changes, row_of(p->normals, p->first_linear, p->size), p->span, padded(p->boxes), w->start, p->size);
    for (int i = 0; i < p->boxes; i++) square += changes[i] * changes[i];
    w->work += p->boxes * p->size;
    return root_of(square);
}

/* Test a Newton step for convergence, and decide whether the next needs curvature or a fresh factorisation. */
static int end_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int solved) {
    const real last = w->step, step = w->step = step_in_boxes(p, w);
    store_multipliers(w);
    w->enforcing = 0;
    w->iteration++;
    /* The first step mends a guess, so the second's share of it may hide a curvature that is missing or out of date. */
    const real least_rate = w->iteration == 2 ? lesser(greater(w->curvature_bound, w->used_bound), 1) : 0;
    const int converged = step < STILL && step * least_rate <= LEFT_BY_CURVATURE &&
                          step * step <= greater(LEFT_OVER * last, LEFT_OVER * LEFT_OVER);
    if (solved && converged && w->iteration > 1) return end_stage(p, in, w);
    if (!is_finite(w->travel) || w->iteration == ITERATIONS) return w->stage ? keep_softened(p, w) : MSMPC_UNSOLVED;
    if (w->iteration > 1 && step > SLOW * last && step > STILL) w->slow = 1;
    if (w->iteration > 1 && step > (w->inherited ? SLOW : STALE) * last) w->stale = w->slow = 1;
    if (!solved || (step > FAR && p->cone_entries) || w->used_bound > SHARP) w->stale = 1;
    return MSMPC_UNFINISHED;
}

/* Do one pivot, or the beginning or the end of a Newton step. */
static int advance_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (!w->enforcing) return begin_step(p, in, w);
    const int row = worst_row(p, in, w);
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
    if (w->outcome == MSMPC_UNFINISHED && w->enforcing) store_multipliers(w); /* for the next solve to start from */
    return w->outcome;
}

MSMPC_API int msmpc_core_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    w->retried = w->work = 0;
    w->outcome = is_sound(p, in) ? begin(p, in, w) : MSMPC_UNSOLVED;
    return msmpc_core_resume(p, in, w, work - w->work);
}
