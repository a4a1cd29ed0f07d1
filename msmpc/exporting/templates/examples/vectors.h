/* msmpc's own closed loop on the design's model, with set-point steps and missing readings. Each step has a row. */
#define STEPS {{ trial.recording.inputs | length }}
#if defined(__GNUC__) || defined(__clang__)
#define UNKNOWN ((msmpc_real)__builtin_nanf(""))
#elif defined(_MSC_VER) /* in recent Windows SDKs NAN is a call, which cannot initialise a table */
#define UNKNOWN ((msmpc_real)(INFINITY * 0.0f))
#else
#define UNKNOWN ((msmpc_real)NAN)
#endif
#define TOLERANCE {{ tolerance | real }} /* of an input's range */
/* Steps that may differ all the same. Where the budget runs out, rounding can decide how far a solve gets. */
#define LENIENCE {{ "(STEPS / 10)" if trial.late else 0 }}

static const msmpc_real ranges[MSMPC_INPUTS] = {
    {{ ranges | reals }}};
static const msmpc_real recorded_measured[STEPS * MSMPC_MEASURED] = {
    {{ trial.recording.measured | reals }}};
static const msmpc_real recorded_setpoints[STEPS * MSMPC_OUTPUTS] = {
    {{ trial.recording.setpoints | reals }}};
static const msmpc_real recorded_inputs[STEPS * MSMPC_INPUTS] = {
    {{ trial.recording.inputs | reals }}};
