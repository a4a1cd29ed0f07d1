/* The core that `msmpc run` uses, as a contender. */
#include "core.h"

typedef struct {
    const msmpc_tables *tables;
    msmpc_core_state *state;
    msmpc_sample *sample;
    msmpc_command *command;
    const int *tracked; /* the parameter of each set-point */
} native;

double feedback(native *c, const double *readings, const double *setpoints, double *inputs) {
    const msmpc_sizes *n = &c->tables->n;
    for (int j = 0; j < n->inputs; j++) msmpc_core_set(c->state, c->tracked[j], setpoints[j]);
    c->sample->measured = readings;
    msmpc_core_feedback(c->tables, c->state, c->sample, c->command);
    for (int j = 0; j < n->inputs; j++) inputs[j] = c->command->plan[j * n->horizon];
    return -1;
}

double prepare(native *c) {
    msmpc_core_prepare(c->tables, c->state);
    return -1;
}
