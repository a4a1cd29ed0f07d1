/* A condensed MPC on DAQP, with a Kalman filter, as a contender. It links to the library in DAQP's wheel, which has no
 * headers, so the two structs that it shares with DAQP 0.11 are declared here. The sizes are macros.
 *
 * theta is the state, the last inputs and the set-points. With PARAMETRIC the variables count from the optimum without
 * constraints, so only the bounds change from step to step, as in the code that DAQP generates for an MPC. Otherwise
 * the gradient and the bounds are updated. Either way the working set and its factorisation are kept. */
#include <string.h>

#include "loop.h"

#define THETA (ORDER + 2 * INPUTS)
enum { NEW_GRADIENT = 4, NEW_BOUNDS = 8, SOFT = 8 };

typedef struct {
    int variables, rows, boxes;
    const double *hessian, *gradient, *normals, *high, *low;
    int *sense, *break_points, levels, kind;
} problem;

typedef struct {
    double *plan, *multipliers, cost, slack;
    int outcome, iterations, nodes;
    double seconds[2];
} result;

int setup_daqp(problem *, void *workspace, double *seconds);
int daqp_update_ldp(int changed, void *workspace, problem *);
int daqp_ldp(void *workspace);
void ldp2qp_solution(void *workspace);
void daqp_extract_result(result *, void *workspace);
void free_daqp_workspace(void *workspace);
void free_daqp_ldp(void *workspace);

typedef struct {
    const double *model, *gain, *hessian, *normals, *bounds, *gradient, *offsets;
    int *active; /* for each step, whether a row has a multiplier */
} tables;

static double workspace[1024], theta[THETA], gradient[VARIABLES], high[ROWS], low[ROWS];
static double plan[VARIABLES], multipliers[ROWS];
static int sense[ROWS], steps;
static problem qp;

int start(const tables *t) {
    if (qp.rows) {
        free_daqp_workspace(workspace);
        free_daqp_ldp(workspace);
    }
    memset(workspace, 0, sizeof workspace);
    memset(theta, 0, sizeof theta);
    for (int i = 0; i < ROWS; i++) {
        sense[i] = i < VARIABLES ? 0 : SOFT;
        low[i] = -(high[i] = t->bounds[i]);
    }
    qp = (problem){VARIABLES, ROWS, VARIABLES, t->hessian, PARAMETRIC ? 0 : gradient, t->normals, high, low,
                   sense,     0,    0,         0};
    steps = 0;
    return setup_daqp(&qp, workspace, 0);
}

double feedback(const tables *t, const double *readings, const double *setpoints, double *inputs) {
    enum { FIRST = PARAMETRIC ? 0 : VARIABLES }; /* of the rows whose bounds change */
    double innovations[OUTPUTS], offsets[ROWS - FIRST] = {0};
    result solved = {.plan = plan, .multipliers = multipliers};
    for (int i = 0; i < OUTPUTS; i++) innovations[i] = readings[i] - theta[i];
    add_product(theta, ORDER, t->gain, innovations, OUTPUTS);
    memcpy(theta + ORDER + INPUTS, setpoints, INPUTS * sizeof *theta);
    add_product(offsets, ROWS - FIRST, t->offsets, theta, PARAMETRIC ? THETA : ORDER);
    for (int i = FIRST; i < ROWS; i++) {
        high[i] = t->bounds[i] - offsets[i - FIRST];
        low[i] = -t->bounds[i] - offsets[i - FIRST];
    }
    if (!PARAMETRIC) {
        memset(gradient, 0, sizeof gradient);
        add_product(gradient, VARIABLES, t->gradient, theta, THETA);
    }
    daqp_update_ldp(NEW_BOUNDS + (PARAMETRIC ? 0 : NEW_GRADIENT), workspace, &qp);
    solved.outcome = daqp_ldp(workspace); /* daqp_solve would read the clock too, and refine the answer */
    ldp2qp_solution(workspace);
    daqp_extract_result(&solved, workspace);
    for (int j = 0; j < INPUTS; j++) inputs[j] = theta[ORDER + j] = plan[j] + (PARAMETRIC ? offsets[j] : 0);
    return -1;
}

double prepare(const tables *t) {
    double next[ORDER] = {0};
    int active = 0;
    add_product(next, ORDER, t->model, theta, ORDER + INPUTS);
    memcpy(theta, next, sizeof next);
    for (int i = 0; i < ROWS; i++) active |= multipliers[i] != 0;
    t->active[steps++] = active;
    return -1;
}
