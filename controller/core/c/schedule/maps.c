/* The monotone maps of a nonlinear design, between a signal's own units and the model's.
 *
 * They are piecewise linear, and their end pieces go on for ever. A map keeps order, so a bound, a limit or a
 * probability means the same on both sides of it.
 */
#include "../step.h"

/* The piece of rising `points` that holds `value`, or the nearest. */
static int piece_of(const real *points, int count, real value) {
    int low = 0;
    for (int span = count - 1; span > 1; span -= span / 2)
        if (value >= points[low + span / 2]) low += span / 2;
    return low;
}

static real along(const real *from, const real *to, int count, real value) {
    const int i = piece_of(from, count, value);
    return to[i] + (value - from[i]) * ((to[i + 1] - to[i]) / (from[i + 1] - from[i]));
}

static real through_map(const msmpc_tables *t, int map, real raw) {
    const int count = t->n.map_points;
    return along(row_of(t->maps.raw, map, count), row_of(t->maps.scaled, map, count), count, raw);
}

static real back_through_map(const msmpc_tables *t, int map, real scaled) {
    const int count = t->n.map_points;
    return along(row_of(t->maps.scaled, map, count), row_of(t->maps.raw, map, count), count, scaled);
}
