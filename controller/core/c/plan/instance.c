/* From the estimate, the target and the parameters to this step's instance of the cone program. */
#include "../step.h"

#define BROKEN BY_PRECISION(1e-4, 1e-2) /* a row that is violated by less may merely bind */
#define SWING_SHARE R(5.0)              /* a row lets pass this multiple of a swing's excess over ordinary noise */
#define EMPHASIS R(50.0)                /* the factor on the penalty of every side but one that yields */

/* Update the error of indirect feedback: what noise would have left under the feedback that keeps the limits. The
 * rows apply to the prediction less this error, so ordinary noise does not make them bind. */
static void follow_error(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    real *error = s->memory.law.error, *last = scratch(t, s, 0), *news = scratch(t, s, 1);
    if (!n->errors) return;
    copy(news, s->memory.filter.estimate + n->carried, n->outputs);
    for (int j = 0; j < n->disturbances; j++) {
        const real surprise = s->memory.filter.drives[n->inputs + j] - s->memory.forecast.expected[j];
        news[n->outputs + j] = is_finite(surprise) ? surprise : 0;
    }
    assign(last, 1, error, n->errors);
    combine(error, last, t->law.error_advance, n->errors, n->errors);
    accumulate(error, news, t->law.error_drive, n->outputs + n->disturbances, n->errors);
    accumulate(error, s->work.correction, t->law.error_jump, n->sampled * n->carried, n->errors);
    if (!is_finite(dot(error, error, n->errors))) clear(error, n->errors);
}

/* Add all but the forecasts to theta. */
static void fill_theta(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_law_tables *law = &t->law;
    real *theta = s->work.theta, *previous = scratch(t, s, 0), *ripple = scratch(t, s, 1);
    for (int j = 0; j < n->inputs; j++) previous[j] = scaled_input(t, j, s->memory.inputs.previous[j]);
    assign(ripple, -1, s->memory.switching.ripple, n->ripples);
    add(theta, 1, law->constant, n->present);
    accumulate(theta, s->memory.filter.estimate, law->by_estimate, n->estimates, n->present);
    accumulate(theta, s->memory.filter.trend, law->by_trend, n->trends, n->present);
    accumulate(theta, s->work.final_drives, law->by_disturbance, n->disturbances, n->present);
    accumulate(theta, previous, law->by_previous, n->inputs, n->present);
    accumulate(theta, ripple, law->by_estimate, n->ripples, n->present);
    accumulate(theta, s->work.pivot, law->by_target, n->targets, n->present);
}

static int theta_used(const msmpc_tables *t, const msmpc_core_state *s) {
    return t->n.n_theta - (s->memory.forecast.forecasting ? 0 : t->n.forecasts);
}

static void fill_gradient(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    real *gradient = s->plan_instance.gradient;
    const int first = n->n_theta - n->gradient_thetas;
    combine(gradient, s->work.theta + first, t->law.gradient, theta_used(t, s) - first, n->variables);
    if (s->settings.previews || t->target.priced) add_previews(t, s);
    for (int j = 0; j < n->inputs; j++)
        if (s->settings.dither[j] != 0)
            add(gradient, s->settings.dither[j] / t->inputs.scale[j], row_of(t->law.dither, j, n->variables),
                n->variables);
}

/* Return the multiple of ordinary noise's error that a side's rows let pass. `error` is the first row's multiple.
 *
 * Rows that bind are a quick feedback which was not tuned, and on a changed plant they can make the loop cycle. A
 * load leaves an error of one sign, and such a cycle one of both. The rows then give way, and the tuned loop damps
 * it. */
static real passed_error(const msmpc_tables *t, msmpc_core_state *s, int side, real error) {
    const real fading = 1 - R(0.5) / (real)t->filter.early_steps;
    real *down = s->memory.law.swing + side, *up = row_in(s->memory.law.swing, 1, t->n.sides) + side;
    *down = greater(fading * *down, -error);
    *up = greater(fading * *up, error);
    return greater(s->memory.filter.mismatch, 1) + SWING_SHARE * greater(lesser(*down, *up) - 1, 0);
}

/* Return a side's tightened bounds, less the `level` that is common to them. They may be put in `own`.
 * A row keeps the tightest limit of its steps, and is relaxed where the target breaks it. */
static const real *side_shifts(const msmpc_tables *t, const msmpc_core_state *s, int side, real *level, real *own) {
    const msmpc_law_tables *law = &t->law;
    const int count = t->n.side_rows, previewed = s->settings.length[parameter_of(t, MSMPC_LIMIT, side)];
    const real *shift = row_of(s->work.row_shift, side, count);
    const real beyond =
        (s->work.target_slack ? 0 : law->leeway[side]) - s->memory.margins.margin[t->limits.limit[side]];
    *level = s->settings.side_bounds[side] + beyond;
    if (!previewed && !s->work.target_slack) return shift;
    const real last = side_bound_at(t, &s->settings, side, previewed);
    for (int k = 0, row = side * count; k < count; k++, row++) {
        const int group = law->row_group[row], first = law->row_steps[row];
        real bound = first < previewed ? UNBOUNDED : last;
        for (int step = first; step <= law->row_steps[t->n.rows + row] && step < previewed; step++)
            bound = lesser(bound, side_bound_at(t, &s->settings, side, step));
        bound += beyond;
        if (s->work.target_slack)
            bound = greater(bound, s->work.side_bound[side] + root_of(s->work.floor[group]) + s->work.beside[group]);
        own[k] = bound + shift[k];
    }
    *level = 0;
    return own;
}

/* Fill the chance rows' right-hand sides. A side's last SIMD block spills over, so they are put together elsewhere. */
static void fill_rows(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_law_tables *law = &t->law;
    const int count = n->side_rows;
    real *means = s->work.row_parts, *errors = row_in(means, 1, count), *bounds = row_in(means, 2, count);
    real *rhs = s->work.signals, sign = 1;
    for (int side = 0, own = 0; side < n->sides; side++, rhs += count) {
        const real *allowance = row_of(law->error_allowance, side, count);
        sign = law->mirrors[side] ? -sign : 1;
        if (!law->mirrors[side]) {
            combine(means, s->work.theta, row_of(law->rows, own * n->n_theta, count), theta_used(t, s), count);
            combine(errors, s->memory.law.error + law->error_from[side],
                    row_of(law->error_rows, own * n->error_states, count), n->error_states, count);
            own++;
        }
        const real ordinary = allowance[0] > 0 ? passed_error(t, s, side, sign * errors[0] / allowance[0]) : 1;
        real level;
        const real *shift = side_shifts(t, s, side, &level, bounds);
        for (ptrdiff_t k = 0; k < count; k += MSMPC_SIMD_WIDTH) {
            const block most = ordinary * READ(allowance + k),
                        passed = lessers(greaters(READ(errors + k), -most), most);
            BLOCK(rhs + k) = level + READ(shift + k) + sign * (passed - READ(means + k));
        }
    }
    fill(rhs, 0, padded(n->rows) - n->rows);
    assign(s->plan_instance.rhs, 1, s->work.signals, n->rows);
}

/* Raise the price of slack where needed. It is low, so that the input does not fight violations that it can hardly
 * change. Two things raise it, so that a limit which can be kept is never given up: the pull of a far reference, and
 * another limit that is going to be broken later on. EMPHASIS outweighs that limit's rows, but not a priority. */
static void fill_surcharges(const msmpc_tables *t, msmpc_core_state *s) {
    const int yielding = s->settings.previews ? s->memory.law.yielding - 1 : -1;
    const real factor = 1 + t->law.pull_price[0] * s->work.pull;
    const real most = t->law.most_surcharge;
    fill(s->plan_instance.surcharge, lesser(yielding < 0 ? factor : factor * EMPHASIS, most) - 1, t->n.rows);
    if (yielding >= 0 && yielding < t->n.sides)
        fill(s->plan_instance.surcharge + (ptrdiff_t)yielding * t->n.side_rows, lesser(factor, most) - 1,
             t->n.side_rows);
}

/* Record the one-sided limit that this plan breaks last. It is needed if the next step has a preview. */
static void find_yielding_side(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_program *p = &t->plan_program;
    s->memory.law.yielding = 0;
    if (s->work.solved != SOFTENED_PLAN || !t->target.steady) return;
    if (!borrow_work(t, s, t->n.rows, t->n.variables + 12)) return;
    for (int row = 0, latest = 0; row < t->n.rows; row++) {
        if (t->law.row_steps[row] <= latest) continue;
        const real value =
            p->sign[row] * inner_product(stored_normal(p, row), s->work.theta + t->n.n_theta, p->reach[row]);
        if (value + root_of(s->plan_instance.floor[row]) - s->plan_instance.rhs[row] < BROKEN) continue;
        latest = t->law.row_steps[row];
        s->memory.law.yielding = row / t->n.side_rows + 1;
    }
}

/* Convert a move to the model's units. With a map, later moves are taken to start where the input stands. The plan
 * that is sent keeps max_move exactly all the same, since it is projected in the user's units. */
static real scaled_move(const msmpc_tables *t, const msmpc_core_state *s, int input, real move) {
    const real from = s->memory.inputs.standing[input];
    if (!is_map(t, t->maps.of_input[input])) return move / t->inputs.scale[input];
    return scaled_input(t, input, from + move) - scaled_input(t, input, from);
}

/* Return the lower or the upper bound of the linear rows on a signal, at a step. */
static real linear_bound(const msmpc_tables *t, const msmpc_core_state *s, int signal, int step, int upper) {
    const int inputs = t->n.inputs, horizon = t->n.horizon;
    if (signal < inputs) return scaled_input(t, signal, (upper ? s->work.high : s->work.low)[signal * horizon + step]);
    if (signal >= 2 * inputs) return upper ? t->inputs.facet_rhs[signal - 2 * inputs] : -UNBOUNDED;
    const real reach = s->work.reach[(signal - inputs) * horizon + step];
    return scaled_move(t, s, signal - inputs, upper ? reach : -reach);
}

/* Set the bounds of the linear rows, in the model's units. They seldom change from one step to the next. */
static void fill_row_bounds(const msmpc_tables *t, msmpc_core_state *s) {
    const int signals = 2 * t->n.inputs + t->n.facets, varying = s->work.varying;
    real *final = s->work.signals;
    for (int upper = 0; upper < 2; upper++) {
        real *bounds = row_in(s->work.row_bounds, upper, t->n.linear_rows);
        for (int signal = 0; signal < signals; signal++) final[signal] = linear_bound(t, s, signal, varying, upper);
        for (int row = 0; row < t->n.linear_rows; row++) {
            const int signal = t->law.linear_signal[row], step = t->law.linear_step[row];
            bounds[row] = step < varying ? linear_bound(t, s, signal, step, upper) : final[signal];
        }
    }
}

/* Set the values that so many linear rows have at v = 0. */
static void fill_free_values(const msmpc_tables *t, const msmpc_core_state *s, real *values, int used) {
    const int inputs = t->n.inputs, tabled = t->n.tabled_rows;
    accumulate_apart(values, s->work.theta, t->law.linear_rows, padded(tabled), theta_used(t, s), fewer(used, tabled),
                     0);
    if (used <= tabled) return;
    for (int b = 0; b + 1 < t->n.blocks; b++) {
        const real rate = 2 / (real)(t->law.block_starts[b + 2] - t->law.block_starts[b]); /* from middle to middle */
        for (int row = b * inputs; row < (b + 1) * inputs; row++)
            values[tabled + row] = rate * (values[row + inputs] - values[row]);
    }
    fill(values + used, 0, padded(used) - used);
}

static void fill_linear_rows(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_workspace *work = &s->work;
    const real *row_low = work->row_bounds, *row_high = row_of(row_low, 1, n->linear_rows);
    msmpc_instance *in = &s->plan_instance;
    real *free_value = work->signals;
    int used = t->law.moves_from;
    for (int j = 0; j < n->inputs; j++)
        if (is_finite(work->reach[(ptrdiff_t)j * n->horizon])) used = n->linear_rows;
    in->linear_used = used;
    if (work->new_bounds || n->knots || n->maps) fill_row_bounds(t, s);
    fill_free_values(t, s, free_value, used);
    for (ptrdiff_t row = 0; row < used; row += MSMPC_SIMD_WIDTH) {
        BLOCK(in->low + row) = READ(row_low + row) - READ(free_value + row);
        BLOCK(in->high + row) = READ(row_high + row) - READ(free_value + row);
    }
    for (int j = 0; j < n->inputs; j++) { /* these rows are the first step's inputs, which max_move narrows */
        const int first = j * n->horizon;
        const real from = has_levels(t, j) ? s->memory.inputs.previous[j] : s->memory.inputs.standing[j];
        const real low = work->low[first], high = work->high[first];
        in->low[j] = scaled_input(t, j, clip(from - work->reach[first], low, high)) - free_value[j];
        in->high[j] = scaled_input(t, j, clip(from + work->reach[first], low, high)) - free_value[j];
    }
}

static void fill_instance(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    clear(s->work.theta, n->n_theta + n->variables);
    fill_forecast(t, s, s->work.theta + (n->n_theta - n->forecasts));
    const int backed_off = fill_backoff(t, s);
    find_target(t, s);
    if (n->knots) schedule_by_target(t, s);
    if (backed_off || n->knots) spread_backoff(t, s);
    find_pivot(t, s);
    fill_theta(t, s);
    copy(s->plan_instance.theta, s->work.theta, t->plan_program.n_theta);
    fill_gradient(t, s);
    fill_rows(t, s);
    if (t->target.steady) fill_surcharges(t, s);
    fill_linear_rows(t, s);
}

/* Compute the outputs that the plan should give, unless that has been done. */
static void predict_outputs(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    real *predicted = s->work.predicted;
    if (s->work.has_predicted) return;
    s->work.has_predicted = 1;
    expand_signals(t, s, predicted, t->law.outputs, n->inputs, n->outputs);
    for (int i = 0; i < n->outputs; i++, predicted += n->horizon)
        to_raw(t, t->maps.of_signal[i], t->sensors.scale[i], t->sensors.centre[i], predicted, n->horizon);
}

/* Set the plan's target and the limits that bind. A small board predicts the outputs only if it needs them. */
static void describe_plan(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int horizon = n->horizon, steady = t->target.steady;
    const real *target = s->memory.law.target;
    s->work.has_predicted = 0;
    if (!MSMPC_EXPORTED || !steady || n->switched) predict_outputs(t, s);
    for (int i = 0, at = n->inputs; i < n->outputs; i++, at++)
        s->work.aim[at] = steady ? raw_output(t, i, target[at]) : s->work.predicted[(i + 1) * horizon - 1];
    for (int j = 0; j < n->inputs; j++)
        s->work.aim[j] = steady ? raw_input(t, j, target[j]) : s->memory.inputs.sent[(j + 1) * horizon - 1];
    for (int limit = 0; limit < n->limits; limit++) s->work.active[limit] = 0;
    for (int side = 0; side < n->sides && steady; side++)
        s->work.active[t->limits.limit[side]] |= s->target_solver.multipliers[side] > 0;
    for (int row = 0; row < n->rows && s->plan_solver.warm && s->work.solved != FALLBACK_PLAN; row++)
        if (s->plan_solver.multipliers[row] > 0) s->work.active[t->limits.limit[row / n->side_rows]] = 1;
}
