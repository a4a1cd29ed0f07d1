/* Deciding when to doubt a reading: the model of response.c has moved far, and the reading has not followed.
 *
 * Under feedback a load that the inputs cancel looks just the same, so a doubt proves nothing: probe.c settles it by an
 * experiment. That upsets a sound loop, so how far is far depends on what is at stake.
 */
#include "../step.h"

static int is_unstable(const msmpc_tables *t, int i) { return t->response.self_regulation[i] < R(-0.5); }

/* Drop the doubts about a reading that has been away from its set-point, and now keeps crossing it. The model does
 * not know of a load, so it runs on long after the inputs have cancelled one. */
static void excuse_load(const msmpc_tables *t, msmpc_core_state *s, int i) {
    msmpc_response_state *r = &s->memory.response;
    if (t->response.tracked[i] == 0) return;
    const real error = r->reading[i] - s->settings.setpoints[i];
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
    const real shortfall = direction * (s->settings.setpoints[i] - r->reading[i]);
    if (!(t->response.tracked[i] > 0 && shortfall > far && is_finite(way_to_shutdown(t, s, i, direction)))) return 0;
    if (!(way_to_limit(t, s, i, direction) > far)) return 0;
    r->stalled[i] = fewer(r->stalled[i] + 1, MOST_STEPS);
    return (real)r->stalled[i] > t->response.settling[0];
}

/* Whether an output's reading always matters: it has a set-point, can run away, or has a shutdown in this direction.
 * Any other output is only kept within its limits. */
static int is_primary(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return t->response.tracked[i] > 0 || t->sensors.runaway[i] > 0 || is_finite(way_to_shutdown(t, s, i, direction));
}

/* Return the direction in which the model has moved far since the reading last followed it, or 0 for none. */
static real unanswered_direction(const msmpc_tables *t, msmpc_core_state *s, int i, real model) {
    msmpc_response_state *r = &s->memory.response;
    real found = 0;
    for (int up = 0; up < 2; up++) {
        const real direction = up ? 1 : -1, far = far_response(t, s, i, direction);
        const real reading = direction * r->reading[i], step = far / GAIN_MARGIN;
        real *model_from = row_in(r->model_from, up, t->n.outputs) + i;
        real *reading_from = row_in(r->reading_from, up, t->n.outputs) + i;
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
        if (!(unanswered > far)) continue;
        /* A secondary output's reading moves the inputs only if it lies at the limit that they push away from.
         * Otherwise they push for other outputs' sake, and a probe would only upset those. */
        if (!(is_primary(t, s, i, direction) || way_to_limit(t, s, i, -direction) < least_motion(t, r, i))) continue;
        /* Only an earlier probe moves the model on in a direction in which the reading is far beyond its set-point. */
        if (t->response.tracked[i] > 0 && reading - direction * s->settings.setpoints[i] > far) continue;
        /* A probe upsets a sound loop. It can wait where no limit is at stake, or the reading shows no error. */
        const int pressing = is_finite(way_to_limit(t, s, i, direction)) && !is_at_setpoint(t, s, i, direction);
        if (pressing || unanswered > lesser(t->response.farthest[i], way_to_shutdown(t, s, i, direction)))
            found = direction;
    }
    return found;
}

/* Return the direction in which the model has left a reading that repeats exactly, or 0 for none. */
static real frozen_direction(const msmpc_tables *t, const msmpc_core_state *s, int i, real model) {
    const msmpc_response_state *r = &s->memory.response;
    const real push = model - r->model_then[i] - r->jump[i], direction = push > 0 ? 1 : -1;
    /* A slow sensor is waited for, unless the model is half way from the set-point to a shutdown. */
    const real past = direction * (r->reading[i] + push - s->settings.setpoints[i]);
    const int interval = past > way_to_shutdown(t, s, i, direction) / 2 ? 1 : interval_of(t, r, i);
    if (r->still[i] <= interval + interval / 2) return 0;
    /* Neither a sensor that resolves its own noise nor an unstable plant repeats. There a long repeat is enough,
     * since a load could do harm with no move of the inputs. The probe then leads away from a limit. */
    const int guarded = is_finite(lesser(way_to_shutdown(t, s, i, 1), way_to_shutdown(t, s, i, -1)));
    const int has_ceiling = is_finite(way_to_limit(t, s, i, 1));
    if (r->still[i] > SLOWEST_SENSOR + usual_wait(t, i) && (r->lively[i] || (guarded && is_unstable(t, i))))
        return has_ceiling || !is_finite(way_to_limit(t, s, i, -1)) ? 1 : -1;
    /* Friction may hold any other reading still, and an early probe would only make the loop hunt. */
    const int sooner = r->lively[i] && (direction > 0 || !has_ceiling);
    real needed = sooner ? 0 : plain_response(t, s, i, direction);
    needed = greater(needed, greater(GAIN_MARGIN * resolution_of(r, i), 2 * least_motion(t, r, i)));
    return magnitude(push) > needed ? direction : 0;
}

/* Return the steps for which a doubt must last before it is probed. `frozen` says that the reading repeats exactly. */
static real steps_before_probe(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction, int frozen) {
    const msmpc_response_state *r = &s->memory.response;
    /* The plant's dead time may be longer than the model's, but that explains no jump. */
    real wait = frozen && r->jump[i] != 0 ? 0 : t->response.lateness[i];
    if (!frozen) wait += (real)interval_of(t, r, i);
    /* An unstable plant that its inputs barely hold would be lost in a probe. Only a shutdown is worth that risk. */
    const int plainly_dead = frozen && (r->lively[i] || r->jump[i] != 0);
    if (is_unstable(t, i) && !plainly_dead && !is_shutdown_near(t, s, i, direction)) wait += t->response.settling[0];
    /* A probe of a secondary output upsets those that have set-points. */
    const int any_tracked = dot(t->response.tracked, t->response.tracked, t->n.outputs) > 0;
    return any_tracked && !is_primary(t, s, i, direction) ? wait + (real)SLOWEST_SENSOR : wait;
}

/* Go on with an output's probe, or begin one if its reading has been in doubt for long enough. */
static void judge_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real model) {
    msmpc_response_state *r = &s->memory.response;
    excuse_load(t, s, i);
    const real frozen = frozen_direction(t, s, i, model), unanswered = unanswered_direction(t, s, i, model);
    const real direction = frozen != 0 ? frozen : unanswered;
    r->overdue[i] = direction != 0 ? fewer(r->overdue[i] + 1, MOST_STEPS) : 0;
    const int due = r->overdue[i] && (real)r->overdue[i] > steps_before_probe(t, s, i, direction, frozen != 0);
    const int coming = frozen == 0 && direction * r->quick_slope[i] > QUICK_RATE * least_motion(t, r, i);
    if (s->memory.probe.probed == i + 1)
        continue_probe(t, s);
    else if (due && !coming && !s->memory.probe.probed && !may_run_away(t, s, i, direction))
        begin_probe(t, s, i, direction, frozen != 0);
}

/* Advance the model and any probe, and test each output's reading against them. */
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
        const int is_read = verdict == MSMPC_USED || verdict == MSMPC_OUTLIER || verdict == MSMPC_DISTRUSTED;
        if (!is_read && verdict != MSMPC_AWAITED) continue; /* a slow sensor's last reading stands until its next */
        if (!(magnitude(reading) < FARTHEST)) continue;
        follow_reading(t, s, i, reading, model);
        const int is_high =
            sensors->distrust[i] && sensors->distrust[i] != MSMPC_READS_HIGH && way_to_limit(t, s, i, 1) < 0;
        report(s, &sensors->heeded[i], is_high);
        if (!sensors->distrust[i] && t->sensors.watched[i]) judge_reading(t, s, i, model);
    }
}
