/* A bumpless start: the filter begins as if it had long been watching a plant that rests where it is now. */
#include "../step.h"

#define SINGULAR BY_PRECISION(1e-9, 1e-5) /* a smaller pivot is rounding */
#define UNKNOWN_LEVEL R(10.0) /* an unread output's standard deviation: wide, so that its first reading decides */

/* Fill `parts` with the equilibrium [s, innovation]: a row for each output's reading, and a last for all the rest.
 * An output without a reading is taken to be what the model says: its innovation is zero, which eliminates it. */
static void fill_equilibrium(const msmpc_tables *t, const msmpc_memory *memory, real *parts) {
    const msmpc_sizes *n = &t->n;
    const int length = n->order + n->outputs;
    real *rest = row_in(parts, n->outputs, length);
    assign(parts, 1, row_of(t->filter.rest, 1, length), n->outputs * padded(length));
    assign(rest, 1, t->filter.rest, length);
    accumulate(rest, memory->filter.drives, row_of(t->filter.rest, 1 + n->outputs, length), n->inputs + n->disturbances,
               length);
    for (int i = 0; i < n->outputs; i++) {
        if (memory->sensors.verdict[i] == MSMPC_USED) continue;
        real *unread = row_in(parts, i, length);
        const real pivot = unread[n->order + i];
        for (int j = 0; j <= n->outputs && magnitude(pivot) > SINGULAR; j++) {
            real *other = row_in(parts, j, length);
            if (j != i) add(other, -other[n->order + i] / pivot, unread, length);
        }
        clear(unread, length);
    }
}

static void start_filter(const msmpc_tables *t, msmpc_core_state *s) {
    const msmpc_sizes *n = &t->n;
    const msmpc_filter_tables *tables = &t->filter;
    msmpc_filter_state *filter = &s->memory.filter;
    const int length = n->order + n->outputs;
    real *parts = s->work.product, *rest = row_in(parts, n->outputs, length), *level = scratch(t, s, 0);
    real square = 0, least = UNBOUNDED;
    fill_equilibrium(t, &s->memory, parts);
    accumulate(rest, filter->readings, parts, n->outputs, length);
    rest_between_levels(t, s, rest);
    clear(filter->estimate, n->estimates);
    copy(filter->estimate, rest, n->carried);
    if (n->trends) {
        copy(filter->trend, rest, length);
        copy(filter->trend + length, filter->drives, n->inputs + n->disturbances);
    }
    filter->unsettled = 0;
    add_to_prior(t, s, 1, tables->initial);
    for (int i = 0; i < n->outputs; i++) {
        clear(level, n->carried);
        for (int j = 0; j < n->carried; j++) level[j] = UNKNOWN_LEVEL * row_of(parts, i, length)[j];
        add_outer_to_prior(t, filter, level);
        square += rest[n->order + i] * rest[n->order + i];
        least = lesser(least, tables->deviation[i]);
        s->memory.sensors.surprises[i] = 0;
    }
    /* If the plant did not rest, this offset is an error of the state, which says nothing of the model's health. */
    filter->offset = root_of(square);
    filter->quiet_steps = (real)tables->early_steps + tables->time_constant * MATH(log)(1 + filter->offset / least);
    filter->started = filter->at_rest = s->memory.sensors.has_followed = 1;
    filter->age = s->memory.sampling.remembered = 0;
}
