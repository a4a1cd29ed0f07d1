/* The distances and thresholds by which doubt.c and probe.c judge a reading of output i.
 *
 * They go by the sensor's noise and by what is at stake. A `direction` is 1 for upwards and -1 for downwards.
 */
#include "../step.h"

#define GAIN_MARGIN R(4.0)       /* a reading answers if it moves by the model's response over this */
#define MOTION_DEVIATIONS R(5.0) /* of its noise, beyond which a reading has moved */
#define SLOWEST_SENSOR 40        /* steps for which any reading may repeat, since an analyser may be that slow */

/* Return the step of a coarse sensor. Its first changes may be faults, so they count for little. */
static real resolution_of(const msmpc_response_state *r, int i) {
    if (!is_finite(r->resolution[i])) return 0;
    return r->changes[i] < SURE_CHANGES ? lesser(r->resolution[i], 1 / GAIN_MARGIN) : r->resolution[i];
}

/* Return the least change of a reading that neither noise nor rounding explains. */
static real least_motion(const msmpc_tables *t, const msmpc_response_state *r, int i) {
    return greater(MOTION_DEVIATIONS * greater(r->noise[i], t->health.deviation[i]), resolution_of(r, i));
}

/* Return the steps that a sensor is known to take for a new reading. */
static int interval_of(const msmpc_tables *t, const msmpc_response_state *r, int i) {
    const int usual = t->sampling.interval[i];
    return r->changes[i] < SURE_CHANGES || r->interval[i] < usual ? usual : r->interval[i];
}

/* Return the distance to the `shutdown`: from the set-point or, if that lies beyond it, from the log's mean. */
static real way_to_shutdown(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real end = row_of(t->sensors.shutdown, direction > 0, t->n.outputs)[i];
    const real way = direction * (scaled_signal(t, i, end) - s->settings.setpoints[i]);
    const real from_mean = direction * scaled_signal(t, i, end);
    if (!is_finite(end)) return UNBOUNDED;
    return way > 0 ? way : from_mean > 0 ? from_mean : UNBOUNDED;
}

/* Return the distance from the reading to the nearest limit or `shutdown`. It is negative beyond that. */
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
        way = lesser((s->settings.side_bounds[side] - value) / magnitude(normal[i]), way);
    }
    return way;
}

static int is_shutdown_near(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return way_to_shutdown(t, s, i, direction) < 3 * t->response.far[i];
}

/* Return a size of response that the plant has shown in its log, and that leaves time to stop before a shutdown. */
static real plain_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    return lesser(1, way_to_shutdown(t, s, i, direction) / 3);
}

static int is_at_setpoint(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const msmpc_response_state *r = &s->memory.response;
    const real near = greater(2 * least_motion(t, r, i), plain_response(t, s, i, direction) / 2);
    return t->response.tracked[i] > 0 && magnitude(r->reading[i] - s->settings.setpoints[i]) < near;
}

/* Return the size of unanswered response that puts a noisy reading in doubt. */
static real far_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const real least = 2 * GAIN_MARGIN * least_motion(t, &s->memory.response, i);
    return greater(lesser(t->response.far[i], way_to_shutdown(t, s, i, direction)), least);
}

/* Whether the inputs, which push in this direction, may be fighting a runaway. Nothing may then hold them back.
 * A ceiling outranks a floor, since a sensor that falls out of an oven heads for the floor. */
static int may_run_away(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction) {
    const msmpc_response_state *r = &s->memory.response;
    const real motion = least_motion(t, r, i), ceiling = way_to_limit(t, s, i, 1);
    const int heading = r->still[i] < interval_of(t, r, i) && -direction * r->slope[i] * t->response.window[i] > motion;
    if (direction < 0) return ceiling < motion || (heading && is_finite(ceiling));
    return heading && !is_finite(ceiling) && is_finite(way_to_limit(t, s, i, -1));
}
