/* Replays recorded readings and compares the inputs with msmpc's own. Run it with the compiler and flags that you ship.
 *
 * On a board, define SELFTEST_NO_MAIN and call {{ prefix }}_selftest(). That needs no I/O.
 */
#include <math.h>

#include "../{{ prefix }}.h"
#include "vectors.h"

int {{ prefix }}_selftest(void);

/* Return 0 if every input agrees, or else the first step that differs, counted from 1. */
int {{ prefix }}_selftest(void) {
    static msmpc_state state;
    msmpc_real inputs[MSMPC_INPUTS];
    int differing = 0;
    msmpc_init(&state);
    for (int k = 0; k < STEPS; k++) {
        const msmpc_real *expected = recorded_inputs + k * MSMPC_INPUTS, *applied = k ? expected - MSMPC_INPUTS : 0;
        msmpc_step(&state, recorded_measured + k * MSMPC_MEASURED, applied, recorded_setpoints + k * MSMPC_OUTPUTS,
                   inputs);
        for (int j = 0; j < MSMPC_INPUTS; j++) {
            const msmpc_real difference = (inputs[j] - expected[j]) / ranges[j];
            if (difference >= -TOLERANCE && difference <= TOLERANCE) continue;
            if (++differing > LENIENCE) return k + 1;
            break;
        }
    }
    return 0;
}

#ifndef SELFTEST_NO_MAIN
#include <stdio.h>

int main(void) {
    const int step = {{ prefix }}_selftest();
    if (step)
        printf("FAILED: the inputs differ from msmpc's own at step %d of %d\n", step, STEPS);
    else
        printf("passed: %d steps agree with msmpc\n", STEPS);
    return step != 0;
}
#endif
