/* A hook for Unicorn that counts the Thumb instructions of each block that runs. In Python it would be too slow. */
#include <stdint.h>

typedef struct {
    uint64_t instructions;
    uint64_t origin;
    const uint16_t *flash;
} counter;

void count_block(void *engine, uint64_t address, uint32_t bytes, counter *c) {
    const uint16_t *at = c->flash + (address - c->origin) / 2, *end = at + bytes / 2;
    (void)engine;
    for (; at < end; at += *at >= 0xE800 ? 2 : 1) c->instructions++;
}
