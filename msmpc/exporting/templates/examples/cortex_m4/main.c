/* Firmware for a Cortex-M4F with no operating system: one step each period, paced by SysTick.
 *
 * The signals pass through `board`, which a debugger or an emulator can read and write. On your own board, read the
 * sensors and write the actuators in its place.
 */
#include <math.h>
#include <stdint.h>

#include "../../{{ prefix }}.h"

#define CLOCK_HZ 16000000 /* of the core. This is an STM32F4's after a reset */
#define CYCLES ((uint64_t)(MSMPC_PERIOD * CLOCK_HZ + 0.5))
#define TICKS ((uint32_t)(CYCLES >> 24) + 1) /* in a period: SysTick counts 24 bits */

#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014)
#define SYSTICK_ON_CORE_CLOCK 5u
#define SYSTICK_WRAPPED (1u << 16)

volatile struct {
    msmpc_real measured[MSMPC_MEASURED]; /* NAN for no reading */
    msmpc_real setpoints[MSMPC_OUTPUTS]; /* NAN keeps the last */
    msmpc_real inputs[MSMPC_INPUTS];
    int status;
} board;

static msmpc_state state;

static void wait_for_period(void) {
    for (uint32_t tick = 0; tick < TICKS; tick++)
        while (!(SYSTICK_CONTROL & SYSTICK_WRAPPED)) continue;
}

int main(void) {
    msmpc_real measured[MSMPC_MEASURED], setpoints[MSMPC_OUTPUTS], inputs[MSMPC_INPUTS];
    for (int i = 0; i < MSMPC_MEASURED; i++) board.measured[i] = NAN;
    for (int i = 0; i < MSMPC_OUTPUTS; i++) board.setpoints[i] = NAN;
    msmpc_init(&state);
    SYSTICK_RELOAD = (uint32_t)(CYCLES / TICKS) - 1;
    SYSTICK_CONTROL = SYSTICK_ON_CORE_CLOCK;
    for (;;) {
        wait_for_period();
        for (int i = 0; i < MSMPC_MEASURED; i++) measured[i] = board.measured[i];
        for (int i = 0; i < MSMPC_OUTPUTS; i++) setpoints[i] = board.setpoints[i];
        board.status = msmpc_step(&state, measured, 0, setpoints, inputs);
        for (int j = 0; j < MSMPC_INPUTS; j++) board.inputs[j] = inputs[j];
    }
}
