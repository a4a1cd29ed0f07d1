/* Checks on the raw readings: `shutdown`, `valid`, `max_rate`, and the range that a signal is known to reach. */
#include "../step.h"

static void reset_sensors(const msmpc_tables *t, msmpc_sensor_state *sensors) {
    const int signals = t->n.outputs + t->n.disturbances;
    sensors->has_followed = 0;
    fill(sensors->valid, UNKNOWN, signals);
    for (int i = 0; i < signals; i++) /* a restart of the plant does not mend a sensor that `max_rate` refuses */
        if (sensors->verdict[i] != MSMPC_TOO_FAST) sensors->accepted[i] = sensors->refused[i] = UNKNOWN;
    for (int i = 0; i < t->n.outputs; i++) {
        sensors->unread[i] = sensors->surprises[i] = sensors->lost[i] = 0;
        if (sensors->verdict[i] != MSMPC_TOO_FAST) sensors->verdict[i] = MSMPC_MISSING;
    }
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
    for (int i = 0; i < t->n.outputs + t->n.disturbances; i++) {
        if (!(t->sensors.wrap[i] > 0) || is_finite(sensors->refused[i])) sensors->accepted[i] = UNKNOWN;
        sensors->refused[i] = UNKNOWN;
    }
    for (int i = 0; i < t->n.outputs; i++)
        if (sensors->distrust[i]) set_distrust(t, s, i, MSMPC_TRUSTED);
    return 1;
}

/* Return an angle, moved by whole turns to be nearest the last one. */
static real unwrapped(const msmpc_sensor_tables *tables, int signal, real value, real last) {
    const real turn = tables->wrap[signal], near = is_finite(last) ? last : tables->centre[signal];
    return turn > 0 ? value - turn * MATH(floor)((value - near) / turn + R(0.5)) : value;
}

/* Whether a reading keeps `max_rate`. The signal may have moved at that rate ever since the last accepted one, but a
 * reading that came by a jump is refused until it jumps again, to somewhere within that reach, and stays there.
 *
 * `standing` says how far the accepted and the refused reading are borne out by the readings before them. */
enum { LONE, BORNE_OUT, RETURNING };
static int passes_max_rate(const msmpc_tables *t, msmpc_sensor_state *sensors, int i, real value, int steps) {
    const real rate = t->sensors.max_rate[i], way = magnitude(value - sensors->accepted[i]);
    const real from_refused = magnitude(value - sensors->refused[i]);
    const int reachable = !(way > rate * (real)sensors->elapsed[i]), near = way <= rate * (real)steps;
    int *standing = &sensors->standing[i];
    if (near || (reachable && !is_finite(from_refused))) {
        *standing = near ? BORNE_OUT : LONE;
        return 1;
    }
    if (from_refused > rate * (real)steps && *standing != LONE) *standing = reachable ? RETURNING : BORNE_OUT;
    /* One reading alone, such as a sensor's first after power-up, does not outweigh two that agree and are alive. */
    const int passes =
        from_refused <= rate * (real)steps && (*standing == LONE ? from_refused > 0 : *standing == RETURNING);
    if (passes) *standing = BORNE_OUT;
    return passes;
}

/* Record a reading that `max_rate` refused. A sensor that it has long refused is distrusted, which outlives a
 * restart. */
static void note_refusal(const msmpc_tables *t, msmpc_core_state *s, int i, real value) {
    msmpc_sensor_state *sensors = &s->memory.sensors;
    const int lasting =
        is_finite(sensors->refused[i]) && sensors->elapsed[i] > t->sensors.blind_steps + usual_wait(t, i);
    if (i < t->n.outputs && lasting && !sensors->distrust[i]) {
        set_distrust(t, s, i, value < sensors->accepted[i] ? MSMPC_READS_LOW : MSMPC_READS_HIGH);
        sensors->jumped[i] = 1;
    }
    sensors->refused[i] = value;
    sensors->verdict[i] = MSMPC_TOO_FAST;
}

/* Return the verdict on a signal without a new reading. That on a rejected reading stands until the next is due. */
static int verdict_without_reading(const msmpc_tables *t, const msmpc_memory *memory, int i) {
    const int last = memory->sensors.verdict[i];
    if (i >= t->n.outputs || !is_awaited(t, &memory->sampling, i)) return MSMPC_MISSING;
    return last == MSMPC_USED || last == MSMPC_MISSING ? MSMPC_AWAITED : last;
}

/* Give each raw reading its verdict, and latch a shutdown. sensors->raw keeps each signal's last finite reading, so
 * that a dead sensor does not clear a shutdown. */
static void screen_readings(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample) {
    const real *measured = sample->measured;
    msmpc_sensor_state *sensors = &s->memory.sensors;
    const int signals = t->n.outputs + t->n.disturbances;
    const real *low = t->sensors.valid, *high = row_of(low, 1, signals);
    for (int i = 0; i < signals; i++) {
        sensors->valid[i] = UNKNOWN;
        sensors->elapsed[i] = fewer(sensors->elapsed[i] + sample->steps, MOST_STEPS);
        const int waited = i < t->n.outputs ? take_reading(t, &s->memory.sampling, sample, i) : is_finite(measured[i]);
        if (!waited) {
            sensors->verdict[i] = verdict_without_reading(t, &s->memory, i);
            continue;
        }
        const int steps = usual_wait(t, i) ? fewer(waited, usual_wait(t, i)) : sample->steps;
        const real value = unwrapped(&t->sensors, i, measured[i], sensors->accepted[i]);
        /* The last reading of a sensor that does not answer is no measure of where its next one may be. */
        const int unanchored = i < t->n.outputs && sensors->distrust[i] && !sensors->jumped[i];
        sensors->raw[i] = measured[i];
        if (measured[i] < low[i] || measured[i] > high[i]) {
            sensors->verdict[i] = MSMPC_INVALID;
        } else if (i < t->n.outputs && !can_carry(t, s, i)) {
            sensors->verdict[i] = MSMPC_TOO_OLD;
        } else if (!unanchored && !passes_max_rate(t, sensors, i, value, steps)) {
            note_refusal(t, s, i, value);
        } else {
            if (i < t->n.outputs && sensors->jumped[i]) set_distrust(t, s, i, MSMPC_TRUSTED);
            const int distrusted = i < t->n.outputs && sensors->distrust[i] && !sensors->heeded[i];
            sensors->verdict[i] = distrusted ? MSMPC_DISTRUSTED : MSMPC_USED;
            sensors->valid[i] = distrusted ? UNKNOWN : value;
            sensors->accepted[i] = value;
            sensors->refused[i] = UNKNOWN;
            sensors->elapsed[i] = 0;
        }
    }
    sensors->latched |= is_beyond_shutdown(t, sensors->raw);
}

/* Return how far a value lies outside the range of the log, the inputs' reach, the limits and the set-point. */
static real beyond_known_range(const msmpc_tables *t, const msmpc_settings *settings, int signal, real value) {
    real low = t->sensors.low[signal], high = t->sensors.high[signal];
    for (int i = 0; i < 3 && signal < t->n.outputs && (value < low || value > high); i++) {
        const int side = i < 2 ? t->sensors.own_sides[i * t->n.outputs + signal] : 0;
        if (side < 0) continue;
        const real level = i < 2 ? t->limits.sign[side] * settings->side_bounds[side] : settings->setpoints[signal];
        if (magnitude(level) < FARTHEST) {
            low = lesser(low, level);
            high = greater(high, level);
        }
    }
    return greater(low - value, value - high);
}

/* Whether the controller must do without an output's reading for the time being. */
static int is_lost(const msmpc_tables *t, const msmpc_sensor_state *sensors, int output, int patience) {
    const int overdue = sensors->unread[output] - usual_wait(t, output);
    return overdue > patience || (sensors->distrust[output] && !sensors->heeded[output]);
}

static void report_lost_outputs(const msmpc_tables *t, msmpc_core_state *s) {
    for (int i = 0; i < t->n.outputs; i++)
        report(s, &s->memory.sensors.lost[i], is_lost(t, &s->memory.sensors, i, t->sensors.partly_blind_steps));
}

/* Whether too little is read to go on. A lost output is predicted, unless it has a `shutdown`, which could then not
 * be tested, or it is watched and can run away. */
static int is_blind(const msmpc_tables *t, const msmpc_memory *memory) {
    const real *low = t->sensors.shutdown, *high = row_of(low, 1, t->n.outputs);
    int all = 1, vital = 0;
    for (int i = 0; i < t->n.outputs; i++) {
        all &= is_lost(t, &memory->sensors, i, t->sensors.blind_steps);
        if (is_lost(t, &memory->sensors, i, t->sensors.partly_blind_steps))
            vital |= is_finite(low[i]) || is_finite(high[i]) || (t->sensors.watched[i] && t->sensors.runaway[i] > 0);
    }
    return !memory->filter.started || all || vital;
}
