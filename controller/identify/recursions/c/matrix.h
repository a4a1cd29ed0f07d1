/* Products of dense row-major matrices, with SciPy's BLAS for all but the smallest. */
#ifndef MSMPC_RECURSIONS_MATRIX_H
#define MSMPC_RECURSIONS_MATRIX_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifndef MSMPC_API
#define MSMPC_API
#endif

typedef ptrdiff_t size;

enum { WORTH_BLAS = 64 }; /* multiplications; fewer take less time than the call */

/* A size as Fortran takes it. The zero behind it makes it the same number to a BLAS with 64-bit integers. */
typedef int blas_size[2];
typedef void gemm(const char *, const char *, const int *, const int *, const int *, const double *, const double *,
                  const int *, const double *, const int *, const double *, double *, const int *);
static gemm *dgemm;

MSMPC_API void msmpc_use_blas(gemm *function) { dgemm = function; }

/* How a product takes its two factors: each as it is (N) or transposed (T). */
typedef enum { NN, NT, TN } transposed;

/* result = factor * left @ right + kept * result, for a result of rows by columns. `kept` is 0 or 1. */
static inline void product(transposed how, size rows, size inner, size columns, double factor, const double *left,
                           const double *right, double kept, double *result) {
    if (rows * inner * columns > WORTH_BLAS) {
        /* Fortran sees each matrix transposed, so the factors change places. */
        const blas_size m = {(int)columns}, n = {(int)rows}, k = {(int)inner};
        dgemm(how == NT ? "T" : "N", how == TN ? "T" : "N", m, n, k, &factor, right, how == NT ? k : m, left,
              how == TN ? n : k, &kept, result, m);
        return;
    }
    for (size i = 0; i < rows; i++)
        for (size j = 0; j < columns; j++) {
            double total = 0.0;
            for (size k = 0; k < inner; k++)
                total +=
                    left[how == TN ? k * rows + i : i * inner + k] * right[how == NT ? j * inner + k : k * columns + j];
            result[i * columns + j] = factor * total + (kept == 0.0 ? 0.0 : result[i * columns + j]);
        }
}

/* result = left @ right */
static inline void multiply(transposed how, size rows, size inner, size columns, const double *left,
                            const double *right, double *result) {
    product(how, rows, inner, columns, 1.0, left, right, 0.0, result);
}

/* result += left @ right */
static inline void accumulate(transposed how, size rows, size inner, size columns, const double *left,
                              const double *right, double *result) {
    product(how, rows, inner, columns, 1.0, left, right, 1.0, result);
}

static inline double dot(const double *a, const double *b, size length) {
    double total = 0.0;
    for (size i = 0; i < length; i++) total += a[i] * b[i];
    return total;
}

static inline void copy(double *target, const double *source, size length) {
    memcpy(target, source, (size_t)length * sizeof(double));
}

#endif
