/* On/off and stepped actuators: their levels, and the minimum times that they stay on and off.
 *
 * An input is *off* at its lowest level, and *on* at any other. A start or a stop counts from the command and again
 * from its report, so a minimum time holds for both, whoever switched the actuator.
 */
#include "../step.h"

/* An input's last command, and how long ago it last started and stopped. */
typedef struct {
    real level;
    int since_start;
    int since_stop;
} msmpc_dwell;

static int has_levels(const msmpc_tables *t, int input) {
    return t->n.levels && t->inputs.first_level[input + 1] > t->inputs.first_level[input];
}

/* Return the level nearest `value` among those from `low` to `high`, or else the one nearest that range. */
static real nearest_level(const msmpc_tables *t, int input, real value, real low, real high) {
    real best = value, least_outside = UNBOUNDED, least_distance = UNBOUNDED;
    for (int i = t->inputs.first_level[input]; t->n.levels && i < t->inputs.first_level[input + 1]; i++) {
        const real level = t->inputs.levels[i], outside = magnitude(level - clip(level, low, high));
        if (outside < least_outside || (outside == least_outside && magnitude(level - value) < least_distance)) {
            best = level;
            least_outside = outside;
            least_distance = magnitude(level - value);
        }
    }
    return best;
}

/* Return the first level beyond `value` in a direction of 1 or -1, or else the last that there is. */
static real level_beyond(const msmpc_tables *t, int input, real value, real direction) {
    const int first = t->inputs.first_level[input], last = t->inputs.first_level[input + 1] - 1;
    int i = direction > 0 ? first : last;
    while (i != (direction > 0 ? last : first) && !(direction * (t->inputs.levels[i] - value) > 0))
        i += direction > 0 ? 1 : -1;
    return t->inputs.levels[i];
}

static int is_on(const msmpc_tables *t, int input, real level) { return level > input_min(t, input); }

static msmpc_dwell dwell_of(const msmpc_switching_state *switching, int input) {
    const msmpc_dwell dwell = {switching->level[input], switching->since_start[input], switching->since_stop[input]};
    return dwell;
}

/* Record a command. It ends the minimum time that ran before it, as the safe input must. NAN is neither on nor off. */
static void switch_to(const msmpc_tables *t, int input, msmpc_dwell *dwell, real level) {
    const int on = is_on(t, input, level);
    if (!is_finite(dwell->level) || on != is_on(t, input, dwell->level)) {
        dwell->since_start = on ? 0 : MOST_STEPS;
        dwell->since_stop = on ? MOST_STEPS : 0;
    }
    dwell->level = level;
}

static void let_pass(msmpc_dwell *dwell, int steps) {
    dwell->since_start = fewer(dwell->since_start + steps, MOST_STEPS);
    dwell->since_stop = fewer(dwell->since_stop + steps, MOST_STEPS);
}

static void store_dwell(msmpc_switching_state *switching, int input, msmpc_dwell dwell) {
    switching->level[input] = dwell.level;
    switching->since_start[input] = dwell.since_start;
    switching->since_stop[input] = dwell.since_stop;
}

/* Return the steps for which an input must stay on, or stay off. There are none left if that is not above 0. */
static int steps_held_on(const msmpc_tables *t, int input, msmpc_dwell dwell) {
    return t->switching.min_on[input] - dwell.since_start;
}
static int steps_held_off(const msmpc_tables *t, int input, msmpc_dwell dwell) {
    return t->switching.min_off[input] - dwell.since_stop;
}

/* Move the timers on to this step, and note any start or stop that the actuator reports. After a restart it is taken
 * to have just come to where it stands. In a gap it may have run by the last plan. */
static void time_input(const msmpc_tables *t, msmpc_core_state *s, int j, int steps) {
    msmpc_switching_state *switching = &s->memory.switching;
    const msmpc_input_state *inputs = &s->memory.inputs;
    const int on = is_on(t, j, inputs->standing[j]),
              ran = is_on(t, j, nearest_level(t, j, inputs->acted[j], -UNBOUNDED, UNBOUNDED));
    msmpc_dwell dwell = dwell_of(switching, j);
    int was_on = switching->running[j] || ran;
    for (int k = 0; steps > 1 && k < fewer(steps, t->n.horizon); k++)
        was_on |= is_on(t, j, inputs->sent[j * t->n.horizon + k]);
    let_pass(&dwell, steps);
    const int is_echo = !is_on(t, j, dwell.level) && dwell.since_stop <= FOLLOWED_STEPS; /* of a start that is over */
    if (on && !switching->running[j] && !is_echo) dwell.since_start = fewer(dwell.since_start, ran);
    if (!on && was_on) dwell.since_stop = fewer(dwell.since_stop, !ran);
    if (steps > 1 || !is_finite(dwell.level)) switch_to(t, j, &dwell, inputs->standing[j]);
    switching->running[j] = on;
    store_dwell(switching, j, dwell);
}

/* Return the level nearest `wish` that an input may take at step k, after `last`. What binds it is, from the weakest
 * up: max_move, a manual value or a probe, min_on, the live bounds, and min_off. A switch is also put off if a bound
 * that is previewed would cut its minimum time short. */
static real allowed_level(const msmpc_tables *t, const msmpc_core_state *s, int j, int k, msmpc_dwell dwell,
                          real wish) {
    const msmpc_settings *settings = &s->settings;
    const int at = j * t->n.horizon + fewer(k, t->n.horizon - 1), on = is_on(t, j, dwell.level);
    const int min = parameter_of(t, MSMPC_MIN, j), max = parameter_of(t, MSMPC_MAX, j);
    const real off = input_min(t, j), lowest_on = level_beyond(t, j, off, 1);
    const real last = k ? dwell.level : s->memory.inputs.standing[j], reach = s->work.reach[at] * (1 + 4 * EPSILON);
    const real low = s->work.low[at], high = s->work.high[at];
    if (steps_held_off(t, j, dwell) > 0) return off;
    real level = nearest_level(t, j, wish, clip(last - reach, low, high), clip(last + reach, low, high));
    if (level < low || level > high) level = nearest_level(t, j, level, low, high);
    int stays = !is_on(t, j, level) && steps_held_on(t, j, dwell) > 0;
    for (int i = k + 1; on && level == off && !stays && i < fewer(k + t->switching.min_off[j], settings->length[min]);
         i++)
        stays |= parameter_at(settings, min, i) > off;
    if (stays && parameter_at(settings, max, k) >= lowest_on) return lowest_on;
    for (int i = k + 1; !on && level > off && i < fewer(k + t->switching.min_on[j], settings->length[max]); i++)
        if (parameter_at(settings, max, i) < lowest_on && !(parameter_at(settings, min, k) > off)) return off;
    return level;
}

/* Move the filter's first equilibrium to the mean inputs that explain the readings best. A plant that is switched
 * between levels has seldom come to rest at the present one, and taking it so would invent a load. */
static void rest_between_levels(const msmpc_tables *t, msmpc_core_state *s, real *rest) {
    const msmpc_sizes *n = &t->n;
    for (int i = 0; i < n->outputs; i++)
        if (s->memory.sensors.verdict[i] != MSMPC_USED) return;
    for (int j = 0; j < n->switched; j++) {
        const real *by_input = row_of(t->filter.rest, 1 + n->outputs + j, n->order + n->outputs);
        const real *shown = by_input + n->order, size = inner_product(shown, shown, n->outputs);
        if (!has_levels(t, j) || !(size > 0)) continue;
        const real drive = s->memory.filter.drives[j],
                   best = drive - inner_product(shown, rest + n->order, n->outputs) / size;
        const real mean = clip(raw_input(t, j, best), input_min(t, j), input_max(t, j));
        add(rest, scaled_input(t, j, mean) - drive, by_input, n->order + n->outputs);
        s->memory.inputs.previous[j] = mean;
    }
}
