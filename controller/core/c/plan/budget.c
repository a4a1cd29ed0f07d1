/* The work that a step may do beyond its fixed part. Its solves draw on one sum, in the order in which they come.
 *
 * The sum is the plan's budget, a small one for the target, and another for the projections. The target may take the
 * plan's, and a projection whatever is left. So a large budget serves them all, and a small one starves only the plan.
 */
#include "../step.h"

/* Return the work that the target and the plan must leave for the projections after them. */
static int reserved_work(const msmpc_tables *t) { return t->n.facets ? t->small_budget : 0; }

static int small_budgets(const msmpc_tables *t) { return (t->target.steady ? t->small_budget : 0) + reserved_work(t); }

/* Previews take the plan's place, so that a step without any has their time for its solve. */
static void grant_work(const msmpc_tables *t, msmpc_core_state *s) {
    s->work.plan_budget = more(t->budget - (s->settings.previews ? t->preview_work : 0), 0);
    s->work.work_left = s->work.plan_budget + small_budgets(t);
}

/* Take so many pieces of work off the plan's budget. Returns 0 if too little of that is left. */
static int borrow_work(const msmpc_tables *t, msmpc_core_state *s, int count, int each) {
    if (count > (s->work.work_left - small_budgets(t)) / each) return 0;
    s->work.work_left -= count * each;
    return 1;
}

/* Solve within `budget`, and take the work off the step's. */
static int solve_in_step(msmpc_core_state *s, const msmpc_program *p, const msmpc_instance *in, msmpc_solver *w,
                         int budget) {
    const int outcome = solve_within(p, in, w, budget);
    s->work.work_left -= w->work;
    return outcome;
}
