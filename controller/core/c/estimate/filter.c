/* The Kalman filter with its disturbance observer:
 *
 *   y = C s + b + e        s+ = A s + B v + drift + K (b + e)        b+ = b + rate e
 *
 * Whatever pushes a plant steadily, at its input or its output, shows as a steady innovation b. That makes tracking
 * offset-free with no integrator on the error, and so with nothing that needs anti-windup.
 */
#include "../step.h"

#define OLD_AGE 1000000000
#define OUTLIER_RUN 2              /* surprising readings in a row that are taken for outliers; the next is believed */
#define EARLY_SURPRISE R(4.5)      /* standard deviations of a prediction, while the plant is only assumed to rest */
#define SURPRISE R(10.0)           /* standard deviations of a prediction after that */
#define SURPRISE_OFFSET R(1.0)     /* added to that, so that a quiet log does not make every change an outlier */
#define IMPLAUSIBLE_JUMP R(10.0)   /* `implausible` for a followed output that is as far from its prediction too */
#define UPSET_REACH R(8.0)         /* innovations from a limit, within which an upset threatens it */
#define ORDINARY_INNOVATION R(2.0) /* standard deviations; a changed plant's larger ones loosen the rows */
#define SCATTER_RATE R(0.04)       /* of the innovations' recent variance, which tells more noise from a push */

static void reset_filter(const msmpc_tables *t, msmpc_filter_state *filter) {
    const msmpc_sizes *n = &t->n;
    filter->started = filter->at_rest = filter->unsettled = filter->age = 0;
    filter->change_rate = filter->activity = filter->mismatch = 0;
    clear(filter->drive_average, n->inputs + n->disturbances);
    filter->scatter = 1;
    clear(filter->change_average, n->outputs);
    clear(filter->last_score, n->outputs);
    clear(filter->readings, n->outputs);
    clear(filter->drives, n->inputs + n->disturbances);
    clear(filter->prior, n->carried);
    clear(filter->estimate, n->estimates);
    clear(filter->trend, n->trends);
}

/* Let the bias take up a change of the plant at once. A bias that follows quickly is noisy, so it follows slowly
 * while a quick average watches what it leaves unexplained. When that is more than the recent scatter accounts for,
 * the bias takes it up, and goes on at a rate that falls back to its own. */
static void detect_change(const msmpc_tables *t, msmpc_filter_state *filter) {
    const msmpc_filter_tables *tables = &t->filter;
    const real *white = filter->estimate + t->n.carried;
    real *bias = filter->prior + t->n.order, *average = filter->change_average, gap = 0, square = 0;
    for (int i = 0; i < t->n.outputs; i++) {
        const real news = white[i] / tables->deviation[i] - average[i];
        average[i] += tables->quick_rate * news;
        gap = greater(gap, magnitude(average[i]));
        square += news * news;
    }
    const int changed = gap > tables->change_threshold * root_of(greater(filter->scatter, 1));
    const real extra = filter->change_rate - tables->bias_rate;
    for (int i = 0; i < t->n.outputs && (changed || extra > 0); i++) {
        const real taken = changed ? average[i] : extra * white[i] / tables->deviation[i];
        bias[i] += taken * tables->deviation[i];
        average[i] -= taken;
    }
    if (changed)
        filter->change_rate = tables->quick_rate;
    else if (extra > 0)
        filter->change_rate /= 1 + filter->change_rate / 2;
    filter->scatter += SCATTER_RATE * (square / (real)t->n.outputs - filter->scatter);
}

/* Update the low-passed [s, b + e, v], by which the plan law makes a steady state predict itself. */
static void follow_trend(const msmpc_tables *t, msmpc_filter_state *filter) {
    const msmpc_sizes *n = &t->n;
    const int innovations = n->order + n->outputs;
    for (int i = 0; i < n->trends; i++) {
        real now = i < innovations ? filter->estimate[i] : filter->drives[i - innovations];
        if (i >= n->order && i < innovations) now += filter->estimate[i + n->outputs];
        filter->trend[i] += t->filter.trend_rate * (now - filter->trend[i]);
    }
}

static void predict_estimate(const msmpc_tables *t, msmpc_filter_state *filter) {
    clear(filter->estimate, t->n.estimates);
    assign(filter->estimate, 1, filter->prior, t->n.carried);
    accumulate(filter->estimate, filter->drives, t->filter.drive, t->n.inputs, t->n.carried);
}

static void advance_mean(const msmpc_tables *t, msmpc_filter_state *filter) {
    const msmpc_sizes *n = &t->n;
    assign(filter->prior, 1, t->filter.drift, n->carried);
    accumulate(filter->prior, filter->estimate, t->filter.advance, n->estimates, n->carried);
    accumulate(filter->prior, filter->drives + n->inputs, row_of(t->filter.drive, n->inputs, n->carried),
               n->disturbances, n->carried);
    if (t->filter.quick_rate > 0) detect_change(t, filter);
}

/* Predict through steps whose samples were lost, with a guess of the input that acted before each.
 * Either the guess or the input that is reported now may have acted, so their difference adds to the covariance. */
static void bridge_lost_samples(const msmpc_tables *t, msmpc_core_state *s, int steps) {
    msmpc_filter_state *filter = &s->memory.filter;
    const msmpc_input_state *inputs = &s->memory.inputs;
    real *difference = scratch(t, s, 2), *effect = scratch(t, s, 3);
    for (int lost = 0; lost < steps - 1 && filter->started; lost++) {
        for (int j = 0; j < t->n.inputs; j++) {
            const real guess = lost <= FOLLOWED_STEPS ? presumed_input(t, inputs, j, lost) : inputs->acted[j];
            filter->drives[j] = scaled_input(t, j, guess);
            difference[j] = filter->drives[j] - scaled_input(t, j, inputs->acted[j]);
        }
        predict_estimate(t, filter);
        remember_outputs(t, &s->memory);
        follow_trend(t, filter);
        advance_mean(t, filter);
        combine(effect, difference, t->filter.drive, t->n.inputs, t->n.carried);
        add_outer_to_prior(t, filter, effect);
        filter->started = advance_covariance(t, s);
    }
}

/* Reject implausible readings, and compute the innovations of the rest. A disturbance without a usable reading
 * follows its forecast, or else keeps its value. */
static void check_plausibility(const msmpc_tables *t, msmpc_core_state *s, real *innovations) {
    const msmpc_sizes *n = &t->n;
    msmpc_sensor_state *sensors = &s->memory.sensors;
    msmpc_filter_state *filter = &s->memory.filter;
    const real far = t->sensors.implausible, jump = IMPLAUSIBLE_JUMP;
    for (int i = 0; i < n->outputs; i++) {
        const real value = scaled_signal(t, i, sensors->valid[i]);
        const real innovation = value - expected_reading(t, &s->memory, i);
        if (sensors->verdict[i] == MSMPC_USED && !(filter->started && magnitude(innovation) < jump) &&
            !(beyond_known_range(t, &s->settings, i, value) < (sensors->has_followed ? jump : far)))
            sensors->verdict[i] = MSMPC_IMPLAUSIBLE;
        if (sensors->verdict[i] != MSMPC_AWAITED) filter->readings[i] = sensors->verdict[i] == MSMPC_USED ? value : 0;
        innovations[i] = sensors->verdict[i] == MSMPC_USED ? innovation : 0;
    }
    for (int j = 0, i = n->outputs; j < n->disturbances; j++, i++) {
        real value = scaled_signal(t, i, sensors->valid[i]);
        if (sensors->verdict[i] == MSMPC_USED && !(beyond_known_range(t, &s->settings, i, value) < far))
            sensors->verdict[i] = MSMPC_IMPLAUSIBLE;
        if (sensors->verdict[i] != MSMPC_USED)
            value = scaled_signal(t, i, parameter_at(&s->settings, parameter_of(t, MSMPC_FORECAST, j), 0));
        if (is_finite(value) && beyond_known_range(t, &s->settings, i, value) < far)
            filter->drives[n->inputs + j] = followed_part(t, j, value);
    }
}

/* Track how far the drives have lately been from their average, and how large an innovation that may explain. */
static void follow_activity(const msmpc_tables *t, msmpc_filter_state *filter, const real *innovations) {
    const real rate = filter->age ? 1 / (real)t->filter.early_steps : 1;
    filter->activity *= 1 - rate;
    for (int j = 0; j < t->n.inputs + t->n.disturbances; j++) {
        filter->drive_average[j] += rate * (filter->drives[j] - filter->drive_average[j]);
        filter->activity = greater(filter->activity, magnitude(filter->drives[j] - filter->drive_average[j]));
    }
    filter->mismatch *= 1 - rate;
    for (int i = 0; i < t->n.outputs; i++) {
        const real explained = lesser(magnitude(innovations[i]), t->filter.model_error[i] * filter->activity);
        filter->mismatch = greater(filter->mismatch, explained / ORDINARY_INNOVATION / t->sampling.deviation[i]);
    }
}

/* Whether an innovation is too large to come from a model error within the loop's margins. Only then may the filter
 * depart from its steady gain, so a loop that swings by itself is always the linear one that was tuned. */
static int is_unexplained(const msmpc_tables *t, const msmpc_filter_state *filter, int output, real innovation) {
    return magnitude(innovation) > t->filter.model_error[output] * filter->activity;
}

/* Leave out outliers, which jump from the last innovation. A surprise that lasts, or comes early, means instead that
 * the estimate is wrong. */
static void check_surprises(const msmpc_tables *t, msmpc_core_state *s, const real *innovations) {
    const msmpc_filter_tables *tables = &t->filter;
    msmpc_sensor_state *sensors = &s->memory.sensors;
    msmpc_filter_state *filter = &s->memory.filter;
    const int early = filter->age < tables->early_steps;
    int any = 0, lasting = 0;
    real widening = 0;
    for (int i = 0; i < t->n.outputs; i++) {
        if (sensors->verdict[i] == MSMPC_USED) {
            const real deviation = root_of(innovation_variance(t, s, i));
            const real bound = early ? EARLY_SURPRISE * deviation : SURPRISE * deviation + SURPRISE_OFFSET;
            const real jump = innovations[i] - (sensors->surprises[i] ? 0 : filter->last_score[i] * deviation);
            const int surprising = lesser(magnitude(innovations[i]), magnitude(jump)) > bound &&
                                   is_unexplained(t, filter, i, innovations[i]);
            sensors->surprises[i] = surprising ? fewer(sensors->surprises[i] + 1, OLD_AGE) : 0;
            any |= sensors->surprises[i] > 0;
            filter->reliability[i] = tables->deviation[i] / deviation;
        }
        lasting |= sensors->surprises[i] > OUTLIER_RUN;
        widening = greater(widening, innovations[i] * innovations[i] / tables->widening_shows[i]);
    }
    if (any && (early || lasting)) {
        const int moving = early && filter->at_rest;
        add_to_prior(t, s, widening + (moving ? 4 * filter->offset * filter->offset : 0), tables->widening);
        if (moving) add_to_prior(t, s, 1, tables->moving);
        for (int i = 0; i < t->n.outputs; i++)
            filter->reliability[i] = tables->deviation[i] / root_of(innovation_variance(t, s, i));
        filter->at_rest = 0;
    } else if (any) {
        for (int i = 0; i < t->n.outputs; i++)
            if (sensors->verdict[i] == MSMPC_USED && sensors->surprises[i]) sensors->verdict[i] = MSMPC_OUTLIER;
    }
}

/* Whether a limit on this output lies within a few such innovations of the readings. Their sign says nothing,
 * since a response may begin the wrong way. */
static int threatens_limit(const msmpc_tables *t, const msmpc_core_state *s, int output, real innovation) {
    int threatens = 0;
    for (int side = 0; side < t->n.sides; side++) {
        const real *normal = row_of(t->limits.normals, side, t->n.outputs);
        const real push = magnitude(normal[output] * innovation);
        const real value = inner_product(normal, s->memory.filter.readings, t->n.outputs);
        threatens |= push > 0 && value + UPSET_REACH * push > s->settings.side_bounds[side];
    }
    return threatens;
}

/* Widen the covariance after an upset: two large innovations in a row near a limit, which the steady gain would take
 * too long to follow. What is added is the covariance of a recent push at the inputs, as large as they show it. */
static void detect_upset(const msmpc_tables *t, msmpc_core_state *s, const real *innovations) {
    msmpc_filter_state *filter = &s->memory.filter;
    const real bound = t->filter.upset_deviations * root_of(greater(filter->scatter, 1));
    real size = 0, square = 0;
    for (int i = 0; i < t->n.outputs; i++) {
        const int used = s->memory.sensors.verdict[i] == MSMPC_USED;
        const real score = used ? innovations[i] * filter->reliability[i] / t->filter.deviation[i] : 0;
        if (magnitude(score) > bound && score * filter->last_score[i] > bound * magnitude(score) / 2 &&
            is_unexplained(t, filter, i, innovations[i]) && threatens_limit(t, s, i, innovations[i]))
            size = greater(size, innovations[i] * innovations[i] / t->filter.upset_shows[i]);
        filter->last_score[i] = score;
        square += score * score;
    }
    filter->scatter += SCATTER_RATE * (square / (real)t->n.outputs - filter->scatter);
    if (size > 0) add_to_prior(t, s, size, t->filter.upset);
}

/* Check this step's readings, and correct the estimate by those that pass. */
static void update_filter(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    msmpc_sensor_state *sensors = &s->memory.sensors;
    msmpc_filter_state *filter = &s->memory.filter;
    real *innovations = s->work.innovations, *correction = s->work.correction;
    int used = 0, late = 0;
    for (int j = 0; j < n->inputs; j++) filter->drives[j] = scaled_input(t, j, s->memory.inputs.acted[j]);
    predict_estimate(t, filter);
    check_plausibility(t, s, innovations);
    if (filter->started) follow_activity(t, filter, innovations);
    if (filter->started) check_surprises(t, s, innovations);
    if (filter->started && t->filter.upset_deviations > 0) detect_upset(t, s, innovations);
    for (int i = 0; i < n->outputs; i++) {
        used += sensors->verdict[i] == MSMPC_USED;
        late |= lateness(&s->memory, i);
        sensors->unread[i] = sensors->verdict[i] == MSMPC_USED ? 0 : fewer(sensors->unread[i] + 1, OLD_AGE);
    }
    if (!filter->started && used) start_filter(t, s);
    if (!filter->started) return;
    if (filter->unsettled || used < n->outputs || late) {
        make_unsettled(t, filter);
        copy(correction, filter->estimate, n->carried);
        update_by_readings(t, s);
        for (int i = 0; i < n->carried; i++) correction[i] = filter->estimate[i] - correction[i];
    } else {
        clear(correction, n->carried);
        copy(filter->estimate + n->carried, innovations, n->outputs);
    }
    follow_trend(t, filter);
}

static void advance_filter(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_filter_state *filter = &s->memory.filter;
    int recent = 0;
    remember_outputs(t, &s->memory);
    advance_mean(t, filter);
    filter->age = fewer(filter->age + 1, OLD_AGE);
    for (int i = 0; i < t->n.outputs; i++)
        recent |= s->memory.sensors.unread[i] <= t->filter.longest_unread + usual_wait(t, i);
    filter->started = advance_covariance(t, s) && recent;
    if (!is_finite(dot(filter->prior, filter->prior, t->n.carried))) reset_filter(t, filter);
}
