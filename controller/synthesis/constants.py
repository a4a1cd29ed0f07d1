"""The main tuning constants of the laws, the score and the step's tables.

Other files have private ones at their tops. So do the core's C files, for most that only the step uses.
A size is in scaled signals, where 1 is a signal's standard deviation in the log, unless its comment names another unit.
The cost is the problem's, divided by what it charges for a value of 1 in every signal at one step.
"""

LAW_REVISION = 4  # Run logs record it. Raise it with any change, here or in C, that alters a design's inputs

# The cost
MOVE_REGULARISER = 1e-6  # added to each move's weight, which makes the plan unique
STATE_REGULARISER = 1e-7  # on each signal's distance from the target, so that the LQR sees every mode
TARGET_REGULARISER = 1e-6  # on a change of the target, which therefore stays where the cost leaves a choice
PRICE_REGULARISER = 0.02  # the same as a share of the prices, without which the target is a linear program
PLAN_PENALTY = 1e3  # of a unit of slack in the plan law, where it only ranks plans that all break a limit
LOOP_PENALTY = 50.0  # in the loop law: a higher one makes the input fight violations that it can hardly change
PULL_STEPS = 40  # for which a far reference is taken to pull against a limit; the penalty rises by that much
MOST_SURCHARGE = 500.0  # times the penalty: the most that a step raises it, since the solver's digits must span that
TARGET_PENALTY = 1e4  # of the target's slack, so that a limit outbids a set-point
PRIORITY_RATIO = 100.0  # between the penalties of one priority and the next, so that the higher always wins
WIDEST_PRIORITIES = 1e6  # and between the lowest and the highest, which the solver's digits must span
FACET_INSET = 1e-11  # by which a plan keeps inside the input polytope, so that rounding leaves it inside

# Default weights
MOVE_SHARE = 0.005  # of the tracking cost that a step runs up, so that a loop is as lively whatever the plant's gain
MOVE_STEPS = 20  # beyond the dead time, over which a step response is judged, here and wherever its size matters
WEAKEST_INPUT = 0.25  # an input that hardly shows must not be nearly free: it would be used to chase noise
PRICE_MOVE_SHARE = 0.03  # with a price alone, a move of 1 costs this share of the price of 1, which damps the input

# What the loop law does not take from the model and the cost as they stand
CLEAR = 3.5  # standard deviations beyond which an effect is not chance
SPARE_STEPS = 20  # over which an input that the set-points leave free returns to its target
DOUBT = 10.0  # a spare input's weight, for each unit of its unclear effect: it then chases a tenth of an error
ECONOMY = 1e-4  # the share of its weight that a price has in the target, where set-points come first
OUTPUT_INERTIA = 1e-3  # of the inputs', so that it decides only for an output that integrates

# The search for a tolerant loop. A pair is for no tolerance, and for the default one
GAIN, IMBALANCE = 1.5, 0.2  # the default tolerance
WIDER = 1.5  # times the tolerance, at whose corners a loop must still be stable, so that within it it is damped
LEAST_GAIN = 1.2  # and the least factor on the gain at which it must be, since no model is exact
SETPOINT_WEIGHT = 3.0  # in the score, of the logarithm of what a set-point step and the noise after it cost
NOISE_STEPS = 200  # for which that noise counts
LOAD_WEIGHTS = (0.1, 1.0)  # the same for a load
MISS_SHARE = 0.2  # of that weight, for a drift that no input explains, which a slow filter would hide from the limits
TRAVEL_WEIGHT = 0.15  # and for the variance of the moves that noise causes
JITTER_WEIGHTS = (20.0, 1.0)  # of the innovations' variance, beside untracked outputs; without a spare input, and with
CALM_TRAVELS, BUSY = (1.2, 1.8), 2.5  # times the LQG controller's travel, and the most that more adds to the score
SURE, UNSURE = 0.13, 0.2  # standard deviations of the return difference, from the model's, that add 0 and 1
FAST = 0.12  # radians a step. Below this the model's uncertainty is one of gain, which the tolerance covers
QUIET = 1e-6  # share of a step's cost below which noise, as of a fine encoder, is no reason to be calm
UNSTEADY = 0.5  # the most that an output's variance above that controller's adds to the score, beyond its logarithm
NOISIEST, NEGLIGIBLE_NOISES = 2.0, (1e-6, 1e-4)  # what noise may spend on moves: times its whole cost, and of a step's
UNSATURATED_STEPS = (0.4, 2.0)  # a set-point step that must not saturate a single input, and any of several
MOST_OVERDRIVE = 3.0  # with only slow sensors: the peak input after a set-point step, over a textbook PI's first move
GENTLEST = 2.0  # the greatest exponent of the factor on the moves that is taken to keep the inputs off their bounds
PRICE_OF_SPEED = 3.0  # in the score: the most that a short `settling_time` may cost
SETTLED_STEP = 0.05  # of a set-point step, within which an output has settled

# The loop law's rows
ORDINARY = 3.5  # standard deviations of the error that noise leaves, which a row lets pass
LEEWAY = 0.25  # added to a row's bound, in the limit's standard deviations, so that not all rows nearly bind
CONE_ALLOWANCE = 2.0  # and for the cone's root, times its root mean square under ordinary noise
SHARED_FROM = 0.68  # the rows from this share of a block's number up to it share a cone, so all cones take 1.9 of one
SHARING_EXCESS = 0.15  # the most that sharing may add to a row's back-off, in a transient of 1 in every signal
WEAKEST_ROW = 0.02  # a row that the inputs move less than this share of its limit's most is left out
WORTH_INDIRECT = 0.67  # a limit gets indirect feedback if that leaves less than this share of its back-off
CROWDED = 0.5  # share of a band that the back-off may take before such a feedback is tried for a tracked output
INPUT_RESERVE = 3.0  # standard deviations of the input that an unstable plant's target keeps from its bounds
TRANSFER_SHARE = 0.55  # of the settling time: the time constant that takes the target out of track with no overshoot
LONGEST_TRANSFER = 20  # the most steps for that time constant, so that a slow loop is not slowed further
SLOW_POLE = 0.995  # a slower mode that no input moves is taken to stay where it is

# Move blocking
MOST_BLOCKS, FEWEST_BLOCKS = 48, 20  # within the horizon: more cost time, and fewer make the plan coarse
MOST_VARIABLES = 192  # the blocks are fewer where there are many inputs
TAIL_BLOCKS = 6  # beyond the horizon, while the loop is still settling
COARSE_BLOCKS, COARSE_STEPS = 10, 30  # for a plant that brakes quickly; more steps get more, by their square root
SINGLE_SHARE = 0.7  # of those blocks, which are single steps
INVERSE_SHARE = 0.1  # of a step response. One that first goes further the wrong way needs the fine blocks
LONGEST_TAIL, BRAKING_TAIL = 200, 40  # steps; a plant that does not come to rest by itself needs the second to stop
SETTLED_COST = 0.01  # share of a set-point step's cost that is left when the loop counts as settled

# Previews
LEADS, LONGEST_PREVIEW = 32, 400  # steps beyond the horizon at which a set-point is read, and the furthest
PREVIEW_SETTLINGS = 6  # times the loop's settling, after which a set-point no longer matters

# Readings and the filter
IMPLAUSIBLE = 50.0  # beyond the range that a signal is known to reach, a reading is taken for a sensor's fault
UPSET_DEVIATIONS = 5.0  # of an innovation that follows one of half that size, and so shows an upset
UPSET_STEPS = 2  # that the push behind it is taken to have lasted
MODEL_ERROR = 3.0  # times the drives' own effect: a changed plant may cause a smaller innovation, so it is no surprise
LONGEST_UNREAD = 100  # steps after which a prediction is worth less than a fresh start

# The plan law's disturbance observer
BIAS_RATE = 0.01  # the share of an innovation that the bias takes up; a quicker one needs more back-off
QUICKEST = 0.15  # the most for the change detector's average,
ADDED_VARIANCE = 0.2  # whose noise, in the plan law's trend, must not add more than this share to a prediction's
CHANGE_DEVIATIONS = 4.0  # of that average, at which a change is declared

# The adaptive margin
PLAN_AIM, LOOP_AIM = 0.8, 0.93  # of the allowed violations: aiming at all of them would overshoot half of the time
GRACE = 3.0  # violations that are left to chance
RUN_GRACE = 6.0  # and more for each further step that a run of them lasts, since chance brings whole runs
MARGIN_GAIN = 0.2  # standard deviations, for the first violation beyond that
MARGIN_GROWTH = 0.05  # the share by which each further one adds more than the last
MARGIN_SMOOTHING = 0.02  # the rate at which the loop law's margin follows, so that a violation does not kick the input
LEAST_DEVIATION = 1e-3  # of a limit's noise, so that the margin of a noiseless plant can still grow
CAP_DEVIATIONS, LEAST_CAP = 6.0, 2.0  # the margin's cap is the larger, but never closes the gap between two limits

# Health
HEALTH_WINDOW = 200  # steps that the running means remember
HEALTH_DEVIATIONS = 4.5  # of a running mean, that chance alone is allowed
NOISE_ALLOWANCE, BIAS_ALLOWANCE = 0.2, 0.1  # what is not worth a new experiment, in the innovations' own units
LARGEST_INNOVATION = 5.0  # one counts for at most so many standard deviations, so that an outlier is no verdict
CONTROL_DEVIATIONS, LEAST_CONTROL_ERROR = 4.0, 0.05  # a tracked output is far from its target beyond the larger
CONTROL_WINDOW = 50  # steps over which control is judged, so that one transient is no verdict
