/* The Kalman filter of a linear model, and its derivatives. surrogate/kernels.py describes each call.
 * The model has n states, p outputs and m drives. */
#include "matrix.h"

/* Fills `root` with the inverse Cholesky factor of F's `seen` rows and columns, and zeros elsewhere. */
static void inverse_root(size p, const double *F, const bool *seen, double *root) {
    for (size i = 0; i < p; i++) {
        double *row = root + i * p, pivot = F[i * p + i];
        for (size j = 0; j < p; j++) row[j] = 0.0;
        if (!seen[i]) continue;
        row[i] = 1.0;
        for (size j = 0; j < i; j++) {
            double overlap = 0.0;
            for (size k = 0; k <= j; k++) overlap += root[j * p + k] * F[k * p + i];
            pivot -= overlap * overlap;
            for (size k = 0; k <= j; k++) row[k] -= overlap * root[j * p + k];
        }
        /* These comparisons keep a pivot that is not a number, by which an overflow shows. */
        if (pivot < 1e-15 * F[i * p + i]) pivot = 1e-15 * F[i * p + i];
        if (pivot < 1e-300) pivot = 1e-300;
        const double scale = 1.0 / sqrt(pivot);
        for (size k = 0; k <= i; k++) row[k] *= scale;
    }
}

/* L = A - gain @ C */
static inline void close_filter(size n, size p, const double *A, const double *gain, const double *C, double *L) {
    copy(L, A, n * n);
    product(NN, n, p, n, -1.0, gain, C, 1.0, L);
}

/* `work` has room for 2 n n + 3 n p + p p numbers. */
MSMPC_API int msmpc_riccati(size rows, size n, size p, size m, const double *A, const double *B, const double *C,
                            const double *K, const double *S, const bool *seen, const double *hold_variance,
                            const bool *regular, double settled, int64_t *slot, double *excess, double *gains,
                            double *roots, double *work) {
    double *L = work, *LP = L + n * n, *cross = LP + n * n, *PC = cross + n * p, *M = PC + n * p, *F = M + n * p;
    size used = 1;
    multiply(NN, n, p, p, K, S, cross);
    for (size t = 0; t < rows; t++) {
        double *P = excess + used * n * n, *following = P + n * n, trace = 0.0;
        double *gain = gains + used * n * p, *root = roots + used * p * p;
        for (size i = 0; i < n; i++) trace += P[i * n + i];
        if (t > 0 && regular[t] && trace < settled) {
            slot[t] = 0;
            continue;
        }
        multiply(NT, n, n, p, P, C, PC);
        copy(F, S, p * p);
        accumulate(NN, p, n, p, C, PC, F);
        inverse_root(p, F, seen + t * p, root);
        multiply(TN, p, p, p, root, root, F);
        copy(M, cross, n * p);
        accumulate(NN, n, n, p, A, PC, M);
        multiply(NN, n, p, p, M, F, gain);

        /* Joseph's form, a sum of squares, stays positive however precise the sensors are. */
        close_filter(n, p, A, gain, C, L);
        multiply(NN, n, n, n, L, P, LP);
        multiply(NT, n, n, n, LP, L, following);
        for (size i = 0; i < n * p; i++) M[i] = gain[i] - K[i];
        multiply(NN, n, p, p, M, S, PC);
        accumulate(NT, n, p, n, PC, M, following);
        for (size k = 0; k < m; k++) {
            const double variance = hold_variance[t * m + k];
            for (size i = 0; variance > 0.0 && i < n; i++)
                for (size j = 0; j < n; j++) following[i * n + j] += variance * B[i * m + k] * B[j * m + k];
        }
        slot[t] = used++;
    }
    return (int)used;
}

/* Each matrix has n rows and p columns. */
MSMPC_API void msmpc_multiply_rows(size rows, size n, size p, const double *matrices, const int64_t *slot,
                                   const double *vectors, double *results) {
    for (size t = 0; t < rows; t++, vectors += p)
        for (size i = 0; i < n; i++) *results++ = dot(matrices + (slot[t] * n + i) * p, vectors, p);
}

MSMPC_API void msmpc_propagate_states(size rows, size n, const double *transitions, const int64_t *slot,
                                      double *values) {
    for (size t = 0; t < rows; t++, values += n)
        for (size i = 0; i < n; i++) values[n + i] += dot(transitions + (slot[t] * n + i) * n, values, n);
}

/* `work` has room for n n numbers. */
MSMPC_API void msmpc_accumulate_information(size rows, size n, const double *transitions, const bool *linked,
                                            double *values, double *work) {
    for (size t = rows - 2; t >= 0; t--) {
        if (!linked[t]) continue;
        multiply(TN, n, n, n, transitions + t * n * n, values + (t + 1) * n * n, work);
        accumulate(NN, n, n, n, work, transitions + t * n * n, values + t * n * n);
    }
}

/* A row of `signals` has `width` numbers, there are `count` parameters, and `work` has room for (n + p) n numbers. */
MSMPC_API void msmpc_propagate_sensitivities(size rows, size n, size p, size width, size count, const double *A,
                                             const double *C, const double *gains, const double *roots,
                                             const int64_t *slot, const double *signals, const int64_t *row,
                                             const int64_t *column, double *whitened, double *states, double *work) {
    double *L = work, *whitened_C = work + n * n;
    for (size t = 0; t < rows; t++, signals += width, whitened += p * count, states += n * count) {
        const double *gain = gains + slot[t] * n * p, *root = roots + slot[t] * p * p;
        double *following = states + n * count;
        if (t == 0 || slot[t] != slot[t - 1]) {
            close_filter(n, p, A, gain, C, L);
            multiply(NN, p, p, n, root, C, whitened_C);
        }
        multiply(NN, p, n, count, whitened_C, states, whitened);
        multiply(NN, n, n, count, L, states, following);
        for (size j = 0; j < count; j++) {
            const double signal = signals[column[j]];
            const size output = row[j] - n;
            if (output < 0) {
                following[row[j] * count + j] += signal;
                continue;
            }
            for (size i = 0; i < p; i++) whitened[i * count + j] += root[i * p + output] * signal;
            for (size i = 0; i < n; i++) following[i * count + j] -= gain[i * p + output] * signal;
        }
    }
}
