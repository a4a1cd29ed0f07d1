/* A stochastic predictive controller, from msmpc {{ version }} and the design {{ fingerprint }}.
 *
 * C99 or C++, with no heap and no I/O. Values are in the problem's units. Calls on one state must not interrupt each
 * other; separate states share nothing.
 */
#ifndef MSMPC_H
#define MSMPC_H

#ifdef __cplusplus
extern "C" {
#endif

typedef {{ "float" if precision == "single" else "double" }} msmpc_real;
typedef struct msmpc_state msmpc_state; /* the controller's whole state. It may be copied */

#define MSMPC_PERIOD {{ design.period | float }} /* seconds between two steps */
#define MSMPC_INPUTS {{ problem.inputs | length }}
#define MSMPC_OUTPUTS {{ problem.outputs | length }}
#define MSMPC_DISTURBANCES {{ problem.disturbances | length }}
#define MSMPC_MEASURED (MSMPC_OUTPUTS + MSMPC_DISTURBANCES)
#define MSMPC_HORIZON {{ design.horizon }}
#define MSMPC_PARAMETERS {{ rules | length }}
#define MSMPC_LONGEST_PREVIEW {{ preview }}

/* Indices into `inputs`, `applied` and `held`. */
enum {
{% for name in problem.inputs %}
    MSMPC_INPUT_{{ constants[name] }}{{ "," if not loop.last }} /* {{ name | c_string }} */
{% endfor %}
};

/* Indices into `measured`. An output has the same index in `setpoints`. */
enum {
{% for name in problem.outputs | list + problem.disturbances | list %}
    MSMPC_{{ "OUTPUT" if name in problem.outputs else "DISTURBANCE" }}_{{ constants[name] }}{{ "," if not loop.last }} /* {{ name | c_string }} */
{% endfor %}
};

enum {
{% for rule in rules %}
    MSMPC_PARAMETER_{{ rule.constant }}{{ "," if not loop.last }} /* {{ rule.name | c_string }} */
{% endfor %}
};

{{ enums }}enum { MSMPC_AUTO, MSMPC_TRACK }; /* a mode */
/* The bits of msmpc_health. */
enum { MSMPC_DRIFTED = 1, MSMPC_SUFFERING = 2, MSMPC_FROZEN = 4, MSMPC_LOST_OUTPUT = 8, MSMPC_STUCK_READBACK = 16 };

/* The result of a call that changes a setting. A refused call changes nothing. */
enum {
    MSMPC_ACCEPTED,
    MSMPC_BAD_ARGUMENT, /* no such parameter, input or mode, or a preview that is empty, too long or not allowed */
    MSMPC_BAD_VALUE,    /* not finite, or wider than designed */
    MSMPC_CONFLICT      /* two bounds would cross, or an input would be left no value */
};

/* ---- Each period ---- */

/* Start the controller, with the design's parameters. */
void msmpc_init(msmpc_state *state);

/* Take one step. It always writes finite `inputs` within their limits, and returns the status: 0 is optimal.
 *
 *   measured   the outputs, then the disturbances; NAN for no reading
 *   applied    what acted over the last period; NULL or NAN for the last answer
 *   setpoints  one for each output; NULL or NAN keeps the last. That of an output with no set-point is ignored
 */
int msmpc_step(msmpc_state *state, const msmpc_real *measured, const msmpc_real *applied, const msmpc_real *setpoints,
               msmpc_real *inputs);

/* The same step in two phases, so that the inputs can be written before the second.
 *
 *   held   where each actuator stands now; NULL or NAN for `applied`
 *   steps  periods since the last call: 1, unless some were missed
 */
int msmpc_feedback(msmpc_state *state, const msmpc_real *measured, const msmpc_real *applied, const msmpc_real *held,
                   int steps, msmpc_real *inputs);
void msmpc_prepare(msmpc_state *state);

/* Say that an output's reading in the next step describes the plant as it was so many seconds before. */
int msmpc_set_age(msmpc_state *state, int output, msmpc_real seconds);

/* ---- Parameters and modes ---- */

/* Set a parameter. The value holds until it is changed. */
int msmpc_set(msmpc_state *state, int parameter, msmpc_real value);
/* Give a parameter's coming values, entry 0 for the next step. They are copied, and the last one holds. */
int msmpc_preview(msmpc_state *state, int parameter, const msmpc_real *values, int length);
/* Go back to the design's value. */
int msmpc_unset(msmpc_state *state, int parameter);
/* Return the parameter with a name such as "T.max", or -1. An output's own name, "T", gives its set-point. */
int msmpc_find(const char *name);

/* In MSMPC_TRACK something else drives the plant. Give `applied`; the inputs that come back are where they stand. */
int msmpc_set_mode(msmpc_state *state, int mode);
/* Hold one input at a value while the others work round it; return it to the controller. */
int msmpc_set_manual(msmpc_state *state, int input, msmpc_real value);
int msmpc_set_auto(msmpc_state *state, int input);

/* Forget the plant, as when it has been restarted. The settings and the latches stay. */
void msmpc_reset(msmpc_state *state);
/* Latch a shutdown, such as one that was stored before the power failed. */
void msmpc_shut_down(msmpc_state *state);
/* Latch the distrust of an output's sensor, such as a stored result of msmpc_sensor. */
int msmpc_distrust(msmpc_state *state, int output, int why);
/* Clear a shutdown, and trust every sensor. MSMPC_CONFLICT while an output is still beyond its `shutdown`. */
int msmpc_rearm(msmpc_state *state);

/* ---- The last step ---- */

/* Why the last step had no fresh plan, or MSMPC_NO_CAUSE. */
int msmpc_cause(msmpc_state *state);
int msmpc_health(msmpc_state *state);
/* MSMPC_TRUSTED, which is 0, or why an output's reading is not used: it does not answer the inputs. This is a latch. */
int msmpc_sensor(msmpc_state *state, int output);
/* A planned input, 0 to MSMPC_HORIZON - 1 steps ahead, or a predicted output, 1 to MSMPC_HORIZON ahead; else NAN. */
msmpc_real msmpc_planned(msmpc_state *state, int input, int ahead);
msmpc_real msmpc_predicted(msmpc_state *state, int output, int ahead);

/* ---- Private: declared here so that the caller can hold a state ---- */

typedef {{ "short" if precision == "single" else "int" }} msmpc_ordinal;

{{ state_types }}struct msmpc_state {
    msmpc_state *self; /* where the state was when its pointers were set */
    int mode;
    int stepped;
    int unprepared;
    msmpc_real ages[MSMPC_OUTPUTS]; /* of the next readings, in steps */
{% for name, type in state.members.items() %}
    {{ type }} {{ name }};
{% endfor %}
    const msmpc_real *pointers[{{ state.pools.pointers }}];
    int ints[{{ state.pools.ints }}];
    msmpc_ordinal indices[{{ state.pools.indices }}];
    msmpc_real reals[{{ state.pools.reals }}];
    msmpc_real previews[{{ [rules | rejectattr("slot", "lt", 0) | list | length, 1] | max }}][MSMPC_LONGEST_PREVIEW];
};

#ifdef __cplusplus
}
#endif

#endif
