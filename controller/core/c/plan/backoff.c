/* The back-off of each group of rows, in a closed form that is never below the exact one of controller/tighten:
 *
 *   variance = noise + forecast + (sqrt(g' P g) + reach sqrt(trace(V P)))^2 + pooled trace(V P)
 *
 * with P the filter's excess covariance. A rule puts that variance under the cone's root, or beside it.
 */
#include "../step.h"

static real state_variance(const msmpc_tables *t, msmpc_core_state *s, int group, real reach, real pooled) {
    const int m = t->n.estimates, entries = m * padded(m);
    const real *slope = row_of(t->backoff.state_slopes, group, m), *covariance = s->work.product;
    real trace = 0;
    if (group < t->n.traces)
        trace = greater(dot(t->backoff.state_traces + (ptrdiff_t)group * entries, covariance, entries), 0);
    const real deviation = root_of(variance_along(t, s, slope)) + reach * root_of(trace);
    return deviation * deviation + pooled * trace;
}

/* Whether the filter is less sure than the back-off allows for. The loop law's includes the usual wait for slow
 * sensors, so that the inputs do not follow a saw-tooth. */
static int is_unusually_unsure(const msmpc_tables *t, const msmpc_memory *memory) {
    int overdue = !(t->n.sampled && t->target.steady);
    for (int i = 0; i < t->n.outputs && !overdue; i++) overdue = memory->sensors.unread[i] > usual_wait(t, i);
    return memory->filter.unsettled && overdue;
}

/* Set each group's back-off. Returns 0 if it is as it was. */
static int fill_backoff(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_backoff_tables *tables = &t->backoff;
    const int groups = t->n.groups, unsettled = is_unusually_unsure(t, &s->memory);
    const int forecasting = s->memory.forecast.forecasting;
    const real *cone = tables->factors, *noise = row_of(cone, 1, groups);
    const real *reach = row_of(cone, 2, groups), *pooled = row_of(cone, 3, groups);
    real error = 0;
    if (s->work.backoff_settled && !unsettled && !forecasting) return 0;
    s->work.backoff_settled = !unsettled && !forecasting;
    if (unsettled && t->n.traces) multiply_out_covariance(t, s);
    for (int g = 0; g < groups; g++) {
        if (forecasting && (!g || tables->limit[g] != tables->limit[g - 1]))
            error = weighted_forecast_error(t, &s->memory.forecast, tables->limit[g]);
        real variance = tables->noise[g];
        variance += forecasting ? tables->forecast_share[g] * error * error : tables->disturbance[g];
        if (unsettled) variance += state_variance(t, s, g, reach[g], pooled[g]);
        s->work.floor[g] = cone[g] * cone[g] * pooled[g] * variance;
        s->work.beside[g] = noise[g] * root_of(variance);
    }
    return 1;
}

/* Hand each row its group's back-off. */
static void spread_backoff(const msmpc_tables *t, msmpc_core_state *s) {
    for (int side = 0, row = 0; side < t->n.sides; side++) {
        const real *allowance = row_of(t->law.cone_allowance, side, t->n.side_rows);
        real *shift = row_in(s->work.row_shift, side, t->n.side_rows);
        for (int k = 0; k < t->n.side_rows; k++, row++) {
            s->plan_instance.floor[row] = s->work.floor[t->law.row_group[row]];
            shift[k] = allowance[k] - s->work.beside[t->law.row_group[row]];
        }
    }
}
