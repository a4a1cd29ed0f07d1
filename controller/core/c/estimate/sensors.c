/* Checks on the raw readings: `shutdown`, `valid`, `max_rate`, and the range that a signal is known to reach. */
#include "../step.h"

static void reset_sensors(const msmpc_tables *t, msmpc_sensor_state *sensors) {
    const int signals = t->n.outputs + t->n.disturbances;
    sensors->has_followed = 0;
    fill(sensors->valid, UNKNOWN, signals);
    for (int i = 0; i < signals; i++) /* a restart of the plant does not mend a sensor that `max_rate` refuses */
        if (sensors->verdict[i] != MSMPC_TOO_FAST) sensors->accepted[i] = UNKNOWN;
    for (int i = 0; i < t->n.outputs; i++) sensors->unread[i] = sensors->surprises[i] = 0;
}

static int is_beyond_shutdown(const msmpc_tables *t, const real *raw) {
    const real *low = t->sensors.shutdown, *high = row_of(low, 1, t->n.outputs);
    int beyond = 0;
    for (int i = 0; i < t->n.outputs; i++) beyond |= raw[i] < low[i] || raw[i] > high[i];
    return beyond;
}

MSMPC_API int msmpc_core_rearm(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_sensor_state *sensors = &s->memory.sensors;
    if (is_beyond_shutdown(t, sensors->raw)) return 0;
    sensors->latched = 0;
    for (int i = 0; i < t->n.outputs + t->n.disturbances; i++)
        if (!(t->sensors.wrap[i] > 0) || sensors->verdict[i] == MSMPC_TOO_FAST) sensors->accepted[i] = UNKNOWN;
    return 1;
}

/* An angle, moved by whole turns to be nearest the last one. */
static real unwrapped(const msmpc_sensor_tables *tables, int signal, real value, real last) {
    const real turn = tables->wrap[signal], near = is_finite(last) ? last : tables->centre[signal];
    return turn > 0 ? value - turn * MATH(floor)((value - near) / turn + R(0.5)) : value;
}

/* sensors->raw keeps each signal's last finite reading, so that a shutdown is not cleared by a dead sensor. */
static void screen_readings(const msmpc_tables *t, msmpc_sensor_state *sensors, const real *measured, int steps) {
    const int signals = t->n.outputs + t->n.disturbances;
    const real *low = t->sensors.valid, *high = row_of(low, 1, signals);
    for (int i = 0; i < signals; i++) {
        sensors->valid[i] = UNKNOWN;
        sensors->verdict[i] = MSMPC_MISSING;
        if (!is_finite(measured[i])) continue;
        const real value = unwrapped(&t->sensors, i, measured[i], sensors->accepted[i]);
        sensors->raw[i] = measured[i];
        if (measured[i] < low[i] || measured[i] > high[i]) {
            sensors->verdict[i] = MSMPC_INVALID;
        } else if (magnitude(value - sensors->accepted[i]) > t->sensors.max_rate[i] * (real)steps) {
            sensors->verdict[i] = MSMPC_TOO_FAST;
        } else {
            sensors->verdict[i] = MSMPC_USED;
            sensors->valid[i] = sensors->accepted[i] = value;
        }
    }
    sensors->latched |= is_beyond_shutdown(t, sensors->raw);
}

/* How far a reading lies outside all that the log, the inputs' bounds, its limits and its set-point say it can reach.
 */
static real beyond_known_range(const msmpc_tables *t, const msmpc_settings *settings, int signal, real value) {
    real low = t->sensors.low[signal], high = t->sensors.high[signal];
    for (int i = 0; i < 3 && signal < t->n.outputs && (value < low || value > high); i++) {
        const int side = i < 2 ? t->sensors.own_sides[i * t->n.outputs + signal] : 0;
        if (side < 0) continue;
        const real known =
            i < 2 ? t->limits.sign[side] * side_bound_at(t, settings, side, 0) : setpoint_at(t, settings, signal, 0);
        if (magnitude(known) < t->sensors.farthest) {
            low = lesser(low, known);
            high = greater(high, known);
        }
    }
    return greater(low - value, value - high);
}

static int is_blind(const msmpc_tables *t, const msmpc_memory *memory) {
    int all = 1, watched = 0;
    for (int i = 0; i < t->n.outputs; i++) {
        all &= memory->sensors.unread[i] > t->sensors.blind_steps;
        watched |= t->sensors.watched[i] && memory->sensors.unread[i] > t->sensors.partly_blind_steps;
    }
    return !memory->filter.started || all || watched;
}
