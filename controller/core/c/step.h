/* The parts of a step, in the order in which step.c calls them. */
#ifndef MSMPC_STEP_H
#define MSMPC_STEP_H

#include "matrix.h"

#define MOST_STEPS 100000000 /* at which a count stops */
#define QUICK_RATE R(0.5)    /* at which the quick slope of a reading follows its changes */
#define SURE_CHANGES 3       /* of a reading, from which on its sensor's interval and resolution are known */

/* One of four vectors for intermediate results. No function keeps anything in them beyond its own call. */
static inline real *scratch(const msmpc_tables *t, const msmpc_core_state *s, int which) {
    const msmpc_sizes *n = &t->n;
    return row_in(s->work.vectors, which, 1 + n->estimates + n->inputs + n->disturbances + n->targets + n->errors);
}

/* maps.c, blend.c */
static int piece_of(const real *points, int count, real value);
static real through_map(const msmpc_tables *t, int map, real raw);
static real back_through_map(const msmpc_tables *t, int map, real scaled);
static void schedule_for_feedback(const msmpc_tables *t, msmpc_core_state *s);
static void schedule_by_target(const msmpc_tables *t, msmpc_core_state *s);
static void schedule_by_drive(const msmpc_tables *t, msmpc_core_state *s);
static void schedule_by_state(const msmpc_tables *t, msmpc_core_state *s);

/* Between the user's units and the model's. `signal` counts the outputs, then the disturbances. */
static inline real scaled_signal(const msmpc_tables *t, int signal, real raw) {
    if (t->maps.of_signal[signal] >= 0) return through_map(t, t->maps.of_signal[signal], raw);
    return (raw - t->sensors.centre[signal]) / t->sensors.scale[signal];
}
static inline real raw_output(const msmpc_tables *t, int output, real scaled) {
    if (t->maps.of_signal[output] >= 0) return back_through_map(t, t->maps.of_signal[output], scaled);
    return scaled * t->sensors.scale[output] + t->sensors.centre[output];
}
static inline real scaled_input(const msmpc_tables *t, int input, real raw) {
    if (t->maps.of_input[input] >= 0) return through_map(t, t->maps.of_input[input], raw);
    return (raw - t->inputs.centre[input]) / t->inputs.scale[input];
}
static inline real raw_input(const msmpc_tables *t, int input, real scaled) {
    if (t->maps.of_input[input] >= 0) return back_through_map(t, t->maps.of_input[input], scaled);
    return scaled * t->inputs.scale[input] + t->inputs.centre[input];
}

/* parameters.c */
static void move_previews_on(const msmpc_tables *t, msmpc_settings *settings, int steps);
static real parameter_at(const msmpc_settings *settings, int parameter, int step);
static real input_target_at(const msmpc_tables *t, const msmpc_settings *settings, int input, int step);
static real side_bound_at(const msmpc_tables *t, const msmpc_settings *settings, int side, int step);
static real setpoint_at(const msmpc_tables *t, const msmpc_settings *settings, int output, int step);

/* sensors.c */
static void reset_sensors(const msmpc_tables *t, msmpc_sensor_state *sensors);
static void screen_readings(const msmpc_tables *t, msmpc_core_state *s, const real *measured, int steps);
static real beyond_known_range(const msmpc_tables *t, const msmpc_settings *settings, int signal, real value);
static void report_lost_outputs(const msmpc_tables *t, msmpc_core_state *s);
static int is_blind(const msmpc_tables *t, const msmpc_memory *memory);

/* response.c, reading.c, doubt.c, probe.c, readback.c */
static void reset_response(const msmpc_tables *t, msmpc_response_state *r);
static void watch_responses(const msmpc_tables *t, msmpc_core_state *s);
static void advance_response(const msmpc_tables *t, msmpc_core_state *s, real *state, const real *drives, int count);
static real response_of(const msmpc_tables *t, const real *state, int output);
static real driving_input(const msmpc_tables *t, const msmpc_memory *memory, int j);
static void follow_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real reading, real model);
static real resolution_of(const msmpc_tables *t, const msmpc_response_state *r, int i);
static int interval_of(const msmpc_response_state *r, int i);
static real least_motion(const msmpc_tables *t, const msmpc_response_state *r, int i);
static void judge_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real model);
static real way_to_shutdown(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static real way_to_limit(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static int is_shutdown_near(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static int is_at_setpoint(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static real plain_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static real far_response(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static int may_run_away(const msmpc_tables *t, const msmpc_core_state *s, int i, real direction);
static void forget_doubts(const msmpc_tables *t, msmpc_response_state *r, int i);
static void set_distrust(const msmpc_tables *t, msmpc_core_state *s, int output, int why);
static void reset_probe(const msmpc_tables *t, msmpc_probe_state *probe);
static void begin_probe(const msmpc_tables *t, msmpc_core_state *s, int output, real direction, int repeating);
static void advance_probe(const msmpc_tables *t, msmpc_core_state *s);
static void continue_probe(const msmpc_tables *t, msmpc_core_state *s);
static void reset_readbacks(const msmpc_tables *t, msmpc_readback_state *r);
static void check_readback(const msmpc_tables *t, msmpc_core_state *s, int j, int steps);
static int is_in_doubt(const msmpc_tables *t, const msmpc_readback_state *r, int j);
static void advance_readbacks(const msmpc_tables *t, msmpc_core_state *s);

/* covariance.c */
static void make_unsettled(const msmpc_tables *t, msmpc_filter_state *filter);
static void add_to_prior(const msmpc_tables *t, msmpc_core_state *s, real factor, const real *root);
static void add_outer_to_prior(const msmpc_tables *t, msmpc_filter_state *filter, real *x);
static real variance_along(const msmpc_tables *t, msmpc_core_state *s, const real *slope);
static void multiply_out_covariance(const msmpc_tables *t, msmpc_core_state *s);
static real innovation_variance(const msmpc_tables *t, msmpc_core_state *s, int output);
static void update_by_reading(const msmpc_tables *t, msmpc_core_state *s, int output);
static int advance_covariance(const msmpc_tables *t, msmpc_core_state *s);

/* filter.c, start.c */
static void reset_filter(const msmpc_tables *t, msmpc_filter_state *filter);
static void start_filter(const msmpc_tables *t, msmpc_core_state *s);
static void bridge_lost_samples(const msmpc_tables *t, msmpc_core_state *s, int steps);
static void update_filter(const msmpc_tables *t, msmpc_core_state *s);
static void advance_filter(const msmpc_tables *t, msmpc_core_state *s);

/* forecast.c */
static void reset_forecast(const msmpc_tables *t, msmpc_forecast_state *forecast);
static real followed_part(const msmpc_tables *t, int j, real value);
static void fill_forecast(const msmpc_tables *t, msmpc_core_state *s, real *differences);
static void learn_forecast_error(const msmpc_tables *t, msmpc_core_state *s);
static real weighted_forecast_error(const msmpc_tables *t, const msmpc_forecast_state *forecast, int limit);

/* actuation.c, projection.c, levels.c */
static void reset_inputs(const msmpc_tables *t, msmpc_input_state *inputs);
static void hear_inputs(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample);
static real presumed_input(const msmpc_tables *t, const msmpc_input_state *inputs, int input, int ahead);
static void fill_input_bounds(const msmpc_tables *t, msmpc_core_state *s);
static void send_plan(const msmpc_tables *t, msmpc_core_state *s, int status, msmpc_command *command);
static void send_fallback(const msmpc_tables *t, msmpc_core_state *s, int cause, msmpc_command *command);
static void send_constant(const msmpc_tables *t, msmpc_core_state *s, const real *values, msmpc_command *command);
static void send_safe(const msmpc_tables *t, msmpc_core_state *s, int cause, msmpc_command *command);
static int project_input(const msmpc_tables *t, msmpc_core_state *s, const real *low, const real *high, real *input);
static int project_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan);
static int has_levels(const msmpc_tables *t, int input);
static real nearest_level(const msmpc_tables *t, int input, real value, real low, real high);
static void round_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan, int carrying);

/* backoff.c, target.c, previews.c, instance.c */
static void fill_backoff(const msmpc_tables *t, msmpc_core_state *s);
static real filtered_output(const msmpc_tables *t, const msmpc_core_state *s, int output);
static void track_target(const msmpc_tables *t, msmpc_core_state *s);
static void find_target(const msmpc_tables *t, msmpc_core_state *s);
static void add_target_prices(const msmpc_tables *t, const msmpc_core_state *s, real *on_inputs, real *on_outputs);
static real reference_at(const msmpc_tables *t, const msmpc_core_state *s, int output, int step);
static void find_pivot(const msmpc_tables *t, msmpc_core_state *s);
static void add_previews(const msmpc_tables *t, msmpc_core_state *s);
static void find_yielding_side(const msmpc_tables *t, msmpc_core_state *s);
static void follow_error(const msmpc_tables *t, msmpc_core_state *s);
static void fill_instance(const msmpc_tables *t, msmpc_core_state *s);
static void predict_outputs(const msmpc_tables *t, msmpc_core_state *s);

/* margin.c, health.c */
static void reset_margins(const msmpc_tables *t, msmpc_margin_state *margins);
static void adapt_margins(const msmpc_tables *t, msmpc_core_state *s);
static void reset_health(const msmpc_tables *t, msmpc_health_state *health);
static void judge_model(const msmpc_tables *t, msmpc_core_state *s);
static void judge_control(const msmpc_tables *t, msmpc_core_state *s);

/* Store a flag that the host reports, and tell the host if it has changed. */
static inline void report(msmpc_core_state *s, int *flag, int value) {
    s->work.alerts |= *flag != value;
    *flag = value;
}

#endif
