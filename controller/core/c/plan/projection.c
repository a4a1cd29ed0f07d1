/* The last check before a plan leaves: finite, and within the inputs' bounds, polytope and max_move.
 *
 * A solver keeps these only to its tolerance, and a fallback may not keep them at all.
 * All is raw here. Distance is measured in each input's range, so that its unit does not matter.
 */
#include "../step.h"

/* Of a facet's terms, so that no order of summation makes a point look outside. */
#define INSET BY_PRECISION(1e-11, 4e-6)
#define ATTEMPTS 4 /* each removes most of the error that the last one's tolerance left */

/* Return the size of the terms of a facet's sum, which sets its rounding error. */
static real facet_terms(const msmpc_tables *t, int facet) {
    const real *normal = row_of(t->inputs.facets, facet, t->n.inputs);
    real total = 0;
    for (int j = 0; j < t->n.inputs; j++)
        total += magnitude(normal[j]) * greater(magnitude(input_min(t, j)), magnitude(input_max(t, j)));
    return total;
}

static real facet_slack(const msmpc_tables *t, int facet, const real *input) {
    return t->inputs.offsets[facet] - dot(row_of(t->inputs.facets, facet, t->n.inputs), input, t->n.inputs);
}

static int is_within_polytope(const msmpc_tables *t, const real *input) {
    for (int f = 0; f < t->n.facets; f++) {
        const real slack = facet_slack(t, f, input);
        if (!(slack >= 0) && !(slack >= -16 * EPSILON * facet_terms(t, f))) return 0;
    }
    return 1;
}

/* Move `input` by the shortest step into the bounds and the polytope. The program is scaled by the size of the
 * violation, so that the solver's tolerance is a share of that. */
static void step_inside(const msmpc_tables *t, msmpc_core_state *s, const real *low, const real *high, real inset,
                        real *input) {
    const int inputs = t->n.inputs, linear_rows = inputs + t->n.facets;
    msmpc_instance *in = &s->projection_instance;
    real size = 0;
    for (int j = 0; j < inputs; j++) {
        in->low[j] = (low[j] - input[j]) / input_range(t, j);
        in->high[j] = (high[j] - input[j]) / input_range(t, j);
    }
    for (int f = 0; f < t->n.facets; f++) {
        in->low[inputs + f] = -UNBOUNDED;
        in->high[inputs + f] = (facet_slack(t, f, input) - inset * facet_terms(t, f)) / t->inputs.facet_length[f];
    }
    for (int row = 0; row < linear_rows; row++) size = greater(size, greater(in->low[row], -in->high[row]));
    for (int row = 0; row < linear_rows; row++) {
        in->low[row] /= size;
        in->high[row] /= size;
    }
    in->linear_used = linear_rows;
    s->work.work_left -= 100 + linear_rows * (30 + 12 * inputs); /* for all but the solve */
    msmpc_core_forget(&t->projection_program, &s->projection_solver);
    if (solve_in_step(s, &t->projection_program, in, &s->projection_solver, s->work.work_left) != MSMPC_SOLVED) return;
    for (int j = 0; j < inputs; j++) input[j] += size * input_range(t, j) * s->projection_solver.plan[j];
}

/* Replace a finite `input` by the nearest one within these bounds and the polytope. Returns 0 if there is none, or
 * no work is left to find it. */
static int project_input(const msmpc_tables *t, msmpc_core_state *s, const real *low, const real *high, real *input) {
    const int inputs = t->n.inputs;
    real *clipped = s->work.column;
    for (int attempt = 0; attempt <= ATTEMPTS && (!attempt || s->work.work_left > 0); attempt++) {
        if (attempt) step_inside(t, s, low, high, attempt == 1 ? INSET : 0, input);
        for (int j = 0; j < inputs; j++) clipped[j] = clip(input[j], low[j], high[j]);
        if (is_within_polytope(t, clipped)) {
            copy(input, clipped, inputs);
            return 1;
        }
    }
    return 0;
}

/* Project a plan onto the allowed inputs, step by step. Returns 0 if it is not finite or cannot be projected.
 * Once no work is left, a step that leaves the polytope keeps the inputs of the one before. */
static int project_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan) {
    const int inputs = t->n.inputs, horizon = t->n.horizon;
    const msmpc_workspace *work = &s->work;
    real *low = row_in(work->column, 1, inputs), *high = row_in(work->column, 2, inputs);
    real *input = row_in(work->column, 3, inputs), *last = row_in(work->column, 4, inputs);
    if (!is_finite(dot(plan, plan, inputs * horizon))) return 0;
    int coupled = t->n.facets; /* each input and each step cannot be clipped on its own */
    for (int at = 0; at < inputs * horizon && !coupled; at += MSMPC_SIMD_WIDTH)
        BLOCK(plan + at) = lessers(greaters(READ(plan + at), READ(work->low + at)), READ(work->high + at));
    for (int j = 0; j < inputs; j++) {
        input[j] = has_levels(t, j) ? s->memory.inputs.previous[j] : s->memory.inputs.standing[j];
        coupled |= is_finite(work->reach[(ptrdiff_t)j * horizon]);
    }
    for (int k = 0; k < horizon && coupled; k++) {
        for (int j = 0, at = k; j < inputs; j++, at += horizon) {
            low[j] = clip(input[j] - work->reach[at], work->low[at], work->high[at]);
            high[j] = clip(input[j] + work->reach[at], work->low[at], work->high[at]);
            last[j] = clip(input[j], low[j], high[j]);
            input[j] = clip(plan[at], low[j], high[j]);
        }
        if (!is_within_polytope(t, input) && !project_input(t, s, low, high, input)) {
            if (work->work_left > 0 || (!k && !is_within_polytope(t, last))) return 0;
            for (int j = 0; j < inputs; j++) input[j] = k ? plan[j * horizon + k - 1] : last[j];
        }
        for (int j = 0; j < inputs; j++) plan[j * horizon + k] = input[j];
    }
    return 1;
}
