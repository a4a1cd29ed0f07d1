/* Products with a matrix whose rows are padded, and lie `stride` reals apart. */
#ifndef MSMPC_MATRIX_H
#define MSMPC_MATRIX_H

#include "simd.h"

#if MSMPC_SIMD_WIDTH == 4
/* Each product works on strips of up to STRIP blocks. A strip's width is a constant in each case of a switch, so its
 * loops unroll and one operand stays in registers. The switch has a function to itself, which keeps a call cheap. */
#define STRIP 12
#define NARROW 4 /* blocks of a strip that takes two rows at a time, so that it does not wait for each sum */
#define APART static __attribute__((noinline))
#define WIDTH(blocks, call, ...)                                                                                       \
    case blocks:                                                                                                       \
        call(blocks, __VA_ARGS__);                                                                                     \
        break
#define BY_WIDTH(blocks, ...)                                                                                          \
    switch (blocks) {                                                                                                  \
        WIDTH(1, __VA_ARGS__);                                                                                         \
        WIDTH(2, __VA_ARGS__);                                                                                         \
        WIDTH(3, __VA_ARGS__);                                                                                         \
        WIDTH(4, __VA_ARGS__);                                                                                         \
        WIDTH(5, __VA_ARGS__);                                                                                         \
        WIDTH(6, __VA_ARGS__);                                                                                         \
        WIDTH(7, __VA_ARGS__);                                                                                         \
        WIDTH(8, __VA_ARGS__);                                                                                         \
        WIDTH(9, __VA_ARGS__);                                                                                         \
        WIDTH(10, __VA_ARGS__);                                                                                        \
        WIDTH(11, __VA_ARGS__);                                                                                        \
        WIDTH(STRIP, __VA_ARGS__);                                                                                     \
    default:                                                                                                           \
        break;                                                                                                         \
    }
#define ROW(rows) ((const block *)(rows))

static inline int blocks_in(int length) { return (length + 3) >> 2; }

KERNEL void dots_strip(ptrdiff_t blocks, real *__restrict out, const real *rows, ptrdiff_t stride, ptrdiff_t count,
                       const block *x) {
    for (const real *end = out + count; out < end; out += 4, rows += 4 * stride) {
        const block *a = ROW(rows), *b = ROW(rows + stride), *c = ROW(rows + 2 * stride), *d = ROW(rows + 3 * stride);
        block totals[4] = {a[0] * x[0], b[0] * x[0], c[0] * x[0], d[0] * x[0]};
        for (ptrdiff_t i = 1; i < blocks; i++) {
            totals[0] += a[i] * x[i];
            totals[1] += b[i] * x[i];
            totals[2] += c[i] * x[i];
            totals[3] += d[i] * x[i];
        }
        BLOCK(out) = sums_of(totals);
    }
}

APART void dots_of_strip(real *out, const real *rows, ptrdiff_t stride, ptrdiff_t count, const real *x,
                         int blocks){BY_WIDTH(blocks, dots_strip, out, rows, stride, count, ROW(x))}

APART
    void dots_of_long_rows(real *out, const real *rows, ptrdiff_t stride, ptrdiff_t count, const real *x, int blocks) {
    dots_strip(blocks, out, rows, stride, count, ROW(x));
}

/* out[i] = rows[i] . x, for a length above 0. The count is rounded up to whole blocks. */
KERNEL void padded_dots(real *out, const real *rows, int stride, int count, const real *x, int length) {
    (blocks_in(length) > STRIP ? dots_of_long_rows : dots_of_strip)(out, rows, stride, count, x, blocks_in(length));
}

KERNEL void accumulate_strip(ptrdiff_t blocks, block *out, const real *weights, const real *last, const real *rows,
                             ptrdiff_t stride, int adding) {
    const block zero = ZERO;
    block total[STRIP], other[NARROW];
    if (adding)
        for (int b = 0; b < blocks; b++) total[b] = out[b];
    else
        for (int b = 0; b < blocks; b++) total[b] = zero;
    if (blocks <= NARROW) {
        for (int b = 0; b < blocks; b++) other[b] = zero;
        for (; last - weights > 1; weights += 2, rows += 2 * stride) {
            for (int b = 0; b < blocks; b++) total[b] += weights[0] * ROW(rows)[b];
            for (int b = 0; b < blocks; b++) other[b] += weights[1] * ROW(rows + stride)[b];
        }
        for (int b = 0; b < blocks && weights < last; b++) total[b] += *weights * ROW(rows)[b];
        for (int b = 0; b < blocks; b++) out[b] = total[b] + other[b];
        return;
    }
    for (; weights != last; weights++, rows += stride)
        for (int b = 0; b < blocks; b++) total[b] += *weights * ROW(rows)[b];
    for (int b = 0; b < blocks; b++) out[b] = total[b];
}

APART void set_to_strip(real *out, const real *weights, const real *rows, ptrdiff_t stride, ptrdiff_t count,
                        int blocks){
    BY_WIDTH(blocks, accumulate_strip, (block *)out, weights, weights + count, rows, stride, 0)}

APART void add_strip(real *out, const real *weights, const real *rows, ptrdiff_t stride, ptrdiff_t count, int blocks){
    BY_WIDTH(blocks, accumulate_strip, (block *)out, weights, weights + count, rows, stride, 1)}

APART void accumulate_strips(real *out, const real *weights, const real *rows, int stride, int count, int blocks,
                             int adding) {
    for (ptrdiff_t at = 0; blocks > 0; blocks -= STRIP, at += (ptrdiff_t)STRIP * MSMPC_SIMD_WIDTH)
        (adding ? add_strip : set_to_strip)(out + at, weights, rows + at, stride, count, fewer(blocks, STRIP));
}

/* out = weights' rows, plus what it was if `adding` */
KERNEL void accumulate_apart(real *out, const real *weights, const real *rows, int stride, int count, int length,
                             int adding) {
    if (blocks_in(length) > STRIP)
        accumulate_strips(out, weights, rows, stride, count, blocks_in(length), adding);
    else
        (adding ? add_strip : set_to_strip)(out, weights, rows, stride, count, blocks_in(length));
}

/* out = weights' rows, or what it was less that if `subtracting`. The count is rounded up to an even one. */
KERNEL void padded_strip(ptrdiff_t blocks, block *out, const real *weights, const real *rows, ptrdiff_t stride,
                         ptrdiff_t count, int subtracting) {
    const block zero = ZERO;
    block total[STRIP];
    for (int b = 0; b < blocks; b++) total[b] = subtracting ? out[b] : zero;
    for (const real *end = weights + count; weights < end; weights += 2) {
        for (int r = 0; r < 2; r++, rows += stride)
            for (int b = 0; b < blocks; b++)
                total[b] = subtracting ? total[b] - weights[r] * ROW(rows)[b] : total[b] + weights[r] * ROW(rows)[b];
    }
    for (int b = 0; b < blocks; b++) out[b] = total[b];
}

KERNEL void outer_strip(ptrdiff_t blocks, real *rows, ptrdiff_t stride, const real *weights, const real *last,
                        const block *x) {
    block parts[STRIP];
    for (int b = 0; b < blocks; b++) parts[b] = x[b];
    for (; weights != last; weights++, rows += stride) {
        const real weight = *weights;
        for (int b = 0; b < blocks; b++) ((block *)rows)[b] += weight * parts[b];
    }
}

APART void add_outer_strip(real *rows, ptrdiff_t stride, ptrdiff_t count, const real *weights, const real *x,
                           int blocks){BY_WIDTH(blocks, outer_strip, rows, stride, weights, weights + count, ROW(x))}

/* rows[i] += weights[i] * x */
KERNEL void add_outer(real *rows, int stride, int count, const real *weights, const real *x, int length) {
    for (int at = 0; at < length; at += STRIP * MSMPC_SIMD_WIDTH)
        add_outer_strip(rows + at, stride, count, weights, x + at, fewer(blocks_in(length - at), STRIP));
}

/* BY_LENGTH calls a function with the blocks in a short vector as a constant, or with 0 for a long one. */
#define BY_LENGTH(length, ...)                                                                                         \
    switch (blocks_in(length)) {                                                                                       \
        WIDTH(1, __VA_ARGS__);                                                                                         \
        WIDTH(2, __VA_ARGS__);                                                                                         \
        WIDTH(3, __VA_ARGS__);                                                                                         \
        WIDTH(4, __VA_ARGS__);                                                                                         \
        WIDTH(5, __VA_ARGS__);                                                                                         \
        WIDTH(6, __VA_ARGS__);                                                                                         \
    default:                                                                                                           \
        LONG(__VA_ARGS__);                                                                                             \
    }
#define IN_ONE_STRIP(blocks, call, ...)                                                                                \
    if (blocks) {                                                                                                      \
        call(blocks, __VA_ARGS__);                                                                                     \
        return;                                                                                                        \
    }

#else
#define BY_LENGTH(length, ...) LONG(__VA_ARGS__);
#define IN_ONE_STRIP(blocks, call, ...) (void)(blocks);

/* The same in plain C, four rows at a time. They share each load of the other operand, and a compiler can vectorise the
 * loops that write a vector. */

static void padded_dots(real *out, const real *rows, int stride, int count, const real *x, int length) {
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
    int i = 0;
    if (!adding && !count) clear(out, length);
    if (!adding && count) assign(out, weights[i++], rows, length); /* `clear` would become a call of memset */
    if (length == 4) { /* as in a band of a cone. The sums stay in registers */
        real a = out[0], b = out[1], c = out[2], d = out[3];
        for (ptrdiff_t at = (ptrdiff_t)i * stride; i < count; i++, at += stride) {
            a += weights[i] * rows[at];
            b += weights[i] * rows[at + 1];
            c += weights[i] * rows[at + 2];
            d += weights[i] * rows[at + 3];
        }
        out[0] = a;
        out[1] = b;
        out[2] = c;
        out[3] = d;
    }
    for (; i + 4 <= count; i += 4) {
        const real *first = rows + (ptrdiff_t)i * stride;
        const real *second = first + stride, *third = second + stride, *fourth = third + stride;
        const real a = weights[i], b = weights[i + 1], c = weights[i + 2], d = weights[i + 3];
        for (int j = 0; j < length; j++) out[j] = out[j] + a * first[j] + b * second[j] + c * third[j] + d * fourth[j];
    }
    for (; i < count; i++) add(out, weights[i], rows + (ptrdiff_t)i * stride, length);
}

static void add_outer(real *rows, int stride, int count, const real *weights, const real *x, int length) {
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        real *first = rows + (ptrdiff_t)i * stride, *second = first + stride, *third = second + stride;
        real *fourth = third + stride;
        const real a = weights[i], b = weights[i + 1], c = weights[i + 2], d = weights[i + 3];
        for (int j = 0; j < length; j++) {
            const real part = x[j];
            first[j] += a * part;
            second[j] += b * part;
            third[j] += c * part;
            fourth[j] += d * part;
        }
    }
    for (; i < count; i++) add(rows + (ptrdiff_t)i * stride, weights[i], x, length);
}
#endif

#define LONG(call, ...) call(0, __VA_ARGS__)

/* These are for a function that BY_LENGTH calls. A short product is inlined, and has `blocks` whatever the length.
 * Where the count is odd, the row after the last must be 0, and its weight finite. */
KERNEL int length_by(int blocks, int length) { return blocks ? blocks * MSMPC_SIMD_WIDTH : length; }

KERNEL void combine_by(int blocks, real *out, const real *weights, const real *rows, int stride, int count,
                       int length) {
    IN_ONE_STRIP(blocks, padded_strip, (block *)out, weights, rows, stride, count, 0)
    accumulate_apart(out, weights, rows, stride, count, length, 0);
}

KERNEL void subtract_by(int blocks, real *out, real *weights, const real *rows, int stride, int count, int length) {
    IN_ONE_STRIP(blocks, padded_strip, (block *)out, weights, rows, stride, count, 1)
    assign(weights, -1, weights, count);
    accumulate_apart(out, weights, rows, stride, count, length, 1);
    assign(weights, -1, weights, count);
}

KERNEL void add_outer_by(int blocks, real *rows, int stride, int count, const real *weights, const real *x,
                         int length) {
    IN_ONE_STRIP(blocks, outer_strip, rows, stride, weights, weights + count, ROW(x))
    add_outer(rows, stride, count, weights, x, length);
}

/* out[i] = rows[i] . x, for exactly `count` rows and a length above 0 */
static void dots(real *out, const real *rows, int stride, int count, const real *x, int length) {
    const int whole = count & -MSMPC_SIMD_WIDTH;
    padded_dots(out, rows, stride, whole, x, length);
    for (int i = whole; i < count; i++) out[i] = dot(rows + (ptrdiff_t)i * stride, x, length);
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
