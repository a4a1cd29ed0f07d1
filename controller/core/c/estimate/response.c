/* Whether each reading answers the inputs. All of this is in the preparation phase.
 *
 * The model is driven by the inputs and the measured disturbances alone, so no reading can mislead it. A reading is in
 * doubt when that model has gone far and the reading has not followed. Under feedback a load that the inputs cancel
 * looks just the same, so a doubt proves nothing: probe.c settles it by an experiment.
 */
#include "../step.h"

#define LIVE_CHANGES 8     /* that show a frozen reading alive again, wherever it stands */
#define NOISE_RATE R(0.05) /* at which a reading's noise is learned */

static void forget_doubts(const msmpc_tables *t, msmpc_response_state *r, int i) {
    for (int side = 0; side < 2; side++) {
        row_in(r->model_from, side, t->n.outputs)[i] = row_in(r->reading_from, side, t->n.outputs)[i] = UNBOUNDED;
    }
    r->overdue[i] = 0;
}

static void reset_response(const msmpc_tables *t, msmpc_response_state *r) {
    const msmpc_sizes *n = &t->n;
    r->started = 0;
    clear(r->state, n->carried);
    clear(r->slope, n->outputs);
    clear(r->quick_slope, n->outputs);
    clear(r->change, n->outputs);
    clear(r->noise, n->outputs);
    clear(r->jump, n->outputs);
    clear(r->away, n->outputs);
    fill(r->reading, UNKNOWN, n->outputs);
    fill(r->resolution, UNBOUNDED, n->outputs);
    for (int i = 0; i < n->outputs; i++) {
        forget_doubts(t, r, i);
        r->still[i] = r->changes[i] = r->revived[i] = r->lively[i] = 0;
        r->interval[i] = 1;
        r->excused[i] = t->response.settling[0]; /* the inputs at the start need not be those that hold the plant */
    }
}

/* One step of the model without a reading. `drives` count from wherever `state` rested. */
static void advance_response(const msmpc_tables *t, msmpc_core_state *s, real *state, const real *drives, int count) {
    real *next = scratch(t, s, 1);
    combine(next, state, t->filter.advance, t->n.order, t->n.carried);
    assign(state, t->response.leak[0], next, t->n.carried);
    accumulate(state, drives, t->filter.drive, count, t->n.carried);
}

static real response_of(const msmpc_tables *t, const real *state, int output) {
    return inner_product(row_of(t->filter.measure, output, t->n.estimates), state, t->n.order);
}

static int is_unstable(const msmpc_tables *t, int i) { return t->response.holding[i] < R(-0.5); }

/* The step of a coarse sensor. Its first changes may be faults, so they count for little. */
static real resolution_of(const msmpc_tables *t, const msmpc_response_state *r, int i) {
    if (!is_finite(r->resolution[i])) return 0;
    return r->changes[i] < SURE_CHANGES ? lesser(r->resolution[i], 1 / t->response.gain_margin) : r->resolution[i];
}

/* The least change of a reading that neither noise nor rounding explains. */
static real least_motion(const msmpc_tables *t, const msmpc_response_state *r, int i) {
    return greater(t->response.deviations * greater(r->noise[i], t->health.deviation[i]), resolution_of(t, r, i));
}

/* To the `shutdown` in this direction: from the set-point or, where that is of no use, from the mean of the log. */
static real way_to_shutdown(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real end = row_of(t->sensors.shutdown, direction > 0, t->n.outputs)[i];
    const real way = direction * (scaled_signal(t, i, end) - setpoint_at(t, &s->settings, i, 0));
    const real from_mean = direction * scaled_signal(t, i, end);
    if (!is_finite(end)) return UNBOUNDED;
    return way > 0 ? way : from_mean > 0 ? from_mean : UNBOUNDED;
}

static int is_shutdown_near(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return way_to_shutdown(t, s, i, direction) < 3 * t->response.far[i];
}

/* A response that the plant has been seen to show in its log, and that leaves time to stop short of a shutdown. */
static real plain_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return lesser(1, way_to_shutdown(t, s, i, direction) / 3);
}

static int is_at_setpoint(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const msmpc_response_state *r = &s->memory.response;
    const real near = greater(2 * least_motion(t, r, i), plain_response(t, s, i, direction) / 2);
    return t->response.tracked[i] > 0 && magnitude(r->reading[i] - setpoint_at(t, &s->settings, i, 0)) < near;
}

/* How far a reading is from the nearest limit or `shutdown` in this direction; negative beyond it. */
static real way_to_limit(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real *readings = s->memory.response.reading;
    const real end = row_of(t->sensors.shutdown, direction > 0, t->n.outputs)[i];
    real way = is_finite(end) ? direction * (scaled_signal(t, i, end) - readings[i]) : UNBOUNDED;
    for (int side = 0; side < t->n.sides; side++) {
        const real *normal = row_of(t->limits.normals, side, t->n.outputs);
        real value = 0;
        if (!(direction * normal[i] > 0)) continue;
        for (int j = 0; j < t->n.outputs; j++)
            if (normal[j] != 0) value += normal[j] * readings[j];
        way = lesser((side_bound_at(t, &s->settings, side, 0) - value) / magnitude(normal[i]), way);
    }
    return way;
}

/* Whether the inputs, which push in this direction, may be fighting a runaway. Nothing may then hold them back.
 * A ceiling outranks a floor, since a sensor that falls out of an oven heads for the floor. */
static int may_run_away(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const msmpc_response_state *r = &s->memory.response;
    const real motion = least_motion(t, r, i), ceiling = way_to_limit(t, s, i, 1);
    const int heading = r->still[i] < interval_of(r, i) && -direction * r->slope[i] * t->response.window[i] > motion;
    if (direction < 0) return ceiling < motion || (heading && is_finite(ceiling));
    return heading && !is_finite(ceiling) && is_finite(way_to_limit(t, s, i, -1));
}

/* The steps that a sensor is known to take for a new reading. */
static int interval_of(const msmpc_response_state *r, int i) {
    return r->changes[i] < SURE_CHANGES ? 1 : r->interval[i];
}

/* Learn a sensor's interval, resolution and noise from a reading that differs from the last. */
static void note_change(const msmpc_tables *t, msmpc_core_state *s, int i, real change, real model) {
    msmpc_response_state *r = &s->memory.response;
    const real surprise = change - (model - r->model_then[i]);
    const int jumped = lesser(magnitude(change), magnitude(surprise)) >
                       plain_response(t, s, i, -surprise) + t->response.gain_margin * least_motion(t, r, i);
    r->jump[i] = jumped ? surprise : 0;
    r->changes[i] = fewer(r->changes[i] + 1, SURE_CHANGES);
    /* A coarse sensor also repeats, but at times only briefly. So the interval falls at once, and rises slowly. */
    r->interval[i] = r->changes[i] < SURE_CHANGES ? r->still[i] : fewer(r->still[i], r->interval[i] + 1);
    if (!jumped) r->resolution[i] = lesser(r->resolution[i], magnitude(change));
    r->lively[i] = r->noise[i] > t->health.deviation[i] / 4 && r->resolution[i] < r->noise[i] / 4;
    r->model_then[i] = model;
    r->still[i] = 0;
}

/* A reading that was thought frozen has changed: its sensor is only as slow, or as coarse, as that. */
static void learn_from_repeats(msmpc_response_state *r, int i, real change) {
    r->changes[i] = SURE_CHANGES;
    r->interval[i] = r->still[i];
    r->resolution[i] = lesser(magnitude(change), 1);
}

/* Trust a reading again once it shows itself sound: a frozen one by moving as the model did, or by going on changing,
 * and any other by coming back some of the way that it failed to go. `change` is 0 for a repeat. */
static void review_distrust(const msmpc_tables *t, msmpc_core_state *s, int i, real reading, real change, real model) {
    msmpc_response_state *r = &s->memory.response;
    int *distrust = &s->memory.sensors.distrust[i], sound = 0;
    if (*distrust == MSMPC_FROZEN_READING) {
        const real expected = model - r->model_then[i];
        const int slow = change != 0 && magnitude(change - expected) < magnitude(expected) / 2;
        if (slow) learn_from_repeats(r, i, change);
        r->revived[i] = fewer(r->revived[i] + (change != 0), LIVE_CHANGES);
        sound = slow || r->revived[i] == LIVE_CHANGES;
    } else {
        const int side = *distrust == MSMPC_READS_LOW;
        const real direction = side ? 1 : -1, needed = far_response(t, s, i, direction) / t->response.gain_margin;
        real *from = row_in(r->reading_from, side, t->n.outputs) + i;
        /* It must come back to stay, and a spike the other way must not make all that follows look like a return. */
        *from =
            is_finite(*from) ? clip(direction * reading, *from - needed / LIVE_CHANGES, *from) : direction * reading;
        r->revived[i] = direction * reading - *from > needed ? fewer(r->revived[i] + 1, LIVE_CHANGES) : 0;
        sound = r->revived[i] == LIVE_CHANGES;
    }
    if (sound) set_distrust(t, s, i, MSMPC_TRUSTED);
}

static void set_distrust(const msmpc_tables *t, msmpc_core_state *s, int output, int why) {
    report(s, &s->memory.sensors.distrust[output], why);
    forget_doubts(t, &s->memory.response, output);
    s->memory.response.revived[output] = s->memory.sensors.jumped[output] = 0;
}

static void follow_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real reading, real model) {
    msmpc_response_state *r = &s->memory.response;
    const msmpc_probe_state *probe = &s->memory.probe;
    const real change = is_finite(r->reading[i]) ? reading - r->reading[i] : 0;
    if (!is_finite(r->reading[i])) {
        r->model_then[i] = model;
        r->still[i] = 0;
    }
    if (s->memory.sensors.distrust[i]) review_distrust(t, s, i, reading, change, model);
    if (change != 0 && probe->probed == i + 1 && probe->repeating) learn_from_repeats(r, i, change);
    if (change != 0) note_change(t, s, i, change, model);
    const real rough = lesser(magnitude(change - r->change[i]) / 2, 3 * greater(r->noise[i], t->health.deviation[i]));
    r->noise[i] += NOISE_RATE * (rough - r->noise[i]);
    r->slope[i] += (change - r->slope[i]) / (t->response.window[i] + 1);
    r->quick_slope[i] += QUICK_RATE * (change - r->quick_slope[i]);
    r->change[i] = change;
    r->reading[i] = reading;
}

/* The model does not know of a load, so it runs on long after the inputs have cancelled one. That is excused while
 * the reading, which has been away from its set-point, keeps crossing it. */
static void excuse_load(const msmpc_tables *t, msmpc_core_state *s, int i) {
    msmpc_response_state *r = &s->memory.response;
    if (t->response.tracked[i] == 0) return;
    const real error = r->reading[i] - setpoint_at(t, &s->settings, i, 0);
    if (error * r->away[i] < 0 || s->work.track) {
        r->excused[i] = t->response.settling[0];
        r->away[i] = 0;
    }
    if (magnitude(error) > least_motion(t, r, i)) r->away[i] = error;
    if (r->excused[i] > 0 && error * (error - r->change[i]) <= 0) forget_doubts(t, r, i);
    r->excused[i] = greater(r->excused[i] - 1, 0);
}

/* The unanswered response that puts a noisy reading in doubt. */
static real far_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real least = 2 * t->response.gain_margin * least_motion(t, &s->memory.response, i);
    return greater(lesser(t->response.far[i], way_to_shutdown(t, s, i, direction)), least);
}

/* The direction in which the model has gone far since the reading last followed it there, or 0. */
static real unanswered_direction(const msmpc_tables *t, msmpc_core_state *s, int i, real model) {
    msmpc_response_state *r = &s->memory.response;
    real found = 0;
    for (int side = 0; side < 2; side++) {
        const real direction = side ? 1 : -1, far = far_response(t, s, i, direction);
        const real reading = direction * r->reading[i], step = far / t->response.gain_margin;
        real *model_from = row_in(r->model_from, side, t->n.outputs) + i;
        real *reading_from = row_in(r->reading_from, side, t->n.outputs) + i;
        const int is_spike = s->memory.sensors.verdict[i] == MSMPC_OUTLIER;
        if (!is_spike) *reading_from = lesser(reading, *reading_from);
        *model_from = lesser(direction * model, *model_from);
        if (reading - *reading_from > step && !is_spike) {
            *model_from = direction * model;
            *reading_from = reading;
        }
        const real unanswered = direction * model - *model_from;
        if (!(unanswered > far)) continue;
        /* A probe upsets a sound loop. It can wait where no limit is at stake, or the reading shows no error. */
        const int pressing = is_finite(way_to_limit(t, s, i, direction)) && !is_at_setpoint(t, s, i, direction);
        if (pressing || unanswered > lesser(t->response.farthest[i], way_to_shutdown(t, s, i, direction)))
            found = direction;
    }
    return found;
}

/* The direction in which the model has left a reading that repeats exactly, or 0. */
static real repeated_direction(const msmpc_tables *t, const msmpc_core_state *s, int i, real model) {
    const msmpc_response_state *r = &s->memory.response;
    const real push = model - r->model_then[i] - r->jump[i], direction = push > 0 ? 1 : -1;
    /* A slow sensor is waited for, unless the model is half way from the set-point to a shutdown. */
    const real past = direction * (r->reading[i] + push - setpoint_at(t, &s->settings, i, 0));
    const int interval = past > way_to_shutdown(t, s, i, direction) / 2 ? 1 : interval_of(r, i);
    if (r->still[i] <= interval + interval / 2) return 0;
    /* A sensor that resolves its own noise does not repeat, and nor does an unstable plant. There the length of a
     * repeat is enough, since a load could do harm with no move of the inputs. The probe then leads away from a limit.
     */
    const int guarded = is_finite(lesser(way_to_shutdown(t, s, i, 1), way_to_shutdown(t, s, i, -1)));
    const int has_ceiling = is_finite(way_to_limit(t, s, i, 1));
    if (r->still[i] > t->response.slowest_sensor && (r->lively[i] || (guarded && is_unstable(t, i))))
        return has_ceiling || !is_finite(way_to_limit(t, s, i, -1)) ? 1 : -1;
    /* Friction may hold any other reading still, and an early probe would only make the loop hunt. */
    const int sooner = r->lively[i] && (direction > 0 || !has_ceiling);
    real needed = sooner ? 0 : plain_response(t, s, i, direction);
    needed = greater(needed, greater(t->response.gain_margin * resolution_of(t, r, i), 2 * least_motion(t, r, i)));
    return magnitude(push) > needed ? direction : 0;
}

static void judge_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real model) {
    msmpc_response_state *r = &s->memory.response;
    excuse_load(t, s, i);
    const real repeated = repeated_direction(t, s, i, model), unanswered = unanswered_direction(t, s, i, model);
    const real direction = repeated != 0 ? repeated : unanswered;
    r->overdue[i] = direction != 0 ? fewer(r->overdue[i] + 1, MOST_STEPS) : 0;
    /* The plant's dead time may be longer than the model's, but that explains no jump. */
    real wait = repeated != 0 && r->jump[i] != 0 ? 0 : t->response.lateness[i];
    if (repeated == 0 && direction != 0) {
        /* An unstable plant that its inputs barely hold would be lost in a probe. Only a shutdown is worth that risk.
         */
        const int risky = is_unstable(t, i) && !is_shutdown_near(t, s, i, direction);
        wait += (real)interval_of(r, i) + (risky ? t->response.settling[0] : 0);
    }
    const int coming = repeated == 0 && direction * r->quick_slope[i] > QUICK_RATE * least_motion(t, r, i);
    if (s->memory.probe.probed == i + 1)
        continue_probe(t, s);
    else if ((real)r->overdue[i] > wait && !coming && !s->memory.probe.probed && !may_run_away(t, s, i, direction))
        begin_probe(t, s, i, direction, repeated != 0);
}

/* Start the model at rest, under the inputs that would hold the readings where they are. So a reading that has already
 * failed to answer the inputs of an earlier controller does not pass for a plant at rest. An unstable
 * plant rests nowhere, so it starts from the log's mean input. */
static void start_response(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int count = n->inputs + n->disturbances;
    const msmpc_filter_state *filter = &s->memory.filter;
    const real *low = t->inputs.bounds, *high = row_of(low, 1, n->inputs);
    msmpc_response_state *r = &s->memory.response;
    copy(r->origin, filter->drives, count);
    for (int i = 0; i < n->outputs; i++) {
        const real steady = inner_product(row_of(t->response.gains, i, count), filter->drives, count);
        const real gap = greater(t->response.holding[i], 0) * filter->readings[i] - steady;
        for (int j = 0; j < n->inputs && s->memory.sensors.verdict[i] == MSMPC_USED; j++)
            r->origin[j] += gap * row_of(t->response.inverse, i, n->inputs)[j];
    }
    for (int j = 0; j < n->inputs; j++)
        r->origin[j] = between(r->origin[j], scaled_input(t, j, low[j]), scaled_input(t, j, high[j]));
    clear(r->state, n->carried);
    clear(r->drives, count);
    r->started = filter->started;
}

/* The input that drives the model. A read-back that stands still while the commands move could hide a dead sensor, so
 * it counts only while the readings bear it out. */
static real driving_input(const msmpc_tables *t, const msmpc_memory *memory, int j) {
    const msmpc_readback_state *r = &memory->readbacks;
    const int doubted = memory->health.drifted || memory->probe.probed || is_in_doubt(t, r, j);
    return r->stood[j] && doubted ? scaled_input(t, j, r->commanded[j]) : memory->filter.drives[j];
}

static void watch_responses(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const int count = n->inputs + n->disturbances;
    msmpc_sensor_state *sensors = &s->memory.sensors;
    msmpc_response_state *r = &s->memory.response;
    if (!is_finite(dot(r->state, r->state, n->carried))) reset_response(t, r);
    if (!r->started) start_response(t, s);
    /* An input is reported a step after it began to act, and a disturbance at once. */
    for (int j = 0; j < n->inputs; j++) r->drives[j] = driving_input(t, &s->memory, j) - r->origin[j];
    for (int k = 0; k < s->work.steps; k++) advance_response(t, s, r->state, r->drives, count);
    for (int j = n->inputs; j < count; j++) r->drives[j] = s->memory.filter.drives[j] - r->origin[j];
    advance_probe(t, s);
    for (int i = 0; i < n->outputs; i++) {
        const int verdict = sensors->verdict[i];
        const real model = response_of(t, r->state, i), reading = scaled_signal(t, i, sensors->accepted[i]);
        r->still[i] = fewer(r->still[i] + s->work.steps, MOST_STEPS);
        if (verdict != MSMPC_USED && verdict != MSMPC_OUTLIER && verdict != MSMPC_DISTRUSTED) continue;
        if (!(magnitude(reading) < t->sensors.farthest)) continue;
        follow_reading(t, s, i, reading, model);
        const int is_high =
            sensors->distrust[i] && sensors->distrust[i] != MSMPC_READS_HIGH && way_to_limit(t, s, i, 1) < 0;
        report(s, &sensors->heeded[i], is_high);
        if (!sensors->distrust[i] && t->sensors.watched[i]) judge_reading(t, s, i, model);
    }
}
