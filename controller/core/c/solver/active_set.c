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
    w->working[slot] = (ordinal)row;
    w->active_multipliers[slot] = multiplier;
    w->active_low[slot] = sign > 0 ? 0 : -cap;
    w->active_high[slot] = sign > 0 ? cap : 0;
    ignore_row(w, row);
}

/* Put the row just resolved in the working set. */
static void activate(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real sign,
                     real schur) {
    fill_slot(p, in, w, w->n_active, row, sign, w->multipliers[row]);
    add_to_basis(p, w, schur);
    w->work += 2 * (w->extent + w->n_active) + 30;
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

static void empty_working_set(const msmpc_program *p, msmpc_solver *w) {
    for (int i = 0; i < w->n_active; i += MSMPC_SIMD_WIDTH) {
        BLOCK(w->active_low + i) = all_of(-UNBOUNDED);
        BLOCK(w->active_high + i) = all_of(UNBOUNDED);
    }
    empty_basis(p, w);
}

/* Sort the loaded rows by their reach. Among equals the last comes first, so that of rows which depend on each other a
 * linear one stays. */
static void sort_loaded(const msmpc_program *p, msmpc_solver *w) {
    for (int i = 1; i < w->n_loaded && !is_over_budget(w); i++) {
        const int row = w->loaded[i], reach = p->reach[row];
        int at = i;
        for (; at && p->reach[w->loaded[at - 1]] >= reach + (w->loaded[at - 1] > row); at--)
            w->loaded[at] = w->loaded[at - 1];
        w->loaded[at] = (ordinal)row;
        w->work += 4 * (i - at) + 8;
    }
}

/* Fill an empty working set with each row whose multiplier is between its bounds. Rows that involve only the first
 * steps come first, and cost little. The rows that the budget does not reach lose their multipliers. */
static void rebuild(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    if (w->ignoring) free_all_rows(p, in, w);
    sort_loaded(p, w);
    w->work += 20 * w->n_loaded;
    for (int i = 0; i < w->n_loaded; i++) {
        const int row = w->loaded[i];
        const real multiplier = w->multipliers[row];
        if (magnitude(multiplier) >= cap_of(p, in, w, row)) {
            cap_row(p, in, w, row);
            continue;
        }
        if (stops_before(w, pivot_work(p, w))) {
            w->multipliers[row] = 0;
            continue;
        }
        const real schur = multiplier != 0 ? resolve_row(p, w, row) : 0;
        w->work += 2 * w->n_active + 16;
        const real growth = 1 + dot(w->coordinates, w->coordinates, w->n_active);
        if (is_independent(p, w, row, in_plan(p, w, w->direction), schur, GUESS_CONDITION, growth))
            activate(p, in, w, row, multiplier, schur);
        else
            place_row(p, in, w, row, 0);
    }
}

/* Take over the last solve's working set and basis. Every row must be free when this is called. */
static void inherit(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (int slot = 0; slot < w->n_active; slot++) {
        const int row = w->working[slot];
        const real cap = cap_of(p, in, w, row);
        fill_slot(p, in, w, slot, row, w->active_high[slot], clip(w->active_multipliers[slot], -cap, cap));
        w->multipliers[row] = 0;
    }
    find_loaded(p, in, w);
    for (int i = 0; i < w->n_loaded - w->n_active; i++) cap_row(p, in, w, w->loaded[i]);
    store_multipliers(w);
    w->work += 24 * w->n_loaded + 20;
}

/* Move the plan to where the working rows are tight and the rest is optimal, with the multipliers in w->optimum,
 * which are w->coordinates less than the present ones. It starts from the true residuals, so repeating it removes the
 * error of a basis that is out of date. */
static void step_on_working_set(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int n = p->size, n_active = w->n_active;
    real *residual = w->direction, *gaps = w->optimum, *closing = w->overlaps;
    clear(gaps, n_active);
    for (int i = 0; i < n; i += MSMPC_SIMD_WIDTH) BLOCK(residual + i) = READ(w->plan + i) + READ(in->gradient + i);
    for (int i = 0; i < n_active; i++) {
        const int row = w->working[i];
        gaps[i] = weigh_row(p, w, row, residual) - bound_of(p, in, w, row, w->active_high[i]);
    }
    for (int i = 0; w->capping && i < w->n_loaded; i++)
        if (!is_ignored(w, w->loaded[i])) weigh_row(p, w, w->loaded[i], residual);
    to_basis_units(p, w, residual);
    if (n_active) {
        padded_dots(closing, w->duals, p->span, n_active, gaps, n_active);
        project(p, w, residual, w->extent, dot(residual, residual, w->extent), closing);
    }
    for (int i = 0; i < n_active; i += MSMPC_SIMD_WIDTH)
        BLOCK(w->optimum + i) = READ(w->active_multipliers + i) - READ(w->coordinates + i);
    add(w->plan, -1, in_plan(p, w, residual), n);
    w->work += 6 * n + n_active * (n_active + 14) + 60;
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
    w->work += 18 * n_active + 8;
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

/* Go to the optimum on the working set, letting go of rows until every multiplier is within its bounds.
 * Returns 0 if the budget ran out first. */
static int settle(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int capped = w->capping ? more(w->n_loaded - w->n_active, 0) : 0;
    if (stops_before(w, pivot_work(p, w) + w->n_active * (2 * w->extent + 12) + capped * (3 * p->size + 12))) return 0;
    step_on_working_set(p, in, w);
    w->plan_reach = reach_of(w->plan, p->size);
    for (;;) { /* each pass but the last makes the working set smaller */
        const blocking first = move_multipliers(w, 1, 1);
        if (first.slot < 0 || stops_before(w, pivot_work(p, w))) return first.slot < 0;
        const real change = first.bound - w->optimum[first.slot];
        w->optimum[first.slot] = w->optimum[w->n_active - 1];
        const real along = change * release(p, in, w, first);
        w->work += 2 * w->extent + 3 * w->n_active + 50;
        add(w->optimum, along, w->overlaps, w->n_active);
        add(w->plan, -along, in_plan(p, w, w->freed), w->extent);
        for (int i = 0; i < w->n_active; i += MSMPC_SIMD_WIDTH)
            BLOCK(w->coordinates + i) = READ(w->active_multipliers + i) - READ(w->optimum + i);
    }
}

/* Release a row while another is being enforced, and update the latter's coordinates. Returns what its Schur
 * complement gains. */
static real make_way(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, blocking first) {
    const int last = w->n_active - 1;
    real coordinate = w->coordinates[first.slot];
    w->coordinates[first.slot] = w->coordinates[last];
    w->coordinates[last] = 0;
    coordinate *= release(p, in, w, first);
    add(w->coordinates, -coordinate, w->overlaps, last);
    add(w->direction, coordinate, w->freed, w->extent);
    w->work += 2 * (w->extent + last) + 40;
    return coordinate * coordinate;
}

/* Move a violated row's multiplier off its bound until the row is tight or the multiplier reaches its other bound. */
static void enforce(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const real value = value_of(p, w, row), sign = value - w->most[row] > w->least[row] - value ? 1 : -1;
    const real side = w->multipliers[row] != 0 ? -sign : sign, last = side == sign ? sign * cap_of(p, in, w, row) : 0;
    real excess = greater(sign > 0 ? value - w->most[row] : w->least[row] - value, 0);
    real schur = resolve_row(p, w, row);
    for (;;) { /* each pass but the last makes the working set smaller */
        const real *motion = in_plan(p, w, w->direction);
        const real to_tight = is_independent(p, w, row, motion, schur, CONDITION, 1) ? excess / schur : UNBOUNDED;
        const real to_last = magnitude(last - w->multipliers[row]);
        const blocking first = move_multipliers(w, sign, lesser(to_tight, to_last));
        w->work += 3 * w->extent + 40;
        if (!(first.length < UNBOUNDED)) { /* hard rows leave some plan, so this one is violated by rounding alone */
            w->multipliers[row] = 0;
            ignore_row(w, row);
            w->stale = w->ignoring = 1;
            return;
        }
        add(w->plan, -sign * first.length, motion, w->extent);
        w->multipliers[row] += sign * first.length;
        if (first.slot < 0) {
            if (to_tight < to_last)
                activate(p, in, w, row, side, schur);
            else
                place_row(p, in, w, row, last);
            return;
        }
        if (stops_before(w, pivot_work(p, w))) {
            w->half_way = row + 1;
            return;
        }
        excess = greater(excess - first.length * schur, 0);
        schur += make_way(p, in, w, first);
    }
}
