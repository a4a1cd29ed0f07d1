/* The plan of a step whose solve has not finished. It is the regulator's, which is the optimum under no rows at all.
 *
 * What is known of the rows is added to that. A solve that a budget of work has cut short knows the worst of them.
 * One that the clock has cut short cannot be repeated in a replay, so its plan is not used: the last plan's correction
 * stands in for it. The regulator's state has the input that was sent, so clipping its plan winds nothing up.
 */
#include "../step.h"

#define FAINT R(0.1) /* an effect of the references on a limit that is too faint to steer by */
#define SWEEPS 3     /* over the sides, when the plan law's references are moved inside them */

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
 * set-point or an upset, so only that share is added which brings the inputs nearest to the last plan's. */
static void add_last_correction(const msmpc_tables *t, msmpc_core_state *s, real *plan) {
    const msmpc_input_state *inputs = &s->memory.inputs;
    const int horizon = t->n.horizon, age = inputs->age;
    if (!inputs->has_plan || age >= horizon) return;
    const int count = correction_length(t) - age * t->n.inputs;
    const real *correction = inputs->correction + (ptrdiff_t)age * t->n.inputs;
    real *variables = s->plan_solver.plan, *plain = s->work.signals, along = 0, square = 0;
    if (!(inner_product(correction, correction, count) > 0)) return;
    expand_plan(t, s, plain);
    for (int i = 0; i < count; i++) variables[i] += correction[i];
    expand_plan(t, s, plan);
    for (int j = 0; j < t->n.inputs; j++) {
        for (int at = j * horizon; at < (j + 1) * horizon - age; at++) {
            const real effect = (plan[at] - plain[at]) / t->inputs.scale[j];
            along += effect * (inputs->sent[at + age] - plain[at]) / t->inputs.scale[j];
            square += effect * effect;
        }
    }
    const real unused = 1 - clip(along / square, 0, 1);
    for (int i = 0; i < count; i++) variables[i] -= unused * correction[i];
}

/* Move the plan law's references until its plan ends within each tightened limit. That law has no target to keep them
 * there. */
static void govern_references(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_program *p = &t->plan_program;
    const int first = n->gradient_thetas - n->forecasts - n->targets;
    real *variables = s->plan_solver.plan, *effects = scratch(t, s, 0);
    for (int i = 0; i < SWEEPS * n->sides; i++) {
        const int row = (i % n->sides + 1) * n->side_rows - 1;
        const real *slope = stored_normal(p, row), *references = row_of(t->law.gradient, first, n->variables);
        const real excess = p->sign[row] * dot(slope, variables, p->reach[row]) + root_of(s->plan_instance.floor[row]) -
                            s->plan_instance.rhs[row];
        if (!(excess > 0)) continue;
        dots(effects, references, padded(n->variables), n->targets, slope, p->reach[row]);
        const real square = inner_product(effects, effects, n->targets) + FAINT * FAINT;
        assign(effects, -p->sign[row] * excess / square, effects, n->targets);
        accumulate(variables, effects, references, n->targets, n->variables);
    }
}

/* Put the fallback in the place of the solver's plan, after an outcome that is no solution. `plan` is overwritten. */
static void fall_back(const msmpc_tables *t, msmpc_core_state *s, int outcome, real *plan) {
    if (outcome != MSMPC_CUT_SHORT) {
        assign(s->plan_solver.plan, -1, s->plan_instance.gradient, t->n.variables);
        add_last_correction(t, s, plan);
    }
    remember_correction(t, s);
    if (!t->target.steady) govern_references(t, s);
}
