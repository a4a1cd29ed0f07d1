/* The adaptive margin: a limit that is broken more often than promised is tightened until it no longer is.
 *
 *   excess <- clip(excess + violated - allowed, 0, most)
 *
 * While the excess stays below its cap, a run's violations exceed the allowed share by no more than the excess,
 * however long it is and whatever the plant does. The margin is zero for an excess that chance explains. From there
 * it grows in proportion to the noise, and then faster.
 */
#include "../step.h"

#define FADED R(0.01) /* of the first violation's margin: less is none */

static void reset_margins(const msmpc_tables *t, msmpc_margin_state *margins) {
    margins->struggled = 1;
    clear(margins->excess, t->n.limits);
    clear(margins->margin, t->n.limits);
    for (int i = 0; i < t->n.limits; i++) {
        margins->streak[i] = t->n.horizon; /* a plant that starts outside is not held against the limit */
        margins->verdict[i] = MSMPC_UNJUDGED;
    }
}

/* Mark each limit in force as kept or violated, by the readings that `valid` and `max_rate` let through. */
static void judge_limits(const msmpc_tables *t, msmpc_core_state *s) {
    for (int side = 0, limit = -1, verdict = MSMPC_UNJUDGED; side < t->n.sides; side++) {
        if (t->limits.limit[side] != limit) verdict = MSMPC_KEPT;
        limit = t->limits.limit[side];
        const real *coefficients = row_of(t->limits.coefficients, limit, t->n.outputs);
        const real bound = parameter_at(&s->settings, parameter_of(t, MSMPC_LIMIT, side), 0);
        real total = 0;
        for (int i = 0; i < t->n.outputs; i++)
            if (coefficients[i] != 0) total += coefficients[i] * s->memory.sensors.valid[i];
        if (t->limits.sign[side] * (total - bound) > 0) verdict = MSMPC_VIOLATED;
        s->memory.margins.verdict[limit] = is_finite(total) && !s->work.track ? verdict : MSMPC_UNJUDGED;
    }
}

static int is_believed(const msmpc_tables *t, const msmpc_sensor_state *sensors, int limit) {
    const real *coefficients = row_of(t->limits.coefficients, limit, t->n.outputs);
    int believed = 1;
    for (int i = 0; i < t->n.outputs; i++) believed &= coefficients[i] == 0 || sensors->verdict[i] == MSMPC_USED;
    return believed;
}

/* Update each limit's excess and margin. Against windup, the excess stands still while a limit has long been out of
 * reach, and until it is first kept after something else drove the plant. */
static void adapt_margins(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_limit_tables *tables = &t->limits;
    msmpc_margin_state *margins = &s->memory.margins;
    const int horizon = t->n.horizon, excused = 2 * horizon + 2, driving = !s->work.track && !s->memory.sensors.latched;
    judge_limits(t, s);
    for (int i = 0; i < t->n.limits && tables->adapts; i++) {
        const real before = margins->excess[i];
        if (!driving) margins->streak[i] = excused;
        if (!driving || margins->verdict[i] == MSMPC_UNJUDGED || !is_believed(t, &s->memory.sensors, i)) continue;
        if (margins->verdict[i] == MSMPC_KEPT) {
            margins->streak[i] = 0;
            margins->excess[i] = greater(before - tables->allowed[i], 0);
        } else {
            const int way = horizon + 1 - margins->streak[i], steps = tables->interval[i];
            margins->streak[i] += way < 0 ? -fewer(-way, steps) : fewer(way, steps);
            if (margins->streak[i] <= horizon + !margins->struggled)
                margins->excess[i] = lesser(before + 1 - tables->allowed[i], tables->most_excess[i]);
        }
        if (margins->excess[i] > tables->grace[i] || margins->margin[i] > 0) {
            const real beyond = greater(margins->excess[i] - tables->grace[i], 0);
            const real wanted = tables->gain[i] / tables->growth[i] * (MATH(exp)(tables->growth[i] * beyond) - 1);
            margins->margin[i] +=
                lesser(tables->smoothing * (real)tables->interval[i], 1) * (wanted - margins->margin[i]);
            if (!(beyond > 0) && margins->margin[i] < FADED * tables->gain[i]) margins->margin[i] = 0;
            s->work.alerts = 1;
        }
    }
    margins->struggled = s->work.solved != OPTIMAL_PLAN;
}
