/* Arithmetic on reals and on padded vectors.
 *
 * A vector holds some twenty numbers. At that length a compiler's own vectorisation, with its remainder loops, costs
 * more than the arithmetic. So vectors are padded with zeros to whole SIMD blocks, and everything up to the end of
 * the last block takes part. With MSMPC_LANES of 1 a block is one real, and this is plain C99.
 */
#ifndef MSMPC_VECTOR_H
#define MSMPC_VECTOR_H

#include <float.h>
#include <stddef.h>

#include "core.h"

#ifdef __GNUC__ /* its built-ins need no header, and stay single instructions in a freestanding build */
#define LIBRARY(name) __builtin_##name
#define UNBOUNDED ((real)__builtin_inff())
#define UNKNOWN ((real)__builtin_nanf(""))
#else
#include <math.h>
#define LIBRARY(name) name
#define UNBOUNDED ((real)INFINITY)
#define UNKNOWN ((real)NAN)
#endif

#ifdef MSMPC_SINGLE
#define R(number) number##f
#define MATH(name) LIBRARY(name##f)
#define EPSILON FLT_EPSILON
#define BY_PRECISION(in_double, in_single) in_single##f
#else
#define R(number) number
#define MATH(name) LIBRARY(name)
#define EPSILON DBL_EPSILON
#define BY_PRECISION(in_double, in_single) in_double
#endif

#if MSMPC_LANES == 4
typedef real block __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
#define SUM(b) (((b)[0] + (b)[2]) + ((b)[1] + (b)[3]))
#define ZERO {0, 0, 0, 0}
#define KERNEL static inline __attribute__((always_inline))
#else
typedef real block;
#define SUM(b) (b)
#define ZERO 0
#define KERNEL static inline
#endif
#define BLOCK(pointer) (*(block *)(pointer))
#define READ(pointer) (*(const block *)(pointer))

static inline real root_of(real x) { return MATH(sqrt)(x); }
static inline real magnitude(real x) { return MATH(fabs)(x); }
static inline real lesser(real a, real b) { return a < b ? a : b; }
static inline real greater(real a, real b) { return a > b ? a : b; }
static inline real clip(real x, real low, real high) { return lesser(greater(x, low), high); }
static inline int is_finite(real x) { return magnitude(x) < UNBOUNDED; }
static inline int fewer(int a, int b) { return a < b ? a : b; }

/* The length of a vector with its padding. */
static inline int padded(int length) { return (length + MSMPC_LANES - 1) & -MSMPC_LANES; }

/* Row i of a matrix that has so many columns. */
static inline const real *row_of(const real *matrix, int i, int columns) {
    return matrix + (ptrdiff_t)i * padded(columns);
}
static inline real *row_in(real *matrix, int i, int columns) { return matrix + (ptrdiff_t)i * padded(columns); }

/* These two touch exactly `length` entries, so they also serve for a part of a vector. */
static inline void fill(real *out, real value, int length) {
    for (int i = 0; i < length; i++) out[i] = value;
}
static inline void copy(real *out, const real *x, int length) {
    for (int i = 0; i < length; i++) out[i] = x[i];
}

KERNEL void clear(real *out, int length) {
    const block zero = ZERO;
    for (int i = 0; i < length; i += MSMPC_LANES) BLOCK(out + i) = zero;
}

KERNEL real dot(const real *a, const real *b, int length) {
    block total = ZERO;
    for (int i = 0; i < length; i += MSMPC_LANES) total += READ(a + i) * READ(b + i);
    return SUM(total);
}

/* out = factor * x */
KERNEL void assign(real *out, real factor, const real *x, int length) {
    for (int i = 0; i < length; i += MSMPC_LANES) BLOCK(out + i) = factor * READ(x + i);
}

/* out += factor * x */
KERNEL void add(real *out, real factor, const real *x, int length) {
    for (int i = 0; i < length; i += MSMPC_LANES) BLOCK(out + i) += factor * READ(x + i);
}

/* out[i] = rows[i] . x for `count` rows, `stride` apart. */
static void dots(real *out, const real *rows, int stride, int count, const real *x, int length) {
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        const real *first = rows + (ptrdiff_t)i * stride;
        const real *second = first + stride, *third = second + stride, *fourth = third + stride;
        block a = ZERO, b = ZERO, c = ZERO, d = ZERO;
        for (int j = 0; j < length; j += MSMPC_LANES) {
            const block part = READ(x + j);
            a += READ(first + j) * part;
            b += READ(second + j) * part;
            c += READ(third + j) * part;
            d += READ(fourth + j) * part;
        }
#if MSMPC_LANES == 4
        const block ab = (block){a[0], b[0], a[2], b[2]} + (block){a[1], b[1], a[3], b[3]};
        const block cd = (block){c[0], d[0], c[2], d[2]} + (block){c[1], d[1], c[3], d[3]};
        BLOCK(out + i) = (block){ab[0], ab[1], cd[0], cd[1]} + (block){ab[2], ab[3], cd[2], cd[3]};
#else
        out[i] = a;
        out[i + 1] = b;
        out[i + 2] = c;
        out[i + 3] = d;
#endif
    }
    for (; i < count; i++) out[i] = dot(rows + (ptrdiff_t)i * stride, x, length);
}

/* A strip of `blocks` blocks of `accumulate`. The count is a constant, so the totals stay in registers. */
KERNEL void accumulate_strip(real *out, const real *weights, const real *rows, int stride, int count, int blocks) {
    block total[6];
    for (int b = 0; b < blocks; b++) total[b] = READ(out + (ptrdiff_t)b * MSMPC_LANES);
    for (int j = 0; j < count; j++, rows += stride) {
        const real weight = weights[j];
        for (int b = 0; b < blocks; b++) total[b] += weight * READ(rows + (ptrdiff_t)b * MSMPC_LANES);
    }
    for (int b = 0; b < blocks; b++) BLOCK(out + (ptrdiff_t)b * MSMPC_LANES) = total[b];
}

/* out += weights' rows, for `count` rows of this length. */
static void accumulate(real *out, const real *weights, const real *rows, int count, int length) {
    const int stride = padded(length);
    int i = 0;
    for (; stride - i >= 6 * MSMPC_LANES; i += 6 * MSMPC_LANES)
        accumulate_strip(out + i, weights, rows + i, stride, count, 6);
    switch ((stride - i) / MSMPC_LANES) {
    case 5:
        accumulate_strip(out + i, weights, rows + i, stride, count, 5);
        break;
    case 4:
        accumulate_strip(out + i, weights, rows + i, stride, count, 4);
        break;
    case 3:
        accumulate_strip(out + i, weights, rows + i, stride, count, 3);
        break;
    case 2:
        accumulate_strip(out + i, weights, rows + i, stride, count, 2);
        break;
    case 1:
        accumulate_strip(out + i, weights, rows + i, stride, count, 1);
        break;
    default:
        break;
    }
}

/* out = weights' rows */
KERNEL void combine(real *out, const real *weights, const real *rows, int count, int length) {
    clear(out, length);
    accumulate(out, weights, rows, count, length);
}

#endif
