/* The experiment that settles a doubt about a reading.
 *
 * The inputs are held back to where the model would go no further, which ends the harm if the sensor is dead, and
 * then by a little more. No load depends on that move, so a reading that leaves its course with it is alive, whatever
 * the load. The move doubles until the reading does, or until a plant with a fraction of the model's gain would have
 * shown it clearly. A load can change just then, so a reading that does not repeat exactly must fail twice.
 */
#include "../step.h"

#define WEAK R(0.25)      /* of the strongest input's effect: an input with less is left to the plan */
#define MOST_DOUBLINGS 12 /* after which the inputs have shown that they cannot move the model far enough */
#define AT_BOUND R(0.01)  /* of an input's range */
#define ANSWERS 2         /* readings in a row that must leave their course, so that a spike is no answer */

static void reset_probe(const msmpc_tables *t, msmpc_probe_state *probe) {
    probe->probed = 0;
    fill(probe->floor, -UNBOUNDED, t->n.inputs);
    fill(probe->ceiling, UNBOUNDED, t->n.inputs);
}

static void end_probe(const msmpc_tables *t, msmpc_core_state *s) {
    reset_probe(t, &s->memory.probe);
    s->work.alerts = 1;
}

/* The steady effect on an output of an input's whole range; 0 for one that the probe leaves out. */
static real authority(const msmpc_tables *t, const msmpc_core_state *s, int output, int j) {
    const real low = t->inputs.bounds[j], high = row_of(t->inputs.bounds, 1, t->n.inputs)[j];
    const real range = scaled_input(t, j, high) - scaled_input(t, j, low);
    const int left_out = is_finite(s->settings.manual[j]) || !is_finite(s->memory.probe.base[j]);
    return left_out ? 0 : row_of(t->response.effects, output, t->n.inputs)[j] * range;
}

/* Bound the inputs so that the model's steady state moves back by `way`. Gives 0 if no input can do that. */
static int restrain_inputs(const msmpc_tables *t, msmpc_core_state *s, int output, real way) {
    const int inputs = t->n.inputs;
    const real *low = t->inputs.bounds, *high = row_of(low, 1, inputs);
    msmpc_probe_state *probe = &s->memory.probe;
    real *point = scratch(t, s, 2), strongest = 0, total = 0;
    for (int j = 0; j < inputs; j++) strongest = greater(strongest, magnitude(authority(t, s, output, j)));
    for (int j = 0; j < inputs; j++) {
        const real own = magnitude(authority(t, s, output, j));
        total += own < WEAK * strongest ? 0 : own;
    }
    if (!(total > 0 && is_finite(way))) return 0;
    for (int j = 0; j < inputs; j++) {
        const real own = probe->direction * authority(t, s, output, j);
        const real move = lesser(way / total, 1) * (scaled_input(t, j, high[j]) - scaled_input(t, j, low[j]));
        point[j] = s->memory.inputs.standing[j];
        if (magnitude(own) >= WEAK * strongest) point[j] = raw_input(t, j, probe->base[j] - (own > 0 ? move : -move));
    }
    if (!project_input(t, s, low, high, point)) return 0;
    for (int j = 0; j < inputs; j++) {
        const real own = probe->direction * authority(t, s, output, j);
        if (magnitude(own) < WEAK * strongest) continue;
        if (own > 0)
            probe->ceiling[j] = nearest_level(t, j, point[j], low[j], point[j]);
        else
            probe->floor[j] = nearest_level(t, j, point[j], point[j], high[j]);
    }
    return 1;
}

/* How far a reading may stray from its extrapolated course in so many steps. An exact repeat does not stray. */
static real stray(const msmpc_tables *t, const msmpc_core_state *s, int output, real steps) {
    const real motion = least_motion(t, &s->memory.response, output);
    return s->memory.probe.repeating ? motion : motion * (R(1.5) + lesser(steps / (t->response.window[output] + 1), 2));
}

/* Where an input stands as a probe begins. `effect` has the sign of its push. An actuator that may be saturated is held
 * back from its read-back, and is left out if the way back leads further into the saturation. */
static real probe_base(const msmpc_tables *t, const msmpc_core_state *s, int j, real effect) {
    const msmpc_readback_state *r = &s->memory.readbacks;
    const real low = t->inputs.bounds[j], high = row_of(t->inputs.bounds, 1, t->n.inputs)[j];
    const int saturated = (r->stood[j] || r->stuck[j]) && r->value[j] > low && r->value[j] < high;
    if (saturated && effect * (r->commanded[j] - r->value[j]) > 0) return scaled_input(t, j, r->value[j]);
    return saturated && !r->stuck[j] && r->shift[j] == 0 ? UNKNOWN : driving_input(t, &s->memory, j);
}

static void begin_probe(const msmpc_tables *t, msmpc_core_state *s, int output, real direction, int repeating) {
    const msmpc_sizes *n = &t->n;
    const msmpc_response_state *r = &s->memory.response;
    const int count = n->inputs + n->disturbances;
    const real *gains = row_of(t->response.gains, output, count), window = t->response.window[output];
    msmpc_probe_state *probe = &s->memory.probe;
    real steady = inner_product(gains, r->drives, count);
    const int repeated = probe->probed != 0;
    reset_probe(t, probe);
    if (!s->work.solved || t->inputs.shadow) return;
    const int calm = !repeating && is_at_setpoint(t, s, output, direction);
    for (int j = 0; j < n->inputs; j++) {
        const real effect = direction * row_of(t->response.effects, output, n->inputs)[j];
        /* A second probe goes on from the first, which has taken each input out of any saturation. */
        probe->base[j] =
            repeated && is_finite(probe->base[j]) ? r->origin[j] + r->drives[j] : probe_base(t, s, j, effect);
        /* At the set-point an input follows the noise, and its mean is what keeps the reading on its course. */
        if (calm && !s->memory.readbacks.stood[j] && !s->memory.readbacks.stuck[j])
            probe->base[j] = s->memory.filter.drive_average[j];
        if (is_finite(probe->base[j])) steady += gains[j] * (probe->base[j] - r->origin[j] - r->drives[j]);
    }
    probe->direction = direction;
    probe->repeating = repeating;
    probe->tangent = r->reading[output];
    probe->tangent_slope = r->quick_slope[output];
    probe->tangent_at = 0;
    probe->repeated = repeated;
    probe->steps = probe->answers = probe->shown_at = probe->doublings = 0;
    probe->reading = r->reading[output];
    probe->slope = repeating ? 0 : r->slope[output];
    probe->peak = probe->tangent_peak = 0;
    probe->halt =
        greater(direction * (steady - t->response.self_regulation[output] * response_of(t, r->state, output)), 0);
    /* To take away what cancels a load is a large upset, and can lose a plant that cannot be left alone. So such a
     * plant is first only nudged. That goes on if no shutdown is near, and on any plant that seems to be at its
     * set-point. */
    const int runaway = t->sensors.runaway[output] > 0 && !repeating, nudged = runaway || calm;
    probe->gentle = calm || (runaway && !is_shutdown_near(t, s, output, direction));
    const real wanted =
        stray(t, s, output, window) * (nudged ? R(1.0) : R(2.0)) + (nudged ? 0 : magnitude(probe->slope) * window / 2);
    probe->excess = wanted / greater(t->response.promptness[output], EPSILON);
    clear(probe->state, n->carried);
    if (!restrain_inputs(t, s, output, (nudged ? 0 : probe->halt) + probe->excess)) return;
    probe->probed = output + 1;
    s->work.alerts = 1;
}

/* Follow the model's response to the probe alone. A probe ends when something else takes over the inputs. */
static void advance_probe(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_probe_state *probe = &s->memory.probe;
    real *moves = scratch(t, s, 2);
    if (!probe->probed) return;
    if (s->work.track || s->memory.sensors.latched || is_blind(t, &s->memory) ||
        s->memory.sensors.distrust[probe->probed - 1] ||
        s->memory.sensors.unread[probe->probed - 1] > t->sensors.partly_blind_steps) {
        end_probe(t, s);
        return;
    }
    for (int j = 0; j < t->n.inputs; j++)
        moves[j] = is_finite(probe->base[j]) ? driving_input(t, &s->memory, j) - probe->base[j] : 0;
    for (int k = 0; k < s->work.steps; k++) advance_response(t, s, probe->state, moves, t->n.inputs);
    probe->steps = fewer(probe->steps + s->work.steps, MOST_STEPS);
}

/* The steps for which an answer is awaited, once the model's response has been large enough. */
static real patience(const msmpc_tables *t, const msmpc_core_state *s, int output) {
    const msmpc_response_state *r = &s->memory.response;
    const real late = t->response.window[output] + 2 * (t->response.lateness[output] + (real)interval_of(r, output));
    const int may_be_slow = r->changes[output] < SURE_CHANGES || t->sensors.runaway[output] == 0;
    return s->memory.probe.repeating && may_be_slow ? greater(late, (real)t->response.slowest_sensor) : late;
}

/* Whether the reading has bent the probe's way from its latest tangent. This sees an answer that the plant's own
 * curvature hides from a longer extrapolation. */
static int bends(const msmpc_tables *t, msmpc_core_state *s, int i) {
    const msmpc_response_state *r = &s->memory.response;
    msmpc_probe_state *probe = &s->memory.probe;
    const real steps = (real)(probe->steps - probe->tangent_at);
    const real bend = probe->direction * (probe->tangent + probe->tangent_slope * steps - r->reading[i]);
    if (bend < 0 && s->memory.sensors.verdict[i] != MSMPC_OUTLIER) {
        probe->tangent = r->reading[i];
        probe->tangent_slope = r->quick_slope[i];
        probe->tangent_at = probe->steps;
        probe->tangent_peak = probe->peak;
    }
    const real noise = least_motion(t, r, i) * (R(1.5) + QUICK_RATE * steps);
    return bend > greater(noise, (probe->peak - probe->tangent_peak) / (2 * t->response.gain_margin));
}

/* Whether a reading that does not repeat has shown life. A dead one keeps between its extrapolated course and where it
 * stood, since at most it cools off. A live one goes with the probe, or is at least thrown far off by something. */
static int shows_life(const msmpc_tables *t, msmpc_core_state *s, int i, real response, real noise) {
    msmpc_probe_state *probe = &s->memory.probe;
    const real margin = t->response.gain_margin, far = far_response(t, s, i, probe->direction) / margin;
    const real moved = s->memory.response.reading[i] - probe->reading, course = probe->slope * (real)probe->steps;
    const real outside = moved - between(moved, 0, course);
    const real off_course = probe->direction * response > 0 ? outside : moved - course;
    const real departure = response > 0 ? off_course : -off_course;
    const int departs = magnitude(response) > noise / margin && departure > greater(noise, probe->peak / margin);
    const int strays = magnitude(outside) > greater(noise, far) || probe->direction * moved > greater(noise, far);
    probe->answers = bends(t, s, i) || departs || strays ? fewer(probe->answers + 1, ANSWERS) : 0;
    return probe->answers == ANSWERS;
}

/* The response that no live reading would miss. A drifting load can hide a gentle probe, so the second goes further. */
static real clear_response(const msmpc_tables *t, const msmpc_core_state *s, int i) {
    const msmpc_probe_state *probe = &s->memory.probe;
    const real plain = plain_response(t, s, i, probe->direction);
    const real further = lesser(t->response.far[i], way_to_shutdown(t, s, i, -probe->direction) / 3);
    return probe->gentle && probe->repeated ? greater(plain, further) : plain;
}

/* Whether a second probe finds the inputs at the end of their way back, where the first has left them. That first
 * failure must then stand, unless the reading is at its set-point. */
static int is_spent(const msmpc_tables *t, const msmpc_core_state *s, int i) {
    const msmpc_probe_state *probe = &s->memory.probe;
    const real *low = t->inputs.bounds, *high = row_of(low, 1, t->n.inputs);
    int spent = probe->repeated && !is_at_setpoint(t, s, i, probe->direction);
    for (int j = 0; j < t->n.inputs; j++) {
        const real travel = lesser(probe->ceiling[j] - low[j], high[j] - probe->floor[j]);
        spent &= !(is_finite(travel) && travel > AT_BOUND * (high[j] - low[j]));
    }
    return spent;
}

/* Judge one more reading of the probed output. */
static void continue_probe(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_probe_state *probe = &s->memory.probe;
    msmpc_response_state *r = &s->memory.response;
    const int i = probe->probed - 1;
    const real steps = (real)probe->steps, noise = stray(t, s, i, steps), response = response_of(t, probe->state, i);
    probe->peak = greater(probe->peak, magnitude(response));
    const int alive = probe->repeating ? r->change[i] != 0 : shows_life(t, s, i, response, noise);
    if (alive || may_run_away(t, s, i, probe->direction) || probe->doublings > MOST_DOUBLINGS) {
        if (!probe->repeating) forget_doubts(t, r, i);
        if (!probe->repeating) r->excused[i] = t->response.settling[0];
        r->model_then[i] = response_of(t, r->state, i);
        r->jump[i] = 0;
        end_probe(t, s);
    } else if (probe->shown_at) {
        const int failed = probe->direction > 0 ? MSMPC_READS_LOW : MSMPC_READS_HIGH;
        const real left = patience(t, s, i) - (real)(probe->steps - probe->shown_at);
        const int again = !probe->repeating && !probe->repeated;
        /* Any change of a repeating reading is an answer, so it needs no lasting move. Otherwise only the last step is
         * at the halt, where an input whose safe value is "hold" may be left. */
        if (probe->repeating || (left <= 1 && !again)) restrain_inputs(t, s, i, probe->halt);
        if (left > 0) return;
        if (again) {
            begin_probe(t, s, i, probe->direction, 0);
            return;
        }
        set_distrust(t, s, i, probe->repeating ? MSMPC_FROZEN_READING : failed);
        end_probe(t, s);
    } else if (is_spent(t, s, i) || probe->peak > greater(t->response.gain_margin * noise, clear_response(t, s, i))) {
        probe->shown_at = probe->steps;
    } else if (steps >= (real)(probe->doublings + 1) * (t->response.window[i] + 1)) {
        probe->doublings++;
        probe->excess *= 2;
        restrain_inputs(t, s, i, (probe->gentle ? 0 : probe->halt) + probe->excess);
    }
}
