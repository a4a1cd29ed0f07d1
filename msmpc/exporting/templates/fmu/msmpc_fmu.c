/* The controller of {{ prefix }}.h as a co-simulation FMU of FMI 2.0.
 *
 * The controller takes its step in the call of fmi2DoStep that begins at a sampling instant or contains one.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"
#include "{{ prefix }}.h"

#define GUID "{{ guid }}"
#define SETTINGS {{ settings | length }}
#define EARLY 1e-4 /* of a period: a tool's clock adds up its steps, and so misses an instant by rounding */

/* The value references. Each type counts from 0. */
enum {
    FIRST_APPLIED = MSMPC_MEASURED,
    FIRST_SETTING = FIRST_APPLIED + MSMPC_INPUTS,
    FIRST_INPUT = FIRST_SETTING + SETTINGS,
    REALS = FIRST_INPUT + MSMPC_INPUTS
};
enum { STATUS, HEALTH, INTEGERS };
enum { TRACK, USE_APPLIED, REARM, BOOLEANS };

static const double starts[REALS] = { {{- starts | join(", ") -}} };
static const struct {
    int parameter;
    const char *name;
} settings[SETTINGS] = {
{% for rule in settings %}
    {MSMPC_PARAMETER_{{ rule.constant }}, {{ rule.name | c_string -}} },
{% endfor %}
};

/* All that changes, and so what fmi2GetFMUstate copies. */
typedef struct {
    msmpc_state controller;
    double reals[REALS];
    int integers[INTEGERS];
    int booleans[BOOLEANS];
    double in_force[SETTINGS]; /* each setting's value in the controller */
    int is_refused[SETTINGS];
    double start_time;
    double next_instant; /* counted in periods from the start */
    double last_instant;
    int was_rearming;
    int warned_of_pace;
} Memory;

typedef struct {
    Memory memory;
    fmi2CallbackFunctions tool;
    char name[];
} Instance;

static Memory *memory_of(fmi2Component component) { return &((Instance *)component)->memory; }

static fmi2Status report(fmi2Component component, fmi2Status status, const char *format, const char *text) {
    const Instance *self = (const Instance *)component;
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (self->tool.logger) self->tool.logger(self->tool.componentEnvironment, self->name, status, category, format, text);
    return status;
}

/* ---- A step ---- */

/* Hand over the settings that have changed. Of two bounds that both move, one may fit only after the other. */
static fmi2Status apply_settings(fmi2Component component) {
    Memory *memory = memory_of(component);
    fmi2Status status = fmi2OK;
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; i < SETTINGS; i++) {
            const double value = memory->reals[FIRST_SETTING + i];
            const int refused = value != memory->in_force[i] &&
                                msmpc_set(&memory->controller, settings[i].parameter, (msmpc_real)value);
            if (!refused) memory->in_force[i] = value;
            if (refused && pass && !memory->is_refused[i])
                status = report(component, fmi2Warning,
                                "%s keeps its last value. The new one is not finite, is beyond the designed bounds, "
                                "or conflicts with another bound.", settings[i].name);
            if (pass) memory->is_refused[i] = refused;
        }
    return status;
}

static void control(Memory *memory, double periods) {
    msmpc_state *controller = &memory->controller;
    msmpc_real given[FIRST_SETTING], inputs[MSMPC_INPUTS];
    const int has_applied = memory->booleans[TRACK] || memory->booleans[USE_APPLIED];
    for (int i = 0; i < FIRST_SETTING; i++) given[i] = (msmpc_real)memory->reals[i];
    if (memory->booleans[REARM] && !memory->was_rearming) msmpc_rearm(controller);
    memory->was_rearming = memory->booleans[REARM];
    msmpc_set_mode(controller, memory->booleans[TRACK] ? MSMPC_TRACK : MSMPC_AUTO);
    memory->integers[STATUS] = msmpc_feedback(controller, given, has_applied ? given + FIRST_APPLIED : NULL, NULL,
                                              (int)fmin(periods, 1e9), inputs);
    memory->integers[HEALTH] = msmpc_health(controller);
    for (int j = 0; j < MSMPC_INPUTS; j++) memory->reals[FIRST_INPUT + j] = (double)inputs[j];
}

FMI2_Export fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time, fmi2Real size, fmi2Boolean is_final) {
    Memory *memory = memory_of(component);
    const double reached = ceil((time + size - memory->start_time) / MSMPC_PERIOD - EARLY);
    (void)is_final;
    if (!(size >= 0) || !isfinite(reached))
        return report(component, fmi2Error, "%s needs a finite time and a step that is not negative.", "fmi2DoStep");
    if (reached <= memory->next_instant) return fmi2OK;
    fmi2Status status = apply_settings(component);
    if (reached > memory->next_instant + 1 && !memory->warned_of_pace++)
        status = report(component, fmi2Warning,
                        "The controller misses steps. Make the communication step at most its period, %s s.",
                        "{{ "%.10g" % design.period }}");
    control(memory, memory->next_instant - memory->last_instant);
    memory->last_instant = memory->next_instant;
    memory->next_instant = reached;
    return status;
}

/* ---- An instance's life ---- */

FMI2_Export const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

FMI2_Export const char *fmi2GetVersion(void) { return fmi2Version; }

FMI2_Export fmi2Status fmi2Reset(fmi2Component component) {
    Memory *memory = memory_of(component);
    memset(memory, 0, sizeof *memory);
    msmpc_init(&memory->controller);
    memcpy(memory->reals, starts, sizeof starts);
    memcpy(memory->in_force, starts + FIRST_SETTING, sizeof memory->in_force);
    memory->last_instant = -1;
    return fmi2OK;
}

FMI2_Export fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                          const fmi2CallbackFunctions *tool, fmi2Boolean visible, fmi2Boolean logs) {
    Instance *self = name && tool ? (Instance *)calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    (void)resources, (void)visible, (void)logs;
    if (!self) return NULL;
    memcpy(&self->tool, tool, sizeof *tool);
    strcpy(self->name, name);
    if (type == fmi2CoSimulation && guid && !strcmp(guid, GUID)) {
        fmi2Reset(self);
        return self;
    }
    report(self, fmi2Error, "This FMU is for co-simulation, with the GUID %s.", GUID);
    free(self);
    return NULL;
}

FMI2_Export void fmi2FreeInstance(fmi2Component component) { free(component); }

FMI2_Export fmi2Status fmi2SetupExperiment(fmi2Component component, fmi2Boolean has_tolerance, fmi2Real tolerance,
                                           fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time) {
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    memory_of(component)->start_time = start_time;
    return fmi2OK;
}

/* ---- Values ---- */

/* Each type's values are one array. The first `settable` of them are the tool's to set. */
{% for type, array, count, settable in [("Real", "reals", "REALS", "FIRST_INPUT"), ("Boolean", "booleans", "BOOLEANS", "BOOLEANS"), ("Integer", "integers", "INTEGERS", none)] %}
FMI2_Export fmi2Status fmi2Get{{ type }}(fmi2Component component, const fmi2ValueReference references[], size_t count,
                                   fmi2{{ type }} values[]) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= {{ count }}) return report(component, fmi2Error, "There is no such %s.", "{{ type }}");
        values[i] = memory_of(component)->{{ array }}[references[i]];
    }
    return fmi2OK;
}

{% if settable %}
FMI2_Export fmi2Status fmi2Set{{ type }}(fmi2Component component, const fmi2ValueReference references[], size_t count,
                                   const fmi2{{ type }} values[]) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= {{ settable }}) return report(component, fmi2Error, "That %s cannot be set.", "{{ type }}");
        memory_of(component)->{{ array }}[references[i]] = values[i];
    }
    return fmi2OK;
}

{% endif %}
{% endfor %}
FMI2_Export fmi2Status fmi2GetFMUstate(fmi2Component component, fmi2FMUstate *state) {
    if (!*state) *state = malloc(sizeof(Memory));
    if (!*state) return report(component, fmi2Error, "There is no memory for %s.", "a copy of the state");
    memcpy(*state, memory_of(component), sizeof(Memory));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetFMUstate(fmi2Component component, fmi2FMUstate state) {
    memcpy(memory_of(component), state, sizeof(Memory));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2FreeFMUstate(fmi2Component component, fmi2FMUstate *state) {
    (void)component;
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

/* ---- The calls that the standard requires, and that have nothing to do here ---- */

{% macro define(name, result, types) %}
FMI2_Export fmi2Status fmi2{{ name }}(fmi2Component component{% for type in types %}, {{ type }}{{ "" if type.endswith("*") else " " }}{{ "abcdef"[loop.index0] }}{% endfor %}) {
    (void)component{% for type in types %}, (void){{ "abcdef"[loop.index0] }}{% endfor %};
    return {{ result }};
}
{% endmacro %}
{% set references = "const fmi2ValueReference *" %}
{{ define("SetDebugLogging", "fmi2OK", ["fmi2Boolean", "size_t", "const fmi2String *"]) }}
{% for name in ("EnterInitializationMode", "ExitInitializationMode", "Terminate") %}
{{ define(name, "fmi2OK", []) }}
{% endfor %}
{% for name, type in [("SetInteger", "const fmi2Integer *"), ("GetString", "fmi2String *"), ("SetString", "const fmi2String *")] %}
{{ define(name, 'b ? report(component, fmi2Error, "There is no variable for %%s.", "fmi2%s") : fmi2OK' % name, [references, "size_t", type]) }}
{% endfor %}
{% for type in ("", "Real", "Integer", "Boolean", "String") %}
{{ define("Get%sStatus" % type, "fmi2Discard", ["fmi2StatusKind", "fmi2%s *" % (type or "Status")]) }}
{% endfor %}
{% for name, types in [
    ("SerializedFMUstateSize", ["fmi2FMUstate", "size_t *"]),
    ("SerializeFMUstate", ["fmi2FMUstate", "fmi2Byte *", "size_t"]),
    ("DeSerializeFMUstate", ["const fmi2Byte *", "size_t", "fmi2FMUstate *"]),
    ("GetDirectionalDerivative", [references, "size_t", references, "size_t", "const fmi2Real *", "fmi2Real *"]),
    ("SetRealInputDerivatives", [references, "size_t", "const fmi2Integer *", "const fmi2Real *"]),
    ("GetRealOutputDerivatives", [references, "size_t", "const fmi2Integer *", "fmi2Real *"]),
    ("CancelStep", []),
] %}
{{ define(name, 'report(component, fmi2Error, "This FMU does not offer %%s.", "fmi2%s")' % name, types) }}
{% endfor %}
