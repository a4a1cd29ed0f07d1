/* An MPC on HPIPM, with a Kalman filter, as a contender. It links to the library in CasADi's wheel. The sizes are
 * macros.
 *
 * The state is the plant's and the last inputs, and the variables are the moves. The first state is eliminated. */
#include <stdlib.h>
#include <string.h>

#include "hpipm_d_ocp_qp_ipm.h"
#include "loop.h"

#define SIZE (ORDER + INPUTS)

typedef struct {
    double *model, *gain, *A, *B, *Q, *R, *P, *pull, *final_pull, *high, *low; /* by columns */
    int *limited;
} tables;

static struct d_ocp_qp_dim sizes;
static struct d_ocp_qp qp;
static struct d_ocp_qp_sol solution;
static struct d_ocp_qp_ipm_arg settings;
static struct d_ocp_qp_ipm_ws workspace;
static double state[SIZE];

int start(const tables *t) {
    double tolerance = 1e-4, first_barrier = 0.1;
    memset(state, 0, sizeof state);
    if (sizes.N) return 0;
    d_ocp_qp_dim_create(HORIZON, &sizes, malloc(d_ocp_qp_dim_memsize(HORIZON)));
    for (int k = 0; k < HORIZON; k++) {
        d_ocp_qp_dim_set("nu", k, INPUTS, &sizes);
        d_ocp_qp_dim_set("nx", k + 1, SIZE, &sizes);
        d_ocp_qp_dim_set("nbx", k + 1, OUTPUTS + INPUTS, &sizes);
    }
    d_ocp_qp_create(&sizes, &qp, malloc(d_ocp_qp_memsize(&sizes)));
    d_ocp_qp_sol_create(&sizes, &solution, malloc(d_ocp_qp_sol_memsize(&sizes)));
    d_ocp_qp_ipm_arg_create(&sizes, &settings, malloc(d_ocp_qp_ipm_arg_memsize(&sizes)));
    d_ocp_qp_ipm_arg_set_default(SPEED_ABS, &settings);
    d_ocp_qp_ipm_arg_set("mu0", &first_barrier, &settings);
    char *tolerances[] = {"tol_stat", "tol_eq", "tol_ineq", "tol_comp"};
    for (int i = 0; i < 4; i++) d_ocp_qp_ipm_arg_set(tolerances[i], &tolerance, &settings);
    d_ocp_qp_ipm_ws_create(&sizes, &settings, &workspace, malloc(d_ocp_qp_ipm_ws_memsize(&sizes, &settings)));
    for (int k = 0; k < HORIZON; k++) {
        if (k) d_ocp_qp_set_A(k, t->A, &qp);
        d_ocp_qp_set_B(k, t->B, &qp);
        d_ocp_qp_set_R(k, t->R, &qp);
        d_ocp_qp_set_Q(k + 1, k + 1 < HORIZON ? t->Q : t->P, &qp);
        d_ocp_qp_set_idxbx(k + 1, t->limited, &qp);
        d_ocp_qp_set_lbx(k + 1, t->low, &qp);
        d_ocp_qp_set_ubx(k + 1, t->high, &qp);
    }
    return 0;
}

double feedback(const tables *t, const double *readings, const double *setpoints, double *inputs) {
    double innovations[OUTPUTS], first[SIZE] = {0}, slope[SIZE] = {0}, final_slope[SIZE] = {0}, move[INPUTS];
    for (int i = 0; i < OUTPUTS; i++) innovations[i] = readings[i] - state[i];
    add_product(state, ORDER, t->gain, innovations, OUTPUTS);
    add_product(first, SIZE, t->A, state, SIZE);
    add_product(slope, SIZE, t->pull, setpoints, INPUTS);
    add_product(final_slope, SIZE, t->final_pull, setpoints, INPUTS);
    d_ocp_qp_set_b(0, first, &qp);
    for (int k = 1; k <= HORIZON; k++) d_ocp_qp_set_q(k, k < HORIZON ? slope : final_slope, &qp);
    d_ocp_qp_ipm_solve(&qp, &solution, &settings, &workspace);
    d_ocp_qp_sol_get_u(0, &solution, move);
    for (int j = 0; j < INPUTS; j++) {
        const double input = state[ORDER + j] + move[j], most = t->high[OUTPUTS + j];
        inputs[j] = state[ORDER + j] = input > most ? most : input < -most ? -most : input;
    }
    return -1;
}

double prepare(const tables *t) {
    double next[ORDER] = {0};
    add_product(next, ORDER, t->model, state, SIZE);
    memcpy(state, next, sizeof next);
    return -1;
}
