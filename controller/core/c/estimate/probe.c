/* The probe: a short experiment on the inputs that settles a doubt about a reading.
 *
 * No load depends on the probe's move, so a reading that leaves its course with it is alive, whatever the load.
 *   1. Begin. The inputs are restrained by `halt`, to where the model would go no further, which ends the harm if the
 *      sensor is dead. They go back by a small `excess` beyond that. A `gentle` probe leaves out the halt.
 *   2. Grow. The excess doubles until even a plant with a fraction of the model's gain would show it clearly.
 *   3. Wait. If the reading has still not answered after its dead time, the sensor is distrusted. A load can change
 *      just then, so a reading that is not `frozen` must fail a `second` probe too.
 * An answer at any time ends the probe.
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

static real scaled_range(const msmpc_tables *t, int j) {
    return scaled_input(t, j, input_max(t, j)) - scaled_input(t, j, input_min(t, j));
}

/* Return the steady effect of an input's whole range on an output, or 0 if the probe leaves that input out. */
static real authority(const msmpc_tables *t, const msmpc_core_state *s, int output, int j) {
    const int left_out = is_finite(s->settings.manual[j]) || !is_finite(s->memory.probe.base[j]);
    return left_out ? 0 : row_of(t->response.effects, output, t->n.inputs)[j] * scaled_range(t, j);
}

/* Bound the inputs so that the model's steady output moves back by `way`. Returns 0 if no input can do that. */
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
        const real move = lesser(way / total, 1) * scaled_range(t, j);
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

/* Return how far noise may take a reading from its extrapolated course in so many steps. A frozen one has no slope. */
static real course_tolerance(const msmpc_tables *t, const msmpc_core_state *s, int output, real steps) {
    const real motion = least_motion(t, &s->memory.response, output);
    return s->memory.probe.frozen ? motion : motion * (R(1.5) + lesser(steps / (t->response.window[output] + 1), 2));
}

/* Return where an input stands as a probe begins. `effect` has the sign of its push. An actuator that may be
 * saturated counts from its read-back, and is left out (NAN) if the way back leads further into the saturation. */
static real probe_base(const msmpc_tables *t, const msmpc_core_state *s, int j, real effect) {
    const msmpc_readback_state *r = &s->memory.readbacks;
    const int saturated =
        (r->stood[j] || r->stuck[j]) && r->value[j] > input_min(t, j) && r->value[j] < input_max(t, j);
    if (saturated && effect * (r->commanded[j] - r->value[j]) > 0) return scaled_input(t, j, r->value[j]);
    return saturated && !r->stuck[j] && r->shift[j] == 0 ? UNKNOWN : driving_input(t, &s->memory, j);
}

/* Set the inputs from which the probe's moves count, and return the model's steady output under them. */
static real choose_bases(const msmpc_tables *t, msmpc_core_state *s, int i, int at_setpoint) {
    const msmpc_response_state *r = &s->memory.response;
    const msmpc_readback_state *readbacks = &s->memory.readbacks;
    const int count = t->n.inputs + t->n.disturbances;
    const real *gains = row_of(t->response.gains, i, count), *effects = row_of(t->response.effects, i, t->n.inputs);
    msmpc_probe_state *probe = &s->memory.probe;
    real steady = inner_product(gains, r->drives, count), *base = probe->base;
    for (int j = 0; j < t->n.inputs; j++) {
        if (at_setpoint && !readbacks->stood[j] && !readbacks->stuck[j])
            base[j] = s->memory.filter.drive_average[j]; /* the input follows noise, and its mean keeps the course */
        else if (probe->second && is_finite(base[j]))
            base[j] = r->origin[j] + r->drives[j]; /* the first probe has taken it out of any saturation */
        else
            base[j] = probe_base(t, s, j, probe->direction * effects[j]);
        if (is_finite(base[j])) steady += gains[j] * (base[j] - r->origin[j] - r->drives[j]);
    }
    return steady;
}

/* Start a new tangent to the reading, from which `bends` measures. */
static void take_tangent(const msmpc_response_state *r, msmpc_probe_state *probe, int i) {
    probe->tangent = r->reading[i];
    probe->tangent_slope = r->quick_slope[i];
    probe->tangent_at = probe->steps;
    probe->tangent_peak = probe->peak;
}

/* Begin to probe output i, which the inputs push in this direction. If a probe is under way, this is its second. */
static void begin_probe(const msmpc_tables *t, msmpc_core_state *s, int i, real direction, int frozen) {
    const msmpc_response_state *r = &s->memory.response;
    msmpc_probe_state *probe = &s->memory.probe;
    const int second = probe->probed != 0;
    reset_probe(t, probe);
    if (!s->work.solved || t->inputs.shadow) return;
    probe->direction = direction;
    probe->frozen = frozen;
    probe->second = second;
    probe->steps = probe->answers = probe->shown_at = probe->doublings = 0;
    probe->reading = r->reading[i];
    probe->slope = frozen ? 0 : r->slope[i];
    probe->peak = 0;
    take_tangent(r, probe, i);
    clear(probe->state, t->n.carried);

    /* Taking away what cancels a load is a large upset, and can lose a plant that runs away. So such a plant, and one
     * that seems to be at its set-point, is first only nudged. The former stays gentle unless a shutdown is near. */
    const int at_setpoint = !frozen && is_at_setpoint(t, s, i, direction);
    const int runaway = !frozen && t->sensors.runaway[i] > 0, nudged = runaway || at_setpoint;
    const real steady = choose_bases(t, s, i, at_setpoint), window = t->response.window[i];
    const real noise = course_tolerance(t, s, i, window);
    const real wanted = noise * (nudged ? R(1.0) : R(2.0)) + (nudged ? 0 : magnitude(probe->slope) * window / 2);
    probe->gentle = at_setpoint || (runaway && !is_shutdown_near(t, s, i, direction));
    probe->halt = greater(direction * (steady - t->response.self_regulation[i] * response_of(t, r->state, i)), 0);
    probe->excess = wanted / greater(t->response.promptness[i], EPSILON);
    if (restrain_inputs(t, s, i, (nudged ? 0 : probe->halt) + probe->excess)) report(s, &probe->probed, i + 1);
}

/* Follow the model's response to the probe alone. A probe ends when something else takes over the inputs. */
static void advance_probe(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_probe_state *probe = &s->memory.probe;
    real *moves = scratch(t, s, 2);
    if (!probe->probed) return;
    if (s->work.track || s->memory.sensors.latched || is_blind(t, &s->memory) ||
        s->memory.sensors.distrust[probe->probed - 1] ||
        is_lost(t, &s->memory.sensors, probe->probed - 1, t->sensors.partly_blind_steps)) {
        end_probe(t, s);
        return;
    }
    for (int j = 0; j < t->n.inputs; j++)
        moves[j] = is_finite(probe->base[j]) ? driving_input(t, &s->memory, j) - probe->base[j] : 0;
    for (int k = 0; k < s->work.steps; k++) advance_response(t, s, probe->state, moves, t->n.inputs);
    probe->steps = fewer(probe->steps + s->work.steps, MOST_STEPS);
}

/* Return the steps for which an answer is awaited, once the model's response has been large enough. */
static real patience(const msmpc_tables *t, const msmpc_core_state *s, int output) {
    const msmpc_response_state *r = &s->memory.response;
    const real late = t->response.window[output] + 2 * (t->response.lateness[output] + (real)interval_of(t, r, output));
    const int may_be_slow = r->changes[output] < SURE_CHANGES || t->sensors.runaway[output] == 0;
    return s->memory.probe.frozen && may_be_slow ? greater(late, (real)SLOWEST_SENSOR) : late;
}

/* Whether the reading has turned from its latest tangent in the probe's direction. This sees an answer that the
 * plant's own curvature hides from a longer extrapolation. */
static int bends(const msmpc_tables *t, msmpc_core_state *s, int i) {
    const msmpc_response_state *r = &s->memory.response;
    msmpc_probe_state *probe = &s->memory.probe;
    const real steps = (real)(probe->steps - probe->tangent_at);
    const real bend = probe->direction * (probe->tangent + probe->tangent_slope * steps - r->reading[i]);
    if (bend < 0 && s->memory.sensors.verdict[i] != MSMPC_OUTLIER) take_tangent(r, probe, i);
    const real noise = least_motion(t, r, i) * (R(1.5) + QUICK_RATE * steps);
    return bend > greater(noise, (probe->peak - probe->tangent_peak) / (2 * GAIN_MARGIN));
}

/* Whether a reading that is not frozen has answered. A dead one keeps between its extrapolated course and where it
 * stood, since at most it cools off. A live one goes with the probe, or is at least thrown far off by something. */
static int shows_life(const msmpc_tables *t, msmpc_core_state *s, int i, real response, real noise) {
    msmpc_probe_state *probe = &s->memory.probe;
    const real margin = GAIN_MARGIN, far = far_response(t, s, i, probe->direction) / margin;
    const real moved = s->memory.response.reading[i] - probe->reading, course = probe->slope * (real)probe->steps;
    const real outside = moved - between(moved, 0, course);
    const real off_course = probe->direction * response > 0 ? outside : moved - course;
    const real departure = response > 0 ? off_course : -off_course;
    const int departs = magnitude(response) > noise / margin && departure > greater(noise, probe->peak / margin);
    const int strays = magnitude(outside) > greater(noise, far) || probe->direction * moved > greater(noise, far);
    probe->answers = bends(t, s, i) || departs || strays ? fewer(probe->answers + 1, ANSWERS) : 0;
    return probe->answers == ANSWERS;
}

/* Return a response that no live sensor would miss. A drifting load can hide a gentle probe, so the second is
 * larger. */
static real clear_response(const msmpc_tables *t, const msmpc_core_state *s, int i) {
    const msmpc_probe_state *probe = &s->memory.probe;
    const real plain = plain_response(t, s, i, probe->direction);
    const real further = lesser(t->response.far[i], way_to_shutdown(t, s, i, -probe->direction) / 3);
    return probe->gentle && probe->second ? greater(plain, further) : plain;
}

/* Whether a second probe finds the inputs at the end of their way back, where the first has left them. That first
 * failure must then stand, unless the reading is at its set-point. */
static int is_spent(const msmpc_tables *t, const msmpc_core_state *s, int i) {
    const msmpc_probe_state *probe = &s->memory.probe;
    int spent = probe->second && !is_at_setpoint(t, s, i, probe->direction);
    for (int j = 0; j < t->n.inputs; j++) {
        const real travel = lesser(probe->ceiling[j] - input_min(t, j), input_max(t, j) - probe->floor[j]);
        spent &= !(is_finite(travel) && travel > AT_BOUND * input_range(t, j));
    }
    return spent;
}

/* The last phase: wait for an answer. Without one, probe a second time or distrust the sensor. */
static void await_answer(const msmpc_tables *t, msmpc_core_state *s, int i) {
    const msmpc_probe_state *probe = &s->memory.probe;
    const real left = patience(t, s, i) - (real)(probe->steps - probe->shown_at);
    const int decides = probe->frozen || probe->second;
    const int fault = probe->direction > 0 ? MSMPC_READS_LOW : MSMPC_READS_HIGH;
    /* Any change of a frozen reading is an answer, so it needs no lasting move. Otherwise only the last step is at the
     * halt, where an input whose safe value is "hold" may be left. */
    if (probe->frozen || (decides && left <= 1)) restrain_inputs(t, s, i, probe->halt);
    if (left > 0) return;
    if (decides) {
        set_distrust(t, s, i, probe->frozen ? MSMPC_FROZEN_READING : fault);
        end_probe(t, s);
    } else {
        begin_probe(t, s, i, probe->direction, 0);
    }
}

/* End a probe that was answered or must be given up, and start the doubts about its reading afresh. */
static void acquit(const msmpc_tables *t, msmpc_core_state *s, int i) {
    msmpc_response_state *r = &s->memory.response;
    if (!s->memory.probe.frozen) {
        forget_doubts(t, r, i);
        r->excused[i] = t->response.settling[0];
    }
    r->model_then[i] = response_of(t, r->state, i);
    r->jump[i] = 0;
    end_probe(t, s);
}

/* Judge one more reading of the probed output, and move the probe on through its phases. */
static void continue_probe(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_probe_state *probe = &s->memory.probe;
    const int i = probe->probed - 1;
    const real steps = (real)probe->steps, noise = course_tolerance(t, s, i, steps);
    const real response = response_of(t, probe->state, i);
    probe->peak = greater(probe->peak, magnitude(response));
    const int alive = probe->frozen ? s->memory.response.change[i] != 0 : shows_life(t, s, i, response, noise);
    if (alive || may_run_away(t, s, i, probe->direction) || probe->doublings > MOST_DOUBLINGS) {
        acquit(t, s, i);
    } else if (probe->shown_at) {
        await_answer(t, s, i);
    } else if (is_spent(t, s, i) || probe->peak > greater(GAIN_MARGIN * noise, clear_response(t, s, i))) {
        probe->shown_at = probe->steps;
    } else if (steps >= (real)(probe->doublings + 1) * (t->response.window[i] + 1)) {
        probe->doublings++;
        probe->excess *= 2;
        restrain_inputs(t, s, i, (probe->gentle ? 0 : probe->halt) + probe->excess);
    }
}
