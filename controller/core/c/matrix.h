/* Products with a matrix whose rows are padded, and lie `stride` reals apart. */
#ifndef MSMPC_MATRIX_H
#define MSMPC_MATRIX_H

#include "simd.h"

#if MSMPC_SIMD_WIDTH == 4
/* Each product works on strips of up to STRIP blocks. A strip's width is a constant in each case of the switch, so its
 * loops unroll and one operand stays in registers. */
#define STRIP 6
#define BY_WIDTH(blocks, call, ...)                                                                                    \
    switch (blocks) {                                                                                                  \
    case 1:                                                                                                            \
        call(1, __VA_ARGS__);                                                                                          \
        break;                                                                                                         \
    case 2:                                                                                                            \
        call(2, __VA_ARGS__);                                                                                          \
        break;                                                                                                         \
    case 3:                                                                                                            \
        call(3, __VA_ARGS__);                                                                                          \
        break;                                                                                                         \
    case 4:                                                                                                            \
        call(4, __VA_ARGS__);                                                                                          \
        break;                                                                                                         \
    case 5:                                                                                                            \
        call(5, __VA_ARGS__);                                                                                          \
        break;                                                                                                         \
    default:                                                                                                           \
        call(STRIP, __VA_ARGS__);                                                                                      \
        break;                                                                                                         \
    }
#define AT(b) ((ptrdiff_t)(b) * MSMPC_SIMD_WIDTH)

KERNEL void dots_strip(int blocks, real *__restrict out, const real *rows, ptrdiff_t stride, int count, const real *x) {
    int i = 0;
    for (; i + 4 <= count; i += 4, rows += 4 * stride) {
        block totals[4];
        for (int r = 0; r < 4; r++) totals[r] = READ(rows + r * stride) * READ(x);
        for (int b = 1; b < blocks; b++)
            for (int r = 0; r < 4; r++) totals[r] += READ(rows + r * stride + AT(b)) * READ(x + AT(b));
        BLOCK(out + i) = sums_of(totals);
    }
    for (; i < count; i++, rows += stride) out[i] = dot(rows, x, blocks * MSMPC_SIMD_WIDTH);
}

/* out[i] = rows[i] . x, for a length above 0 */
static void dots(real *__restrict out, const real *rows, int stride, int count, const real *x, int length) {
    const int blocks = padded(length) / MSMPC_SIMD_WIDTH;
    if (blocks > STRIP)
        dots_strip(blocks, out, rows, stride, count, x);
    else
        BY_WIDTH(blocks, dots_strip, out, rows, stride, count, x)
}

/* A narrow strip takes two rows at a time, so that it does not wait for each sum. */
KERNEL void accumulate_strip(int blocks, real *out, const real *weights, const real *rows, ptrdiff_t stride, int count,
                             int adding) {
    const block zero = ZERO;
    block total[STRIP], other[STRIP];
    int j = 0;
    for (int b = 0; b < blocks; b++) {
        total[b] = other[b] = zero;
        if (adding) total[b] = READ(out + AT(b));
    }
    for (; j + 2 <= count; j += 2, rows += 2 * stride) {
        for (int b = 0; b < blocks; b++) total[b] += weights[j] * READ(rows + AT(b));
        for (int b = 0; b < blocks; b++) other[b] += weights[j + 1] * READ(rows + stride + AT(b));
    }
    for (int b = 0; b < blocks && j < count; b++) total[b] += weights[j] * READ(rows + AT(b));
    for (int b = 0; b < blocks; b++) BLOCK(out + AT(b)) = total[b] + other[b];
}

/* out = weights' rows, plus what it was if `adding` */
static void accumulate_apart(real *out, const real *weights, const real *rows, int stride, int count, int length,
                             int adding) {
    for (int i = 0; i < length; i += STRIP * MSMPC_SIMD_WIDTH)
        BY_WIDTH(padded(length - i) >> 2, accumulate_strip, out + i, weights, rows + i, stride, count, adding)
}

KERNEL void add_outer_strip(int blocks, real *rows, ptrdiff_t stride, int count, const real *weights, real factor,
                            const real *x) {
    block parts[STRIP];
    for (int b = 0; b < blocks; b++) parts[b] = factor * READ(x + AT(b));
    for (int i = 0; i < count; i++, rows += stride) {
        const real weight = weights[i];
        for (int b = 0; b < blocks; b++) BLOCK(rows + AT(b)) += weight * parts[b];
    }
}

/* rows[i] += weights[i] * factor * x */
static void add_outer(real *rows, int stride, int count, const real *weights, real factor, const real *x, int length) {
    int i = 0;
    if (length <= STRIP * MSMPC_SIMD_WIDTH) {
        BY_WIDTH(padded(length) >> 2, add_outer_strip, rows, stride, count, weights, factor, x)
        return;
    }
    for (; i + 2 <= count; i += 2, rows += (ptrdiff_t)2 * stride) { /* long rows go in the order of the memory */
        const real first = factor * weights[i], second = factor * weights[i + 1];
        for (int j = 0; j < length; j += MSMPC_SIMD_WIDTH) {
            const block part = READ(x + j);
            BLOCK(rows + j) += first * part;
            BLOCK(rows + stride + j) += second * part;
        }
    }
    if (i < count) add(rows, factor * weights[i], x, length);
}

#define BY_LENGTH(length, call, ...)                                                                                   \
    if ((length) > STRIP * MSMPC_SIMD_WIDTH)                                                                           \
        call(0, __VA_ARGS__);                                                                                          \
    else                                                                                                               \
        BY_WIDTH(padded(length) >> 2, call, __VA_ARGS__)
#define IN_ONE_STRIP(blocks, call, ...)                                                                                \
    if (blocks) {                                                                                                      \
        call(blocks, __VA_ARGS__);                                                                                     \
        return;                                                                                                        \
    }

#else
#define BY_LENGTH(length, call, ...) call(0, __VA_ARGS__);
#define IN_ONE_STRIP(blocks, call, ...) (void)(blocks);

/* The same in plain C, four reals at a time, which stay in registers with no help from the optimiser. */

static void dots(real *out, const real *rows, int stride, int count, const real *x, int length) {
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        const real *first = rows + (ptrdiff_t)i * stride;
        const real *second = first + stride, *third = second + stride, *fourth = third + stride;
        real a = 0, b = 0, c = 0, d = 0;
        for (int j = 0; j < length; j++) {
            a += first[j] * x[j];
            b += second[j] * x[j];
            c += third[j] * x[j];
            d += fourth[j] * x[j];
        }
        out[i] = a;
        out[i + 1] = b;
        out[i + 2] = c;
        out[i + 3] = d;
    }
    for (; i < count; i++) out[i] = dot(rows + (ptrdiff_t)i * stride, x, length);
}

static void accumulate_apart(real *out, const real *weights, const real *rows, int stride, int count, int length,
                             int adding) {
    if (!adding) clear(out, length);
    const real *const last = weights + count;
    int i = 0;
    for (; i + 4 <= length; i += 4) {
        real a = out[i], b = out[i + 1], c = out[i + 2], d = out[i + 3];
        ptrdiff_t at = i;
        for (const real *weight = weights; weight < last; weight++, at += stride) {
            const real *row = rows + at;
            a += *weight * row[0];
            b += *weight * row[1];
            c += *weight * row[2];
            d += *weight * row[3];
        }
        out[i] = a;
        out[i + 1] = b;
        out[i + 2] = c;
        out[i + 3] = d;
    }
    for (; i < length; i++) {
        real total = out[i];
        ptrdiff_t at = i;
        for (const real *weight = weights; weight < last; weight++, at += stride) total += *weight * rows[at];
        out[i] = total;
    }
}

static void add_outer(real *rows, int stride, int count, const real *weights, real factor, const real *x, int length) {
    int j = 0;
    for (; j + 4 <= length; j += 4) {
        const real a = factor * x[j], b = factor * x[j + 1], c = factor * x[j + 2], d = factor * x[j + 3];
        ptrdiff_t at = j;
        for (int i = 0; i < count; i++, at += stride) {
            const real weight = weights[i];
            real *row = rows + at;
            row[0] += weight * a;
            row[1] += weight * b;
            row[2] += weight * c;
            row[3] += weight * d;
        }
    }
    for (; j < length; j++)
        for (int i = 0; i < count; i++) rows[(ptrdiff_t)i * stride + j] += weights[i] * (factor * x[j]);
}
#endif

/* For a caller that gets `blocks` from BY_LENGTH: those in a row as a constant, or 0 if they are more than one strip.
 * One strip is inlined, which matters for short rows. It is then square in `dots_by`, whatever the count and length. */
KERNEL void dots_by(int blocks, real *out, const real *rows, int stride, int count, const real *x, int length) {
    IN_ONE_STRIP(blocks, dots_strip, out, rows, stride, blocks * MSMPC_SIMD_WIDTH, x)
    dots(out, rows, stride, count, x, length);
}

KERNEL void combine_by(int blocks, real *out, const real *weights, const real *rows, int stride, int count,
                       int length) {
    IN_ONE_STRIP(blocks, accumulate_strip, out, weights, rows, stride, count, 0)
    accumulate_apart(out, weights, rows, stride, count, length, 0);
}

KERNEL void add_outer_by(int blocks, real *rows, int stride, int count, const real *weights, real factor, const real *x,
                         int length) {
    IN_ONE_STRIP(blocks, add_outer_strip, rows, stride, count, weights, factor, x)
    add_outer(rows, stride, count, weights, factor, x, length);
}

/* out += weights' rows, for `count` rows of this length */
static inline void accumulate(real *out, const real *weights, const real *rows, int count, int length) {
    if (count) accumulate_apart(out, weights, rows, padded(length), count, length, 1);
}

/* out = weights' rows */
static inline void combine(real *out, const real *weights, const real *rows, int count, int length) {
    accumulate_apart(out, weights, rows, padded(length), count, length, 0);
}

#endif
