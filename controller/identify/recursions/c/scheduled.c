/* The filter and the predictions of a scheduled model. nonlinear/kernels.py describes each call. */
#include "matrix.h"

/* The Python class `Blend`, with n states, p outputs, and rows of signals that have `width` numbers. */
typedef struct {
    size n, p, width, knot_count, point_count; /* no points where the scheduling signal is given */
    const double *knots, *tables, *C, *watch, *user, *model;
} blend;

typedef struct {
    size cell;    /* the interval that holds a value, or the nearest */
    double share; /* the fraction of the way along it */
} position;

static inline position locate(const double *knots, size count, double value) {
    size low = 0, high = count - 1;
    while (high - low > 1) {
        const size middle = (low + high) / 2;
        if (knots[middle] >= value)
            high = middle;
        else
            low = middle;
    }
    return (position){low, (value - knots[low]) / (knots[low + 1] - knots[low])};
}

/* Computes the next state from a row [s, e, v, 1]. */
static inline void advance(const blend *b, const double *row, double given, double *following) {
    if (b->point_count) {
        const position on_map = locate(b->model, b->point_count, dot(b->watch, row, b->n));
        given = b->user[on_map.cell] + on_map.share * (b->user[on_map.cell + 1] - b->user[on_map.cell]);
    }
    const position at = locate(b->knots, b->knot_count, given);
    const double share = at.share < 0.0 ? 0.0 : at.share > 1.0 ? 1.0 : at.share;
    const double *lower = b->tables + at.cell * b->n * b->width, *upper = lower + b->n * b->width;
    for (size i = 0; i < b->n; i++, lower += b->width, upper += b->width) {
        double below = 0.0, above = 0.0;
        for (size j = 0; j < b->width; j++) {
            below += lower[j] * row[j];
            above += upper[j] * row[j];
        }
        following[i] = below + share * (above - below);
    }
}

MSMPC_API void msmpc_steady_filter(size n, size p, size width, size knot_count, size point_count, const double *knots,
                                   const double *tables, const double *C, const double *watch, const double *user,
                                   const double *model, size rows, const double *given, const double *outputs,
                                   double *signals) {
    const blend b = {n, p, width, knot_count, point_count, knots, tables, C, watch, user, model};
    for (size t = 0; t < rows; t++, outputs += p, signals += width) {
        for (size i = 0; i < p; i++)
            signals[n + i] = isfinite(outputs[i]) ? outputs[i] - dot(C + i * n, signals, n) : 0.0;
        if (t + 1 < rows) advance(&b, signals, given[t], signals + width);
    }
}

/* `predicted` is steps by rows by `count`, and `work` has room for width + n numbers. */
MSMPC_API void msmpc_run_ahead(size n, size p, size width, size knot_count, size point_count, const double *knots,
                               const double *tables, const double *C, const double *watch, const double *user,
                               const double *model, size rows, size first, size steps, size count, const double *given,
                               const double *signals, const double *shown, double *predicted, double *work) {
    const blend b = {n, p, width, knot_count, point_count, knots, tables, C, watch, user, model};
    double *row = work, *following = work + width;
    for (size origin = 0; origin < rows; origin++) {
        copy(row, signals + origin * width, width);
        for (size ahead = 1; ahead < first + steps && origin + ahead < rows; ahead++) {
            const size t = origin + ahead;
            advance(&b, row, given[t - 1], following);
            for (size j = 0; j < width; j++) row[j] = j < n ? following[j] : j < n + p ? 0.0 : signals[t * width + j];
            for (size i = 0; ahead >= first && i < count; i++)
                predicted[((ahead - first) * rows + t) * count + i] = dot(shown + i * n, row, n);
        }
    }
}

MSMPC_API void msmpc_propagate_derivatives(size rows, size n, size count, const double *transitions, double *values) {
    for (size t = 0; t + 1 < rows; t++, values += n * count)
        accumulate(NN, n, n, count, transitions + t * n * n, values, values + n * count);
}
