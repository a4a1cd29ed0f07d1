/* On/off and stepped actuators: each input is rounded to a level, and the remainder is carried to the next step
 * (a sigma-delta modulator). So the mean is the planned one, and the ripple is counted in the back-off. */
#include "../step.h"

static int has_levels(const msmpc_tables *t, int input) {
    return t->inputs.first_level[input + 1] > t->inputs.first_level[input];
}

/* Return the level nearest `value` among those from `low` to `high`, or else the one nearest that range. */
static real nearest_level(const msmpc_tables *t, int input, real value, real low, real high) {
    real best = value, least_outside = UNBOUNDED, least_distance = UNBOUNDED;
    for (int i = t->inputs.first_level[input]; i < t->inputs.first_level[input + 1]; i++) {
        const real level = t->inputs.levels[i], outside = magnitude(level - clip(level, low, high));
        if (outside < least_outside || (outside == least_outside && magnitude(level - value) < least_distance)) {
            best = level;
            least_outside = outside;
            least_distance = magnitude(level - value);
        }
    }
    return best;
}

static real widest_gap(const msmpc_tables *t, int input) {
    real gap = 0;
    for (int i = t->inputs.first_level[input] + 1; i < t->inputs.first_level[input + 1]; i++)
        gap = greater(gap, t->inputs.levels[i] - t->inputs.levels[i - 1]);
    return gap;
}

/* Round a plan to the levels. With `carrying`, each step's remainder is added to the next. */
static void round_plan(const msmpc_tables *t, msmpc_core_state *s, real *plan, int carrying) {
    const msmpc_workspace *work = &s->work;
    for (int j = 0; j < t->n.inputs; j++) {
        if (!has_levels(t, j)) continue;
        const real most = carrying && !is_finite(s->settings.manual[j]) ? widest_gap(t, j) : 0;
        real last = s->memory.inputs.standing[j], remainder = clip(s->memory.inputs.remainder[j], -most, most);
        for (int k = 0, at = j * t->n.horizon; k < t->n.horizon; k++, at++) {
            const real wanted = plan[at] + remainder, reach = work->reach[at] * (1 + 4 * EPSILON);
            const real low = clip(last - reach, work->low[at], work->high[at]);
            const real high = clip(last + reach, work->low[at], work->high[at]);
            last = nearest_level(t, j, wanted, low, high);
            if (last < low || last > high) last = nearest_level(t, j, last, work->low[at], work->high[at]);
            plan[at] = last;
            remainder = clip(wanted - last, -most, most);
            if (!k) s->memory.inputs.remainder[j] = remainder;
        }
    }
}
