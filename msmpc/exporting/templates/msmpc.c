/* The controller of {{ prefix }}.h: the core that `msmpc run` uses, the design's tables, and the interface. */
#include "{{ prefix }}.h"

#include <limits.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "The controller marks missing readings with NAN and open limits with INFINITY. Compile it without -ffast-math."
#endif
#if INT_MAX < 2147483647
#error "The controller needs an int of 32 bits."
#endif

/* gcc specialises the core for the design's sizes, and then warns about the bodies of loops that never run. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Waggressive-loop-optimizations"
#pragma GCC diagnostic ignored "-Warray-bounds"
#pragma GCC diagnostic ignored "-Wstringop-overflow"
#pragma GCC diagnostic ignored "-Wstringop-overread"
#endif

/* On a microcontroller, all but the long loops is optimised for size. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__OPTIMIZE__) && __SIZEOF_POINTER__ == 4
#define BEGIN_SMALL _Pragma("GCC push_options") _Pragma("GCC optimize(\"Os\")")
#define END_SMALL _Pragma("GCC pop_options")
#else
#define BEGIN_SMALL
#define END_SMALL
#endif

#undef MSMPC_SINGLE
{% if precision == "single" %}
#define MSMPC_SINGLE
{% endif %}
#define MSMPC_SIMD_WIDTH 1
#define MSMPC_EXPORTED 1
#define MSMPC_API static
{{ basics }}
/* ==== The design ==== */

{% for array in tables.arrays %}
{{ array }}
{% endfor %}

static const msmpc_tables designed = {{ tables.initialiser }};
{% if "tables" in state.members %}
#define FIXED(t) ((void)(t), &designed) /* for what is the same in the state's copy `t`, which has the blend */
{% endif %}
{{ core }}
/* ==== The interface ==== */
BEGIN_SMALL

/* A parameter's kind and index in the core, and the values that it can take. */
typedef struct {
    const char *name;
    const char *short_name; /* a set-point also goes by its output's name */
    int kind;
    int index;
    int slot;  /* of its preview; -1 if it takes none */
    int lower; /* for a min or a max, the numbers of the pair's two rules; else -1 */
    int upper;
    real low;
    real high;
} msmpc_rule;

static const msmpc_rule rules[MSMPC_PARAMETERS] = {
{% for rule in rules %}
    { {{- rule.name | c_string }}, {{ rule.short_name | c_string }}, MSMPC_{{ rule.kind }}, {{ rule.index }}, {{ rule.slot }}, {{ rule.lower }}, {{ rule.upper }}, {{ rule.low | real }}, {{ rule.high | real -}} },
{% endfor %}
};

{% if "tables" in state.members %}
static const msmpc_tables *tables_of(const msmpc_state *state) { return &state->tables; }
{% else %}
static const msmpc_tables *tables_of(const msmpc_state *state) {
    (void)state;
    return &designed;
}
{% endif %}

/* For each array of numbers: where in the state its pointer lies, and where in its pool it starts. */
{% set index = "unsigned short" if state.pools.values() | max < 65536 else "unsigned long" %}
{% for pool in ("reals", "ints", "indices") %}
static const {{ index }} places_of_{{ pool }}[][2] = {
{% for member, own, offset in state.places if own == pool and not member.startswith("tables.") %}
    {offsetof(msmpc_state, {{ member }}), {{ offset }}},
{% endfor %}
};
{% endfor %}

static void point_to_arrays(msmpc_state *state) {
    char *bytes = (char *)state;
{% if "tables" in state.members %}
    state->tables = designed;
{% endif %}
    for (size_t i = 0; i < sizeof places_of_reals / sizeof *places_of_reals; i++)
        *(real **)(void *)(bytes + places_of_reals[i][0]) = state->reals + places_of_reals[i][1];
    for (size_t i = 0; i < sizeof places_of_ints / sizeof *places_of_ints; i++)
        *(int **)(void *)(bytes + places_of_ints[i][0]) = state->ints + places_of_ints[i][1];
    for (size_t i = 0; i < sizeof places_of_indices / sizeof *places_of_indices; i++)
        *(ordinal **)(void *)(bytes + places_of_indices[i][0]) = state->indices + places_of_indices[i][1];
{% for member, pool, offset in state.places if pool == "pointers" or member.startswith("tables.") %}
    state->{{ member }} = state->{{ pool }} + {{ offset }};
{% endfor %}
}

#define LONGEST_GAP {{ max_jump }} /* the most missed steps that the filter predicts through */

{% include "calls.c" %}
END_SMALL
