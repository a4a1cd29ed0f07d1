/* The vector table, and what must happen before main. A vendor's start-up file does the same. */
#include <stdint.h>

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define FPU_FULL_ACCESS (0xFu << 20)

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[]; /* from link.ld */
int main(void);
void on_reset(void);

/* The actuators stay where they are. On a real plant, make them safe here, and use a watchdog. */
static void on_fault(void) {
    for (;;) continue;
}

void on_reset(void) {
    const uint32_t *from = data_image;
    COPROCESSOR_ACCESS |= FPU_FULL_ACCESS;
    __asm__ volatile("dsb\n isb" ::: "memory");
    for (uint32_t *to = data_start; to < data_end; to++) *to = *from++;
    for (uint32_t *to = bss_start; to < bss_end; to++) *to = 0;
    main();
    on_fault();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[6])(void); /* reset, NMI, and the four faults */
} vectors = {stack_top, {on_reset, on_fault, on_fault, on_fault, on_fault, on_fault}};
