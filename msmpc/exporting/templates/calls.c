/* ==== The interface ==== */

static int number_of(const msmpc_rule *rule) { return msmpc_core_parameter(&designed, rule->kind, rule->index); }

/* A preview ends where its slot ends, so its remaining length gives its start. */
static real *preview_of(msmpc_state *state, const msmpc_rule *rule, int length) {
    return state->previews[rule->slot] + (MSMPC_LONGEST_PREVIEW - length);
}

static void forget_ages(msmpc_state *state) { fill(state->ages, UNKNOWN, MSMPC_OUTPUTS); }

/* Clang's -fno-honor-nans and -fno-honor-infinities define no macro to test. But its optimiser then claims to know that
 * an unknown number is finite. The call below stays in the code only in that case, and it stops the build. */
#ifdef __clang__
void compile_the_controller_with_nans_and_infinities(void)
#if __has_attribute(error)
    __attribute__((error("The controller needs NAN and INFINITY. Compile it without -fno-honor-nans or -infinities.")))
#endif
    ;
#endif

static void require_ieee_arithmetic(void) {
#ifdef __clang__
    volatile real unknown = 0;
    const real x = unknown;
    if (__builtin_constant_p(__builtin_isnan(x)) || __builtin_constant_p(__builtin_isinf(x)))
        compile_the_controller_with_nans_and_infinities();
#endif
}

void msmpc_init(msmpc_state *state) {
    unsigned char *bytes = (unsigned char *)state;
    require_ieee_arithmetic();
    for (size_t i = 0; i < sizeof *state; i++) bytes[i] = 0;
    point_to_arrays(state);
    forget_ages(state);
    state->self = state;
    msmpc_core_init(tables_of(state), &state->core);
}

/* Complete the last step, and mend the pointers of a state that was copied. The other calls start with this. */
void msmpc_prepare(msmpc_state *state) {
    msmpc_settings *settings = &state->core.settings;
    if (!state->self) msmpc_init(state);
    if (state->self != state) {
        point_to_arrays(state);
        state->self = state;
        for (const msmpc_rule *rule = rules; rule < rules + MSMPC_PARAMETERS; rule++)
            if (rule->slot >= 0)
                settings->preview[number_of(rule)] = preview_of(state, rule, settings->length[number_of(rule)]);
    }
    if (state->unprepared) msmpc_core_prepare(tables_of(state), &state->core);
    state->unprepared = 0;
}

/* After a gap too long to predict through, start afresh. The previews still move on. */
static void skip_gap(msmpc_state *state, int steps) {
    move_previews_on(tables_of(state), &state->core.settings, steps);
    for (int i = 0; i < designed.n.parameters; i++) state->core.settings.fresh[i] = 1;
    msmpc_core_reset(tables_of(state), &state->core);
}

int msmpc_feedback(msmpc_state *state, const real *measured, const real *applied, const real *held, int steps,
                   real *inputs) {
    static const real unknown[] = { {{- (["UNKNOWN"] * (constants | length)) | join(", ") -}} };
    msmpc_sample sample;
    msmpc_prepare(state);
    if (steps > LONGEST_GAP) skip_gap(state, steps);
    sample.steps = steps > 1 && steps <= LONGEST_GAP ? steps : 1;
    sample.track = state->mode == MSMPC_TRACK;
    sample.measured = measured ? measured : unknown;
    sample.age = state->ages;
    sample.applied = applied ? applied : unknown;
    sample.held = held ? held : unknown;
    msmpc_core_feedback(tables_of(state), &state->core, &sample, &state->command);
    forget_ages(state);
    state->stepped = state->unprepared = 1;
    for (int j = 0; j < MSMPC_INPUTS; j++) inputs[j] = state->command.plan[j * MSMPC_HORIZON];
    return state->command.status;
}

int msmpc_step(msmpc_state *state, const real *measured, const real *applied, const real *setpoints, real *inputs) {
    msmpc_prepare(state);
    for (const msmpc_rule *rule = rules; setpoints && rule < rules + MSMPC_PARAMETERS; rule++)
        if (rule->kind == MSMPC_SETPOINT && is_finite(setpoints[rule->index]))
            msmpc_core_set(&state->core, number_of(rule), setpoints[rule->index]);
    const int status = msmpc_feedback(state, measured, applied, NULL, 1, inputs);
    msmpc_prepare(state);
    return status;
}

/* ---- Whether a change fits the other settings, at every step that a preview reaches ---- */

/* New values for the core's parameter `number`, or -1 for none. */
typedef struct {
    int number;
    const real *values;
    int length;
} msmpc_change;

/* Return a parameter's value `ahead` steps after the next one, as it would be with the change. */
static real upcoming(const msmpc_state *state, msmpc_change change, int number, int ahead) {
    const msmpc_settings *settings = &state->core.settings;
    if (number == change.number) return change.values[fewer(ahead, change.length - 1)];
    return parameter_at(settings, number, ahead + !settings->fresh[number]);
}

static int has_level_within(int input, real low, real high) {
    const real level = nearest_level(&designed, input, low, low, high);
    return level >= low && level <= high;
}

static int inputs_are_feasible(msmpc_state *state, msmpc_change change) {
    const real *manual = state->core.settings.manual;
    real low[MSMPC_INPUTS], high[MSMPC_INPUTS], point[MSMPC_INPUTS];
    for (int ahead = 0; ahead < MSMPC_LONGEST_PREVIEW; ahead++) {
        int changed = !ahead;
        for (int j = 0; j < MSMPC_INPUTS; j++) {
            real min = upcoming(state, change, msmpc_core_parameter(&designed, MSMPC_MIN, j), ahead);
            real max = upcoming(state, change, msmpc_core_parameter(&designed, MSMPC_MAX, j), ahead);
            if (min > max || !has_level_within(j, min, max)) return 0;
            if (!ahead && (manual[j] < min || manual[j] > max)) return 0;
            if (is_finite(manual[j])) min = max = manual[j];
            changed = changed || min != low[j] || max != high[j];
            low[j] = point[j] = min;
            high[j] = max;
        }
        if (changed && !project_input(tables_of(state), &state->core, low, high, point)) return 0;
    }
    return 1;
}

static int fits(msmpc_state *state, const msmpc_rule *rule, const real *values, int length) {
    const msmpc_change change = {number_of(rule), values, length};
    if (rule->kind == MSMPC_MIN || rule->kind == MSMPC_MAX) return inputs_are_feasible(state, change);
    for (int ahead = 0; rule->lower >= 0 && rule->upper >= 0 && ahead < MSMPC_LONGEST_PREVIEW; ahead++)
        if (upcoming(state, change, number_of(rules + rule->lower), ahead) >=
            upcoming(state, change, number_of(rules + rule->upper), ahead))
            return 0;
    return 1;
}

static int refusal(msmpc_state *state, const msmpc_rule *rule, const real *values, int length) {
    for (int i = 0; i < length; i++) {
        if (!(values[i] >= rule->low && values[i] <= rule->high)) return MSMPC_BAD_VALUE;
        if (rule->kind == MSMPC_MAX_MOVE && values[i] <= 0) return MSMPC_BAD_VALUE;
    }
    return fits(state, rule, values, length) ? MSMPC_ACCEPTED : MSMPC_CONFLICT;
}

/* ---- Parameters and modes ---- */

static int is_index(int index, int count) { return index >= 0 && index < count; }

int msmpc_set(msmpc_state *state, int parameter, real value) {
    if (!is_index(parameter, MSMPC_PARAMETERS)) return MSMPC_BAD_ARGUMENT;
    msmpc_prepare(state);
    const int refused = refusal(state, rules + parameter, &value, 1);
    if (!refused) msmpc_core_set(&state->core, number_of(rules + parameter), value);
    return refused;
}

int msmpc_set_age(msmpc_state *state, int output, real seconds) {
    if (!is_index(output, MSMPC_OUTPUTS)) return MSMPC_BAD_ARGUMENT;
    if (!(seconds >= 0)) return MSMPC_BAD_VALUE;
    msmpc_prepare(state);
    state->ages[output] = seconds / (real)MSMPC_PERIOD;
    return MSMPC_ACCEPTED;
}

int msmpc_preview(msmpc_state *state, int parameter, const real *values, int length) {
    if (!is_index(parameter, MSMPC_PARAMETERS) || rules[parameter].slot < 0) return MSMPC_BAD_ARGUMENT;
    if (!values || length < 1 || length > MSMPC_LONGEST_PREVIEW) return MSMPC_BAD_ARGUMENT;
    msmpc_prepare(state);
    const int refused = refusal(state, rules + parameter, values, length);
    if (refused) return refused;
    real *kept = preview_of(state, rules + parameter, length);
    copy(kept, values, length);
    msmpc_core_preview(&state->core, number_of(rules + parameter), kept, length);
    return MSMPC_ACCEPTED;
}

int msmpc_unset(msmpc_state *state, int parameter) {
    if (!is_index(parameter, MSMPC_PARAMETERS)) return MSMPC_BAD_ARGUMENT;
    const int number = number_of(rules + parameter);
    msmpc_prepare(state);
    if (!fits(state, rules + parameter, designed.parameters + number, 1)) return MSMPC_CONFLICT;
    msmpc_core_set(&state->core, number, designed.parameters[number]);
    return MSMPC_ACCEPTED;
}

static int is_same_text(const char *a, const char *b) {
    for (; *a && *a == *b; a++) b++;
    return *a == *b;
}

int msmpc_find(const char *name) {
    for (int parameter = 0; name && parameter < MSMPC_PARAMETERS; parameter++)
        if (is_same_text(name, rules[parameter].name) || is_same_text(name, rules[parameter].short_name))
            return parameter;
    return -1;
}

int msmpc_set_mode(msmpc_state *state, int mode) {
    if (mode != MSMPC_AUTO && mode != MSMPC_TRACK) return MSMPC_BAD_ARGUMENT;
    msmpc_prepare(state);
    state->mode = mode;
    return MSMPC_ACCEPTED;
}

int msmpc_set_manual(msmpc_state *state, int input, real value) {
    const msmpc_change none = {-1, &value, 1};
    if (!is_index(input, MSMPC_INPUTS)) return MSMPC_BAD_ARGUMENT;
    const real low = designed.inputs.bounds[input], high = designed.inputs.bounds[MSMPC_INPUTS + input];
    if (!(value >= low && value <= high) || !has_level_within(input, value, value)) return MSMPC_BAD_VALUE;
    msmpc_prepare(state);
    real *manual = state->core.settings.manual + input;
    const real before = *manual;
    *manual = value;
    if (inputs_are_feasible(state, none)) return MSMPC_ACCEPTED;
    *manual = before;
    return MSMPC_CONFLICT;
}

int msmpc_set_auto(msmpc_state *state, int input) {
    if (!is_index(input, MSMPC_INPUTS)) return MSMPC_BAD_ARGUMENT;
    msmpc_prepare(state);
    state->core.settings.manual[input] = UNKNOWN;
    return MSMPC_ACCEPTED;
}

void msmpc_reset(msmpc_state *state) {
    msmpc_prepare(state);
    msmpc_core_reset(tables_of(state), &state->core);
}

void msmpc_shut_down(msmpc_state *state) {
    msmpc_prepare(state);
    state->core.memory.sensors.latched = 1;
}

int msmpc_distrust(msmpc_state *state, int output, int why) {
    if (!is_index(output, MSMPC_OUTPUTS) || !is_index(why, MSMPC_READS_HIGH + 1)) return MSMPC_BAD_ARGUMENT;
    msmpc_prepare(state);
    set_distrust(tables_of(state), &state->core, output, why);
    return MSMPC_ACCEPTED;
}

int msmpc_rearm(msmpc_state *state) {
    msmpc_prepare(state);
    return msmpc_core_rearm(tables_of(state), &state->core) ? MSMPC_ACCEPTED : MSMPC_CONFLICT;
}

/* ---- The last step ---- */

int msmpc_cause(msmpc_state *state) { return state->command.cause; }

int msmpc_health(msmpc_state *state) {
    const msmpc_health_state *health = &state->core.memory.health;
    const msmpc_memory *memory = &state->core.memory;
    int bits = 0;
    msmpc_prepare(state);
    for (int i = 0; i < MSMPC_OUTPUTS; i++)
        bits |= health->frozen[i] * MSMPC_FROZEN | memory->sensors.lost[i] * MSMPC_LOST_OUTPUT;
    for (int j = 0; j < MSMPC_INPUTS; j++) bits |= memory->readbacks.stuck[j] * MSMPC_STUCK_READBACK;
    return bits | health->drifted * MSMPC_DRIFTED | health->suffering * MSMPC_SUFFERING;
}

int msmpc_sensor(msmpc_state *state, int output) {
    msmpc_prepare(state);
    return is_index(output, MSMPC_OUTPUTS) ? state->core.memory.sensors.distrust[output] : MSMPC_TRUSTED;
}

real msmpc_planned(msmpc_state *state, int input, int ahead) {
    msmpc_prepare(state);
    if (!state->stepped || !is_index(input, MSMPC_INPUTS) || !is_index(ahead, MSMPC_HORIZON)) return UNKNOWN;
    return state->command.plan[input * MSMPC_HORIZON + ahead];
}

real msmpc_predicted(msmpc_state *state, int output, int ahead) {
    msmpc_prepare(state);
    if (!state->core.work.solved || !is_index(output, MSMPC_OUTPUTS) || ahead < 1 || ahead > MSMPC_HORIZON) return UNKNOWN;
    predict_outputs(tables_of(state), &state->core);
    return state->core.work.predicted[output * MSMPC_HORIZON + ahead - 1];
}
