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
#ifdef __AVX__
    return __builtin_ia32_blendvpd256(otherwise, then, (block)below);
#else
    return (block)(((lane_mask)then & below) | ((lane_mask)otherwise & ~below));
#endif
}

KERNEL block magnitudes(block b) { return (block)((lane_mask)b & 0x7FFFFFFFFFFFFFFF); }

/* Lane i is the sum of t[i]. */
KERNEL block sums_of(const block *t) {
    const block ab = (block){t[0][0], t[1][0], t[0][2], t[1][2]} + (block){t[0][1], t[1][1], t[0][3], t[1][3]};
    const block cd = (block){t[2][0], t[3][0], t[2][2], t[3][2]} + (block){t[2][1], t[3][1], t[2][3], t[3][3]};
    const half_block first = (half_block){ab[0], ab[1]} + (half_block){ab[2], ab[3]};
    const half_block second = (half_block){cd[0], cd[1]} + (half_block){cd[2], cd[3]};
    return (block){first[0], first[1], second[0], second[1]};
}

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else /* from a list of lanes, gcc would move each one apart */
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lane_mask){__VA_ARGS__})
#endif

KERNEL void transpose(block *t) {
    const block a = SHUFFLE(t[0], t[1], 0, 4, 2, 6), b = SHUFFLE(t[0], t[1], 1, 5, 3, 7);
    const block c = SHUFFLE(t[2], t[3], 0, 4, 2, 6), d = SHUFFLE(t[2], t[3], 1, 5, 3, 7);
    t[0] = SHUFFLE(a, c, 0, 1, 4, 5);
    t[1] = SHUFFLE(b, d, 0, 1, 4, 5);
    t[2] = SHUFFLE(a, c, 2, 3, 6, 7);
    t[3] = SHUFFLE(b, d, 2, 3, 6, 7);
}

#else
KERNEL void transpose(const block *t) { (void)t; }
KERNEL block all_of(real x) { return x; }
KERNEL block if_below(block a, block b, block then, block otherwise) { return a < b ? then : otherwise; }
KERNEL block magnitudes(block b) { return magnitude(b); }
#endif

/* As `lesser` and `greater`, `lessers` and `greaters` give b where either is not a number.
 * `lanes_above` has bit i set if a > b in lane i, and `first_lane` is the lowest bit that is set. */
#if MSMPC_SIMD_WIDTH == 4 && defined(__AVX__)
KERNEL block lessers(block a, block b) { return __builtin_ia32_minpd256(a, b); }
KERNEL block greaters(block a, block b) { return __builtin_ia32_maxpd256(a, b); }
KERNEL int lanes_above(block a, block b) { return __builtin_ia32_movmskpd256((block)(a > b)); }
KERNEL int lanes_not_zero(block b) { return __builtin_ia32_movmskpd256((block)(b != 0)); }
KERNEL real least_lane(block b) {
    const half_block halves = __builtin_ia32_minpd((half_block){b[0], b[1]}, (half_block){b[2], b[3]});
    return lesser(halves[0], halves[1]);
}
#else
KERNEL block lessers(block a, block b) { return if_below(a, b, a, b); }
KERNEL block greaters(block a, block b) { return if_below(b, a, a, b); }
#if MSMPC_SIMD_WIDTH == 4
KERNEL int lanes_above(block a, block b) {
    return (a[0] > b[0]) | (a[1] > b[1]) << 1 | (a[2] > b[2]) << 2 | (a[3] > b[3]) << 3;
}
KERNEL int lanes_not_zero(block b) { return (b[0] != 0) | (b[1] != 0) << 1 | (b[2] != 0) << 2 | (b[3] != 0) << 3; }
KERNEL real least_lane(block b) { return lesser(lesser(b[0], b[2]), lesser(b[1], b[3])); }
#else
KERNEL int lanes_above(block a, block b) { return a > b; }
KERNEL int lanes_not_zero(block b) { return b != 0; }
KERNEL real least_lane(block b) { return b; }
#endif
#endif

#if MSMPC_SIMD_WIDTH == 1
KERNEL block roots_of(block b) { return root_of(b); }
#elif defined(__AVX__) && !defined(__clang__) /* recent versions of clang lack this built-in */
KERNEL block roots_of(block b) { return __builtin_ia32_sqrtpd256(b); }
#else
KERNEL block roots_of(block b) { return (block){root_of(b[0]), root_of(b[1]), root_of(b[2]), root_of(b[3])}; }
#endif

#define EVERY_LANE ((1 << MSMPC_SIMD_WIDTH) - 1)
#if MSMPC_SIMD_WIDTH == 4
KERNEL int first_lane(int bits) { return __builtin_ctz((unsigned)bits); }
#else
KERNEL int first_lane(int bits) { return (void)bits, 0; }
#endif

/* The first lane that is at most x, or else the last. */
KERNEL int lane_within(block b, real x) {
    return first_lane(~lanes_above(lessers(b, all_of(UNBOUNDED)), all_of(x)) | 1 << (MSMPC_SIMD_WIDTH - 1));
}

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

/* Lane i is the product of rows[i] with x. Either way four sums run side by side. */
#if MSMPC_SIMD_WIDTH == 4
KERNEL block products(const real *const *rows, const real *x, int length) {
    block totals[MSMPC_SIMD_WIDTH];
    for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) totals[r] = READ(rows[r]) * READ(x);
    for (ptrdiff_t i = MSMPC_SIMD_WIDTH; i < length; i += MSMPC_SIMD_WIDTH) {
        const block part = READ(x + i);
        for (int r = 0; r < MSMPC_SIMD_WIDTH; r++) totals[r] += READ(rows[r] + i) * part;
    }
    return sums_of(totals);
}
#else
static block products(const real *const *rows, const real *x, int length) {
    const real *row = *rows, *const end = x + length;
    real a = 0, b = 0, c = 0, d = 0;
    for (; end - x >= 4; x += 4, row += 4) {
        a += row[0] * x[0];
        b += row[1] * x[1];
        c += row[2] * x[2];
        d += row[3] * x[3];
    }
    for (; x < end; x++, row++) a += *row * *x;
    return (a + c) + (b + d);
}
#endif

/* As `dot`, but quicker for long vectors without SIMD. */
KERNEL real long_dot(const real *a, const real *b, int length) {
#if MSMPC_SIMD_WIDTH == 1
    return products(&a, b, length);
#else
    return dot(a, b, length);
#endif
}

/* Return the length of x without the whole blocks of zeros at its end. */
static inline int reach_of(const real *x, int length) {
    int reach = padded(length);
    while (reach && !lanes_not_zero(READ(x + reach - MSMPC_SIMD_WIDTH))) reach -= MSMPC_SIMD_WIDTH;
    return fewer(reach, length);
}

static inline real distance_between(const real *a, const real *b, int length) {
    block square = ZERO;
    for (int i = 0; i < length; i += MSMPC_SIMD_WIDTH)
        square += (READ(a + i) - READ(b + i)) * (READ(a + i) - READ(b + i));
    return root_of(sum_of(square));
}

/* Set exactly `length` entries, so this also serves for a part of a vector. */
static inline void fill(real *out, real value, int length) {
    if (length >= MSMPC_SIMD_WIDTH) BLOCK(out + (length - MSMPC_SIMD_WIDTH)) = all_of(value);
    for (ptrdiff_t i = 0; i < length - MSMPC_SIMD_WIDTH; i += MSMPC_SIMD_WIDTH) BLOCK(out + i) = all_of(value);
    if (length >= MSMPC_SIMD_WIDTH) return;
    for (int i = 0; i < length; i++) out[i] = value;
}

#endif
