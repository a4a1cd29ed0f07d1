/* Arithmetic on reals and on padded vectors.
 *
 * A vector holds some twenty numbers. At that length a compiler's own vectorisation, with its remainder loops, costs
 * more than the arithmetic. So vectors are padded with zeros to whole SIMD blocks, and everything up to the end of
 * the last block takes part. With MSMPC_SIMD_WIDTH of 1 a block is one real, and this is plain C99.
 */
#ifndef MSMPC_VECTOR_H
#define MSMPC_VECTOR_H

#include <float.h>
#include <stddef.h>

#include "core.h"

#if defined(__GNUC__) || defined(__clang__) /* their built-ins need no header, and are inlined if freestanding */
#define LIBRARY(name) __builtin_##name
#define UNBOUNDED ((real)__builtin_inff())
#define UNKNOWN ((real)__builtin_nanf(""))
#else
#include <math.h>
#define LIBRARY(name) name
#define UNBOUNDED ((real)INFINITY)
#ifdef _MSC_VER /* in recent Windows SDKs NAN is a call, which cannot initialise a table */
#define UNKNOWN ((real)(INFINITY * 0.0f))
#else
#define UNKNOWN ((real)NAN)
#endif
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

#if MSMPC_SIMD_WIDTH == 4
typedef real block __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));
#define ZERO {0, 0, 0, 0}
#define KERNEL static inline __attribute__((always_inline))
typedef real half_block __attribute__((vector_size(2 * sizeof(real))));
KERNEL real sum_of(block b) {
    const half_block halves = (half_block){b[0], b[1]} + (half_block){b[2], b[3]};
    return halves[0] + halves[1];
}
#else
typedef real block;
#define ZERO 0
#define KERNEL static inline
KERNEL real sum_of(block b) { return b; }
#endif
#if MSMPC_SIMD_WIDTH == 1 && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define UNROLLED _Pragma("GCC unroll 4") /* for a long loop, in which a small processor's branches would count */
#else
#define UNROLLED
#endif
#define BLOCK(pointer) (*(block *)(pointer))
#define READ(pointer) (*(const block *)(pointer))

static inline real root_of(real x) { return MATH(sqrt)(x); }
static inline real magnitude(real x) { return MATH(fabs)(x); }
static inline real lesser(real a, real b) { return a < b ? a : b; }
static inline real greater(real a, real b) { return a > b ? a : b; }
static inline real clip(real x, real low, real high) { return lesser(greater(x, low), high); }
static inline real between(real x, real a, real b) { return clip(x, lesser(a, b), greater(a, b)); }
static inline int is_finite(real x) { return magnitude(x) < UNBOUNDED; }
static inline int fewer(int a, int b) { return a < b ? a : b; }
static inline int more(int a, int b) { return a > b ? a : b; }

/* The length of a vector with its padding. */
static inline int padded(int length) { return (length + MSMPC_SIMD_WIDTH - 1) & -MSMPC_SIMD_WIDTH; }

/* Row i of a matrix that has so many columns. */
static inline const real *row_of(const real *matrix, int i, int columns) {
    return matrix + (ptrdiff_t)i * padded(columns);
}
static inline real *row_in(real *matrix, int i, int columns) { return matrix + (ptrdiff_t)i * padded(columns); }

/* Copy exactly `length` entries, so this also serves for a part of a vector. */
static inline void copy(real *out, const real *x, int length) {
    for (int i = 0; i < length; i++) out[i] = x[i];
}

/* The dot product of vectors that have no padding. */
static inline real inner_product(const real *a, const real *b, int length) {
    real total = 0;
    for (int i = 0; i < length; i++) total += a[i] * b[i];
    return total;
}

KERNEL void clear(real *out, int length) {
    const block zero = ZERO;
    for (ptrdiff_t i = 0; i < length; i += MSMPC_SIMD_WIDTH) BLOCK(out + i) = zero;
}

KERNEL real dot(const real *a, const real *b, int length) {
    block total = ZERO;
    for (ptrdiff_t i = 0; i < length; i += MSMPC_SIMD_WIDTH) total += READ(a + i) * READ(b + i);
    return sum_of(total);
}

/* out = factor * x */
KERNEL void assign(real *out, real factor, const real *x, int length) {
    for (ptrdiff_t i = 0; i < length; i += MSMPC_SIMD_WIDTH) BLOCK(out + i) = factor * READ(x + i);
}

/* out += factor * x */
KERNEL void add(real *out, real factor, const real *x, int length) {
    for (ptrdiff_t i = 0; i < length; i += MSMPC_SIMD_WIDTH) BLOCK(out + i) += factor * READ(x + i);
}

#endif
