/* The part of Arduino's interface that the exported sketch uses, with the macros that could clash with its names. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#define LOW 0
#define HIGH 1
#define INPUT 0
#define OUTPUT 1
#define DEFAULT 1
#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))
#define bit(b) (1UL << (b))

struct Port {
    void begin(unsigned long baud);
    int available();
    int read();
    size_t write(uint8_t character);
};

extern Port Serial;
unsigned long micros();
void setup();
void loop();
