/* The search for violated rows, which evaluates as few of them as it can.
 *
 * A row's value changes by at most its norm for a unit move of the plan. So a block's *clearance*, the least of its
 * rows' distances from being violated, falls no faster than the plan moves. The block is evaluated again only when none
 * is left. Even then its cones get tangents only if a cheap bound on their roots shows no clearance.
 */
#include "solver.h"

#define VIOLATION BY_PRECISION(1e-9, 2e-5) /* as a distance in v */

static int has_cones(const msmpc_program *p, int row) { return p->cone_start[block_of(row)] >= 0; }

/* Whether cheap bounds prove that w->plan keeps every row, with no cone evaluated. A row of padding passes. */
static int keeps_every_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const real length = root_of(dot(w->plan, w->plan, p->size));
    const int rows = rows_used(p, in);
    block spare = ZERO;
    int kept = 1;
    clear(w->values, rows);
    for (int row = 0; row < rows && length > 0; row += MSMPC_SIMD_WIDTH)
        BLOCK(w->values + row) =
            products(row_of(p->normals, row, p->span), p->span, w->plan, p->block_reach[block_of(row)]);
    for (int row = 0; row < p->first_linear; row += MSMPC_SIMD_WIDTH) {
        const block left = READ(in->rhs + row) - READ(w->values + row);
        const block most = w->theta_norm * READ(p->theta_lipschitz + row) + length * READ(p->lipschitz + row);
        spare = lessers(spare, lessers(left, left * left - READ(in->floor + row) - most * most));
    }
    for (int row = 0; row < in->linear_used; row++) {
        const real value = w->values[p->first_linear + row];
        kept &= (value >= in->low[row]) & (value <= in->high[row]);
    }
    w->work += rows * p->size;
    return kept && least_lane(spare) >= 0;
}

/* Make a row one that no value violates, as those in the working set are. */
static void ignore_row(msmpc_solver *w, int row) {
    w->least[row] = -UNBOUNDED;
    w->most[row] = UNBOUNDED;
}

/* Reset every row to have no multiplier, and every clearance to be unknown. */
static void free_all_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (int row = 0; row < p->first_linear; row += MSMPC_SIMD_WIDTH) {
        BLOCK(w->least + row) = all_of(-UNBOUNDED);
        BLOCK(w->most + row) = READ(w->bounds + row);
    }
    assign(w->least + p->first_linear, 1, in->low, in->linear_used);
    assign(w->most + p->first_linear, 1, in->high, in->linear_used);
    for (int row = p->chances; row < p->first_linear; row++) ignore_row(w, row);
    for (int row = p->first_linear + in->linear_used; row < rows_used(p, in); row++) ignore_row(w, row);
    clear(w->clearance, p->blocks);
    w->n_candidates = 0;
}

static void begin_rows(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (int row = 0; row < p->first_linear; row += MSMPC_SIMD_WIDTH) {
        BLOCK(w->bounds + row) = READ(in->rhs + row) - roots_of(READ(in->floor + row));
        BLOCK(w->theta_square + row) = all_of(-1);
    }
    for (int b = 0; b < p->blocks; b++) w->linearised[b] = 0;
    w->paired = 0;
    w->travel = 0;
    assign(w->seen, 1, w->plan, p->size);
    free_all_rows(p, in, w);
}

/* Give a row a multiplier of 0 or at its cap. With the latter it must lie beyond its bound, and not within. */
static void place_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real multiplier) {
    const real low = bound_of(p, in, w, row, -1), high = bound_of(p, in, w, row, 1);
    w->multipliers[row] = multiplier;
    w->least[row] = multiplier > 0 ? high : multiplier < 0 ? -UNBOUNDED : low;
    w->most[row] = multiplier > 0 ? UNBOUNDED : multiplier < 0 ? low : high;
    w->clearance[block_of(row)] = 0;
}

KERNEL void evaluate_block(const msmpc_program *p, msmpc_solver *w, int row) {
    const int reach = p->block_reach[block_of(row)];
    BLOCK(w->values + row) = products(normal_of(p, w, row), p->span, w->plan, reach);
    w->work += MSMPC_SIMD_WIDTH * reach;
}

/* Return how far each row of a block is from being violated, by w->values. It is negative for one that is. */
KERNEL block distances(const msmpc_program *p, const msmpc_solver *w, int row) {
    const block values = READ(w->values + row);
    const block left = lessers(READ(w->most + row) - values, values - READ(w->least + row));
    return left / (READ(p->length + row) + READ(p->lipschitz + row));
}

/* Mark the blocks that have a row with a multiplier or in the working set. */
static void find_loaded(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (int row = 0, rows = rows_used(p, in); row < rows; row += MSMPC_SIMD_WIDTH)
        w->loaded[block_of(row)] = sum_of(magnitudes(READ(w->multipliers + row))) > 0;
    for (int slot = 0; slot < w->n_active; slot++) w->loaded[block_of(w->working[slot])] = 1;
}

/* Start a Newton step at the plan: evaluate the loaded blocks on fresh tangents, and drop every other tangent.
 * Returns 0 if the last QP's answer is known to keep the cones, and to be the best plan that does. */
static int linearise(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    int doubt = 0;
    block curvature_bound = ZERO;
    find_loaded(p, in, w);
    assign(w->point, 1, w->plan, p->size);
    for (int row = 0, b = 0, rows = rows_used(p, in); row < rows; row += MSMPC_SIMD_WIDTH, b++) {
        const block lipschitz = READ(p->lipschitz + row);
        if (w->loaded[b] && has_cones(p, row)) {
            linearise_cones(p, in, w, row);
            curvature_bound += READ(w->multipliers + row) * lipschitz * lipschitz / READ(w->root + row);
            w->clearance[b] = least_lane(distances(p, w, row));
            doubt = 1;
        } else if (w->loaded[b]) {
            evaluate_block(p, w, row);
        } else if (w->linearised[b]) { /* a root and its tangent each change by at most `lipschitz` for a unit move */
            w->clearance[b] += 2 * w->travel * least_lane(-lipschitz / (READ(p->length + row) + lipschitz));
            w->linearised[b] = 0;
            doubt |= !(w->clearance[b] > 0);
        }
    }
    w->curvature_bound = SUM(curvature_bound);
    w->travel = 0;
    return doubt;
}

/* Take the distance that the plan has moved off every clearance. */
static void follow_plan(const msmpc_program *p, msmpc_solver *w) {
    block square = ZERO;
    for (int i = 0; i < p->size; i += MSMPC_SIMD_WIDTH) {
        const block change = READ(w->plan + i) - READ(w->seen + i);
        square += change * change;
        BLOCK(w->seen + i) = READ(w->plan + i);
    }
    const real moved = root_of(SUM(square));
    for (int b = 0; b < p->blocks; b += MSMPC_SIMD_WIDTH) BLOCK(w->clearance + b) -= moved;
    w->travel += moved;
    w->work += p->size + p->blocks;
}

static int lacks_tangents(const msmpc_program *p, const msmpc_solver *w, int b) {
    return p->cone_start[b] >= 0 && !w->linearised[b];
}

/* Measure the clearance of the candidate blocks, and keep those that are violated. */
static void review_candidates(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const int count = w->n_candidates;
    int kept = 0;
    real length = -1;
    for (int i = 0; i < count; i++) {
        const int b = w->candidates[i], row = b * MSMPC_SIMD_WIDTH;
        real clearance;
        if (lacks_tangents(p, w, b)) {
            if (length < 0) length = root_of(dot(w->plan, w->plan, p->size));
            clearance = screen_cones(p, in, w, row, length);
        } else {
            evaluate_block(p, w, row);
            clearance = least_lane(distances(p, w, row));
        }
        w->clearance[b] = clearance;
        w->candidates[kept] = b;
        kept += clearance < -VIOLATION;
    }
    w->n_candidates = kept;
}

/* Return the most violated row of the candidates, or -1. A block that only the bound on its roots shows as violated
 * is linearised now. The first Newton step starts from a mere guess, so there the tangents touch at the current
 * plan. */
static int worst_candidate(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    for (;;) { /* each pass but the last linearises a block */
        real worst = -VIOLATION;
        int found = -1;
        for (int i = 0; i < w->n_candidates; i++) {
            found = w->clearance[w->candidates[i]] < worst ? w->candidates[i] : found;
            worst = lesser(w->clearance[w->candidates[i]], worst);
        }
        w->work += w->n_candidates;
        if (found < 0) return found;
        const int row = found * MSMPC_SIMD_WIDTH;
        if (!lacks_tangents(p, w, found)) return row + lane_within(distances(p, w, row), worst);
        if (!w->iteration) assign(w->point, 1, w->plan, p->size);
        linearise_cones(p, in, w, row);
        if (w->iteration) evaluate_block(p, w, row);
        w->clearance[found] = least_lane(distances(p, w, row));
    }
}

/* Return a row that contradicts its multiplier, or -1 if the QP is solved. The blocks that were violated before come
 * first, and the others wait until those are settled. */
static int worst_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    follow_plan(p, w);
    if (w->n_candidates) {
        review_candidates(p, in, w);
        const int row = worst_candidate(p, in, w);
        if (row >= 0) return row;
    }
    int count = 0;
    for (int b = 0, blocks = block_of(rows_used(p, in)); b < blocks; b++) {
        w->candidates[count] = b;
        count += !(w->clearance[b] > 0);
    }
    w->n_candidates = count;
    review_candidates(p, in, w);
    return worst_candidate(p, in, w);
}

/* out += the normals of the loaded rows, each times its multiplier */
static void add_weighted_normals(const msmpc_program *p, const msmpc_instance *in, const msmpc_solver *w, real *out) {
    for (int row = 0, b = 0, rows = rows_used(p, in); row < rows; row += MSMPC_SIMD_WIDTH, b++) {
        if (!w->loaded[b]) continue;
        const real *normals = normal_of(p, w, row);
        for (int i = 0; i < p->block_reach[b]; i += MSMPC_SIMD_WIDTH) {
            block total = w->multipliers[row] * READ(normals + i);
            for (int r = 1; r < MSMPC_SIMD_WIDTH; r++)
                total += w->multipliers[row + r] * READ(normals + r * p->span + i);
            BLOCK(out + i) += total;
        }
    }
}
