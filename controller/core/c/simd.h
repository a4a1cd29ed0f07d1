/* SIMD arithmetic on a block whose lanes are separate numbers, such as one quantity of neighbouring rows. */
#ifndef MSMPC_SIMD_H
#define MSMPC_SIMD_H

#include "vector.h"

#if MSMPC_SIMD_WIDTH == 4
typedef long long lane_mask __attribute__((vector_size(sizeof(block))));

KERNEL block all_of(real x) { return (block){x, x, x, x}; }

/* Lane by lane, a < b ? then : otherwise */
KERNEL block if_below(block a, block b, block then, block otherwise) {
    const lane_mask below = (lane_mask)(a < b);
    return (block)(((lane_mask)then & below) | ((lane_mask)otherwise & ~below));
}

KERNEL block magnitudes(block b) { return (block)((lane_mask)b & 0x7FFFFFFFFFFFFFFF); }
KERNEL block roots_of(block b) { return (block){root_of(b[0]), root_of(b[1]), root_of(b[2]), root_of(b[3])}; }
KERNEL real least_lane(block b) { return lesser(lesser(b[0], b[2]), lesser(b[1], b[3])); }

/* The first lane that is at most x, or else the last. */
KERNEL int lane_within(block b, real x) {
    const int past_first = !(b[0] <= x), past_second = past_first & !(b[1] <= x);
    return past_first + past_second + (past_second & !(b[2] <= x));
}

/* Lane i is the sum of t[i]. */
KERNEL block sums_of(const block *t) {
    const block ab = (block){t[0][0], t[1][0], t[0][2], t[1][2]} + (block){t[0][1], t[1][1], t[0][3], t[1][3]};
    const block cd = (block){t[2][0], t[3][0], t[2][2], t[3][2]} + (block){t[2][1], t[3][1], t[2][3], t[3][3]};
    return (block){ab[0], ab[1], cd[0], cd[1]} + (block){ab[2], ab[3], cd[2], cd[3]};
}

KERNEL void transpose(block *t) {
    const block a = {t[0][0], t[1][0], t[0][2], t[1][2]}, b = {t[0][1], t[1][1], t[0][3], t[1][3]};
    const block c = {t[2][0], t[3][0], t[2][2], t[3][2]}, d = {t[2][1], t[3][1], t[2][3], t[3][3]};
    t[0] = (block){a[0], a[1], c[0], c[1]};
    t[1] = (block){b[0], b[1], d[0], d[1]};
    t[2] = (block){a[2], a[3], c[2], c[3]};
    t[3] = (block){b[2], b[3], d[2], d[3]};
}

#else
KERNEL block all_of(real x) { return x; }
KERNEL block if_below(block a, block b, block then, block otherwise) { return a < b ? then : otherwise; }
KERNEL block magnitudes(block b) { return magnitude(b); }
KERNEL block roots_of(block b) { return root_of(b); }
KERNEL real least_lane(block b) { return b; }
KERNEL int lane_within(block b, real x) { return (void)b, (void)x, 0; }
KERNEL block sums_of(const block *t) { return *t; }
KERNEL void transpose(const block *t) { (void)t; }
#endif

KERNEL real sum_of(block b) { return SUM(b); }

/* As `lesser` and `greater`, these give b where either is not a number. */
#if MSMPC_SIMD_WIDTH == 4 && defined(__AVX__)
KERNEL block lessers(block a, block b) { return __builtin_ia32_minpd256(a, b); }
KERNEL block greaters(block a, block b) { return __builtin_ia32_maxpd256(a, b); }
#else
KERNEL block lessers(block a, block b) { return if_below(a, b, a, b); }
KERNEL block greaters(block a, block b) { return if_below(b, a, a, b); }
#endif

/* The sum of so many blocks, each times its weight. */
KERNEL block weighted_sum(const block *blocks, const real *weights, int count) {
    block even = ZERO, odd = ZERO;
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4) {
        even = even + blocks[i] * weights[i] + blocks[i + 2] * weights[i + 2];
        odd = odd + blocks[i + 1] * weights[i + 1] + blocks[i + 3] * weights[i + 3];
    }
    for (; i < count; i++) even += blocks[i] * weights[i];
    return even + odd;
}

/* Lane i is row i's product with x, for a block of rows that lie `stride` reals apart. */
KERNEL block products(const real *rows, ptrdiff_t stride, const real *x, int length) {
    block totals[MSMPC_SIMD_WIDTH];
    for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) totals[r] = READ(rows + r * stride) * READ(x);
    for (int i = MSMPC_SIMD_WIDTH; i < length; i += MSMPC_SIMD_WIDTH)
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) totals[r] += READ(rows + r * stride + i) * READ(x + i);
    return sums_of(totals);
}

#endif
