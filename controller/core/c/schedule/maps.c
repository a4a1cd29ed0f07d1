/* Conversions between the user's units and the model's: by centre and scale, or by a nonlinear design's maps.
 *
 * A map is piecewise linear, and its end pieces go on for ever. It is monotone, so a bound, a limit or a
 * probability means the same in both units.
 */
#include "../step.h"

/* Return the interval between rising `points` that contains `value`, or else the nearest. */
static int piece_of(const real *points, int count, real value) {
    int low = 0;
    for (int span = count - 1; span > 1; span -= span / 2)
        if (value >= points[low + span / 2]) low += span / 2;
    return low;
}

static real interpolate(const real *from, const real *to, int count, real value) {
    const int i = piece_of(from, count, value);
    return to[i] + (value - from[i]) * ((to[i + 1] - to[i]) / (from[i + 1] - from[i]));
}

/* The first test lets a compiler drop the maps' code from a design that has none. */
static inline int is_map(const msmpc_tables *t, int map) { return t->n.maps && map >= 0; }

static real through_map(const msmpc_tables *t, int map, real raw) {
    const int count = t->n.map_points;
    return interpolate(row_of(t->maps.raw, map, count), row_of(t->maps.scaled, map, count), count, raw);
}

static real back_through_map(const msmpc_tables *t, int map, real scaled) {
    const int count = t->n.map_points;
    return interpolate(row_of(t->maps.scaled, map, count), row_of(t->maps.raw, map, count), count, scaled);
}

/* Convert a reading to the model's units. `signal` counts the outputs, then the disturbances. */
static inline real scaled_signal(const msmpc_tables *t, int signal, real raw) {
    if (is_map(t, t->maps.of_signal[signal])) return through_map(t, t->maps.of_signal[signal], raw);
    return (raw - t->sensors.centre[signal]) / t->sensors.scale[signal];
}

static inline real raw_output(const msmpc_tables *t, int output, real scaled) {
    if (is_map(t, t->maps.of_signal[output])) return back_through_map(t, t->maps.of_signal[output], scaled);
    return scaled * t->sensors.scale[output] + t->sensors.centre[output];
}

static inline real scaled_input(const msmpc_tables *t, int input, real raw) {
    if (is_map(t, t->maps.of_input[input])) return through_map(t, t->maps.of_input[input], raw);
    return (raw - t->inputs.centre[input]) / t->inputs.scale[input];
}

static inline real raw_input(const msmpc_tables *t, int input, real scaled) {
    if (is_map(t, t->maps.of_input[input])) return back_through_map(t, t->maps.of_input[input], scaled);
    return scaled * t->inputs.scale[input] + t->inputs.centre[input];
}

/* Convert exactly `count` values of one signal to the user's units: by its map, or with none by its scale and centre.
 */
static void to_raw(const msmpc_tables *t, int map, real scale, real centre, real *values, int count) {
    int k = 0;
    for (; !is_map(t, map) && k + MSMPC_SIMD_WIDTH <= count; k += MSMPC_SIMD_WIDTH)
        BLOCK(values + k) = READ(values + k) * scale + centre;
    for (; k < count; k++)
        values[k] = is_map(t, map) ? back_through_map(t, map, values[k]) : values[k] * scale + centre;
}
