/* The search for violated rows, which evaluates as few of them as it can.
 *
 * A row's value changes by at most its norm for a unit move of the plan. So a block's *clearance*, the least of its
 * rows' distances from being violated, falls no faster than the plan moves. The block is evaluated again only when none
 * is left. Even then the triangle inequality stands in for each root, and a cone gets a tangent only once that makes it
 * the most violated row.
 */
#include "solver.h"

#define VIOLATION BY_PRECISION(1e-9, 2e-5) /* as a distance in v */

/* Return each row's distance from being violated, at the last look. A block of one row needs only its clearance. */
static inline real *distances_in(const msmpc_solver *w) { return MSMPC_SIMD_WIDTH > 1 ? w->distances : w->clearance; }

/* Whether cheap bounds prove that v = 0 keeps every row. A row of padding passes, and no NaN does. */
static int zero_keeps_every_row(const msmpc_program *p, const msmpc_instance *in, real theta_norm) {
    const block least = all_of(-(real)FLT_MIN);
    const real *rhs = in->rhs, *floor = in->floor, *lipschitz = p->theta_lipschitz;
    int kept = EVERY_LANE;
    for (ptrdiff_t row = 0; row < in->linear_used; row += MSMPC_SIMD_WIDTH)
        kept &= lanes_above(READ(in->high + row), least) & lanes_above(-least, READ(in->low + row));
    if (kept != EVERY_LANE) return 0;
    for (ptrdiff_t row = 0; row < p->first_linear; row += MSMPC_SIMD_WIDTH) {
        const block left = READ(rhs + row), most = theta_norm * READ(lipschitz + row);
        kept &= lanes_above(left * magnitudes(left) - most * most, READ(floor + row) + least);
    }
    return kept == EVERY_LANE;
}

/* Make a row one that no value violates, as those in the working set are. */
static void ignore_row(msmpc_solver *w, int row) {
    w->least[row] = -UNBOUNDED;
    w->most[row] = UNBOUNDED;
}

static int is_ignored(const msmpc_solver *w, int row) {
    return w->least[row] == -UNBOUNDED && w->most[row] == UNBOUNDED;
}

/* Reset every row to have no multiplier, and every clearance to be unknown. */
static void free_all_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    fill(w->least, -UNBOUNDED, p->first_linear);
    assign(w->most, 1, w->bounds, p->first_linear);
    assign(w->least + p->first_linear, 1, in->low, in->linear_used);
    assign(w->most + p->first_linear, 1, in->high, in->linear_used);
    for (int row = p->chances; row < p->first_linear; row++) ignore_row(w, row);
    for (int row = p->first_linear + in->linear_used; row < rows_used(p, in); row++) ignore_row(w, row);
    clear(w->clearance, p->blocks);
    w->n_candidates = w->ignoring = 0;
    w->work += 3 * rows_used(p, in) + 10;
}

/* Return how far each row of a block is from being violated, if these are the least and the most that its value is. */
KERNEL block distances_of(const msmpc_program *p, const msmpc_solver *w, int row, block least, block most) {
    const block left = lessers(READ(w->most + row) - most, least - READ(w->least + row));
    return left / (READ(p->length + row) + READ(p->lipschitz + row));
}

/* Return the triangle inequality's bounds on a block's roots, for a plan of this norm. */
KERNEL block root_bounds(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, int row, real norm) {
    const block most = READ(w->theta_root + row) + norm * READ(p->lipschitz + row);
    return roots_of(READ(in->floor + row) + most * most);
}

/* Set up the rows of a new instance, with no tangents, and with how far from v = 0 each block is kept. */
static void begin_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, real theta_norm) {
    const int first_linear = p->first_linear, rows = rows_used(p, in);
    const block zero = ZERO;
    assign(w->bounds, 1, in->rhs, first_linear);
    assign(w->theta_root, theta_norm, p->theta_lipschitz, first_linear);
    free_all_rows(p, in, w);
    for (int row = 0; row < first_linear; row += MSMPC_SIMD_WIDTH) {
        w->free_radius[block_of(row)] = least_lane(distances_of(p, w, row, zero, root_bounds(p, in, w, row, 0)));
        w->linearised[block_of(row)] = w->refined[block_of(row)] = 0;
        if (MSMPC_SIMD_WIDTH > 1) w->touched_in[block_of(row)] = 0;
    }
    for (int row = first_linear; row < rows; row += MSMPC_SIMD_WIDTH)
        w->free_radius[block_of(row)] = least_lane(distances_of(p, w, row, zero, zero));
    for (int cone = 0; cone < p->cone_count; cone++) w->multiplied_in[cone] = 0;
    w->newton_steps = w->paired = w->touching = w->capping = 0;
    clear(w->seen, p->size);
    w->work += 6 * rows + p->size + 40;
}

/* Give a row a multiplier of 0 or at its cap. With the latter it must lie beyond its bound, and not within. */
static void place_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real multiplier) {
    const real low = bound_of(p, in, w, row, -1), high = bound_of(p, in, w, row, 1);
    w->multipliers[row] = multiplier;
    w->least[row] = multiplier > 0 ? high : multiplier < 0 ? -UNBOUNDED : low;
    w->most[row] = multiplier > 0 ? UNBOUNDED : multiplier < 0 ? low : high;
    w->clearance[block_of(row)] = w->free_radius[block_of(row)] = 0;
    w->capping |= multiplier != 0;
}

/* Return the products of a block's stored normals with x. The length is at most the block's reach. */
KERNEL block linear_values(const msmpc_program *p, int row, const real *x, int length) {
    const real *normals[MSMPC_SIMD_WIDTH];
    for (ptrdiff_t r = 0; r < MSMPC_SIMD_WIDTH; r++) normals[r] = p->normals + (p->normal_start + row)[r];
    return products(normals, x, length);
}

/* Set the distance of a row that has a tangent. */
KERNEL void measure_tangent(const msmpc_program *p, msmpc_solver *w, int row) {
    const real value = value_of(p, w, row);
    w->work += 2 * p->reach[row] + 18;
    distances_in(w)[row] = lesser(w->most[row] - value, value - w->least[row]) / (p->length[row] + p->lipschitz[row]);
}

/* Whether each row of a block has a tangent that reaches as far as the block does. */
static inline int is_all_tangents(const msmpc_program *p, const msmpc_solver *w, int b) {
    return w->linearised[b] == EVERY_LANE && (MSMPC_SIMD_WIDTH == 1 || has_short_cones(p, b));
}

KERNEL void measure_tangents(const msmpc_program *p, msmpc_solver *w, int b) {
    const int row = b * MSMPC_SIMD_WIDTH;
    const real *tangents[MSMPC_SIMD_WIDTH];
    if (MSMPC_SIMD_WIDTH == 1) {
        measure_tangent(p, w, row);
        return;
    }
    tangents[0] = w->tangents + (ptrdiff_t)row * p->span;
    for (int r = 1; r < MSMPC_SIMD_WIDTH; r++) tangents[r] = tangents[r - 1] + p->span;
    const block values = products(tangents, w->plan, fewer(p->block_reach[b], w->plan_reach));
    BLOCK(distances_in(w) + row) = distances_of(p, w, row, values, values);
}

/* Set the distances of a block of chance rows: by its tangent for a row that has one, and else as they are at least. */
KERNEL void measure_chances(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int b, block values) {
    const int row = b * MSMPC_SIMD_WIDTH;
    block distances = distances_of(p, w, row, values, values + root_bounds(p, in, w, row, w->plan_norm));
    if (!w->refined[b] && lanes_above(all_of(0), distances)) {
        refine_theta_roots(p, in, w, b);
        distances = distances_of(p, w, row, values, values + root_bounds(p, in, w, row, w->plan_norm));
    }
    BLOCK(distances_in(w) + row) = distances;
    if (!w->linearised[b]) return;
    const int watched = lanes_above(all_of(UNBOUNDED), lessers(READ(w->most + row), -READ(w->least + row)));
    for (int bits = w->linearised[b] & watched; bits; bits &= bits - 1) measure_tangent(p, w, row + first_lane(bits));
}

/* Measure the candidate blocks, and keep those that are violated. Only a plan that is w->seen can give a clearance
 * above 0, so `most` caps it. */
static void review_candidates(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, real most) {
    const int count = w->n_candidates, reach = w->plan_reach, chance_blocks = p->chance_blocks;
    ordinal *candidates = w->candidates;
    int kept = 0;
    for (int i = 0; i < count && !is_over_budget(w); i++) {
        const int b = candidates[i], row = b * MSMPC_SIMD_WIDTH, length = fewer(p->block_reach[b], reach);
        if (b >= chance_blocks) {
            const block values = linear_values(p, row, w->plan, length);
            BLOCK(distances_in(w) + row) = distances_of(p, w, row, values, values);
        } else if (is_all_tangents(p, w, b)) {
            measure_tangents(p, w, b);
        } else {
            measure_chances(p, in, w, b, READ(p->sign + row) * linear_values(p, row, w->plan, length));
        }
        const real clearance = least_lane(READ(distances_in(w) + row));
        w->clearance[b] = lesser(clearance, most);
        candidates[kept] = (ordinal)b;
        kept += clearance < -VIOLATION;
        w->work += MSMPC_SIMD_WIDTH * (length + (b < chance_blocks ? 32 : 22));
    }
    w->n_candidates = kept;
}

static void move_point_to_plan(msmpc_solver *w) {
    const int reach = more(w->point_reach, w->plan_reach);
    w->travel += distance_between(w->point, w->plan, reach);
    assign(w->point, 1, w->plan, reach);
    w->point_reach = w->plan_reach;
    w->work += 3 * reach + 16;
}

/* Return the most violated row of the candidates, or -1. A row that only the bound on its root shows as violated is
 * linearised now. The first Newton step starts from a mere guess, so there the tangents touch at the current plan. */
static int worst_candidate(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, real most) {
    while (w->n_candidates && !is_over_budget(w)) { /* each pass but the last linearises a row */
        real worst = 0;
        int place = 0;
        for (int i = 0; i < w->n_candidates; i++) {
            place = w->clearance[w->candidates[i]] < worst ? i : place;
            worst = lesser(w->clearance[w->candidates[i]], worst);
        }
        w->work += 3 * w->n_candidates + 24;
        const int b = w->candidates[place], first = b * MSMPC_SIMD_WIDTH;
        const int row = first + lane_within(READ(distances_in(w) + first), worst);
        if (row >= p->first_linear || has_tangent(w, row)) return row;
        if (stops_before(w, cone_work(p, w, row))) break;
        if (!w->iteration && has_cone(p, row)) move_point_to_plan(w);
        linearise_row(p, in, w, row);
        if (is_all_tangents(p, w, b))
            measure_tangents(p, w, b);
        else
            measure_tangent(p, w, row);
        const real clearance = least_lane(READ(distances_in(w) + first));
        w->clearance[b] = lesser(clearance, most);
        if (distances_in(w)[row] < -VIOLATION) return row;
        if (!(clearance < -VIOLATION)) w->candidates[place] = w->candidates[--w->n_candidates];
    }
    return -1;
}

/* Take the distance that the plan has moved off every clearance, and make the blocks that have none the candidates. */
static void find_candidates(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const real moved = distance_between(w->seen, w->plan, p->size);
    const int blocks = block_of(rows_used(p, in));
    int count = 0;
    assign(w->seen, 1, w->plan, p->size);
    for (int b = 0; b < blocks; b += MSMPC_SIMD_WIDTH) {
        const block clearance = greaters(READ(w->free_radius + b) - w->plan_norm, READ(w->clearance + b) - moved);
        BLOCK(w->clearance + b) = clearance;
        for (int spent = EVERY_LANE ^ lanes_above(clearance, all_of(0)); spent; spent &= spent - 1)
            w->candidates[count++] = (ordinal)(b + first_lane(spent));
    }
    while (count && w->candidates[count - 1] >= blocks) count--;
    w->n_candidates = count;
    w->work += 3 * p->size + 5 * blocks + 8;
}

/* Return a row that contradicts its multiplier, or -1 if the QP is solved. The blocks that were violated before come
 * first, and the others wait until those are settled. */
static int worst_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    w->plan_reach = more(w->plan_reach, w->extent);
    w->plan_norm = root_of(dot(w->plan, w->plan, w->plan_reach));
    w->work += w->plan_reach + 14;
    if (w->n_candidates) {
        review_candidates(p, in, w, 0);
        const int row = worst_candidate(p, in, w, 0);
        if (row >= 0) return row;
    }
    find_candidates(p, in, w);
    review_candidates(p, in, w, UNBOUNDED);
    return worst_candidate(p, in, w, UNBOUNDED);
}

/* List the rows that have a multiplier, and then the working rows that have none. */
static void find_loaded(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    int count = 0;
    for (int row = 0, rows = rows_used(p, in); row < rows; row += MSMPC_SIMD_WIDTH)
        for (int bits = lanes_not_zero(READ(w->multipliers + row)); bits; bits &= bits - 1)
            w->loaded[count++] = (ordinal)(row + first_lane(bits));
    for (int slot = 0; slot < w->n_active; slot++)
        if (w->multipliers[w->working[slot]] == 0) w->loaded[count++] = w->working[slot];
    w->n_loaded = count;
    w->work += 4 * rows_used(p, in) + 8;
}

/* End a Newton step by dropping the tangent of each cone that is not loaded. Returns 0 if the QP's answer is known to
 * keep the cones, and to be the best plan that does. */
static int drop_idle_tangents(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    int doubt = 0;
    if (!w->touching) return 0;
    move_point_to_plan(w);
    w->touching = 0;
    w->work += 8 * p->chances;
    for (int i = 0; i < w->n_loaded && !w->touching; i++) w->touching = has_cone(p, w->loaded[i]);
    for (int b = 0; b < p->chance_blocks; b++) {
        const int row = b * MSMPC_SIMD_WIDTH;
        if (!w->linearised[b] || p->theta_start[b] < 0) continue;
        const block most = READ(w->most + row), lipschitz = READ(p->lipschitz + row);
        const int idle = lanes_above(all_of(UNBOUNDED), most);
        if (!(w->linearised[b] & idle)) continue;
        const real share = -least_lane(-lipschitz / (READ(p->length + row) + lipschitz));
        w->linearised[b] = (ordinal)(w->linearised[b] & ~idle);
        BLOCK(w->bounds + row) = if_below(most, all_of(UNBOUNDED), READ(in->rhs + row), READ(w->bounds + row));
        BLOCK(w->most + row) = if_below(most, all_of(UNBOUNDED), READ(in->rhs + row), most);
        w->clearance[b] -= 2 * w->travel * share; /* a root and its tangent each change by `lipschitz` at most */
        doubt |= !(w->clearance[b] > 0);
    }
    return doubt || w->touching;
}

/* Begin a Newton step where the plan is. */
static void start_at_plan(const msmpc_program *p, msmpc_solver *w) {
    for (ptrdiff_t i = 0; i < p->size; i += MSMPC_SIMD_WIDTH)
        BLOCK(w->start + i) = BLOCK(w->point + i) = READ(w->plan + i);
    w->point_reach = w->plan_reach;
    w->newton_steps++;
    w->work += 2 * p->size + 6;
    w->travel = 0;
}

/* Return a bound on what a linearised cone adds to the Hessian. */
static inline real curvature_of(const msmpc_program *p, const msmpc_solver *w, int row) {
    return w->multipliers[row] * p->lipschitz[row] * p->lipschitz[row] * w->inverse_root[row];
}

/* Start a Newton step at the plan, with fresh tangents for the loaded rows. */
static void linearise_loaded(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    real curvature_bound = 0;
    start_at_plan(p, w);
    for (int i = 0, count = w->n_loaded; i < count; i++) {
        const int row = w->loaded[i];
        if (row >= p->first_linear) continue;
        if (stops_before(w, cone_work(p, w, row))) break;
        const int b = block_of(row);
        if (!has_short_cones(p, b) || w->touched_in[b] != w->newton_steps) linearise_row(p, in, w, row);
        if (w->least[row] > -UNBOUNDED) w->clearance[b] = 0;
        if (p->cone[row] >= 0) curvature_bound += curvature_of(p, w, row);
    }
    w->curvature_bound = curvature_bound;
    w->work += 14 * w->n_loaded;
}

/* Add a row's normal times its multiplier to `out`, and return the row's value. */
KERNEL real weigh_row(const msmpc_program *p, msmpc_solver *w, int row, real *out) {
    const real *normal = normal_of(p, w, row), *plan = w->plan, multiplier = w->multipliers[row];
    const ptrdiff_t reach = p->reach[row];
    block value = ZERO;
    for (ptrdiff_t i = 0; i < reach; i += MSMPC_SIMD_WIDTH) {
        const block part = READ(normal + i);
        value += part * READ(plan + i);
        BLOCK(out + i) += multiplier * part;
    }
    w->work += 3 * p->reach[row] + 12;
    return sum_of(value);
}
