/* What may change while running: set-points, limits, input bounds, prices and forecasts, each a number or a preview. */
#include "../step.h"

static inline int parameter_of(const msmpc_tables *t, int kind, int index) {
    if (kind == MSMPC_SETPOINT) return index;
    if (kind == MSMPC_LIMIT) return t->n.outputs + index;
    return t->n.outputs + t->n.sides + (kind - MSMPC_MIN) * t->n.inputs + index;
}

MSMPC_API int msmpc_core_parameter(const msmpc_tables *t, int kind, int index) { return parameter_of(t, kind, index); }

MSMPC_API void msmpc_core_set(msmpc_core_state *s, int parameter, real value) {
    msmpc_settings *settings = &s->settings;
    settings->previews -= settings->length[parameter] > 0;
    settings->length[parameter] = 0;
    settings->value[parameter] = value;
}

MSMPC_API void msmpc_core_preview(msmpc_core_state *s, int parameter, const real *values, int length) {
    msmpc_settings *settings = &s->settings;
    if (length < 1) return;
    settings->previews += !settings->length[parameter];
    settings->preview[parameter] = values;
    settings->length[parameter] = length;
    settings->fresh[parameter] = 1;
}

/* Advance the previews by so many steps. The last entry holds for good, but a spent forecast yields to the reading. */
static void move_previews_on(const msmpc_tables *t, msmpc_settings *settings, int steps) {
    const int first_forecast = parameter_of(t, MSMPC_FORECAST, 0);
    for (int i = 0; settings->previews && i < t->n.parameters; i++) {
        const int length = settings->length[i], gone = settings->fresh[i] ? 0 : steps;
        settings->fresh[i] = 0;
        if (gone < length) {
            settings->preview[i] += gone;
            settings->length[i] -= gone;
            settings->value[i] = settings->preview[i][0];
        } else if (length) {
            settings->value[i] = i < first_forecast ? settings->preview[i][length - 1] : UNKNOWN;
            settings->length[i] = 0;
            settings->previews--;
        }
    }
}

/* Return a parameter's raw value so many steps from now. A preview's last entry holds. */
static inline real parameter_at(const msmpc_settings *settings, int parameter, int step) {
    const int length = settings->length[parameter];
    return length ? settings->preview[parameter][fewer(step, length - 1)] : settings->value[parameter];
}

static real input_target_at(const msmpc_tables *t, const msmpc_settings *settings, int input, int step) {
    return scaled_input(t, input, parameter_at(settings, parameter_of(t, MSMPC_TARGET, input), step));
}

/* Return b of a one-sided limit `normal'y <= b`. One far out of reach is clipped, to spare the solver's digits. */
static real side_bound_at(const msmpc_tables *t, const msmpc_settings *settings, int side, int step) {
    const int limit = t->limits.limit[side];
    const real raw = parameter_at(settings, parameter_of(t, MSMPC_LIMIT, side), step);
    const real far = FARTHEST * FARTHEST;
    const int output = t->maps.limited[limit];
    if (!is_map(t, output))
        return clip(t->limits.sign[side] * (raw - t->limits.centre[limit]) / t->limits.unit[limit], -far, far);
    const real value = scaled_signal(t, output, raw / row_of(t->limits.coefficients, limit, t->n.outputs)[output]);
    return clip(row_of(t->limits.normals, side, t->n.outputs)[output] * value, -far, far);
}

/* Return a scaled set-point, clipped so that one far beyond the output's own limit cannot outbid that limit's slack. */
static real setpoint_at(const msmpc_tables *t, const msmpc_settings *settings, int output, int step) {
    const msmpc_sensor_tables *sensors = &t->sensors;
    const real raw = parameter_at(settings, parameter_of(t, MSMPC_SETPOINT, output), step);
    real aim = clip(scaled_signal(t, output, raw), -FARTHEST, FARTHEST);
    for (int upper = 0; upper < 2; upper++) {
        const int side = sensors->own_sides[upper * t->n.outputs + output];
        if (side < 0) continue;
        const real most =
            (step ? side_bound_at(t, settings, side, step) : settings->side_bounds[side]) + sensors->implausible;
        aim = upper ? lesser(aim, most) : greater(aim, -most);
    }
    return aim;
}

/* Work out the present step's scaled limits and set-points. */
static void scale_settings(const msmpc_tables *t, msmpc_settings *settings) {
    for (int side = 0; side < t->n.sides; side++) settings->side_bounds[side] = side_bound_at(t, settings, side, 0);
    for (int i = 0; i < t->n.outputs; i++) settings->setpoints[i] = setpoint_at(t, settings, i, 0);
}
