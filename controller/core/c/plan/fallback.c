/* The plan of a step whose solve has not finished. It is the regulator's, which is the optimum under no rows at all.
 *
 * What is known of the rows is added to that. A solve that a budget of work has cut short knows the worst of them.
 * One that the clock has cut short cannot be repeated in a replay, so its plan is not used: the last plan's correction
 * stands in for it. The regulator's state has the input that was sent, so clipping its plan winds nothing up.
 */
#include "../step.h"

#define COMPARED_STEPS 4 /* of the last plan, by which its correction is judged */
#define SLIGHT R(0.03)   /* a correction with less effect on those steps is kept, so that rounding does not decide */
#define FAINT R(0.1)     /* an effect of the references on a limit that is too faint to steer by */
#define UNDONE R(0.05)   /* the share of a final excess that a correction may leave */
#define SWEEPS 2         /* over the sides, when the plan law's references are moved inside them */

/* Set `plan` to the raw inputs that the solver's variables give, and put those after theta. */
static void expand_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan) {
    const msmpc_sizes *n = &t->n;
    const real *variables = s->plan_solver.plan;
    const int planned = n->inputs * n->horizon, reach = reach_of(variables, n->variables);
    copy(s->work.theta + n->n_theta, variables, reach);
    s->work.planned = reach ? n->n_theta + reach : theta_used(t, s);
    expand_signals(t, s, plan, t->law.inputs, 0, n->inputs);
    for (int j = 0; j < n->inputs; j++)
        to_raw(t, t->maps.of_input[j], t->inputs.scale[j], t->inputs.centre[j], plan + (ptrdiff_t)j * n->horizon,
               n->horizon);
    fill(plan + planned, 0, padded(planned) - planned);
}

static int correction_length(const msmpc_tables *t) { return fewer(t->n.variables, t->n.inputs * t->n.horizon); }

static void remember_correction(const msmpc_tables *t, msmpc_core_state *s) {
    for (int i = 0; i < correction_length(t); i += MSMPC_SIMD_WIDTH)
        BLOCK(s->memory.inputs.correction + i) = READ(s->plan_solver.plan + i) + READ(s->plan_instance.gradient + i);
}

/* Add the last plan's correction to the regulator's variables, moved on to this step. It is out of date after a new
 * set-point or an upset, so only that share is added which brings the next inputs nearest to the last plan's. */
static void add_last_correction(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_program *p = &t->plan_program;
    const msmpc_input_state *inputs = &s->memory.inputs;
    if (!inputs->has_plan || inputs->age >= n->horizon) return;
    const int count = correction_length(t) - inputs->age * n->inputs;
    const real *correction = inputs->correction + (ptrdiff_t)inputs->age * n->inputs;
    real *variables = s->plan_solver.plan, along = 0, square = 0;
    for (int row = 0; row < fewer(count, COMPARED_STEPS * n->inputs); row++) { /* these rows are the first inputs */
        const int j = t->law.linear_signal[row], step = fewer(t->law.linear_step[row] + inputs->age, n->horizon - 1);
        const real *normal = stored_normal(p, p->first_linear + row);
        const int reach = p->reach[p->first_linear + row];
        const real effect = inner_product(normal, correction, fewer(reach, count));
        real plain = inner_product(normal, variables, reach);
        for (int i = 0; i < n->n_theta; i++)
            plain += s->work.theta[i] * row_of(t->law.linear_rows, i, n->tabled_rows)[row];
        along += effect * (scaled_input(t, j, inputs->sent[j * n->horizon + step]) - plain);
        square += effect * effect;
    }
    const real share = clip((along + SLIGHT * SLIGHT) / (square + SLIGHT * SLIGHT), 0, 1);
    for (int i = 0; i < count; i++) variables[i] += share * correction[i];
}

/* Return by how much the end of the plan with these variables, times `sign`, lies beyond a side. */
static real final_excess(const msmpc_tables *t, const msmpc_core_state *s, int side, real sign, const real *variables) {
    const msmpc_program *p = &t->plan_program;
    const int row = (side + 1) * t->n.side_rows - 1;
    const real mean = sign * p->sign[row] * dot(stored_normal(p, row), variables, p->reach[row]);
    return mean + root_of(s->plan_instance.floor[row]) - s->plan_instance.rhs[row];
}

/* Whether the plan's correction does next to all that it takes to end within each side. */
static int ends_within_limits(const msmpc_tables *t, const msmpc_core_state *s) {
    for (int side = 0; side < t->n.sides; side++) {
        const real uncorrected = final_excess(t, s, side, -1, s->plan_instance.gradient);
        if (final_excess(t, s, side, 1, s->plan_solver.plan) > UNDONE * magnitude(uncorrected)) return 0;
    }
    return 1;
}

/* Take the regulator's plan for references that are moved until it ends within each side. The plan law has no target to
 * keep them there. */
static void govern_references(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_program *p = &t->plan_program;
    const real *references = row_of(t->law.gradient, n->gradient_thetas - n->forecasts - n->targets, n->variables);
    real *variables = s->plan_solver.plan, *effects = scratch(t, s, 0);
    assign(variables, -1, s->plan_instance.gradient, n->variables);
    for (int i = 0; i < SWEEPS * n->sides; i++) {
        const int side = i % n->sides, row = (side + 1) * n->side_rows - 1;
        const real excess = final_excess(t, s, side, 1, variables);
        if (!(excess > 0)) continue;
        dots(effects, references, padded(n->variables), n->targets, stored_normal(p, row), p->reach[row]);
        const real square = inner_product(effects, effects, n->targets) + FAINT * FAINT;
        assign(effects, -p->sign[row] * excess / square, effects, n->targets);
        accumulate(variables, effects, references, n->targets, n->variables);
    }
}

/* Put the fallback in the place of the solver's plan, after an outcome that is no solution. */
static void fall_back(const msmpc_tables *t, msmpc_core_state *s, int outcome) {
    if (outcome != MSMPC_CUT_SHORT) {
        assign(s->plan_solver.plan, -1, s->plan_instance.gradient, t->n.variables);
        add_last_correction(t, s);
    }
    remember_correction(t, s);
    if (!t->target.steady && !ends_within_limits(t, s)) govern_references(t, s);
}
