/* A closed loop on a linear plant whose first states are read, with a clock around each phase of the controller. */
#include <time.h>

#include "loop.h"

static double seconds_since(struct timespec *last) {
    const struct timespec began = *last;
    clock_gettime(CLOCK_MONOTONIC, last);
    return (double)(last->tv_sec - began.tv_sec) + 1e-9 * (double)(last->tv_nsec - began.tv_nsec);
}

/* `states` and `readings` come with each step's noise in them. `model` is [A B]'. */
void run_loop(const contender *c, int steps, int order, int n_inputs, int n_outputs, const double *model,
              const double *setpoints, double *states, double *readings, double *inputs, double *seconds) {
    struct timespec clock = {0, 0};
    for (int k = 0; k < steps; k++, states += order, readings += n_outputs, inputs += n_inputs) {
        for (int i = 0; i < n_outputs; i++) readings[i] += states[i];
        seconds_since(&clock);
        const double own_feedback = c->feedback(c->self, readings, setpoints + k * n_inputs, inputs);
        const double feedback = seconds_since(&clock), own_prepare = c->prepare(c->self);
        const double prepare = seconds_since(&clock);
        seconds[2 * k] = own_feedback < 0 ? feedback : own_feedback;
        seconds[2 * k + 1] = own_prepare < 0 ? prepare : own_prepare;
        add_product(states + order, order, model, states, order);
        add_product(states + order, order, model + order * order, inputs, n_inputs);
    }
}
