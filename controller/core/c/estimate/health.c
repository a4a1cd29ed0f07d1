/* Three separate verdicts: whether the plant differs from its log, whether a reading is frozen, and whether control
 * is suffering. A plant can differ from its log and still be controlled well. */
#include "../step.h"

#define COARSEST R(3.4641016151377544) /* sqrt(12) standard deviations: no coarser sensor gives the log's noise */
#define LONGEST_STUCK 1000000
#define SWINGS 5                 /* that are counted; all but one of them make a limit cycle */
#define VERDICT_STEPS 20         /* between two verdicts on the model */
#define RECOVERED R(0.7)         /* of its threshold, below which a verdict is taken back */
#define FROZEN_STEPS 8           /* equal readings in a row that may be frozen */
#define FROZEN_DEVIATIONS R(5.0) /* by which their prediction must have moved */
#define PROGRESS R(0.9)          /* an error is shrinking while its quick mean is below this share of its slow one */

static void reset_health(const msmpc_tables *t, msmpc_health_state *health) {
    const msmpc_sizes *n = &t->n;
    health->count = health->drifted = health->suffering = health->worst = health->biased = 0;
    health->mismatch = health->quick_error = health->slow_error = health->poor_share = 0;
    fill(health->squares, 1, n->outputs + 1);
    clear(health->gap, n->order);
    clear(health->bias, n->outputs);
    clear(health->regressor, 1 + n->estimates + n->inputs + n->disturbances);
    fill(health->resolution, COARSEST, n->outputs);
    fill(health->last, UNKNOWN, n->outputs);
    fill(health->last_aim, UNKNOWN, n->outputs);
    clear(health->peak, n->outputs);
    clear(health->last_peak, n->outputs);
    for (int i = 0; i < n->outputs; i++) {
        health->stuck_steps[i] = health->frozen[i] = 0;
        health->swings[i] = health->swing_steps[i] = health->swing_length[i] = 0;
    }
}

/* Flag a reading as frozen if it repeats exactly while its prediction moves by more than noise and resolution
 * explain. The innovation is in standard deviations. */
static void watch_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real innovation) {
    msmpc_health_state *health = &s->memory.health;
    const real change = magnitude(s->memory.filter.readings[i] - health->last[i]) / t->health.deviation[i];
    health->last[i] = s->memory.filter.readings[i];
    if (change != 0) {
        if (change > R(1e-9)) health->resolution[i] = lesser(health->resolution[i], change);
        health->stuck_steps[i] = 0;
        health->stuck_error[i] = 0;
        health->stuck_bias[i] = health->bias[i];
        report(s, &health->frozen[i], 0);
        return;
    }
    health->stuck_steps[i] = fewer(health->stuck_steps[i] + 1, LONGEST_STUCK);
    const real steps = (real)health->stuck_steps[i];
    health->stuck_error[i] += innovation - health->stuck_bias[i];
    const real explained = FROZEN_DEVIATIONS * root_of(steps) + steps * health->resolution[i] / 2;
    if (health->stuck_steps[i] >= FROZEN_STEPS && magnitude(health->stuck_error[i]) > explained)
        report(s, &health->frozen[i], 1);
}

/* Update the mismatch. It is 1 where the innovations' size or mean leaves what chance and model error explain. */
static void give_verdict(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_health_tables *tables = &t->health;
    const int outputs = t->n.outputs, width = 1 + t->n.estimates + t->n.inputs + t->n.disturbances;
    msmpc_health_state *health = &s->memory.health;
    real *bias = scratch(t, s, 0), *product = scratch(t, s, 1), noisy = -UNBOUNDED;
    int most_biased = 0, noisiest = 0;
    for (int i = 0; i < outputs; i++) { /* a coarse sensor that is held at one level can be off by half a step */
        bias[i] = health->bias[i] - clip(health->bias[i], -health->resolution[i] / 2, health->resolution[i] / 2);
        if (magnitude(bias[i]) > magnitude(bias[most_biased])) most_biased = i;
        if (health->squares[i] > health->squares[noisiest]) noisiest = i;
    }
    for (int i = 0; i <= outputs; i++) noisy = greater(noisy, (health->squares[i] - 1) / tables->noise_bounds[i]);
    combine(product, health->regressor, tables->uncertainty, width, width);
    const real explained = 4 * magnitude(dot(product, health->regressor, width));
    combine(product, bias, tables->whiten, outputs, outputs);
    const real biased =
        root_of(dot(product, product, outputs)) / (tables->bias_bound + root_of(tables->bias_variance + explained));
    health->mismatch = greater(biased, noisy);
    health->drifted = health->mismatch >= (health->drifted ? RECOVERED : 1);
    health->worst = biased > noisy ? most_biased : noisiest;
    health->biased = biased > noisy ? (bias[most_biased] > 0) - (bias[most_biased] <= 0) : 0;
    s->work.alerts = 1;
}

static void follow(real *mean, real value, real rate) { *mean += rate * (value - *mean); }

/* Compute the innovations that the surrogate's own filter would have, from the gap between it and the running one.
 * Only they can be compared with the log, since the running filter is tuned for more than the log's noise. */
static void follow_own_filter(const msmpc_tables *t, msmpc_core_state *s, real *innovations) {
    const msmpc_sizes *n = &t->n;
    const real *estimate = s->memory.filter.estimate;
    real *gap = s->memory.health.gap, *last = scratch(t, s, 1);
    for (int i = 0; i < n->order && n->sampled; i++) gap[i] += s->work.correction[i];
    combine(innovations, gap, t->health.own_innovation, n->order, n->outputs);
    for (int i = 0; i < n->outputs; i++)
        innovations[i] += (n->carried > n->order ? estimate[n->order + i] : 0) + estimate[n->carried + i];
    copy(last, gap, n->order);
    copy(last + n->order, estimate + n->carried, n->outputs);
    combine(gap, last, t->health.own_advance, n->order + n->outputs, n->order);
    if (!is_finite(dot(gap, gap, n->order))) clear(gap, n->order);
}

/* Update the running means of the innovations, and give a verdict after each batch of steps. */
static void judge_model(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_health_tables *tables = &t->health;
    const msmpc_filter_state *filter = &s->memory.filter;
    msmpc_health_state *health = &s->memory.health;
    const int judged = (real)filter->age + 1 > filter->quiet_steps;
    real *normalised = scratch(t, s, 0), *whitened = scratch(t, s, 1), square = 0;
    int all = judged;
    follow_own_filter(t, s, normalised);
    for (int i = 0; i < n->outputs; i++) {
        all &= s->memory.sensors.verdict[i] == MSMPC_USED;
        if (s->memory.sensors.verdict[i] != MSMPC_USED) continue;
        /* The surrogate's own filter knows nothing of slow or late readings, so they go by the running one. */
        const int sampled = is_slow(t, i) || s->memory.sampling.lag[i];
        const real innovation =
            sampled ? s->work.innovations[i] / t->sampling.deviation[i] : normalised[i] / tables->deviation[i];
        const real reliability = sampled ? 1 : filter->reliability[i];
        watch_reading(t, s, i, judged ? innovation : health->stuck_bias[i]);
        if (!judged) continue;
        const real coarse = root_of(1 + health->resolution[i] * health->resolution[i] / 6);
        normalised[i] = clip(innovation * reliability / coarse, -tables->largest, tables->largest);
        follow(&health->squares[i], normalised[i] * normalised[i], tables->rate);
        follow(&health->bias[i], normalised[i], tables->rate);
    }
    if (all) {
        combine(whitened, normalised, tables->whiten, n->outputs, n->outputs);
        for (int i = 0; i < n->outputs; i++)
            square += lesser(whitened[i] * whitened[i], tables->largest * tables->largest);
        follow(&health->squares[n->outputs], square / (real)n->outputs, tables->rate);
    }
    follow(health->regressor, 1, tables->rate);
    for (int i = 0; i < n->estimates; i++) follow(&health->regressor[1 + i], filter->estimate[i], tables->rate);
    for (int j = 0; j < n->inputs + n->disturbances; j++)
        follow(&health->regressor[1 + n->estimates + j], filter->drives[j], tables->rate);
    if (++health->count < VERDICT_STEPS) return;
    health->count = 0;
    give_verdict(t, s);
}

/* Whether an output swings about its target and does not calm down. `error` is in tolerances, with its sign.
 * A swing ends when the error passes the tolerance on the other side, so the period may be of any length. */
static int is_swinging(msmpc_health_state *health, int i, real error) {
    real *peak = &health->peak[i];
    health->swing_steps[i] = fewer(health->swing_steps[i] + 1, LONGEST_STUCK);
    if (magnitude(error) > 1 && error * *peak < 0) {
        const int sustained = magnitude(*peak) > PROGRESS * PROGRESS * health->last_peak[i];
        health->swings[i] =
            sustained ? fewer(health->swings[i] + 1, SWINGS) : health->swings[i] - (health->swings[i] > 0);
        health->last_peak[i] = magnitude(*peak);
        health->swing_length[i] = health->swing_steps[i];
        health->swing_steps[i] = 0;
        *peak = error;
    } else if (magnitude(error) > greater(magnitude(*peak), 1)) {
        *peak = error;
    }
    if (health->swing_steps[i] > 3 * health->swing_length[i] + 3) health->swings[i] = 0;
    return health->swings[i] >= SWINGS - 1;
}

/* Flag control as suffering when, on most recent steps, a limit is violated, or a tracked output swings about its
 * target, or is far from it and not getting nearer. A new set-point starts the comparison afresh. */
static void judge_control(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_health_tables *tables = &t->health;
    msmpc_health_state *health = &s->memory.health;
    real error = 0;
    int poor = 0, new_aim = 0;
    for (int i = 0; i < t->n.limits; i++) poor |= s->memory.margins.verdict[i] == MSMPC_VIOLATED;
    for (int i = 0; i < t->n.outputs && s->work.solved; i++) {
        const real aim = parameter_at(&s->settings, parameter_of(t, MSMPC_SETPOINT, i), 0);
        const real target = scaled_signal(t, i, s->work.aim[t->n.inputs + i]);
        if (aim != health->last_aim[i]) {
            new_aim = 1;
            health->swings[i] = 0;
        }
        health->last_aim[i] = aim;
        const int awaited = s->memory.sensors.verdict[i] == MSMPC_AWAITED && is_finite(s->memory.sampling.last[i]);
        if (s->memory.sensors.verdict[i] != MSMPC_USED && !awaited) continue;
        poor |= awaited && lesser(way_to_limit(t, s, i, 1), way_to_limit(t, s, i, -1)) < 0;
        const real own = (s->memory.filter.readings[i] - target) / tables->tolerance[i];
        error = greater(error, magnitude(own));
        poor |= is_swinging(health, i, own);
    }
    follow(&health->quick_error, error, tables->quick_rate);
    follow(&health->slow_error, error, tables->slow_rate);
    if (new_aim) health->slow_error = greater(health->slow_error, 2 * error);
    poor |= error > 1 && health->quick_error > PROGRESS * health->slow_error;
    follow(&health->poor_share, poor ? 1 : 0, tables->slow_rate);
    report(s, &health->suffering, health->poor_share > (health->suffering ? RECOVERED : 1) / 2);
}
