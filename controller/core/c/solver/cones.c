/* Chance rows as the QP sees them: a tangent plane each, and curvature for those with a multiplier.
 *
 * A row is `slope'v + root <= room`, with root = sqrt(z' cone z + floor). It gets a tangent only when a cheap bound
 * on its root cannot show that it is slack.
 */
#include "solver.h"

#define SMALLEST_ROOT BY_PRECISION(1e-9, 1e-6)    /* rounds off the tip of a cone, where it has no tangent */
#define MOST_TRUST (1 - BY_PRECISION(1e-9, 1e-3)) /* keeps the curvature positive despite rounding */
#define FAR_FROM_BINDING R(1.5) /* a row that is slack with its bound this much larger needs no closer one */
#define FLAT R(0.02)            /* with less curvature than this from the cones, the cost's own serves as well */

static const real *cone_coupling(const msmpc_program *p, int row) {
    return row_of(p->cones + p->cone_start[row], p->knowns, p->knowns);
}

static const real *cone_of_plan(const msmpc_program *p, int row) {
    return row_of(cone_coupling(p, row), p->knowns, p->reach[row]);
}

/* Whether `slope'v + root <= room` follows from a bound on the root without its floor. */
static int is_surely_slack(const msmpc_instance *in, int row, real value, real most) {
    const real left = in->room[row] - value;
    return left >= 0 && left * left >= in->floor[row] + most * most;
}

/* known' cone known, which is worked out when it is first needed. */
static real known_square(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    if (w->known_square[row] < 0) {
        combine(w->spare, in->known, p->cones + p->cone_start[row], p->knowns, p->knowns);
        w->known_square[row] = greater(dot(w->spare, in->known, p->knowns), 0);
    }
    return w->known_square[row];
}

/* Whether w->plan is known to keep every row without a look at any cone. */
static int keeps_every_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const real known_length = root_of(dot(in->known, in->known, p->knowns));
    const real length = root_of(dot(w->plan, w->plan, p->size));
    int kept = 1;
    if (length > 0) {
        evaluate_rows(p, in, w, p->slopes);
    } else {
        clear(w->values, p->chances);
        clear(w->line_values, p->lines);
    }
    for (int line = 0; line < in->lines_used; line++)
        kept &= (w->line_values[line] >= in->low[line]) & (w->line_values[line] <= in->high[line]);
    for (int row = 0; row < p->chances && kept; row++)
        kept = is_surely_slack(in, row, w->values[row],
                               p->known_lipschitz[row] * known_length + p->lipschitz[row] * length);
    return kept;
}

/* Each row becomes the plane that takes its root at its least, which leaves out no feasible plan. */
static void drop_tangents(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    assign(w->normals, 1, p->slopes, p->chances * padded(p->size));
    clear(w->root, p->chances);
    fill(w->known_square, -1, p->chances);
    for (int row = 0; row < p->chances; row++) w->bounds[row] = in->room[row] - root_of(in->floor[row]);
    w->work += p->chances * p->size;
}

static void lay_tangent(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    const int knowns = p->knowns, reach = p->reach[row], first = !(w->root[row] > 0);
    const real *slope = row_of(p->slopes, row, p->size);
    real *normal = row_in(w->normals, row, p->size), *gradient = w->spare;
    const real at_zero = known_square(p, in, w, row) + in->floor[row];
    combine(gradient, in->known, cone_coupling(p, row), knowns, reach);
    const real from_knowns = at_zero + dot(gradient, w->plan, reach);
    accumulate(gradient, w->plan, cone_of_plan(p, row), reach, reach);
    const real from_plan = dot(gradient, w->plan, reach);
    const real root = root_of(greater(from_knowns + from_plan, 0) + SMALLEST_ROOT * SMALLEST_ROOT), inverse = 1 / root;
    for (int i = 0; i < reach; i += MSMPC_LANES) BLOCK(normal + i) = READ(slope + i) + inverse * READ(gradient + i);
    /* Newton's curvature vanishes along the cone's ray, which sends a step far past a sharp tip. So it is trusted only
     * as far as the last tangent foretold this value. With no trust it is that of a parabola above the root. */
    w->trust[row] = MOST_TRUST;
    if (!first) {
        const real error = dot(slope, w->plan, reach) + root - in->room[row] - (w->values[row] - w->bounds[row]);
        w->trust[row] = clip(1 - error * inverse, 0, MOST_TRUST);
    }
    w->bounds[row] = in->room[row] - root + from_plan * inverse;
    w->root[row] = root;
    w->travel[row] = 0;
    w->work += (reach + knowns) * (reach + knowns);
}

/* Whether a row is slack by the triangle inequality, for a plan of this length. If so, that bound becomes its plane. */
static int screen_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row, real known_length,
                      real length) {
    real most = p->known_lipschitz[row] * known_length + p->lipschitz[row] * length;
    if (!is_surely_slack(in, row, w->values[row], FAR_FROM_BINDING * most)) {
        most = root_of(known_square(p, in, w, row)) + p->lipschitz[row] * length;
        w->work += p->knowns * p->knowns;
    }
    w->bounds[row] = in->room[row] - root_of(in->floor[row] + most * most);
    return w->values[row] <= w->bounds[row];
}

/* Lay a tangent at the plan on each cone that may not be slack, and give their number. w->values must be the plan's.
 * In the first Newton step the plan is only a guess, so a row without a multiplier waits for `refine_row`. */
static int linearise(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w) {
    const real known_length = root_of(dot(in->known, in->known, p->knowns));
    const real length = root_of(dot(w->plan, w->plan, p->size));
    int laid = 0;
    for (int row = 0; row < p->chances; row++) {
        if (p->cone_start[row] < 0) continue;
        int needed = w->multipliers[row] > 0 || w->side[row] == 0;
        if (!needed && w->root[row] > 0) { /* the row lies above its tangent by at most a term of second order */
            w->travel[row] += w->moved;
            const real change = p->lipschitz[row] * w->travel[row];
            needed = !(change * change < 2 * w->root[row] * (w->bounds[row] - w->values[row]));
        } else if (!needed) {
            needed = !screen_row(p, in, w, row, known_length, length) && w->iteration;
        }
        if (needed) lay_tangent(p, in, w, row);
        laid += needed;
    }
    return laid;
}

/* In the first Newton step, a row that only its bound shows violated gets its tangent now. Gives whether it did. */
static int refine_row(const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w, int row) {
    if (w->iteration || row >= p->chances || p->cone_start[row] < 0 || w->root[row] > 0) return 0;
    lay_tangent(p, in, w, row);
    w->values[row] = dot(row_of(w->normals, row, p->size), w->plan, p->size);
    assign(w->spare, 1, w->plan, p->size);
    add(w->spare, -1, w->start, p->size);
    w->travel[row] = root_of(dot(w->spare, w->spare, p->size));
    return 1;
}

/* The Hessian of the Lagrangian. A root r with the gradient g has the curvature (cone - g g') / r. */
static void add_up_curvature(const msmpc_program *p, msmpc_solver *w) {
    const int n = p->size;
    real most = 0;
    for (int row = 0; row < p->chances; row++)
        if (w->multipliers[row] > 0 && w->root[row] > 0)
            most += w->multipliers[row] * p->lipschitz[row] * p->lipschitz[row] / w->root[row];
    w->curved = most > FLAT;
    if (!w->curved) return;
    clear(w->curvature, n * padded(n));
    for (int i = 0; i < n; i++) row_in(w->curvature, i, n)[i] = 1;
    for (int row = 0; row < p->chances; row++) {
        if (!(w->multipliers[row] > 0 && w->root[row] > 0)) continue;
        const int reach = p->reach[row];
        const real weight = w->multipliers[row] / w->root[row], *cone = cone_of_plan(p, row);
        real *gradient = w->spare;
        assign(gradient, 1, row_of(w->normals, row, n), reach);
        add(gradient, -1, row_of(p->slopes, row, n), reach);
        for (int i = 0; i < reach; i++, cone += padded(reach)) { /* the lower triangle */
            const real along = weight * w->trust[row] * gradient[i];
            real *out = row_in(w->curvature, i, n);
            for (int j = 0; j <= i; j += MSMPC_LANES)
                BLOCK(out + j) += weight * READ(cone + j) - along * READ(gradient + j);
        }
        w->work += reach * reach;
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) row_in(w->curvature, j, n)[i] = row_of(w->curvature, i, n)[j];
}
