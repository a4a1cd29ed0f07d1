/* A controller as the timed loop sees it. */
typedef struct {
    void *self;
    /* Both return the seconds that count, or a negative number to be timed from outside. */
    double (*feedback)(void *self, const double *readings, const double *setpoints, double *inputs);
    double (*prepare)(void *self);
} contender;

/* out += matrix' x, for a matrix that has a row for each entry of x */
static inline void add_product(double *restrict out, int length, const double *restrict matrix, const double *x,
                               int rows) {
    for (int j = 0; j < rows; j++)
        for (int i = 0; i < length; i++) out[i] += matrix[j * length + i] * x[j];
}
