/* Learning a sensor's noise, resolution and interval from its readings, and when to trust it again. */
#include "../step.h"

#define LIVE_CHANGES 8     /* that show a frozen reading alive again, wherever it stands */
#define NOISE_RATE R(0.05) /* at which a reading's noise is learned */

/* Learn a sensor's interval, resolution and noise from a reading that differs from the last. */
static void note_change(const msmpc_tables *t, msmpc_core_state *s, int i, real change, real model) {
    msmpc_response_state *r = &s->memory.response;
    const real surprise = change - (model - r->model_then[i]);
    const int jumped = lesser(magnitude(change), magnitude(surprise)) >
                       plain_response(t, s, i, -surprise) + GAIN_MARGIN * least_motion(t, r, i);
    r->jump[i] = jumped ? surprise : 0;
    r->changes[i] = fewer(r->changes[i] + 1, SURE_CHANGES);
    /* A coarse sensor also repeats, but at times only briefly. So the interval falls at once, and rises slowly. */
    r->interval[i] = r->changes[i] < SURE_CHANGES ? r->still[i] : fewer(r->still[i], r->interval[i] + 1);
    if (!jumped) r->resolution[i] = lesser(r->resolution[i], magnitude(change));
    r->lively[i] = r->noise[i] > t->health.deviation[i] / 4 && r->resolution[i] < r->noise[i] / 4;
    r->model_then[i] = model;
    r->still[i] = 0;
}

/* Record that a sensor which seemed frozen is only slow or coarse, now that its reading has changed. */
static void learn_from_repeats(msmpc_response_state *r, int i, real change) {
    r->changes[i] = SURE_CHANGES;
    r->interval[i] = r->still[i];
    r->resolution[i] = lesser(magnitude(change), 1);
}

static void forget_doubts(const msmpc_tables *t, msmpc_response_state *r, int i) {
    for (int up = 0; up < 2; up++)
        row_in(r->model_from, up, t->n.outputs)[i] = row_in(r->reading_from, up, t->n.outputs)[i] = UNBOUNDED;
    r->overdue[i] = r->stalled[i] = 0;
}

static void set_distrust(const msmpc_tables *t, msmpc_core_state *s, int output, int why) {
    report(s, &s->memory.sensors.distrust[output], why);
    forget_doubts(t, &s->memory.response, output);
    s->memory.response.revived[output] = s->memory.sensors.jumped[output] = 0;
}

/* Trust a reading again once it shows itself sound: a frozen one by moving as the model did, or by going on changing,
 * and any other by coming back some of the way that it failed to go. `change` is 0 for a repeat. */
static void review_distrust(const msmpc_tables *t, msmpc_core_state *s, int i, real reading, real change, real model) {
    msmpc_response_state *r = &s->memory.response;
    int *distrust = &s->memory.sensors.distrust[i], sound = 0;
    if (*distrust == MSMPC_FROZEN_READING) {
        const real expected = model - r->model_then[i];
        const int slow = change != 0 && magnitude(change - expected) < magnitude(expected) / 2;
        if (slow) learn_from_repeats(r, i, change);
        r->revived[i] = fewer(r->revived[i] + (change != 0), LIVE_CHANGES);
        sound = slow || r->revived[i] == LIVE_CHANGES;
    } else {
        const int up = *distrust == MSMPC_READS_LOW;
        const real direction = up ? 1 : -1, needed = far_response(t, s, i, direction) / GAIN_MARGIN;
        real *from = row_in(r->reading_from, up, t->n.outputs) + i;
        /* It must come back to stay, and a spike the other way must not make all that follows look like a return. */
        *from =
            is_finite(*from) ? clip(direction * reading, *from - needed / LIVE_CHANGES, *from) : direction * reading;
        r->revived[i] = direction * reading - *from > needed ? fewer(r->revived[i] + 1, LIVE_CHANGES) : 0;
        sound = r->revived[i] == LIVE_CHANGES;
    }
    if (sound) set_distrust(t, s, i, MSMPC_TRUSTED);
}

/* Update all that is known of a sensor with a new reading. `model` is the output of response.c's model. */
static void follow_reading(const msmpc_tables *t, msmpc_core_state *s, int i, real reading, real model) {
    msmpc_response_state *r = &s->memory.response;
    const msmpc_probe_state *probe = &s->memory.probe;
    const real change = is_finite(r->reading[i]) ? reading - r->reading[i] : 0;
    if (!is_finite(r->reading[i])) {
        r->model_then[i] = model;
        r->still[i] = 0;
    }
    if (s->memory.sensors.distrust[i]) review_distrust(t, s, i, reading, change, model);
    if (change != 0 && probe->probed == i + 1 && probe->frozen) learn_from_repeats(r, i, change);
    if (change != 0) note_change(t, s, i, change, model);
    const real rough = lesser(magnitude(change - r->change[i]) / 2, 3 * greater(r->noise[i], t->health.deviation[i]));
    r->noise[i] += NOISE_RATE * (rough - r->noise[i]);
    r->slope[i] += (change - r->slope[i]) / (t->response.window[i] + 1);
    r->quick_slope[i] += QUICK_RATE * (change - r->quick_slope[i]);
    r->change[i] = change;
    r->reading[i] = reading;
}
