/* Forecasts of the measured disturbances, and their error for each step ahead, learned as the readings come in.
 *
 * The error starts as that of holding the last reading. Its mean is taken off the forecast, and the rest adds to the
 * back-off. Without a forecast the reading holds, and the design's own error stands.
 */
#include "../step.h"

#define FORECAST_RATE R(0.005) /* the least rate at which the error is learned */
#define FORECAST_PRIOR R(5.0)  /* readings that the error of holding the last reading counts for at first */

static void forget_forecast(const msmpc_tables *t, msmpc_forecast_state *forecast, int j) {
    const int horizon = t->n.horizon;
    forecast->stored_steps[j] = 0;
    clear(row_in(forecast->mean, j, horizon), horizon);
    clear(row_in(forecast->count, j, horizon), horizon);
    assign(row_in(forecast->square, j, horizon), 1, row_of(t->backoff.holding_error, j, horizon), horizon);
}

static void reset_forecast(const msmpc_tables *t, msmpc_forecast_state *forecast) {
    forecast->slot = 0;
    fill(forecast->expected, UNKNOWN, t->n.disturbances);
    for (int j = 0; j < t->n.disturbances; j++) forget_forecast(t, forecast, j);
}

static int has_forecast(const msmpc_tables *t, const msmpc_settings *settings, int j) {
    const int parameter = parameter_of(t, MSMPC_FORECAST, j);
    return settings->length[parameter] ? settings->length[parameter] > 1 : is_finite(settings->value[parameter]);
}

/* Clip a disturbance to the range that feed-forward follows. Far outside the log its effect is not known. */
static real followed_part(const msmpc_tables *t, int j, real value) {
    return clip(value, t->sensors.followed[j], row_of(t->sensors.followed, 1, t->n.disturbances)[j]);
}

static real forecast_at(const msmpc_tables *t, const msmpc_settings *settings, int j, int step) {
    const real raw = parameter_at(settings, parameter_of(t, MSMPC_FORECAST, j), step);
    return followed_part(t, j, scaled_signal(t, t->n.outputs + j, raw));
}

/* Set s->work.final_drives, and each step's difference from them: by disturbance, then by step. */
static void fill_forecast(const msmpc_tables *t, msmpc_core_state *s, real *differences) {
    const int horizon = t->n.horizon;
    msmpc_forecast_state *forecast = &s->memory.forecast;
    forecast->forecasting = 0;
    for (int j = 0; j < t->n.disturbances; j++, differences += horizon) {
        const int given = has_forecast(t, &s->settings, j);
        const real now = s->memory.filter.drives[t->n.inputs + j], *mean = row_of(forecast->mean, j, horizon);
        forecast->forecasting |= given;
        for (int k = 0; k < horizon; k++)
            differences[k] = given && k ? forecast_at(t, &s->settings, j, k) + mean[k] : now;
        forecast->expected[j] = differences[horizon > 1];
        const real last = s->work.final_drives[j] = differences[horizon - 1];
        for (int k = 0; k < horizon; k++) differences[k] -= last;
    }
}

/* Return where the forecast for k steps ahead lies that was made so many steps ago, which are at most k.
 *
 * It is needed for k steps. So those for k and for horizon - k steps ahead follow each other round one ring. */
static real *issued_forecast(const msmpc_tables *t, msmpc_forecast_state *forecast, int j, int k, int ago) {
    const int horizon = t->n.horizon, ring = fewer(k, horizon - k), slot = forecast->slot - ago - (k > ring ? ring : 0);
    return row_in(forecast->issued, j * t->n.rings + ring - 1, horizon) + (slot < 0 ? slot + horizon : slot);
}

static void learn_forecast_error(const msmpc_tables *t, msmpc_core_state *s) {
    const int horizon = t->n.horizon;
    msmpc_forecast_state *forecast = &s->memory.forecast;
    for (int j = 0; j < t->n.disturbances; j++) {
        if (!has_forecast(t, &s->settings, j)) {
            if (forecast->stored_steps[j] || row_of(forecast->count, j, horizon)[horizon > 1] > 0)
                forget_forecast(t, forecast, j);
            continue;
        }
        real *count = row_in(forecast->count, j, horizon);
        real *mean = row_in(forecast->mean, j, horizon), *square = row_in(forecast->square, j, horizon);
        const int read = s->memory.sensors.verdict[t->n.outputs + j] == MSMPC_USED;
        for (int k = 1; read && k <= fewer(forecast->stored_steps[j], horizon - 1); k++) {
            const real error =
                s->memory.filter.drives[t->n.inputs + j] - *issued_forecast(t, forecast, j, k, k) - mean[k];
            const real rate = greater(1 / (FORECAST_PRIOR + count[k]), FORECAST_RATE);
            count[k] += 1;
            mean[k] += rate * error;
            square[k] += rate * (error * error - square[k]);
        }
        for (int k = 1; k < horizon; k++) *issued_forecast(t, forecast, j, k, 0) = forecast_at(t, &s->settings, j, k);
        forecast->stored_steps[j] = fewer(forecast->stored_steps[j] + 1, horizon);
    }
    forecast->slot = forecast->slot + 1 < horizon ? forecast->slot + 1 : 0;
}

/* Return the standard deviation that forecasts add to a limit. Errors of neighbouring steps are correlated, so their
 * standard deviations add. */
static real weighted_forecast_error(const msmpc_tables *t, const msmpc_forecast_state *forecast, int limit) {
    const int entries = t->n.disturbances * padded(t->n.horizon);
    const real *weight = t->backoff.forecast_weight + (ptrdiff_t)limit * entries;
    real total = 0;
    for (int i = 0; i < entries; i++) total += weight[i] * root_of(forecast->square[i]);
    return total;
}
