/* An exported controller as a contender, through its public calls. `self` has the parameter of each set-point. */
#include "msmpc.h"

static msmpc_state state;
static double last_setpoints[MSMPC_INPUTS];

void start(void) {
    msmpc_init(&state);
    for (int j = 0; j < MSMPC_INPUTS; j++) last_setpoints[j] = 0;
}

double feedback(const int *tracked, const double *readings, const double *setpoints, double *inputs) {
    msmpc_real measured[MSMPC_OUTPUTS], answer[MSMPC_INPUTS];
    for (int j = 0; j < MSMPC_INPUTS; j++)
        if (setpoints[j] != last_setpoints[j])
            msmpc_set(&state, tracked[j], (msmpc_real)(last_setpoints[j] = setpoints[j]));
    for (int i = 0; i < MSMPC_OUTPUTS; i++) measured[i] = (msmpc_real)readings[i];
    msmpc_feedback(&state, measured, 0, 0, 1, answer);
    for (int j = 0; j < MSMPC_INPUTS; j++) inputs[j] = answer[j];
    return -1;
}

double prepare(const int *tracked) {
    (void)tracked;
    msmpc_prepare(&state);
    return -1;
}
