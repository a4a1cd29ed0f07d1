/* When a reading is in doubt: the model of response.c has gone far, and the reading has not followed.
 *
 * Under feedback a load that the inputs cancel looks just the same, so a doubt proves nothing: probe.c settles it by an
 * experiment. That upsets a sound loop, so how far is far depends on what is at stake.
 */
#include "../step.h"

static void forget_doubts(const msmpc_tables *t, msmpc_response_state *r, int i) {
    for (int side = 0; side < 2; side++) {
        row_in(r->model_from, side, t->n.outputs)[i] = row_in(r->reading_from, side, t->n.outputs)[i] = UNBOUNDED;
    }
    r->overdue[i] = r->stalled[i] = 0;
}

static int is_unstable(const msmpc_tables *t, int i) { return t->response.self_regulation[i] < R(-0.5); }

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

/* The unanswered response that puts a noisy reading in doubt. */
static real far_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real least = 2 * t->response.gain_margin * least_motion(t, &s->memory.response, i);
    return greater(lesser(t->response.far[i], way_to_shutdown(t, s, i, direction)), least);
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

/* Whether a reading has long stayed far short of its set-point, with a shutdown beyond that. Under saturated inputs the
 * model stands still as well, so a sensor that passed one probe would never get another. */
static int is_stalled(const msmpc_tables *t, msmpc_core_state *s, int i, real direction, real far) {
    msmpc_response_state *r = &s->memory.response;
    const real shortfall = direction * (setpoint_at(t, &s->settings, i, 0) - r->reading[i]);
    if (!(t->response.tracked[i] > 0 && shortfall > far && is_finite(way_to_shutdown(t, s, i, direction)))) return 0;
    if (!(way_to_limit(t, s, i, direction) > far)) return 0;
    r->stalled[i] = fewer(r->stalled[i] + 1, MOST_STEPS);
    return (real)r->stalled[i] > t->response.settling[0];
}

/* Whether an output is only kept within limits, beside others that have set-points, and has no shutdown this way. */
static int is_secondary(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return t->response.tracked[i] == 0 && dot(t->response.tracked, t->response.tracked, t->n.outputs) > 0 &&
           t->sensors.runaway[i] == 0 && !is_finite(way_to_shutdown(t, s, i, direction));
}

/* Whether a false reading could be what makes the inputs push this way, or could hide a danger. Otherwise they push for
 * other outputs' sake, and a probe would only upset those. */
static int is_relied_on(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return t->response.tracked[i] > 0 || t->sensors.runaway[i] > 0 || is_finite(way_to_shutdown(t, s, i, direction)) ||
           way_to_limit(t, s, i, -direction) < least_motion(t, &s->memory.response, i);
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
            r->stalled[i] = 0;
        }
        if (is_stalled(t, s, i, direction, far)) found = direction;
        const real unanswered = direction * model - *model_from;
        if (!(unanswered > far && is_relied_on(t, s, i, direction))) continue;
        /* Only an earlier probe moves the model on in a direction in which the reading is far beyond its set-point. */
        if (t->response.tracked[i] > 0 && reading - direction * setpoint_at(t, &s->settings, i, 0) > far) continue;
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
    if (repeated == 0) wait += (real)interval_of(r, i);
    /* An unstable plant that its inputs barely hold would be lost in a probe. Only a shutdown is worth that risk. */
    const int plainly_dead = repeated != 0 && (r->lively[i] || r->jump[i] != 0);
    if (is_unstable(t, i) && !plainly_dead && !is_shutdown_near(t, s, i, direction)) wait += t->response.settling[0];
    if (is_secondary(t, s, i, direction)) wait += (real)t->response.slowest_sensor;
    const int coming = repeated == 0 && direction * r->quick_slope[i] > QUICK_RATE * least_motion(t, r, i);
    if (s->memory.probe.probed == i + 1)
        continue_probe(t, s);
    else if ((real)r->overdue[i] > wait && !coming && !s->memory.probe.probed && !may_run_away(t, s, i, direction))
        begin_probe(t, s, i, direction, repeated != 0);
}
