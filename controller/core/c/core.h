/* The step that runs every period: readings in, a checked plan out.
 *
 * C99 with no heap, no globals, no clock and no I/O. Python works out the tables (controller/synthesis).
 * Most tuning constants that no table depends on are defined at the top of the file that uses them.
 *
 * This file is also the only description of the memory: the binding and the export read it. So each field stands on
 * a line of its own, and each pointer's comment starts with its shape. A shape's names are the int fields of
 * msmpc_sizes, or of the msmpc_program that the array belongs to. The last dimension of an array of reals is padded
 * with zeros to a multiple of MSMPC_SIMD_WIDTH. A table of shape [a][b] maps a vector of length a to one of length b.
 *
 * An array whose comment goes on with "scratch" holds nothing for long: a solver's only during a solve, and the
 * workspace's never across the plan's solve. So an export puts the workspace's in the same memory as that solver's.
 *
 * Signals are scaled, (value - centre) / scale, unless a comment says "raw": in the user's units. The scale is the
 * signal's standard deviation in the log. The *drives* are the inputs, then the measured disturbances. A *side* is a
 * one-sided limit, of which a limit has one or two. The *surrogate* is the identified state-space model.
 */
#ifndef MSMPC_CORE_H
#define MSMPC_CORE_H

#ifndef MSMPC_SIMD_WIDTH
#define MSMPC_SIMD_WIDTH 1
#endif
#ifndef MSMPC_EXPORTED
#define MSMPC_EXPORTED 0
#endif
#ifndef MSMPC_API
#define MSMPC_API
#endif

#ifdef MSMPC_SINGLE
typedef float real;
typedef short ordinal; /* the number of a row or a step */
#else
typedef double real;
typedef int ordinal;
#endif

enum { MSMPC_OPTIMAL, MSMPC_SOFTENED, MSMPC_FALLBACK, MSMPC_SAFE };             /* a command's status */
enum { MSMPC_NO_CAUSE, MSMPC_LATE, MSMPC_FAILED, MSMPC_BLIND, MSMPC_SHUTDOWN }; /* why there is no fresh plan */
/* A solve's outcome. One that is cut short is unfinished too, but leaves a plan that keeps the worst of the rows. */
enum { MSMPC_SOLVED, MSMPC_SOLVED_WITH_SLACK, MSMPC_UNFINISHED, MSMPC_UNSOLVED, MSMPC_CUT_SHORT };
/* What became of a reading. */
enum {
    MSMPC_USED,
    MSMPC_MISSING,
    MSMPC_INVALID,
    MSMPC_TOO_FAST,
    MSMPC_IMPLAUSIBLE,
    MSMPC_OUTLIER,
    MSMPC_DISTRUSTED,
    MSMPC_TOO_OLD,
    MSMPC_AWAITED
};
enum { MSMPC_TRUSTED, MSMPC_FROZEN_READING, MSMPC_READS_LOW, MSMPC_READS_HIGH }; /* an output's sensor */
enum { MSMPC_UNJUDGED, MSMPC_KEPT, MSMPC_VIOLATED };                             /* a limit, by the readings */
/* Parameters are numbered by kind, and within a kind by signal. MSMPC_LIMIT has one for each side of a limit. */
enum { MSMPC_SETPOINT, MSMPC_LIMIT, MSMPC_MIN, MSMPC_MAX, MSMPC_MAX_MOVE, MSMPC_TARGET, MSMPC_PRICE, MSMPC_FORECAST };

/* ---- The cone program ----
 *
 *   minimise    v'v / 2 + gradient'v + the price of the slack
 *   subject to  slope'v + sqrt(z' cone z + floor) <= rhs,  z = [theta, v],   for each chance row
 *               low <= normal'v <= high                                      for each linear row
 *
 * theta is the program's parameter vector, such as the state. The solver's rows are the chance rows and then the
 * linear rows, each kind padded to whole blocks of MSMPC_SIMD_WIDTH rows.
 */
typedef struct {
    int size; /* of v */
    int span; /* size, padded */
    int n_theta;
    int theta_products; /* n_theta (n_theta + 1) / 2 */
    int chances;        /* chance rows */
    int linear_rows;
    int first_linear; /* among the rows */
    int rows;
    int blocks;
    int chance_blocks;
    int lane_blocks;  /* the same with SIMD, and 0 without */
    int lane_rows;    /* likewise `rows` */
    int tangent_rows; /* `first_linear` with SIMD, and 1 without */
    int simd_width;
    int normal_entries;
    int cone_entries;
    int cone_count;
    int stride; /* entries of v for each step; 0 if one instance does not follow the last in time */
    int boxes;  /* the first linear rows, which are inputs: convergence is measured on them */
    int stages; /* times that the penalty is raised in search of a plan without slack */
    int inverse_rows;
    int staged_rows;             /* `rows` if there are stages, and else 0 */
    const real *normals;         /* [normal_entries] the chance rows' slopes, then the linear rows' normals */
    const int *normal_start;     /* [rows] each goes on for as far as its block reaches */
    const real *sign;            /* [first_linear] -1 for a row that shares the slope of its opposite side; else 1 */
    const real *length;          /* [rows] of the normal, and above 0 */
    const real *cones;           /* [cone_entries] see cones.c */
    const int *cone_start;       /* [cone_count] */
    const ordinal *cone;         /* [first_linear] its number; -1 for a row without one. Rows may share a cone */
    const real *cone_scale;      /* [first_linear] the row's factor on it */
    const int *theta_start;      /* [chance_blocks] of a block's cones in theta alone; -1 for none */
    const int *lanes_start;      /* [lane_blocks] and of the rest of them, if they are short; else -1 */
    const ordinal *reach;        /* [rows] entries of v that the row involves */
    const ordinal *block_reach;  /* [blocks] the most of its rows */
    const real *lipschitz;       /* [rows] of the root, in v */
    const real *theta_lipschitz; /* [first_linear] and in theta */
    const real *penalty;         /* [rows] of a unit of slack; infinite for a hard row */
    const ordinal *later;        /* [rows] the same constraint one step later, or the row itself */
    const ordinal *earlier;      /* [rows] a row before it whose `later` it is; -1 for none */
    const real *inverse; /* [inverse_rows][size] from a gradient in v to one in the boxes, if there are stages */
} msmpc_program;

typedef struct {
    int linear_used; /* the linear rows beyond these have no bounds */
    real *gradient;  /* [size] */
    real *theta;     /* [n_theta] */
    real *rhs;       /* [chances] */
    real *floor;     /* [chances] */
    real *surcharge; /* [chances] the share that is added to the penalty */
    real *low;       /* [linear_rows] */
    real *high;      /* [linear_rows] */
} msmpc_instance;

typedef struct {
    int work;  /* since the solve began: see solver.h */
    int limit; /* of `work`, at which the solve is abandoned wherever it is */
    int stage;
    int iteration;    /* Newton steps in this stage */
    int newton_steps; /* and begun in all stages */
    int pivots;       /* changes of the working set in this Newton step */
    int enforcing;    /* a Newton step's QP is under way */
    int warm;         /* a multiplier may be other than 0 */
    int n_active;     /* rows in the working set */
    int extent;       /* entries of v that the basis involves */
    int plan_reach;   /* and beyond which the plan is 0 */
    int point_reach;  /* likewise `point` */
    int stale;        /* the basis must be built afresh */
    int ignoring;     /* and some row outside the working set is not being looked at */
    int slow;         /* this solve's Newton steps have failed to shrink fast, or are likely to */
    int curved;       /* entries of v for which the basis allows for the cones' curvature */
    int inherited;    /* it comes from an earlier solve */
    int paired;       /* `theta_pairs` are this solve's */
    int touching;     /* a cone has a tangent */
    int capping;      /* a multiplier has been at its cap */
    int n_loaded;
    int n_candidates;
    int has_iterate; /* `plan` is this instance's optimum under some of its rows, and no mere guess */
    int starved;     /* solves in a row whose budget was spent before their first pivot */
    int half_way;    /* 1 + the row whose pivot the budget has interrupted; 0 for none */
    int retried;     /* this solve has failed once, and started afresh */
    int outcome;
    real boost;                 /* factor on the chance rows' penalty */
    real step;                  /* length of the last Newton step, in the boxes */
    real travel;                /* of `point` in this one, in v */
    real curvature_bound;       /* a bound on what the cones add to the Hessian */
    real used_bound;            /* what it was when `curvature` was added up; 0 without that */
    real skew;                  /* the square of the basis's loss of orthogonality, in roundings */
    real plan_norm;             /* |v| */
    real *plan;                 /* [size] v */
    real *multipliers;          /* [rows] negative on a lower bound. A QP under way keeps the working rows' by slot */
    real *last_gradient;        /* [size] */
    real *start;                /* [size] scratch: where the Newton step began */
    real *seen;                 /* [size] scratch: the plan that `clearance` is for */
    real *least;                /* [rows] scratch: value that the row may have, with its multiplier as it is */
    real *most;                 /* [rows] scratch */
    real *distances;            /* [lane_rows] from being violated, at the last look */
    real *clearance;            /* [blocks] scratch: how far the plan can move before one of these rows is violated */
    real *free_radius;          /* [blocks] scratch: and how far it can be from 0 */
    ordinal *loaded;            /* [rows] those that have a multiplier or are in the working set */
    ordinal *candidates;        /* [blocks+3] blocks that were violated at the last look */
    ordinal *linearised;        /* [chance_blocks] a bit for each row that has a tangent */
    int *touched_in;            /* [lane_blocks] the Newton step in which they got them together */
    ordinal *refined;           /* [chance_blocks] `theta_root` is exact */
    int *multiplied_in;         /* [cone_count] the Newton step in which a cone got the next two */
    real *cone_gradients;       /* [cone_count][size] scratch: v's rows of `cone z` */
    real *cone_terms;           /* [3*cone_count] scratch: see cone_terms */
    real *tangents;             /* [tangent_rows][size] without SIMD, only the one that was last asked for */
    real *bounds;               /* [first_linear] scratch: of the tangent; rhs for a row without one */
    real *inverse_root;         /* [first_linear] scratch: 1 / root at the point of linearisation */
    real *theta_root;           /* [first_linear] scratch: at least the root of theta' cone theta */
    real *theta_gradient;       /* [lane_blocks][simd_width][size] theta's part of `root_gradient`, for short cones */
    real *theta_pairs;          /* [theta_products+3] scratch: products of theta's entries, as a cone weighs them */
    real *trust;                /* [first_linear] scratch: the share of the exact curvature that is used */
    real *point;                /* [size] scratch: of linearisation */
    real *root_gradient;        /* [simd_width][size] of one cone, or of a block with a cone in each lane */
    real *curvature;            /* [span][size] the Hessian of the Lagrangian, and then its inverse factor */
    real *basis;                /* [span][size] see basis.c */
    real *duals;                /* [span][size] */
    ordinal *working;           /* [size] the row in each slot */
    real *active_multipliers;   /* [size] by slot */
    real *active_low;           /* [size] their bounds, which are infinite for an empty slot */
    real *active_high;          /* [size] */
    real *optimum;              /* [size] what they are at the optimum on the working set */
    real *softened_plan;        /* [inverse_rows] */
    real *softened_multipliers; /* [staged_rows] */
    real *coordinates;          /* [size] */
    real *direction;            /* [size] */
    real *freed;                /* [size] */
    real *parts;                /* [size] */
    real *overlaps;             /* [size] */
    real *spare;                /* [size] */
} msmpc_solver;

/* ---- The tables ---- */

typedef struct {
    int inputs;
    int outputs;
    int disturbances;
    int horizon;
    int order;           /* of the surrogate's state s */
    int carried;         /* [s, b], with b the disturbance observer's bias */
    int estimates;       /* [s, b, e], with e the white part of the innovation */
    int trends;          /* entries of the plan law's low-passed state */
    int targets;         /* the steady [inputs, outputs], and in the loop law the state that goes with them */
    int n_theta;         /* the program's parameters */
    int present;         /* the first of those, up to the forecasts */
    int forecasts;       /* the rest: each step's disturbances less the final ones */
    int gradient_thetas; /* and the last of them that the gradient involves, which are at least the forecasts */
    int limits;
    int sides;
    int groups;     /* of chance rows with one back-off */
    int traces;     /* groups whose back-off knows how uncertain the state's gain is */
    int facets;     /* of the input polytope */
    int levels;     /* of all stepped inputs together */
    int switched;   /* the inputs, if any of them has levels; otherwise 0 */
    int ripples;    /* likewise `carried` */
    int errors;     /* of the state that indirect feedback keeps */
    int leads;      /* steps beyond the horizon at which a set-point is read */
    int far_states; /* through which the plan acts on the outputs there */
    int mapped;     /* the first entries of [theta, v], for which the planned signals have a table: see signals.c */
    int pushes;     /* the inputs and the disturbances, if the other entries are pushes, and otherwise 0 */
    int blocks;     /* of steps that share a variable for each input; likewise */
    int parameters;
    int variables;    /* of the program */
    int rows;         /* chance rows, side by side */
    int side_rows;    /* of each side */
    int own_sides;    /* that do not mirror the side before them */
    int error_states; /* the entries of `errors` that one side's rows involve */
    int linear_rows;
    int tabled_rows; /* the first of those. The rest are moves from block to block, and follow from the inputs' rows */
    int rings;       /* of past forecasts, for each disturbance: half the horizon */
    int history;     /* steps for which the outputs' estimates are remembered */
    int sampled;     /* 1 if an output is slow or late by design, and otherwise 0 */
    int maps;        /* signals that have one; this and the rest are 0 in a linear design */
    int map_points;
    int knots;
    int weightings; /* of the moves, for each of which every knot has a law */
    int parts;      /* of the blend */
    int blend_entries;
    int stack_entries;
    int share_entries;
    int blend_work; /* the most multiplications of one blend */
} msmpc_sizes;

typedef struct {
    int blind_steps;        /* without any reading, after which the inputs go safe */
    int partly_blind_steps; /* without one output's reading, after which it is lost */
    real implausible;       /* the distance beyond the known range at which a reading is refused */
    const real *centre;     /* [outputs+disturbances] raw */
    const real *scale;      /* [outputs+disturbances] raw */
    const real *low;        /* [outputs+disturbances] of the range that the log and the inputs' bounds show */
    const real *high;       /* [outputs+disturbances] */
    const real *followed;   /* [2][disturbances] the range within which feed-forward follows each */
    const real *valid;      /* [2][outputs+disturbances] raw */
    const real *max_rate;   /* [outputs+disturbances] raw */
    const real *wrap;       /* [outputs+disturbances] raw; 0 for none */
    const real *shutdown;   /* [2][outputs] raw */
    const int *watched;     /* [outputs] it has a limit, a set-point or a shutdown */
    const real *runaway;    /* [outputs] 1 if it runs away without control, as a level does */
    const int *own_sides;   /* [2][outputs] the side that is its min, and its max; -1 for none */
} msmpc_sensor_tables;

typedef struct {
    const int *interval;   /* [outputs] steps between two readings */
    const int *age;        /* [outputs] steps by which a reading is late, unless it comes with an age of its own */
    const int *least_age;  /* [outputs] and the least that such an age counts for */
    const real *deviation; /* [outputs] of an innovation, at that interval and with the log's noise */
} msmpc_sampling_tables;

typedef struct {
    const real *leak;            /* [1] the factor on A that makes the model stable */
    const real *settling;        /* [1] steps that it then takes */
    const real *gains;           /* [outputs][inputs+disturbances] and its steady gains */
    const real *effects;         /* [outputs][inputs] the same, or the peak of a response that fades */
    const real *inverse;         /* [outputs][inputs] the pseudo-inverse of the inputs' gains */
    const real *self_regulation; /* [outputs] 1 if it settles, 0 for a level, about -1 if it is unstable */
    const real *window;          /* [outputs] steps until a response has clearly begun */
    const real *promptness;      /* [outputs] the share of it that shows by then */
    const real *lateness;        /* [outputs] steps by which the plant may answer later than the model */
    const real *far;             /* [outputs] an unanswered response that puts a noisy reading in doubt */
    const real *farthest;        /* [outputs] and the one that does so where nothing presses */
    const real *tracked;         /* [outputs] 1 if it has a set-point */
} msmpc_response_tables;

typedef struct {
    int early_steps;       /* until any motion at the start has shown */
    int longest_unread;    /* steps without a reading, after which the filter starts afresh */
    real time_constant;    /* of the filter's error, in steps */
    real upset_deviations; /* 0 where upsets are not looked for */
    real bias_rate;
    real quick_rate; /* of the change detector's average; 0 without one */
    real trend_rate;
    real change_threshold;
    const real *noise;     /* [outputs][outputs] of e. This and each table of [carried][carried] is a square root */
    const real *deviation; /* [outputs] */
    const real *measure;   /* [outputs][estimates] a row for each output */
    const real *advance;   /* [estimates][carried] */
    const real *drive;     /* [inputs+disturbances][carried] */
    const real *drift;     /* [carried] */
    const real *rest;      /* [1+outputs+inputs+disturbances][order+outputs] the filter's equilibrium */
    const real *initial;   /* [carried][carried] the covariance of a plant that is taken to rest */
    const real *moving;    /* [carried][carried] and what to add if it does not */
    const real *widening;  /* [carried][carried] the shape that is added after a lasting surprise */
    const real *widening_shows; /* [outputs] the variance that it gives each output */
    const real *upset;          /* [carried][carried] the shape that is added after an upset */
    const real *upset_shows;    /* [outputs] */
    const real *model_error;    /* [outputs] the innovation that a wrong model explains, for a unit of activity */
    const real *visibility;     /* [carried][carried] */
} msmpc_filter_tables;

typedef struct {
    int shadow;               /* nothing that is decided reaches the plant */
    const real *centre;       /* [inputs] raw */
    const real *scale;        /* [inputs] raw */
    const real *bounds;       /* [2][inputs] raw, as designed */
    const real *credible;     /* [2][inputs] raw */
    const real *safe;         /* [inputs] raw */
    const real *facets;       /* [facets][inputs] raw */
    const real *offsets;      /* [facets] raw */
    const real *facet_rhs;    /* [facets] the offsets for scaled inputs and normals of length 1 */
    const real *facet_length; /* [facets] of a normal over the inputs' ranges */
    const real *levels;       /* [levels] raw, rising within an input */
    const int *first_level;   /* [inputs+1] */
} msmpc_input_tables;

/* See plan/switching.c. The entries of an input without levels are not used. */
typedef struct {
    int spare;          /* there are more inputs than set-points, so one with levels may be able to rest at a level */
    const int *min_on;  /* [switched] steps */
    const int *min_off; /* [switched] steps */
    const real *gap;    /* [switched] raw: the widest between two levels */
    const real *hysteresis;  /* [switched] raw, times steps: the remainder at which the input switches */
    const real *least_pulse; /* [switched] and what of the remainder's swing a limit cannot take away */
    const real *halts;       /* [switched] 1 if a level between its others holds the plant wherever it is */
    const real *turning;     /* [switched] steps within which the outputs have turned after a switch */
    const real *leak;        /* [1] the factor on A that makes the ripple fade */
    const real *fading;      /* [1] and its slowest pole then */
    const real *relief;      /* [sides][switched] the direction in which the input helps the side, or 0 */
    const real *weight;      /* [sides] of a breach, by priority */
    const real *ripple;      /* [sides] how far it may take the side's sum from its mean */
    const int *group;        /* [sides] whose back-off that is */
} msmpc_switching_tables;

typedef struct {
    int adapts;
    real smoothing;           /* the rate at which a margin follows its excess */
    const real *coefficients; /* [limits][outputs] raw */
    const real *centre;       /* [limits] raw */
    const real *unit;         /* [limits] raw */
    const real *normals;      /* [sides][outputs] of length 1, pointing out of the limit */
    const int *limit;         /* [sides] */
    const real *sign;         /* [sides] 1 for an upper side, -1 for a lower */
    const int *opposite;      /* [sides] the side that bounds the same sum the other way; -1 for none */
    const int *interval;      /* [limits] steps between two verdicts */
    const real *allowed;      /* [limits] the share of violations that the adaptive margin aims at */
    const real *grace;        /* [limits] excess violations that are left to chance */
    const real *gain;         /* [limits] */
    const real *growth;       /* [limits] */
    const real *most_excess;  /* [limits] */
} msmpc_limit_tables;

typedef struct {
    const int *limit;            /* [groups] */
    const real *noise;           /* [groups] variance */
    const real *disturbance;     /* [groups] variance from holding the measured disturbances */
    const real *forecast_share;  /* [groups] variance for each unit of the square of a forecast's weighted error */
    const real *factors;         /* [4][groups] cone, noise, reach and pooled, of controller/tighten */
    const real *state_slopes;    /* [groups][estimates] */
    const real *state_traces;    /* [traces][estimates][estimates] */
    const real *holding_error;   /* [disturbances][horizon] mean square, by steps ahead */
    const real *forecast_weight; /* [limits][disturbances][horizon] */
    const real *dither_gain;     /* [limits][inputs] */
} msmpc_backoff_tables;

typedef struct {
    int steady; /* the loop law: the target is a steady state within the limits. Otherwise it is the set-points */
    int priced;
    const real *constant;       /* [targets] */
    const real *by_estimate;    /* [estimates][targets] */
    const real *by_disturbance; /* [disturbances][targets] */
    const real *by_reference;   /* [2*inputs+outputs][targets] input targets, set-points, prices */
    const real *by_last;        /* [inputs+outputs][targets] */
    const real *by_variable;    /* [inputs][targets] */
    const real *reserve;        /* [inputs] kept from the bounds, for stabilising the plant */
    const real *transfer_decay; /* [1] of the way from where the plant was handed over to its set-point */
    const real *facets;         /* [facets][inputs] normals of length 1 */
    const real *price_scale;    /* [1] from the target's multipliers to the program's cost */
} msmpc_target_tables;

typedef struct {
    const real *constant;         /* [present] */
    const real *by_estimate;      /* [estimates][present] */
    const real *by_trend;         /* [trends][present] */
    const real *by_disturbance;   /* [disturbances][present] */
    const real *by_previous;      /* [inputs][present] */
    const real *by_target;        /* [targets][present] */
    const real *gradient;         /* [gradient_thetas][variables] */
    const int *mirrors;           /* [sides] its rows are those of the side before, with the other sign */
    const real *rows;             /* [own_sides*n_theta][side_rows] */
    const real *linear_rows;      /* [n_theta][tabled_rows] */
    const real *inputs;           /* [mapped][inputs*horizon] by input, then step */
    const real *outputs;          /* [mapped][outputs*horizon] likewise, from step 1 */
    const real *responses;        /* [pushes*inputs+pushes*outputs][horizon] of those signals to a step, by push */
    const real *pulls;            /* [pushes*inputs+pushes*outputs][horizon] the same, for the cost's slopes */
    const real *pull_weight;      /* [inputs+outputs] twice the weight, or 1 if `pulls` and `far_outputs` have that */
    const ordinal *block_starts;  /* [blocks+1] */
    const real *far_states;       /* [far_states][variables] */
    const real *far_outputs;      /* [far_states][outputs*leads] summed over the steps that a lead weighs */
    const ordinal *lead_steps;    /* [leads] */
    const real *output_weight;    /* [outputs] twice the weight, in the program's cost */
    const real *price_weight;     /* [inputs] from a raw price */
    const real *dither;           /* [inputs][variables] the gradient that moves the first input by 1 */
    const ordinal *row_group;     /* [rows] */
    const ordinal *row_steps;     /* [2][rows] the first and the last step whose limit the row keeps */
    const real *cone_allowance;   /* [sides][side_rows] added to rhs, for what ordinary noise adds to the cone's root */
    const real *leeway;           /* [sides] more still, so that a target on the limit leaves the rows slack */
    const real *pull_price;       /* [1] the surcharge for a unit of the references' pull */
    real most_surcharge;          /* the largest factor on a penalty */
    const real *error_allowance;  /* [sides][side_rows] the most that indirect feedback moves the row */
    const int *error_from;        /* [sides] the first entry of the error that its rows involve */
    const real *error_rows;       /* [own_sides*error_states][side_rows] */
    const real *error_advance;    /* [errors][errors] */
    const real *error_drive;      /* [outputs+disturbances][errors] by e, and by a disturbance's surprise */
    const real *error_jump;       /* [sampled*carried][errors] and by the filter's `correction` */
    const ordinal *linear_signal; /* [linear_rows] an input, or inputs + an input for its move, or 2 inputs + a facet */
    const ordinal *linear_step;   /* [linear_rows] */
    int moves_from;               /* the first linear row that limits a move */
} msmpc_law_tables;

typedef struct {
    real rate;
    real largest; /* standard deviations that one innovation counts for */
    real bias_bound;
    real bias_variance;
    real quick_rate; /* of the control error's two averages */
    real slow_rate;
    const real *deviation;      /* [outputs] of the one-step prediction */
    const real *whiten;         /* [outputs][outputs] */
    const real *own_innovation; /* [order][outputs] what `gap` adds to b + e in the surrogate's own filter */
    const real *own_advance;    /* [order+outputs][order] the next `gap`, from it and e */
    const real *noise_bounds;   /* [outputs+1] */
    const real *uncertainty;    /* [1+estimates+inputs+disturbances][1+estimates+inputs+disturbances] */
    const real *tolerance;      /* [outputs] of the control error; infinite without a set-point */
} msmpc_health_tables;

/* A map takes the place of its signal's centre and scale, which then only give its tangent at the present blend. */
typedef struct {
    const real *raw;      /* [maps][map_points] raw, rising */
    const real *scaled;   /* [maps][map_points] rising */
    const int *of_input;  /* [inputs] its map; -1 for none */
    const int *of_signal; /* [outputs+disturbances] */
    const int *limited;   /* [limits] the output that it bounds, if that has a map; -1 otherwise */
} msmpc_map_tables;

/* Every table that differs between the knots points into `blended`, which a step writes. */
typedef struct {
    int signal;          /* it counts the inputs, then the disturbances, then the outputs */
    int immediate;       /* it is a drive without dead time. Any other follows from the filter's prior */
    int inner;           /* it is a weighted sum of the states, near that output: see `offset` */
    int rate;            /* or near that output's rate */
    int nearest;         /* take the nearest knot's tables as they are, for a solver that has a program for each */
    int squared;         /* the last entries of `blended`, of which the stack has the squares */
    const real *knots;   /* [knots] raw, rising */
    const real *watch;   /* [carried] the signal, from the prior */
    const real *offset;  /* [1] with this added, an inner signal is raw */
    const real *boosts;  /* [weightings] rising, and blended: move weights are the user's over the square of this */
    const real *weights; /* [outputs+inputs] raw: of the tracked outputs, then of the moves */
    const int *parts;    /* [parts][3] each one's entries, its rows in the stack, and the laws after which it repeats */
    const real *shares;  /* [share_entries] each law's weight on each row, for the parts with fewer rows than that */
    const real *stack;   /* [stack_entries] */
    real *blended;       /* [blend_entries] */
    real *blended_at;    /* [2] the position and the weighting that `blended` holds; -1 for none */
} msmpc_schedule_tables;

typedef struct {
    int budget;       /* of work for the plan's solve */
    int small_budget; /* what a step has beside that for its target, and again for its projections */
    int preview_work; /* what previews take off `budget`, in a step that has any */
    msmpc_sizes n;
    msmpc_sensor_tables sensors;
    msmpc_sampling_tables sampling;
    msmpc_response_tables response;
    msmpc_filter_tables filter;
    msmpc_input_tables inputs;
    msmpc_switching_tables switching;
    msmpc_limit_tables limits;
    msmpc_backoff_tables backoff;
    msmpc_target_tables target;
    msmpc_law_tables law;
    msmpc_health_tables health;
    msmpc_map_tables maps;
    msmpc_schedule_tables schedule;
    msmpc_program plan_program;
    msmpc_program target_program;
    msmpc_program projection_program;
    const real *parameters; /* [parameters] raw, as designed; NAN for no forecast */
} msmpc_tables;

/* ---- The state ---- */

typedef struct {
    int latched;      /* a shutdown */
    int has_followed; /* the filter has had a reading since the reset */
    real *raw;        /* [outputs+disturbances] as read */
    real *valid;      /* [outputs+disturbances] raw, and NAN where `valid` or `max_rate` refuses it */
    real *accepted;   /* [outputs+disturbances] the last of those; NAN for none */
    real *refused;    /* [outputs+disturbances] raw: the last reading, if `max_rate` refused it; NAN otherwise */
    int *elapsed;     /* [outputs+disturbances] steps since `accepted` */
    int *standing;    /* [outputs+disturbances] see passes_max_rate */
    int *verdict;     /* [outputs+disturbances] */
    int *distrust;    /* [outputs] a latch, which outlives a reset */
    int *jumped;      /* [outputs] `max_rate` set it, and clears it by accepting a reading */
    int *heeded;      /* [outputs] it is distrusted, but beyond a ceiling, so it is used all the same */
    int *lost;        /* [outputs] it has long had no usable reading */
    int *unread;      /* [outputs] steps since a reading was used */
    int *surprises;   /* [outputs] in a row */
} msmpc_sensor_state;

typedef struct {
    int started;
    real *origin;       /* [inputs+disturbances] the drives that would hold the first readings */
    real *drives;       /* [inputs+disturbances] less those */
    real *state;        /* [carried] of the model that no reading corrects */
    real *reading;      /* [outputs] the last one; NAN for none */
    real *change;       /* [outputs] from the one before */
    real *slope;        /* [outputs] the recent mean of that */
    real *quick_slope;  /* [outputs] and its mean over the last two or so */
    real *noise;        /* [outputs] standard deviation */
    real *resolution;   /* [outputs] the least change; infinite until there is one */
    real *model_then;   /* [outputs] the model's output when the reading last changed */
    real *jump;         /* [outputs] that change less the model's, if it was a jump; otherwise 0 */
    real *model_from;   /* [2][outputs] downwards, then upwards: the model's least since the reading last followed */
    real *reading_from; /* [2][outputs] and the reading's */
    real *away;         /* [outputs] its last large error from the set-point, until it crosses that */
    real *excused;      /* [outputs] steps for which a cancelled load may still move the model */
    int *still;         /* [outputs] steps since the reading changed */
    int *interval;      /* [outputs] steps that its sensor takes for a new reading */
    int *changes;       /* [outputs] that have been seen, up to a few */
    int *lively;        /* [outputs] at its last change it was noisy, and resolved that noise */
    int *stalled;       /* [outputs] steps far short of the set-point since it last followed the model */
    int *overdue;       /* [outputs] readings in a row that were in doubt */
    int *revived;       /* [outputs] readings of a distrusted sensor that speak for it */
} msmpc_response_state;

typedef struct {
    int probed; /* 1 + the output; 0 for none */
    int frozen; /* its reading repeats exactly */
    int gentle; /* it leaves out `halt` until its end */
    int second; /* this is its second probe in a row */
    int steps;
    int doublings;  /* of `excess` */
    int answers;    /* in a row */
    int shown_at;   /* the step at which the model's response became large enough; 0 until then */
    real direction; /* in which the inputs were pushing the output: 1 or -1 */
    real reading;   /* at the start */
    real slope;     /* of the reading, at the start */
    int tangent_at; /* the step at which its latest tangent was taken */
    real tangent;   /* the reading then */
    real tangent_slope;
    real tangent_peak; /* `peak` then */
    real halt;         /* the move of the model's steady state that stops it where it is */
    real excess;       /* and the move beyond that */
    real peak;         /* of the model's response */
    real *base;        /* [inputs] at the start; NAN for one that is left out */
    real *state;       /* [carried] of the model, driven by the probe alone */
    real *floor;       /* [inputs] raw; infinite for none */
    real *ceiling;     /* [inputs] raw */
} msmpc_probe_state;

typedef struct {
    real *value;        /* [inputs] raw: where the read-back stands */
    real *commanded;    /* [inputs] raw: what was commanded for the step that it reports */
    real *error;        /* [inputs][carried] of the filter, if the commands have acted since it stood there */
    real *as_reported;  /* [inputs] the recent squared innovations, in standard deviations */
    real *as_commanded; /* [inputs] what that error leaves of them */
    real *shift;        /* [inputs] raw: the jump by which it came there, if it jumped */
    int *stood;         /* [inputs] steps since the commands left it; `error` is in use unless that is 0 */
    int *explained;     /* [inputs] steps in a row for which that error has explained the innovations */
    int *stuck;         /* [inputs] the read-back is passed over */
} msmpc_readback_state;

typedef struct {
    int started;
    int at_rest;   /* the plant is still taken to have rested at the start */
    int unsettled; /* `root` holds an excess over the steady filter's */
    int age;
    real quiet_steps; /* after the start, in which the model is not judged */
    real offset;      /* the size of the steady innovation at the start */
    real change_rate;
    real scatter;         /* the innovations' recent variance over the log's */
    real activity;        /* how far the drives have lately been from their average */
    real mismatch;        /* the innovations that this may explain, over those of ordinary noise */
    real *prior;          /* [carried] but for the input that is yet to be reported */
    real *estimate;       /* [estimates] */
    real *root;           /* [estimates][estimates] of the covariance, root' root */
    real *trend;          /* [trends] */
    real *drives;         /* [inputs+disturbances] what acted over the last period, and the disturbances now */
    real *readings;       /* [outputs] */
    real *reliability;    /* [outputs] the steady standard deviation of an innovation over the present one */
    real *change_average; /* [outputs] */
    real *drive_average;  /* [inputs+disturbances] */
    real *last_score;     /* [outputs] the last innovation, in standard deviations */
} msmpc_filter_state;

typedef struct {
    int age; /* of the last plan */
    int has_plan;
    int planned;      /* the last command came from the solver */
    real *acted;      /* [inputs] raw, over the last period */
    real *standing;   /* [inputs] raw: the allowed input nearest to where the actuators stand */
    real *previous;   /* [inputs] raw: the same before rounding and dither, from which the cost of a move counts */
    real *unrounded;  /* [inputs] raw: the last command before rounding and dither */
    real *remainder;  /* [inputs] raw: the sum of what was planned, less the levels that were sent */
    real *sent;       /* [inputs*horizon] raw */
    real *correction; /* [inputs*horizon] what the rows added to the first entries of the last plan's v */
} msmpc_input_state;

typedef struct {
    int struggled; /* the last plan could not keep the limits */
    real *excess;  /* [limits] violations beyond the allowed share */
    real *margin;  /* [limits] */
    int *streak;   /* [limits] violations in a row */
    int *verdict;  /* [limits] */
} msmpc_margin_state;

typedef struct {
    int count;
    int drifted; /* the plant differs from its log */
    int suffering;
    int worst;  /* the output that differs most from the log */
    int biased; /* it is off centre: 1 above its prediction, -1 below. With 0 it is noisy */
    real mismatch;
    real quick_error;
    real slow_error;
    real poor_share;
    real *gap;         /* [order] the filter's s, less that of the surrogate's own filter */
    real *squares;     /* [outputs+1] each output's, then all together */
    real *bias;        /* [outputs] */
    real *regressor;   /* [1+estimates+inputs+disturbances] */
    real *resolution;  /* [outputs] */
    real *last;        /* [outputs] reading */
    real *last_aim;    /* [outputs] raw */
    real *stuck_bias;  /* [outputs] when the reading last changed */
    real *stuck_error; /* [outputs] the sum of the innovations since */
    real *peak;        /* [outputs] of the control error in the present swing, in tolerances and with its sign */
    real *last_peak;   /* [outputs] its size in the swing before */
    int *swings;       /* [outputs] that have lately not died down */
    int *swing_steps;  /* [outputs] since the present swing began */
    int *swing_length; /* [outputs] of the one before */
    int *stuck_steps;  /* [outputs] */
    int *frozen;       /* [outputs] */
} msmpc_health_state;

typedef struct {
    int forecasting;
    int slot;
    int *stored_steps; /* [disturbances] for which past forecasts are stored */
    real *expected;    /* [disturbances] */
    real *issued;      /* [disturbances][rings][horizon] the last forecasts: see issued_forecast */
    real *mean;        /* [disturbances][horizon] of their error, by steps ahead */
    real *square;      /* [disturbances][horizon] about that mean */
    real *count;       /* [disturbances][horizon] */
} msmpc_forecast_state;

typedef struct {
    int aimed;      /* `target` holds the last step's */
    int yielding;   /* 1 + the side that the last plan broke latest; 0 for none */
    real *target;   /* [targets] */
    real *error;    /* [errors] */
    real *swing;    /* [2][sides] its recent peaks, down and up, over what noise leaves */
    real *transfer; /* [outputs] what is left of the way to the set-point after track */
} msmpc_law_state;

typedef struct {
    real position;  /* in knots */
    real weighting; /* likewise */
} msmpc_schedule_state;

typedef struct {
    int newest;     /* the slot of `past` for the last step */
    int remembered; /* steps in `past` */
    real *past;     /* [outputs][history] the filter's estimates, in a ring */
    real *last;     /* [outputs] raw: the last new reading; NAN for none */
    int *waited;    /* [outputs] steps since it came */
    int *lag;       /* [outputs] steps by which it was late */
} msmpc_sampling_state;

typedef struct {
    real *level;      /* [switched] raw: the last command; NAN after a reset */
    real *ripple;     /* [ripples] what rounding to levels has added to [s, b] */
    real *overshoot;  /* [switched][sides] by how much more the ripple keeps from a side, since it has broken it */
    int *running;     /* [switched] the actuator was last reported to be on */
    int *since_start; /* [switched] steps */
    int *since_stop;  /* [switched] steps */
    real *forced;     /* [switched] the direction in which a limit forced the last switch; 0 if none did */
    int *timely;      /* [switched] by the model, that switch came in time to keep the limits */
} msmpc_switching_state;

/* All that a step learns. Run logs store it, so a new part goes at the end, where an older log lacks it. */
typedef struct {
    msmpc_sensor_state sensors;
    msmpc_response_state response;
    msmpc_probe_state probe;
    msmpc_readback_state readbacks;
    msmpc_filter_state filter;
    msmpc_input_state inputs;
    msmpc_margin_state margins;
    msmpc_health_state health;
    msmpc_forecast_state forecast;
    msmpc_law_state law;
    msmpc_schedule_state schedule;
    msmpc_sampling_state sampling;
    msmpc_switching_state switching;
} msmpc_memory;

/* What the user has set. It outlives a reset. */
typedef struct {
    int previews;         /* parameters that have one */
    real *value;          /* [parameters] raw, at the present step */
    const real **preview; /* [parameters] raw; the caller's memory, from the present step on */
    int *length;          /* [parameters] of what is left of the preview; 0 without one */
    int *fresh;           /* [parameters] set since the last step */
    real *side_bounds;    /* [sides] of the last step, scaled: see side_bound_at */
    real *setpoints;      /* [outputs] likewise */
    real *manual;         /* [inputs] raw; NAN in auto */
    real *dither;         /* [inputs] raw */
    real *dither_peak;    /* [inputs] raw */
} msmpc_settings;

typedef struct {
    int track;
    int steps;        /* since the last sample */
    int target_slack; /* no steady state keeps every tightened limit */
    int backoff_settled;
    int alerts;         /* set when the health, a margin or a flag changes; the host clears it */
    int varying;        /* steps after which `low`, `high` and `reach` stay as they are */
    int new_bounds;     /* beyond the first step they differ from the last plan's */
    int planned;        /* entries of `theta` beyond which it is 0, once the solution is in it */
    int solved;         /* whether this step has a fresh plan, and of which kind; see step.h */
    int has_predicted;  /* `predicted` is this step's */
    int plan_budget;    /* of this step */
    int work_left;      /* of this step's budgets */
    real pull;          /* of the references on the outputs, in the program's cost */
    real *theta;        /* [n_theta+variables] theta, then the solution v */
    real *innovations;  /* [outputs] of the readings that are used */
    real *correction;   /* [carried] what they added to [s, b]. In a settled filter they only set e */
    real *final_drives; /* [disturbances] at the end of the horizon */
    real *pivot;        /* [targets] the steady state from which the plan counts */
    real *aim_offset;   /* [outputs] the aim less the target, where the bounds force that */
    real *shortfall;    /* [outputs] how far the limits and bounds keep the aim from the reference */
    real *far_slopes;   /* [outputs*leads] scratch */
    real *beside;       /* [groups] the back-off beside the cone's root */
    real *floor;        /* [groups] and under it */
    real *row_shift;    /* [sides][side_rows] what the back-off and the cone's allowance add to rhs */
    real *row_parts;    /* [3][side_rows] scratch */
    real *side_bound;   /* [sides] the least that a row's bound is */
    real *target_bound; /* [sides] on the steady mean */
    real *low;          /* [inputs*horizon] raw */
    real *high;         /* [inputs*horizon] raw */
    real *reach;        /* [inputs*horizon] raw: the largest move */
    real *signals;      /* [inputs*horizon+outputs*horizon+rows+linear_rows+2*inputs+outputs+far_states+3] scratch */
    real *row_bounds;   /* [2][linear_rows] lower and upper */
    real *column;       /* [5][inputs] scratch */
    real *vectors;      /* [4][1+estimates+inputs+disturbances+targets+errors] scratch */
    real *product;      /* [estimates+1][estimates] scratch */
    real *predicted;    /* [outputs*horizon] scratch: raw */
    real *aim;          /* [inputs+outputs] raw: the target */
    int *active;        /* [limits] */
} msmpc_workspace;

typedef struct {
    msmpc_memory memory;
    msmpc_settings settings;
    msmpc_workspace work;
    msmpc_instance plan_instance;
    msmpc_solver plan_solver;
    msmpc_instance target_instance;
    msmpc_solver target_solver;
    msmpc_instance projection_instance;
    msmpc_solver projection_solver;
} msmpc_core_state;

typedef struct {
    int steps;            /* since the last sample */
    int track;            /* something else drives the inputs */
    const real *measured; /* [outputs+disturbances] raw; NAN for no reading */
    const real *age;      /* [outputs] of each reading, in steps; NAN for the usual one */
    const real *applied;  /* [inputs] raw; NAN where it is not reported */
    const real *held;     /* [inputs] raw; NAN where it is `applied` */
} msmpc_sample;

typedef struct {
    int status;
    int cause;
    real *plan; /* [inputs*horizon] raw, by input and then by step */
} msmpc_command;

/* ---- The calls ---- */

#ifdef __cplusplus
extern "C" {
#endif

/* Set up a state whose memory is all zeros. */
MSMPC_API void msmpc_core_init(const msmpc_tables *t, msmpc_core_state *s);
/* Forget the plant. The settings, a shutdown and the distrust of a sensor stay. */
MSMPC_API void msmpc_core_reset(const msmpc_tables *t, msmpc_core_state *s);
/* Tell the state that `t` has changed. */
MSMPC_API void msmpc_core_retuned(const msmpc_tables *t, msmpc_core_state *s);

/* The feedback phase: msmpc_core_fill, msmpc_core_plan and msmpc_core_check. */
MSMPC_API void msmpc_core_feedback(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample,
                                   msmpc_command *command);
/* The preparation phase: all that can wait until the command is sent. */
MSMPC_API void msmpc_core_prepare(const msmpc_tables *t, msmpc_core_state *s);

/* Filter the sample and fill s->plan_instance. Returns 0 if the command is complete and there is nothing to solve. */
MSMPC_API int msmpc_core_fill(const msmpc_tables *t, msmpc_core_state *s, const msmpc_sample *sample,
                              msmpc_command *command);
/* Solve s->plan_instance as far as the tables' budget allows, and return the outcome. */
MSMPC_API int msmpc_core_plan(const msmpc_tables *t, msmpc_core_state *s);
/* Make the command from s->plan_solver.plan, whichever solver wrote it with this outcome. */
MSMPC_API void msmpc_core_check(const msmpc_tables *t, msmpc_core_state *s, int outcome, msmpc_command *command);

/* Forget earlier solves. */
MSMPC_API void msmpc_core_forget(const msmpc_program *p, msmpc_solver *w);

/* Return the number of a parameter, from its kind and its signal or side. */
MSMPC_API int msmpc_core_parameter(const msmpc_tables *t, int kind, int index);
MSMPC_API void msmpc_core_set(msmpc_core_state *s, int parameter, real value);
/* Give a parameter a preview, from the next sample on. The values must stay in place until it is set again. */
MSMPC_API void msmpc_core_preview(msmpc_core_state *s, int parameter, const real *values, int length);
/* Clear a shutdown, the distrust of each sensor and the memory of max_rate, unless an output is still beyond its
 * `shutdown`. Returns whether it did. */
MSMPC_API int msmpc_core_rearm(const msmpc_tables *t, msmpc_core_state *s);

#ifdef __cplusplus
}
#endif

#endif
