/* Small helpers that the parts of a step share. core.c lists those parts. */
#ifndef MSMPC_STEP_H
#define MSMPC_STEP_H

#include "matrix.h"

#define MOST_STEPS 100000000 /* at which a count stops, so that it cannot overflow */
#define QUICK_RATE R(0.5)    /* at which the quick slope of a reading follows its changes */
#define SURE_CHANGES 3       /* of a reading, from which on its sensor's interval and resolution are known */
#define FARTHEST R(1e4)      /* a set-point beyond this asks for no more, and would cost the solver its digits */
#define FOLLOWED_STEPS 3     /* for which a plant that hears nothing is taken to follow the last plan */

enum { NO_PLAN, FALLBACK_PLAN, SOFTENED_PLAN, OPTIMAL_PLAN }; /* the values of work.solved */

/* Return one of four vectors for intermediate results. Nothing in them lasts from one step to the next. */
static inline real *scratch(const msmpc_tables *t, const msmpc_core_state *s, int which) {
    const msmpc_sizes *n = &t->n;
    return row_in(s->work.vectors, which, 1 + n->estimates + n->inputs + n->disturbances + n->targets + n->errors);
}

/* An input's bounds as designed, and the distance between them. All are raw. */
static inline real input_min(const msmpc_tables *t, int j) { return t->inputs.bounds[j]; }
static inline real input_max(const msmpc_tables *t, int j) { return row_of(t->inputs.bounds, 1, t->n.inputs)[j]; }
static inline real input_range(const msmpc_tables *t, int j) { return input_max(t, j) - input_min(t, j); }

/* Return an output by the filter's estimate, with the part of its last reading that is taken to be noise. */
static inline real estimated_output(const msmpc_tables *t, const msmpc_filter_state *filter, int output) {
    return dot(row_of(t->filter.measure, output, t->n.estimates), filter->estimate, t->n.estimates);
}

/* Return the raw input that a plant applies `ahead` steps after the last command, if it gets no other. */
static inline real presumed_input(const msmpc_tables *t, const msmpc_input_state *inputs, int input, int ahead) {
    if (t->inputs.shadow) return inputs->acted[input];
    const int followed = ahead < t->n.horizon && ahead <= FOLLOWED_STEPS;
    return followed ? inputs->sent[input * t->n.horizon + ahead] : t->inputs.safe[input];
}

/* Store a flag that the host reports, and tell the host if it has changed. */
static inline void report(msmpc_core_state *s, int *flag, int value) {
    s->work.alerts |= *flag != value;
    *flag = value;
}

#endif
