/* The two phases of a step. */
#include "step.h"

MSMPC_API void msmpc_core_retuned(const msmpc_tables *t, msmpc_core_state *s) {
    s->work.backoff_settled = s->work.varying = 0;
    s->work.work_left = NO_LIMIT;
    scale_settings(t, &s->settings);
    msmpc_core_forget(&t->plan_program, &s->plan_solver);
    msmpc_core_forget(&t->target_program, &s->target_solver);
}

MSMPC_API void msmpc_core_reset(const msmpc_tables *t, msmpc_core_state *s) {
    msmpc_memory *memory = &s->memory;
    reset_schedule(t, s);
    reset_sensors(t, &memory->sensors);
    reset_sampling(t, &memory->sampling);
    reset_response(t, &memory->response);
    reset_probe(t, &memory->probe);
    reset_readbacks(t, &memory->readbacks);
    reset_filter(t, &memory->filter);
    reset_inputs(t, &memory->inputs);
    reset_switching(t, memory);
    reset_margins(t, &memory->margins);
    reset_health(t, &memory->health);
    reset_forecast(t, &memory->forecast);
    memory->law.aimed = memory->law.yielding = s->work.solved = 0;
    clear(memory->law.error, t->n.errors);
    clear(memory->law.swing, 2 * padded(t->n.sides));
    clear(memory->law.transfer, t->n.outputs);
    s->work.alerts = 1;
    msmpc_core_retuned(t, s);
}

MSMPC_API void msmpc_core_init(const msmpc_tables *t, msmpc_core_state *s) {
    copy(s->settings.value, t->parameters, t->n.parameters);
    fill(s->settings.manual, UNKNOWN, t->n.inputs);
    fill(s->memory.sensors.raw, UNKNOWN, t->n.outputs + t->n.disturbances);
    msmpc_core_reset(t, s);
}

MSMPC_API int msmpc_core_fill(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample,
                              msmpc_command *command) {
    s->work.track = sample->track;
    s->work.steps = sample->steps;
    s->work.solved = 0;
    move_previews_on(t, &s->settings, sample->steps);
    grant_work(t, s);
    scale_settings(t, &s->settings);
    screen_readings(t, s, sample);
    hear_inputs(t, s, sample);
    if (t->n.knots) schedule_for_feedback(t, s);
    bridge_lost_samples(t, s, sample->steps);
    for (int j = 0; j < t->n.disturbances && sample->steps > 1; j++) /* the stored forecasts are out of step */
        s->memory.forecast.stored_steps[j] = 0;
    update_filter(t, s);
    if (s->memory.sensors.latched) {
        send_safe(t, s, MSMPC_SHUTDOWN, command);
    } else if (awaits_first_reading(t, &s->memory)) {
        send_constant(t, s, s->memory.inputs.standing, command);
    } else if (is_blind(t, &s->memory)) {
        send_safe(t, s, MSMPC_BLIND, command);
    } else if (sample->track) {
        track_target(t, s);
        send_constant(t, s, s->memory.inputs.standing, command);
    } else {
        fill_input_bounds(t, s);
        follow_error(t, s);
        fill_instance(t, s);
        return 1;
    }
    clear(s->memory.law.error, t->n.errors);
    fill(s->memory.forecast.expected, UNKNOWN, t->n.disturbances);
    return 0;
}

MSMPC_API int msmpc_core_plan(const msmpc_tables *t, msmpc_core_state *s) {
    const int budget = fewer(s->work.plan_budget, s->work.work_left - reserved_work(t));
    return solve_in_step(s, &t->plan_program, &s->plan_instance, &s->plan_solver, budget);
}

MSMPC_API void msmpc_core_check(const msmpc_tables *t, msmpc_core_state *s, int outcome, msmpc_command *command) {
    send_outcome(t, s, outcome, command);
}

MSMPC_API void msmpc_core_feedback(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample,
                                   msmpc_command *command) {
    if (msmpc_core_fill(t, s, sample, command)) msmpc_core_check(t, s, msmpc_core_plan(t, s), command);
}

MSMPC_API void msmpc_core_prepare(const msmpc_tables *t, msmpc_core_state *s) {
    if (s->work.solved) describe_plan(t, s);
    if (s->work.solved && t->n.switched) follow_switching(t, s);
    find_yielding_side(t, s);
    adapt_margins(t, s);
    judge_control(t, s);
    learn_forecast_error(t, s);
    report_lost_outputs(t, s);
    watch_responses(t, s);
    const int schedules = t->n.knots && (s->memory.filter.age || may_blend_again(t, s)); /* a start has blended */
    s->work.work_left = NO_LIMIT; /* for the projections that check a new setting */
    if (!s->memory.filter.started) return;
    judge_model(t, s);
    advance_readbacks(t, s);
    if (schedules) schedule_by_drive(t, s);
    advance_filter(t, s);
    if (schedules) schedule_by_state(t, s);
}
