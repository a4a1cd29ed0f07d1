/* See routine.h. Only the builds in double precision have this. */
#include "routine.h"

#include <stdint.h>
#include <string.h>

#include "../vector.h"

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
static double seconds_now(void) {
    LARGE_INTEGER count, frequency;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&frequency);
    return (double)count.QuadPart / (double)frequency.QuadPart;
}
#else
#include <time.h>
static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

/* The first byte of a msgpack value. The sizes of an integer follow each other: 1, 2, 4 and 8 bytes. */
enum {
    LAST_SMALL = 0x7F,
    NIL = 0xC0,
    FLOAT_32 = 0xCA,
    FLOAT_64 = 0xCB,
    UINT_8 = 0xCC,
    INT_8 = 0xD0,
    FIRST_SMALL_NEGATIVE = 0xE0
};
enum { DOUBLE_BYTES = 9 };

/* Gives the bytes of the number or the nil at `at`, or 0 if there is neither within `left`. */
static int read_number(const unsigned char *at, int left, double *value) {
    if (left < 1) return 0;
    const int kind = at[0];
    if (kind <= LAST_SMALL || kind >= FIRST_SMALL_NEGATIVE || kind == NIL) {
        *value = kind == NIL ? UNKNOWN : (double)(kind >= FIRST_SMALL_NEGATIVE ? kind - 256 : kind);
        return 1;
    }
    const int bytes = 1 << (kind & 3);
    if (kind < FLOAT_32 || kind > INT_8 + 3 || bytes >= left) return 0;
    uint64_t bits = kind >= INT_8 && at[1] > LAST_SMALL ? UINT64_MAX : 0;
    for (int i = 1; i <= bytes; i++) bits = bits << 8 | at[i];
    if (kind == FLOAT_64) {
        memcpy(value, &bits, sizeof bits);
    } else if (kind == FLOAT_32) {
        const uint32_t low = (uint32_t)bits;
        float single;
        memcpy(&single, &low, sizeof low);
        *value = (double)single;
    } else {
        *value = kind >= INT_8 ? (double)(int64_t)bits : (double)bits;
    }
    return 1 + bytes;
}

static void write_bytes(char *last, uint64_t bits, int bytes) {
    for (int i = 0; i < bytes; i++) last[-i] = (char)(bits >> 8 * i & 0xFF);
}

static void write_double(char *at, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    write_bytes(at + DOUBLE_BYTES - 1, bits, sizeof bits);
}

/* Whether the frame is the pattern with other numbers, which go to their places. */
static int read_sample(const msmpc_routine *r, const unsigned char *frame, int left) {
    const int *between = r->between;
    for (int i = 0;; i++, between += 2) {
        const int same = between[1] - between[0];
        if (same > left || memcmp(frame, r->pattern + between[0], (size_t)same) != 0) return 0;
        if (i == r->numbers) return same == left;
        const int bytes = read_number(frame + same, left - same, r->places[i]);
        if (!bytes) return 0;
        frame += same + bytes;
        left -= same + bytes;
    }
}

/* A bound outranks max_move, and then the command must say so. */
static int is_routine(const msmpc_routine *r) {
    const msmpc_sizes *n = &r->tables->n;
    int routine = r->command->status == MSMPC_OPTIMAL && r->command->cause == MSMPC_NO_CAUSE;
    for (int j = 0; j < n->inputs; j++)
        routine &= !(magnitude(r->command->plan[j * n->horizon] - r->sample->applied[j]) > r->max_move[j] * (1 + 1e-9));
    return routine;
}

static void write_command(const msmpc_routine *r) {
    const msmpc_sizes *n = &r->tables->n;
    const real *plan = r->command->plan;
    write_bytes(r->reply + r->k_at, (uint64_t)r->k, r->k_bytes);
    for (int j = 0; j < n->inputs; j++, plan += n->horizon) {
        write_double(r->reply + r->plan_at[2 * j], plan[0]);
        for (int k = 1; k < n->horizon; k++)
            write_double(r->reply + r->plan_at[2 * j + 1] + DOUBLE_BYTES * (k - 1), plan[k]);
    }
}

static int solve_until(const msmpc_routine *r, double now, double deadline) {
    const msmpc_program *program = &r->tables->plan_program;
    msmpc_core_state *s = r->state;
    int outcome = MSMPC_UNFINISHED;
    if (now < deadline) outcome = msmpc_core_solve(program, &s->plan_instance, &s->plan_solver, r->slice);
    while (outcome == MSMPC_UNFINISHED && seconds_now() < deadline)
        outcome = msmpc_core_resume(program, &s->plan_instance, &s->plan_solver, r->slice);
    return outcome;
}

MSMPC_API int msmpc_routine_answer(msmpc_routine *r, const unsigned char *frame, int length) {
    const double called = seconds_now();
    real *seconds = r->seconds + 3 * r->steps;
    if (length < 0 || length > r->most_bytes || !read_sample(r, frame, length)) return MSMPC_UNMATCHED;
    if (r->heading[0] != r->k + 1 || r->heading[0] >= r->k_end || !is_finite(r->heading[1])) return MSMPC_UNMATCHED;
    r->k += 1;
    r->sample->steps = 1;
    seconds[0] = seconds_now() - called;
    const int filled = msmpc_core_fill(r->tables, r->state, r->sample, r->command);
    seconds[1] = seconds_now() - called;
    const int outcome = filled ? solve_until(r, seconds[1] + called, called + r->allowance) : MSMPC_SOLVED;
    seconds[2] = seconds_now() - called;
    if (filled) msmpc_core_check(r->tables, r->state, outcome, r->command);
    if (!is_routine(r)) return MSMPC_DECIDED;
    write_command(r);
    return MSMPC_ANSWERED;
}

MSMPC_API int msmpc_routine_prepare(msmpc_routine *r) {
    const msmpc_sizes *n = &r->tables->n;
    const msmpc_memory *memory = &r->state->memory;
    msmpc_core_prepare(r->tables, r->state);
    int news = r->state->work.alerts;
    for (int i = 0; i < n->outputs + n->disturbances; i++) news |= memory->sensors.verdict[i] >= MSMPC_INVALID;
    for (int j = 0; j < n->inputs; j++) r->inputs[r->steps * n->inputs + j] = r->command->plan[j * n->horizon];
    for (int i = 0; i < n->limits; i++) r->verdicts[r->steps * n->limits + i] = memory->margins.verdict[i];
    r->steps++;
    return news;
}
