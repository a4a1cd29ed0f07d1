/* The outer loop: Newton steps until the plan stands still, in slices of work between which the caller may give up.
 *
 * The softened program is solved first, as it always has an answer. If that answer needs slack and the program has
 * stages, the penalty is raised until a plan without slack appears or the multipliers prove that there is none.
 *
 * A solve that is abandoned hands its working set and factorisation to the next, so a hard program is solved over
 * several steps.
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
#define FAR R(0.5)
#define STALE R(0.2)
#define SLOW R(0.04)
/* Even then the curvature is left out if its bound is below FLAT, as damping then keeps the rate within STALE. Above
 * SHARP it is used from the start, and added up anew for each step: one that is out of date could make a step look
 * short. */
#define FLAT R(0.5)
#define SHARP R(10.0)
#define EXACT_SKEW BY_PRECISION(1e8, 0.0) /* a basis that has lost less needs no second pass after many pivots */
#define TURNING R(0.05) /* of a row's slope. A root that changes more slowly leaves its tangent much as it was */
#define FEW_ROWS 4      /* are factorised faster than an inherited basis is checked */
#define LONG_RUN 4      /* rows, on average, in a working set that stands */
/* Solves in a row that spend their budget on the warm start alone, after which the next starts from nothing. */
#define STARVED 2
#define UNEXPLAINED R(4.0) /* the weight of the part of an unfinished plan that its multipliers do not explain */
#define BENT R(1.0)        /* a bound on the curvature from which a step without it may be twice too long */
#define RAISE R(100.0)     /* the factor on the penalty from one stage to the next */
#define NO_SLACK BY_PRECISION(1e-8, 1e-4) /* less is rounding */

MSMPC_API void msmpc_core_forget(const msmpc_program *p, msmpc_solver *w) {
    real *const vectors[] = {w->plan,      w->last_gradient, w->spare, w->optimum,  w->coordinates,
                             w->direction, w->freed,         w->parts, w->overlaps, w->active_multipliers};
    for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++) clear(vectors[i], p->size);
    clear(w->multipliers, p->rows);
    w->n_active = w->extent = p->size;
    w->warm = w->starved = 0;
    w->work += 12 * p->size + p->rows + 60;
    empty_working_set(p, w);
}

static int is_sound(const msmpc_program *p, const msmpc_instance *in) {
    block squares = ZERO, crossing = ZERO;
    int row = 0, ordered = 1;
    for (; row + MSMPC_SIMD_WIDTH <= in->linear_used; row += MSMPC_SIMD_WIDTH)
        crossing += greaters(all_of(0), READ(in->low + row) - READ(in->high + row));
    for (; row < in->linear_used; row++) ordered &= in->low[row] <= in->high[row];
    for (row = 0; row < p->chances; row += MSMPC_SIMD_WIDTH)
        squares += READ(in->rhs + row) * READ(in->rhs + row) + READ(in->floor + row) * READ(in->floor + row);
    const real others = dot(in->gradient, in->gradient, p->size) + dot(in->theta, in->theta, p->n_theta);
    return ordered && sum_of(crossing) == 0 && is_finite(sum_of(squares) + others);
}

/* Whether this instance has the bound at which a row's multiplier has this sign. */
static int has_bound(const msmpc_program *p, const msmpc_instance *in, int row, real sign) {
    const int linear = row - p->first_linear;
    return linear < 0 || (linear < in->linear_used && is_finite((sign > 0 ? in->high : in->low)[linear]));
}

/* Whether the last working set can be kept: it is long runs of rows, which a shift by a step would hardly change, or
 * the last solve had no time to finish it. */
static int is_standing(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w) {
    int ends = 0;
    if (w->stage || w->stale || w->used_bound > SHARP || w->n_active < FEW_ROWS) return 0;
    for (int slot = 0; slot < w->n_active; slot++) {
        const int row = w->working[slot];
        if (!has_bound(p, in, row, w->active_high[slot])) return 0;
        ends += w->multipliers[p->later[row]] == 0;
    }
    return ends * LONG_RUN <= w->n_active || w->outcome == MSMPC_UNFINISHED;
}

/* Warm-start from the last answer, shifted by a step unless its working set is kept. Of the plan, what carries over
 * is the difference from the unconstrained one. */
static void guess(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real *multipliers = w->multipliers;
    const int stride = w->inherited ? 0 : p->stride;
    int count = 0;
    add(w->plan, 1, w->last_gradient, p->size);
    for (int i = 0; stride && i < p->size - stride; i++) w->plan[i] = w->plan[i + stride];
    add(w->plan, -1, in->gradient, p->size);
    for (int first = 0; first < p->rows; first += MSMPC_SIMD_WIDTH) {
        for (int bits = lanes_not_zero(READ(multipliers + first)); bits; bits &= bits - 1) {
            const int row = first + first_lane(bits), earlier = stride ? p->earlier[row] : -1;
            const real multiplier = multipliers[row];
            const int stays = (!stride || p->later[row] == row) && has_bound(p, in, row, multiplier);
            if (earlier >= 0 && has_bound(p, in, earlier, multiplier))
                multipliers[w->loaded[count++] = (ordinal)earlier] = multiplier;
            if (stays)
                w->loaded[count++] = (ordinal)row;
            else
                multipliers[row] = 0;
        }
    }
    w->n_loaded = count;
    w->work += 3 * p->rows + 5 * p->size + 14 * count;
}

/* Start a solve. Without multipliers to go by, that takes it as far as its first pivot. */
static int begin(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const real theta_norm = root_of(dot(in->theta, in->theta, p->n_theta));
    const int at_zero = dot(in->gradient, in->gradient, p->size) == 0 && zero_keeps_every_row(p, in, theta_norm);
    w->work += 7 * rows_used(p, in) + 4 * p->size + 3 * p->n_theta + 60;
    if (!at_zero && !is_sound(p, in)) return MSMPC_UNSOLVED;
    if (at_zero && w->warm) clear(w->multipliers, p->rows);
    w->inherited = w->warm && !at_zero && is_standing(p, in, w);
    w->stage = w->iteration = w->enforcing = w->pivots = w->slow = w->n_loaded = w->plan_reach = 0;
    w->boost = 1;
    if (!w->inherited) empty_working_set(p, w);
    if (w->warm && !at_zero) guess(p, in, w);
    w->warm = w->n_loaded || w->inherited;
    w->stale = w->warm && !w->inherited;
    w->has_iterate = 0;
    if (!w->warm) assign(w->plan, -1, in->gradient, p->size);
    if (at_zero) return MSMPC_SOLVED;
    assign(w->last_gradient, 1, in->gradient, p->size);
    w->plan_reach = reach_of(w->plan, p->size);
    begin_rows(p, in, w, theta_norm);
    if (w->inherited) inherit(p, in, w);
    if (w->warm) return MSMPC_UNFINISHED;
    start_at_plan(p, w);
    if (is_over_budget(w)) return MSMPC_UNFINISHED;
    const int row = worst_row(p, in, w);
    if (is_over_budget(w)) return MSMPC_UNFINISHED;
    if (row < 0) return MSMPC_SOLVED;
    if (stops_before(w, pivot_work(p, w))) return MSMPC_UNFINISHED;
    enforce(p, in, w, row);
    w->curvature_bound = 0;
    w->warm = w->enforcing = w->pivots = w->has_iterate = 1;
    return MSMPC_UNFINISHED;
}

/* Whether the multipliers are a Farkas certificate: the weighted sum of the rows excludes every plan in the boxes. */
static int is_proved_infeasible(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real least = 0;
    clear(w->direction, p->size);
    for (int i = 0; i < w->n_loaded; i++) {
        const real multiplier = w->multipliers[w->loaded[i]];
        weigh_row(p, w, w->loaded[i], w->direction);
        if (multiplier != 0) least -= multiplier * bound_of(p, in, w, w->loaded[i], multiplier);
    }
    combine(w->spare, w->direction, p->inverse, p->size, p->size);
    for (int i = 0; i < p->size; i++)
        if (w->spare[i] != 0) least += w->spare[i] * (w->spare[i] > 0 ? in->low[i] : in->high[i]);
    w->work += (p->size + 12) * p->size + 16 * w->n_loaded;
    return least > 0;
}

static int keep_softened(const msmpc_program *p, msmpc_solver *w) {
    assign(w->plan, 1, w->softened_plan, p->size);
    assign(w->multipliers, 1, w->softened_multipliers, p->rows);
    w->plan_reach = p->size;
    return MSMPC_SOLVED_WITH_SLACK;
}

static int is_capped(const msmpc_solver *w, int chance_row) { return w->least[chance_row] > -UNBOUNDED; }

static real largest_slack(const msmpc_program *p, msmpc_solver *w) {
    real slack = 0;
    for (int i = 0; i < w->n_loaded; i++) {
        const int row = w->loaded[i];
        if (row >= p->first_linear || !is_capped(w, row)) continue;
        slack = greater(slack, value_of(p, w, row) - w->bounds[row]);
        w->work += 2 * p->reach[row] + 18;
    }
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
    w->stage++;
    w->work += 6 * p->rows;
    w->boost *= RAISE;
    w->iteration = 0;
    w->stale = 1;
    for (int row = 0; row < p->chances; row++)
        if (is_capped(w, row)) w->multipliers[row] = cap_of(p, in, w, row);
    return MSMPC_UNFINISHED;
}

/* Return about the work of factorising the loaded rows. */
static real rebuilding_work(const msmpc_program *p, const msmpc_solver *w) {
    const int rows = fewer(w->n_loaded, p->size);
    return (real)rows * (real)((rows + 4) * p->size + 200);
}

static int can_afford(const msmpc_solver *w, real work) {
    return w->limit == NO_LIMIT || work < (real)(w->limit - w->work);
}

/* Factorise the loaded rows afresh, in the units of the cones' curvature if `curving` and the budget allows. */
static void refactorise(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int curving) {
    empty_working_set(p, w);
    if (curving) {
        const int size = add_up_curvature(p, w);
        if (can_afford(w, (real)curving_work(size))) curve_basis(p, w, size);
    }
    rebuild(p, in, w);
}

static int begin_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    linearise_loaded(p, in, w);
    if (is_over_budget(w)) return MSMPC_UNFINISHED;
    w->slow |= w->curvature_bound > SHARP;
    const int curving = w->slow && w->curvature_bound > FLAT &&
                        can_afford(w, 3 * rebuilding_work(p, w) + (real)(5 * p->size * p->size));
    if (w->stale || (curving && !w->curved)) {
        if (w->has_iterate && !can_afford(w, rebuilding_work(p, w))) { /* half a basis is of less use */
            w->limit = w->work;
            return MSMPC_UNFINISHED;
        }
        refactorise(p, in, w, curving);
    }
    w->stale = 0;
    w->enforcing = 1;
    w->pivots = 0;
    if (settle(p, in, w))
        w->has_iterate = 1;
    else
        assign(w->plan, 1, w->start, p->size);
    return MSMPC_UNFINISHED;
}

/* Return the length of the last Newton step, measured in the inputs. */
static real step_in_boxes(const msmpc_program *p, msmpc_solver *w) {
    add(w->start, -1, w->plan, p->size);
    const int reach = reach_of(w->start, p->size);
    real square = 0, changes[MSMPC_SIMD_WIDTH];
    for (int i = 0; i < p->boxes; i += MSMPC_SIMD_WIDTH) {
        const int row = p->first_linear + i;
        BLOCK(changes) = linear_values(p, row, w->start, fewer(p->block_reach[block_of(row)], reach));
        square += p->boxes - i < MSMPC_SIMD_WIDTH ? inner_product(changes, changes, p->boxes - i)
                                                  : dot(changes, changes, MSMPC_SIMD_WIDTH);
    }
    w->work += p->boxes * (reach + 12) + 3 * p->size + 20;
    return root_of(square);
}

/* Whether a working row's tangent can turn by much as the plan moves. */
static int has_turning_tangents(const msmpc_program *p, const msmpc_solver *w) {
    int bent = 0;
    for (int slot = 0; slot < w->n_active; slot++)
        bent |= p->lipschitz[w->working[slot]] > TURNING * p->length[w->working[slot]];
    return bent;
}

/* A step without the curvature is too long by a factor between 1 and 1 + its bound. Where that could keep the rate
 * above STALE, divide it by the middle one. w->start must hold the step, negated. */
static void damp_step(const msmpc_program *p, msmpc_solver *w) {
    const real bound = w->curvature_bound;
    if (w->curved || !(bound > STALE && bound <= FLAT)) return;
    add(w->plan, bound / (2 + bound), w->start, p->size);
    w->plan_reach = reach_of(w->plan, p->size);
}

/* Test a Newton step for convergence, and decide whether the next needs curvature or a fresh factorisation. */
static int end_step(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int solved) {
    store_multipliers(w);
    const int n_active = w->n_loaded = w->n_active;
    for (int slot = 0; slot < n_active; slot++) w->loaded[slot] = w->working[slot];
    if (w->capping) find_loaded(p, in, w);
    w->enforcing = 0;
    w->iteration++;
    w->work += 8 * n_active + 60;
    /* Without a cone near its limit, the QP was the program itself. It needs a second pass only where it may have lost
     * digits: to a basis that is not its own, to many pivots, or to the high penalties of stages. */
    const int few_losses = w->pivots <= 1 || (w->skew < EXACT_SKEW && !w->capping);
    const int exact = few_losses && !w->stale && !w->curved && !w->inherited;
    const int sound = is_finite(w->plan_norm), doubt = drop_idle_tangents(p, in, w);
    if (solved && sound && exact && !doubt && w->iteration > (p->stages > 0)) return end_stage(p, in, w);
    const real last = w->step, step = w->step = step_in_boxes(p, w);
    /* The first step mends a guess, so the second's share of it may hide a curvature that is missing or out of date. */
    const real least_rate = w->iteration == 2 ? lesser(greater(w->curvature_bound, w->used_bound), 1) : 0;
    const int converged = step < STILL && step * least_rate <= LEFT_BY_CURVATURE &&
                          step * step <= greater(LEFT_OVER * last, LEFT_OVER * LEFT_OVER);
    if (solved && converged && w->iteration > 1) return end_stage(p, in, w);
    if (!sound || w->iteration == ITERATIONS) return w->stage ? keep_softened(p, w) : MSMPC_UNSOLVED;
    if (w->iteration > 1) damp_step(p, w);
    if (w->iteration > 1 && step > SLOW * last && step > STILL) w->slow = 1;
    if (w->iteration > 1 && step > (w->inherited ? SLOW : STALE) * last) w->stale = w->slow = 1;
    if (!solved || (step > FAR && has_turning_tangents(p, w)) || w->used_bound > SHARP) w->stale = 1;
    return MSMPC_UNFINISHED;
}

/* Return the most work of ending a Newton step, beyond a look at each row. */
static int ending_work(const msmpc_program *p, const msmpc_solver *w) {
    const int passes = p->stages ? 3 : 1; /* a proof that the limits cannot be kept goes over it all again */
    return passes * (p->size + 12) * (p->size + (w->capping ? 2 * p->chances : 0));
}

/* Do one pivot, or the beginning or the end of a Newton step. */
static int advance_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (!w->enforcing) return begin_step(p, in, w);
    const int row = worst_row(p, in, w);
    const int ends = row < 0 || w->pivots >= 10 * rows_used(p, in);
    if (stops_before(w, ends ? ending_work(p, w) : pivot_work(p, w))) return MSMPC_UNFINISHED;
    if (ends) return end_step(p, in, w, row < 0);
    enforce(p, in, w, row);
    w->pivots++;
    return MSMPC_UNFINISHED;
}

/* Go on with a solve until it ends, or its work has come to `pause`. */
static int go_on(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int pause) {
    for (; w->outcome == MSMPC_UNFINISHED && w->work < fewer(pause, w->limit); w->work += 20) {
        w->outcome = advance_solve(p, in, w);
        if (w->outcome != MSMPC_UNSOLVED) continue;
        msmpc_core_forget(p, w); /* a solve that fails may have left anything. It gets one more try, from nothing */
        if (!w->retried++ && !stops_before(w, 20 * p->rows)) w->outcome = begin(p, in, w);
    }
    if (w->outcome == MSMPC_UNFINISHED && w->enforcing) store_multipliers(w); /* for the next solve to start from */
    return w->outcome;
}

static int start_solve(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int pause, int limit) {
    w->retried = w->work = 0;
    w->limit = limit;
    w->outcome = begin(p, in, w);
    return go_on(p, in, w, pause);
}

/* Whether an unfinished plan is worth more than the unconstrained one: its multipliers explain it, and have a higher
 * dual value than none at all. An inherited basis may be too far out of date for the first, and an inherited multiplier
 * at its cap may push a row that no longer needs it. Nor is a plan used that leaves out a strong curvature: it is
 * too bold, and can lose an unstable plant. */
static int is_worth_using(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real *residual = w->direction;
    assign(residual, 1, w->plan, p->size);
    add(residual, 1, in->gradient, p->size);
    real gain = dot(residual, residual, p->size) / 2, bend = 0;
    w->work += 4 * p->size + 30;
    find_loaded(p, in, w);
    for (int i = 0; i < w->n_loaded; i++) {
        const int row = w->loaded[i];
        const real multiplier = w->multipliers[row];
        if (is_over_budget(w)) return 0;
        w->work += 20;
        if (multiplier != 0)
            gain += multiplier * (weigh_row(p, w, row, residual) - bound_of(p, in, w, row, multiplier));
        if (multiplier != 0 && has_cone(p, row)) bend += curvature_of(p, w, row);
    }
    return (w->curved || bend < BENT) && gain >= UNEXPLAINED * dot(residual, residual, p->size) && is_finite(gain);
}

/* Make the most of a solve whose budget has run out, with so much more work. Returns whether its plan can be used. */
static int salvage(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int work) {
    if (w->stage) {
        keep_softened(p, w);
        w->half_way = 0;
        return 1;
    }
    w->limit = w->work + work;
    if (is_worth_using(p, in, w)) return 1;
    w->starved = STARVED;
    return 0;
}

/* Solve with at most so much work, and a few looks at each row more. It cannot be resumed. */
static int solve_within(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int budget) {
    const int reserve = fewer(budget / 4, (3 * p->size + 40) * p->size + 4 * p->rows);
    if (w->starved >= STARVED) {
        clear(w->multipliers, p->rows);
        w->warm = w->starved = 0;
    }
    const int outcome = start_solve(p, in, w, NO_LIMIT, budget - reserve);
    w->starved = outcome == MSMPC_UNFINISHED && !w->iteration && !w->pivots && !w->stage ? w->starved + w->warm : 0;
    const int salvaged = outcome == MSMPC_UNFINISHED && w->has_iterate && salvage(p, in, w, reserve);
    if (w->half_way) w->multipliers[w->half_way - 1] = 0;
    w->half_way = 0;
    return salvaged ? MSMPC_CUT_SHORT : outcome;
}
