/* The QP of one Newton step, by a dual active-set method in the manner of Goldfarb and Idnani.
 *
 * A slack that costs `penalty` a unit is the same as a multiplier that may not exceed `penalty`. So slacks need no
 * variables: a row has no multiplier, or is in the working set, or has its multiplier at that cap.
 */
#include "solver.h"

#define CONDITION BY_PRECISION(1e11, 1e5) /* the largest that the working set may have */
/* A warm start is only a guess, and not worth a working set that is close to singular. Rows that each stand well clear
 * of those before can still make one, as where the plant has an unstable zero: their coordinates then grow. */
#define GUESS_CONDITION BY_PRECISION(1e4, 1e3)

/* The first working multiplier to meet a bound. `slot` is -1 for none. */
typedef struct {
    real length;
    real bound;
    int slot;
} blocking;

static void store_multipliers(msmpc_solver *w) {
    for (int slot = 0; slot < w->n_active; slot++) w->multipliers[w->working[slot]] = w->active_multipliers[slot];
}

/* Put a row in a slot of the working set, at the bound whose multiplier has this sign. */
static void fill_slot(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int slot, int row, real sign,
                      real multiplier) {
    const real cap = cap_of(p, in, w, row);
    w->working[slot] = row;
    w->active_multipliers[slot] = multiplier;
    w->active_low[slot] = sign > 0 ? 0 : -cap;
    w->active_high[slot] = sign > 0 ? cap : 0;
    ignore_row(w, row);
}

/* Put the row just resolved in the working set. */
static void activate(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real sign, real schur,
                     int extent) {
    fill_slot(p, in, w, w->n_active, row, sign, w->multipliers[row]);
    add_to_basis(p, w, schur, extent);
}

/* Take a row out of the working set, and move the last slot's to its place. Returns the factor of `free_slot`. */
static real release(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, blocking first) {
    const int last = w->n_active - 1;
    place_row(p, in, w, w->working[first.slot], first.bound);
    w->working[first.slot] = w->working[last];
    w->active_multipliers[first.slot] = w->active_multipliers[last];
    w->active_low[first.slot] = w->active_low[last];
    w->active_high[first.slot] = w->active_high[last];
    w->active_low[last] = -UNBOUNDED;
    w->active_high[last] = UNBOUNDED;
    return free_slot(p, w, first.slot);
}

static void cap_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    place_row(p, in, w, row, w->multipliers[row] > 0 ? cap_of(p, in, w, row) : -cap_of(p, in, w, row));
}

/* Factorise afresh, with each row whose multiplier is between its bounds in the working set. Rows that involve only
 * the first steps come first, and leave the rest of the unit vectors as they are. */
static void rebuild(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    int count = 0;
    start_basis(p, w);
    if (w->iteration || w->stage) free_all_rows(p, in, w);
    for (int i = 0; i < p->size; i += MSMPC_SIMD_WIDTH) {
        BLOCK(w->active_low + i) = all_of(-UNBOUNDED);
        BLOCK(w->active_high + i) = all_of(UNBOUNDED);
    }
    for (int i = 0; i < p->rows; i++) {
        w->guessed[count] = p->by_reach[i];
        count += magnitude(w->multipliers[p->by_reach[i]]) > 0;
    }
    for (int i = 0; i < count; i++) {
        const int row = w->guessed[i], extent = p->reach[row];
        const real multiplier = w->multipliers[row];
        if (magnitude(multiplier) >= cap_of(p, in, w, row)) {
            cap_row(p, in, w, row);
            continue;
        }
        const real schur = resolve_row(p, w, row, extent);
        const real growth = root_of(1 + dot(w->coordinates, w->coordinates, w->n_active));
        if (is_independent(p, w, row, schur, GUESS_CONDITION / growth))
            activate(p, in, w, row, multiplier, schur, extent);
        else
            w->multipliers[row] = 0;
    }
}

/* Take over the last solve's working set and basis. Every row must be free when this is called. */
static void inherit(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (int row = 0, rows = rows_used(p, in); row < rows; row++)
        if (w->multipliers[row] != 0) cap_row(p, in, w, row);
    for (int slot = 0; slot < w->n_active; slot++) {
        const int row = w->working[slot];
        const real cap = cap_of(p, in, w, row);
        fill_slot(p, in, w, slot, row, w->active_high[slot], clip(w->active_multipliers[slot], -cap, cap));
    }
    store_multipliers(w);
}

/* Move the plan to where the working rows are tight and the rest is optimal, with the multipliers in w->optimum.
 * It starts from the true residuals, so repeating it removes the error of a basis that is out of date. */
static void step_on_working_set(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int n = p->size, n_active = w->n_active;
    real *residual = w->direction;
    for (int i = 0; i < n; i += MSMPC_SIMD_WIDTH) BLOCK(residual + i) = READ(w->plan + i) + READ(in->gradient + i);
    add_weighted_normals(p, in, w, residual);
    assign(residual, -1, residual, n);
    const int first_free = n_active & -MSMPC_SIMD_WIDTH;
    dots(w->coordinates + first_free, row_of(w->basis, first_free, n), p->span, p->span - first_free, residual, n);
    for (int i = 0; i < n_active; i++)
        w->coordinates[i] = bound_of(p, in, w, w->working[i], w->active_high[i]) - w->values[w->working[i]];
    combine(w->spare, w->coordinates, w->basis, n, n);
    add(w->plan, 1, w->spare, n);
    add(residual, -1, times_curvature(p, w, w->spare, w->coordinates), n);
    dots(w->optimum, w->basis, p->span, padded(n_active), residual, n);
    add(w->optimum, 1, w->active_multipliers, n_active);
    w->work += 5 * n * n;
}

/* Take up to `sign * length * w->coordinates` off the working multipliers, until one meets a bound. */
static blocking move_multipliers(msmpc_solver *w, real sign, real length) {
    const int n_active = w->n_active;
    blocking first = {length, 0, -1};
    block shortest = all_of(length);
    for (int i = 0; i < n_active; i += MSMPC_SIMD_WIDTH) {
        const block rate = sign * READ(w->coordinates + i), now = READ(w->active_multipliers + i);
        const block gap = if_below(all_of(0), rate, now - READ(w->active_low + i), READ(w->active_high + i) - now);
        const block lengths = lessers(gap / magnitudes(rate), all_of(UNBOUNDED)); /* 0 / 0 blocks nothing */
        BLOCK(w->overlaps + i) = lengths;
        shortest = lessers(lengths, shortest);
    }
    first.length = least_lane(shortest);
    if (first.length < length) {
        for (int i = 0; i < n_active; i += MSMPC_SIMD_WIDTH)
            first.slot = least_lane(READ(w->overlaps + i)) <= first.length ? i : first.slot;
        first.slot += lane_within(READ(w->overlaps + first.slot), first.length);
        first.bound = (sign * w->coordinates[first.slot] > 0 ? w->active_low : w->active_high)[first.slot];
    }
    for (int i = 0; i < n_active && first.length < UNBOUNDED; i += MSMPC_SIMD_WIDTH) {
        const block moved = READ(w->active_multipliers + i) - sign * first.length * READ(w->coordinates + i);
        BLOCK(w->active_multipliers + i) = lessers(greaters(moved, READ(w->active_low + i)), READ(w->active_high + i));
    }
    return first;
}

/* Go to the optimum on the working set, letting go of rows until every multiplier is within its bounds. */
static void settle(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    step_on_working_set(p, in, w);
    for (;;) { /* each pass but the last makes the working set smaller */
        for (int i = 0; i < w->n_active; i += MSMPC_SIMD_WIDTH)
            BLOCK(w->coordinates + i) = READ(w->active_multipliers + i) - READ(w->optimum + i);
        const blocking first = move_multipliers(w, 1, 1);
        if (first.slot < 0) return;
        const real change = first.bound - w->optimum[first.slot];
        w->optimum[first.slot] = w->optimum[w->n_active - 1];
        const real along = change * release(p, in, w, first);
        add(w->optimum, along, w->overlaps, w->n_active);
        add(w->plan, -along, row_of(w->basis, w->n_active, p->size), p->size);
    }
}

/* Release a row while another is being enforced, and update the latter's coordinates. Returns what its Schur
 * complement gains. */
static real make_way(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, blocking first) {
    const int last = w->n_active - 1;
    real coordinate = w->coordinates[first.slot];
    w->coordinates[first.slot] = w->coordinates[last];
    coordinate *= release(p, in, w, first);
    for (int i = 0; i < last; i++) w->coordinates[i] -= coordinate * w->overlaps[i];
    w->coordinates[last] = coordinate;
    add(w->direction, coordinate, row_of(w->basis, last, p->size), p->size);
    return coordinate * coordinate;
}

/* Move a violated row's multiplier off its bound until the row is tight or the multiplier reaches its other bound. */
static void enforce(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const real value = w->values[row], sign = value > w->most[row] ? 1 : -1;
    const real side = w->multipliers[row] != 0 ? -sign : sign, last = side == sign ? sign * cap_of(p, in, w, row) : 0;
    real excess = sign > 0 ? value - w->most[row] : w->least[row] - value;
    real schur = resolve_row(p, w, row, p->size);
    for (;;) { /* each pass but the last makes the working set smaller */
        const real to_tight = is_independent(p, w, row, schur, CONDITION) ? excess / schur : UNBOUNDED;
        const real to_last = magnitude(last - w->multipliers[row]);
        const blocking first = move_multipliers(w, sign, lesser(to_tight, to_last));
        if (!(first.length < UNBOUNDED)) { /* hard rows leave some plan, so this one is violated by rounding alone */
            w->multipliers[row] = 0;
            ignore_row(w, row);
            w->stale = 1;
            return;
        }
        add(w->plan, -sign * first.length, w->direction, p->size);
        w->multipliers[row] += sign * first.length;
        if (first.slot < 0) {
            if (to_tight < to_last)
                activate(p, in, w, row, side, schur, p->size);
            else
                place_row(p, in, w, row, last);
            return;
        }
        excess = greater(excess - first.length * schur, 0);
        schur += make_way(p, in, w, first);
    }
}
