/* The whole core as one translation unit, so that only the calls of core.h are visible. Compile only this file.
 * Each file uses only those that are included before it, so no function needs a forward declaration. */
/* clang-format off */
/* The cone solver */
#include "solver/basis.c"
#include "solver/cones.c"
#include "solver/rows.c"
#include "solver/active_set.c"
#include "solver/solver.c"
/* Units, parameters and the allowed inputs */
#include "schedule/maps.c"
#include "plan/budget.c"
#include "plan/parameters.c"
#include "plan/levels.c"
#include "plan/projection.c"
/* Faults of sensors and actuators */
#include "estimate/sampling.c"
#include "estimate/thresholds.c"
#include "estimate/reading.c"
#include "estimate/sensors.c"
#include "estimate/readback.c"
#include "estimate/response.c"
#include "estimate/probe.c"
#include "estimate/doubt.c"
/* The filter, and what is learned beside it */
#include "estimate/covariance.c"
#include "estimate/late.c"
#include "estimate/forecast.c"
#include "estimate/start.c"
#include "estimate/filter.c"
#include "estimate/margin.c"
#include "estimate/health.c"
/* The plan */
#include "schedule/blend.c"
#include "plan/backoff.c"
#include "plan/target.c"
#include "plan/signals.c"
#include "plan/previews.c"
#include "plan/instance.c"
#include "plan/foresight.c"
#include "plan/switching.c"
#include "plan/fallback.c"
#include "plan/actuation.c"
#include "step.c"
/* clang-format on */
