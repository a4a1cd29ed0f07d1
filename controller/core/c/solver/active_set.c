/* The QP of one Newton step, by a dual active-set method in the manner of Goldfarb and Idnani.
 *
 * A slack that costs `penalty` a unit is the same as a multiplier that may not exceed `penalty`. So slacks need no
 * variables: a row has no multiplier, or is in the working set, or has its multiplier at that cap.
 */
#include "solver.h"

#define VIOLATION BY_PRECISION(1e-9, 2e-5) /* as a distance in v */
#define CONDITION BY_PRECISION(1e11, 1e5)
/* A warm start is only a guess, and not worth a working set that is close to singular. */
#define GUESS_CONDITION BY_PRECISION(1e7, 1e3)
#define GROUP 4                               /* rows that are evaluated together */
#define SHORT_PLAN (MSMPC_LANES > 1 ? 32 : 0) /* up to which finding their reach costs more than it saves */

/* The first working multiplier to meet a bound. `slot` is -1 for none. */
typedef struct {
    real length;
    real bound;
    int slot;
} blocking;

/* Factorise afresh, with each row whose multiplier is between its bounds in the working set. */
static void rebuild(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    start_basis(p, w);
    for (int row = rows_used(p, in) - 1; row >= 0; row--) { /* where rows depend on each other, the lines stay */
        if (w->multipliers[row] > 0 && w->multipliers[row] < cap_of(p, w, row)) {
            const real schur = resolve_row(p, w, halfspace_of(p, in, w, row));
            if (is_independent(p, w, row, schur, GUESS_CONDITION)) {
                hold_row(p, w, row, schur);
                continue;
            }
            w->multipliers[row] = 0;
        }
        w->side[row] = (w->multipliers[row] > 0 ? R(-1.0) : R(1.0)) / p->norm[row];
    }
}

/* out += the rows' normals, each times its multiplier */
static void add_weighted_normals(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, real *out) {
    for (int row = 0, rows = rows_used(p, in); row < rows; row++) {
        if (w->multipliers[row] > 0) {
            const halfspace h = halfspace_of(p, in, w, row);
            add(out, h.sign * w->multipliers[row], h.normal, h.reach);
        }
    }
}

/* Move the plan to where the working rows are tight and the rest is optimal, with the multipliers in w->optimum.
 * It starts from the true residuals, so repeating it removes the error of a basis that is out of date. */
static void step_on_working_set(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int n = p->size, held = w->held;
    real *residual = w->direction;
    assign(residual, 1, w->plan, n);
    add(residual, 1, in->gradient, n);
    add_weighted_normals(p, in, w, residual);
    dots(w->coordinates + held, row_of(w->basis, held, n), padded(n), n - held, residual, n);
    assign(w->coordinates, -1, w->coordinates, n);
    for (int i = 0; i < held; i++) {
        const halfspace h = halfspace_of(p, in, w, w->working[i]);
        w->coordinates[i] = h.bound - h.sign * dot(h.normal, w->plan, h.reach);
    }
    combine(w->spare, w->coordinates, w->basis, n, n);
    add(w->plan, 1, w->spare, n);
    apply_curvature(p, w, w->spare, w->coordinates);
    add(residual, 1, w->coordinates, n);
    dots(w->optimum, w->basis, padded(n), held, residual, n);
    for (int i = 0; i < held; i++) w->optimum[i] = w->multipliers[w->working[i]] - w->optimum[i];
    w->work += 5 * n * n;
}

/* Take up to `sign * length * w->coordinates` off the working multipliers, until one meets a bound. */
static blocking move_multipliers(const msmpc_program *p, msmpc_solver *w, real sign, real length) {
    blocking first = {length, 0, -1};
    const int held = w->held;
    for (int i = 0; i < held; i++) {
        const real rate = sign * w->coordinates[i], now = w->multipliers[w->working[i]],
                   cap = cap_of(p, w, w->working[i]);
        const real reached = now - first.length * rate; /* not a number for a rate of 0 without an end */
        if (reached < 0 || reached > cap) {
            first.bound = rate > 0 ? 0 : cap;
            first.length = magnitude((now - first.bound) / rate);
            first.slot = i;
        }
    }
    for (int i = 0; i < held && first.length < UNBOUNDED; i++) {
        const int row = w->working[i];
        w->multipliers[row] = clip(w->multipliers[row] - sign * first.length * w->coordinates[i], 0, cap_of(p, w, row));
    }
    return first;
}

static void release(const msmpc_program *p, msmpc_solver *w, blocking first, real change) {
    const int row = w->working[first.slot];
    w->multipliers[row] = first.bound;
    w->side[row] = (first.bound > 0 ? R(-1.0) : R(1.0)) / p->norm[row];
    release_slot(p, w, first.slot, change);
}

/* Go to the optimum on the working set, letting go of rows until every multiplier is within its bounds. */
static void settle(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    step_on_working_set(p, in, w);
    for (;;) { /* each pass but the last makes the working set smaller */
        for (int i = 0; i < w->held; i++) w->coordinates[i] = w->multipliers[w->working[i]] - w->optimum[i];
        const blocking first = move_multipliers(p, w, 1, 1);
        if (first.slot < 0) return;
        release(p, w, first, first.bound - w->optimum[first.slot]);
    }
}

/* Rows come step by step, so neighbours involve about as much of the plan. */
static void evaluate(const msmpc_program *p, real *out, const real *normals, const int *reach, int count,
                     const real *plan) {
    const int group = p->size > SHORT_PLAN ? GROUP : count;
    for (int first = 0; first < count; first += group) {
        const int rows = fewer(group, count - first);
        int length = p->size > SHORT_PLAN ? 1 : p->size;
        for (int i = 0; i < rows && length < p->size; i++)
            length = reach[first + i] > length ? reach[first + i] : length;
        dots(out + first, row_of(normals, first, p->size), padded(p->size), rows, plan, length);
    }
}

static void evaluate_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, const real *normals) {
    evaluate(p, w->values, normals, p->reach, p->chances, w->plan);
    evaluate(p, w->line_values, p->line_normals, p->reach + p->chances, in->lines_used, w->plan);
    w->work += p->size * (p->chances + in->lines_used);
}

/* The row that is furthest from where its multiplier says it should be, or -1 if the QP is solved. The rows
 * must have been evaluated. */
static int worst_row(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w) {
    real worst = VIOLATION;
    int found = -1;
    for (int row = 0; row < p->chances; row++) {
        const real distance = (w->values[row] - w->bounds[row]) * w->side[row];
        if (distance > worst) {
            worst = distance;
            found = row;
        }
    }
    for (int line = 0, row = p->chances; line < in->lines_used; line++, row += 2) {
        const real above = (w->line_values[line] - in->high[line]) * w->side[row];
        const real below = (in->low[line] - w->line_values[line]) * w->side[row + 1];
        if (above > worst || below > worst) {
            found = above > below ? row : row + 1;
            worst = greater(above, below);
        }
    }
    return found;
}

/* Move a row's multiplier off its bound until the row is tight or the multiplier reaches its other bound. */
static void enforce(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const halfspace h = halfspace_of(p, in, w, row);
    const real sign = w->side[row] < 0 ? -1 : 1, cap = cap_of(p, w, row);
    for (;;) { /* each pass but the last makes the working set smaller */
        const real schur = resolve_row(p, w, h);
        const real excess = greater(sign * (h.sign * dot(h.normal, w->plan, h.reach) - h.bound), 0);
        const real to_tight = is_independent(p, w, row, schur, CONDITION) ? excess / schur : UNBOUNDED;
        const real to_bound = sign > 0 ? cap - w->multipliers[row] : w->multipliers[row];
        const blocking first = move_multipliers(p, w, sign, lesser(to_tight, to_bound));
        if (!(first.length < UNBOUNDED)) { /* hard rows leave some plan, so this one is violated by rounding alone */
            w->side[row] = w->multipliers[row] = 0;
            w->stale = 1;
            return;
        }
        add(w->plan, -sign * first.length, w->direction, p->size);
        w->multipliers[row] += sign * first.length;
        if (first.slot >= 0) {
            release(p, w, first, 0);
        } else if (to_tight < to_bound) {
            hold_row(p, w, row, schur);
            return;
        } else {
            w->multipliers[row] = sign > 0 ? cap : 0;
            w->side[row] = -w->side[row];
            return;
        }
    }
}
