/* The reactor of examples/devices/reactor as an FMU of FMI 3, with only the functions that a simple master calls. */
#include <math.h>
#include <stdlib.h>

#include "fmi3Functions.h"

enum { COOLANT = 1, T, CONCENTRATION, FEED_TEMPERATURE, FAILS_AT, STEP, SEED, START, CLOCK, COUNT };

typedef struct {
    double value[COUNT], temperature;
    unsigned seed;
    fmi3LogMessageCallback log;
} Reactor;

static double normal(Reactor *r) {
    double sum = -6;
    for (int i = 0; i < 12; i++) sum += ((r->seed = r->seed * 1664525u + 1013904223u) >> 8) / 16777216.0;
    return sum;
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early,
                                         const fmi3ValueReference required[], size_t count, fmi3InstanceEnvironment env,
                                         fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    Reactor *r = malloc(sizeof *r);
    *r = (Reactor){{0, 295, 317.7, 0.927, 350, 1e30, 0}, 317.7, 0, log};
    return r;
}

void fmi3FreeInstance(fmi3Instance r) { free(r); }
fmi3Status fmi3ExitInitializationMode(fmi3Instance r) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance r) { return fmi3OK; }

fmi3Status fmi3EnterInitializationMode(fmi3Instance r, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop) {
    ((Reactor *)r)->value[START] = start;
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(fmi3Instance r, const fmi3ValueReference at[], size_t n, fmi3Float64 values[], size_t m) {
    for (size_t i = 0; i < n; i++) values[i] = ((Reactor *)r)->value[at[i]];
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance r, const fmi3ValueReference at[], size_t n, const fmi3Float64 values[],
                          size_t m) {
    for (size_t i = 0; i < n; i++) ((Reactor *)r)->value[at[i]] = values[i];
    return fmi3OK;
}

fmi3Status fmi3SetInt32(fmi3Instance r, const fmi3ValueReference at[], size_t n, const fmi3Int32 values[], size_t m) {
    ((Reactor *)r)->seed = (unsigned)values[0];
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 time, fmi3Float64 period, fmi3Boolean final,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached) {
    Reactor *r = instance;
    double *v = r->value, feed = v[FEED_TEMPERATURE] + normal(r), step = period / 30;
    if (time >= v[FAILS_AT]) {
        r->log(NULL, fmi3Error, "error", "the stirrer has stopped");
        return fmi3Error;
    }
    for (int i = 0; i < 30; i++) {
        double reacted = v[CONCENTRATION] * -expm1(-1.2e9 * exp(-8750 / r->temperature) * step);
        r->temperature +=
            209.2 * reacted + step * ((feed - r->temperature) / 60 + 0.03487 * (v[COOLANT] - r->temperature));
        v[CONCENTRATION] += step * (1 - v[CONCENTRATION]) / 60 - reacted;
    }
    v[T] = r->temperature + 0.05 * normal(r);
    v[STEP] = period;
    v[CLOCK] = time + period;
    *event = *terminate = *early = fmi3False;
    *reached = time + period;
    return fmi3OK;
}
