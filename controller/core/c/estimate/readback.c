/* Telling a stuck actuator from a stuck read-back.
 *
 * While a read-back stands still and the commands do not, the filter goes by the read-back. If the commands acted after
 * all, the filter's error is known but for noise, and so is the trace that it leaves in the innovations. A likelihood
 * ratio tests for that trace. A load cannot imitate it for long, since the commands move against a load.
 */
#include "../step.h"

#define STANDING R(0.01) /* of an input's range, within which a read-back has not moved */
#define JUMP R(0.1)      /* of that range, by which no actuator leaves its command unless something else moves it */
#define EVIDENCE R(25.0) /* twice the logarithm of the likelihood ratio that decides */
#define MEMORY R(0.9)    /* of the evidence, from one step to the next */
#define BRIEF_STEPS 4    /* for which a read-back may stand without being stuck in any sense */
#define LASTING_STEPS 20 /* for which weaker evidence must last */

static void forget_readback(const msmpc_tables *t, msmpc_readback_state *r, int j, real value) {
    r->value[j] = value;
    r->as_reported[j] = r->as_commanded[j] = 0;
    if (r->stood[j]) clear(row_in(r->error, j, t->n.carried), t->n.carried);
    r->stood[j] = r->explained[j] = 0;
}

static void reset_readbacks(const msmpc_tables *t, msmpc_readback_state *r) {
    for (int j = 0; j < t->n.inputs; j++) {
        forget_readback(t, r, j, UNKNOWN);
        r->stuck[j] = 0;
    }
}

/* Whether the readings show that `commanded` acted, and not `reported`. If so, the filter's prior is put right. */
static int is_contradicted(const msmpc_tables *t, msmpc_core_state *s, int j, real reported, real commanded) {
    const msmpc_sizes *n = &t->n;
    msmpc_filter_state *filter = &s->memory.filter;
    msmpc_readback_state *r = &s->memory.readbacks;
    const real difference = scaled_input(t, j, commanded) - scaled_input(t, j, reported);
    const real *drive = row_of(t->filter.drive, j, n->carried);
    real *error = row_in(r->error, j, n->carried), *prior = scratch(t, s, 2), *inputs = scratch(t, s, 3);
    add(error, difference, drive, n->carried);
    r->stood[j] = fewer(r->stood[j] + 1, MOST_STEPS);
    for (int k = 0; k < n->inputs; k++) inputs[k] = scaled_input(t, k, s->memory.inputs.acted[k]);
    assign(prior, 1, filter->prior, n->carried);
    accumulate(prior, inputs, t->filter.drive, n->inputs, n->carried);
    r->as_reported[j] *= MEMORY;
    r->as_commanded[j] *= MEMORY;
    for (int i = 0; i < n->outputs; i++) {
        const real *measure = row_of(t->filter.measure, i, n->estimates), deviation = t->filter.deviation[i];
        const real reading = scaled_signal(t, i, s->memory.sensors.valid[i]);
        const real innovation = (reading - inner_product(measure, prior, n->carried)) / deviation;
        const real rest = innovation - inner_product(measure, error, n->carried) / deviation;
        if (!is_finite(innovation) || is_slow(t, i) || s->memory.sampling.lag[i]) continue;
        r->as_reported[j] += innovation * innovation;
        r->as_commanded[j] += rest * rest;
    }
    /* A changed gain or an upset may favour the commands too, so the trace should explain most of what is there. Where
     * the read-back came to rest as a saturated or sticking valve does, it must go on doing so for a while. */
    const int favoured = r->as_reported[j] > EVIDENCE + r->as_commanded[j];
    const int explained = r->as_reported[j] > EVIDENCE + 3 * r->as_commanded[j];
    r->explained[j] = explained ? r->explained[j] + 1 : 0;
    const int after_jump = (explained && r->stood[j] > 1) || (favoured && r->stood[j] > BRIEF_STEPS);
    if (!(r->shift[j] != 0 ? after_jump : r->explained[j] > LASTING_STEPS)) return 0;
    add(filter->prior, 1, error, n->carried);
    add(filter->prior, -difference, drive, n->carried);
    return 1;
}

/* Whether the innovations since a read-back came to rest favour the commands, or are far too large for either. */
static int is_in_doubt(const msmpc_tables *t, const msmpc_readback_state *r, int j) {
    return r->as_reported[j] > lesser(r->as_commanded[j], EVIDENCE * (real)t->n.outputs / (1 - MEMORY));
}

/* Whether control is poor, and the model does not account for that. */
static int is_astray(const msmpc_tables *t, const msmpc_core_state *s) {
    int violated = 0;
    for (int i = 0; i < t->n.limits; i++) violated |= s->memory.margins.verdict[i] == MSMPC_VIOLATED;
    return (violated || s->memory.health.suffering) && s->memory.health.drifted;
}

/* Put the last command in the place of an input's read-back, if that is stuck. */
static void check_readback(const msmpc_tables *t, msmpc_core_state *s, int j, int steps) {
    msmpc_readback_state *r = &s->memory.readbacks;
    msmpc_input_state *inputs = &s->memory.inputs;
    const real reported = inputs->acted[j], commanded = presumed_input(t, inputs, j, steps - 1);
    const real range = input_range(t, j);
    const real max_move = parameter_at(&s->settings, parameter_of(t, MSMPC_MAX_MOVE, j), 0);
    const real tolerance = lesser(STANDING * range, max_move / 2);
    const int differs = magnitude(reported - commanded) > tolerance, driven = !s->work.track && !t->inputs.shadow;
    int testable = driven && inputs->planned && steps == 1 && s->memory.filter.started;
    r->commanded[j] = commanded;
    if (!(magnitude(reported - r->value[j]) <= tolerance)) {
        const int follows = (reported - r->value[j]) * (reported - commanded) <= 0; /* as a slow actuator does */
        forget_readback(t, r, j, reported);
        report(s, &r->stuck[j], 0);
        testable &= !follows;
        r->shift[j] =
            testable && magnitude(reported - commanded) > lesser(max_move, JUMP * range) ? reported - commanded : 0;
    }
    const int is_located = inputs->standing[j] != reported; /* by `held`, which then has a source of its own */
    real standing = commanded;
    if (r->stuck[j] || !testable || !(differs || r->stood[j])) {
        forget_readback(t, r, j, r->value[j]);
    } else if (is_contradicted(t, s, j, reported, commanded)) {
        /* Where the commands have followed a jump of the read-back, max_move does not slow their way back. */
        if (is_finite(max_move)) standing -= r->shift[j];
        report(s, &r->stuck[j], 1);
    }
    /* max_move ties the commands to the read-back, where they show nothing. It must not keep control poor, or cut a
     * probe short. */
    const int released = r->stood[j] > (s->memory.probe.probed ? BRIEF_STEPS : LASTING_STEPS) &&
                         (s->memory.probe.probed || is_astray(t, s)) && is_finite(max_move);
    if (r->stuck[j]) inputs->acted[j] = commanded;
    if ((r->stuck[j] || released) && !is_located) inputs->standing[j] = standing;
}

/* Move each supposed error of the filter on by a step, in which the readings correct a part of it. */
static void advance_readbacks(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    real *estimate = scratch(t, s, 0);
    for (int j = 0; j < n->inputs; j++) {
        real *error = row_in(s->memory.readbacks.error, j, n->carried);
        if (!s->memory.readbacks.stood[j]) continue;
        copy(estimate, error, n->carried);
        for (int i = 0; i < n->outputs; i++) {
            const real shown = inner_product(row_of(t->filter.measure, i, n->estimates), error, n->carried);
            estimate[n->carried + i] = s->memory.sensors.verdict[i] == MSMPC_USED ? -shown : 0;
        }
        combine(error, estimate, t->filter.advance, n->estimates, n->carried);
    }
}
