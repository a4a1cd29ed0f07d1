// A board on which each turn of the loop takes 100 us. Its clock is about to wrap. It waits for a line of its standard
// input after each line that it has sent.
#include <stdio.h>

#include "Arduino.h"

Port Serial;
static uint32_t now = UINT32_MAX - 1200000;
static bool is_listening = false;

void Port::begin(unsigned long) {}
int Port::available() { return is_listening; }
unsigned long micros() { return now += 100; }

int Port::read() {
    const int character = getchar();
    if (character == EOF) exit(0);
    is_listening = character != '\n';
    return character;
}

size_t Port::write(uint8_t character) {
    putchar(character);
    if (character == '\n') fflush(stdout), is_listening = true;
    return 1;
}

int main() {
    setup();
    for (;;) loop();
}
