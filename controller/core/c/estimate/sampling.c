/* Slow and late sensors: which values are new readings, and which moment each describes. */
#include "../step.h"

#define AWAITED_INTERVALS 3 /* for which a slow sensor is waited for, so that two readings in a row may be lost */

static void reset_sampling(const msmpc_tables *t, msmpc_sampling_state *sampling) {
    sampling->newest = sampling->remembered = 0;
    fill(sampling->last, UNKNOWN, t->n.outputs);
    for (int i = 0; i < t->n.outputs; i++) sampling->waited[i] = sampling->lag[i] = 0;
}

static int is_slow(const msmpc_tables *t, int output) { return t->n.sampled && t->sampling.interval[output] > 1; }

/* Return the steps without a reading that are no fault of a signal's sensor. */
static int usual_wait(const msmpc_tables *t, int signal) {
    return signal < t->n.outputs && is_slow(t, signal) ? AWAITED_INTERVALS * t->sampling.interval[signal] : 0;
}

/* Return a reading's age in whole steps, from the one that came with it, if any. */
static int lag_of(const msmpc_tables *t, int output, real age) {
    if (!(age >= 0)) return t->sampling.age[output];
    return (int)clip(age + R(0.5), (real)t->sampling.least_age[output], (real)MOST_STEPS);
}

/* Return the steps since an output's last reading if the sample has a new one, and otherwise 0.
 *
 * The same value again is no new reading if it describes no later moment, or if the next reading is not overdue by a
 * quarter of the interval. From then on a repeat counts, since a coarse sensor at rest gives nothing else. */
static int take_reading(const msmpc_tables *t, msmpc_sampling_state *sampling, const msmpc_sample *sample, int i) {
    const int waited = sampling->waited[i] = fewer(sampling->waited[i] + sample->steps, MOST_STEPS);
    const int lag = lag_of(t, i, sample->age[i]), interval = t->sampling.interval[i];
    const int may_repeat = waited < interval + (interval >> 2) || lag >= sampling->lag[i] + waited;
    if (!is_finite(sample->measured[i]) || (may_repeat && sample->measured[i] == sampling->last[i])) return 0;
    sampling->last[i] = sample->measured[i];
    sampling->lag[i] = lag;
    sampling->waited[i] = 0;
    return waited;
}

/* Whether a reading's correction can be carried from its moment to the present, by late.c. The bound on a step allows
 * for the designed age, an interval and a step. The work for any more comes out of the plan's budget. */
static int can_carry(const msmpc_tables *t, msmpc_core_state *s, int i) {
    const msmpc_sizes *n = &t->n;
    const int lag = s->memory.sampling.lag[i], extra = lag - (t->sampling.age[i] + t->sampling.interval[i] + 1);
    const int work = (n->estimates + 4) * (n->carried + 4 * n->outputs + 4);
    return lag <= n->history && (extra <= 0 || borrow_work(t, s, extra, work));
}

/* Whether a slow sensor is between two readings. */
static int is_awaited(const msmpc_tables *t, const msmpc_sampling_state *sampling, int i) {
    return sampling->waited[i] > 0 && sampling->waited[i] <= usual_wait(t, i);
}

/* Whether the run has just begun, and no sensor has had the time to give its first reading. */
static int awaits_first_reading(const msmpc_tables *t, const msmpc_memory *memory) {
    int awaited = !memory->sensors.has_followed;
    for (int i = 0; i < t->n.outputs; i++) awaited &= memory->sensors.verdict[i] == MSMPC_AWAITED;
    return awaited;
}
