/* The inputs and the outputs that a plan gives over the horizon, and the way back from their cost to the plan's.
 *
 * Both are linear in [theta, v], and a table has the first `mapped` entries of that. In the plan law those are all. In
 * the loop law they are the state, and the signals' steady values follow. The rest are *pushes* on the closed loop,
 * which answers alike at every step: each variable pushes its input's moves evenly through its block, and each forecast
 * pushes for one step. So one step response for each input and disturbance takes the place of a table that would grow
 * with the square of the horizon.
 */
#include "../step.h"

/* Return a push's step responses, from that of the `first` signal on. The signals are the inputs, then the outputs. */
static const real *responses_to(const msmpc_tables *t, const real *table, int push, int first) {
    return row_of(table, push * (t->n.inputs + t->n.outputs) + first, t->n.horizon);
}

/* Return the push of a variable of 1, which has a length of 1 over its block. */
static real push_in_block(const msmpc_tables *t, int b) {
    const int steps = t->law.block_starts[b + 1] - t->law.block_starts[b];
    return steps > 1 ? 1 / root_of((real)steps) : 1;
}

/* Add to `count` signals their responses to a push that rises by `rise` at a step. */
static void add_responses(real *signals, const real *responses, int count, int horizon, int step, real rise) {
    for (int i = 0; i < count; i++, signals += horizon, responses += padded(horizon)) {
        int k = horizon - MSMPC_SIMD_WIDTH; /* from the end, so that each call writes the same blocks */
        UNROLLED for (; k >= step; k -= MSMPC_SIMD_WIDTH) BLOCK(signals + k) += rise * READ(responses + (k - step));
        for (k += MSMPC_SIMD_WIDTH - 1; k >= step; k--) signals[k] += rise * responses[k - step];
    }
}

/* Set `count` signals, from the `first` on, to what the solution in s->work.theta gives. `table` is theirs. */
static void expand_signals(const msmpc_tables *t, const msmpc_core_state *s, real *signals, const real *table,
                           int first, int count) {
    const msmpc_sizes *n = &t->n;
    const int horizon = n->horizon, planned = s->work.planned;
    const ordinal *starts = t->law.block_starts;
    const int forecasts = n->n_theta - n->forecasts;
    for (int i = 0; i < count && n->pushes; i++)
        fill(signals + (ptrdiff_t)i * horizon, s->work.theta[n->mapped + first + i], horizon);
    accumulate_apart(signals, s->work.theta, table, padded(count * horizon), fewer(planned, n->mapped), count * horizon,
                     n->pushes > 0);
    for (int j = 0; j < n->pushes && planned > forecasts; j++) {
        const real *responses = responses_to(t, t->law.responses, j, first);
        const int is_input = j < n->inputs, spans = is_input ? n->blocks : horizon, stride = is_input ? n->inputs : 1;
        int entry = is_input ? n->n_theta + j : forecasts + (j - n->inputs) * horizon;
        real last = 0;
        for (int b = 0; b < spans && (entry < planned || last != 0); b++, entry += stride) {
            real push = entry < planned ? s->work.theta[entry] : 0;
            if (is_input && push != 0) push *= push_in_block(t, b);
            if (push != last) add_responses(signals, responses, count, horizon, is_input ? starts[b] : b, push - last);
            last = push;
        }
    }
}

/* Return the cost of a push that rises by 1 at a step, if `count` signals have these slopes in it. */
static real cost_of_rise(const real *slopes, const real *responses, int count, int horizon, int step) {
    const int length = more(horizon - step, 0), whole = length & -MSMPC_SIMD_WIDTH;
    real cost = 0;
    for (int i = 0; i < count && length; i++, slopes += horizon, responses += padded(horizon))
        cost += long_dot(slopes + step, responses, whole) +
                inner_product(slopes + step + whole, responses + whole, length - whole);
    return cost;
}

/* Add to the gradient a cost that has these slopes in `count` signals, from the `first` on. `table` is theirs. */
static void add_signal_slopes(const msmpc_tables *t, msmpc_core_state *s, real *slopes, const real *table, int first,
                              int count) {
    const msmpc_sizes *n = &t->n;
    const int length = count * n->horizon;
    real *gradient = s->plan_instance.gradient;
    if (!n->pushes) {
        real *change = s->plan_solver.direction;
        fill(slopes + length, 0, padded(length) - length);
        dots(change, row_of(table, n->n_theta, length), padded(length), n->variables, slopes, length);
        add(gradient, 1, change, n->variables);
        return;
    }
    for (int j = 0; j < n->inputs; j++) {
        const real *pulls = responses_to(t, t->law.pulls, j, first);
        real later = 0;
        for (int b = n->blocks - 1; b >= 0; b--) {
            const real cost = cost_of_rise(slopes, pulls, count, n->horizon, t->law.block_starts[b]);
            gradient[b * n->inputs + j] += push_in_block(t, b) * (cost - later);
            later = cost;
        }
    }
}
