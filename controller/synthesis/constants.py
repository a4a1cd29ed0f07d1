"""Every tuning constant of the step. The solver's tolerances, which go by its precision, are in controller/core/c.

A spread is a signal's standard deviation in the log. The cost is the problem's, divided by what it charges for one
spread of every signal at one step.
"""

# The cost
MOVE_REGULARISER = 1e-6  # added to each move's weight, which makes the plan unique
STATE_REGULARISER = 1e-7  # on each signal's distance from the target, so that the LQR sees every mode
TARGET_REGULARISER = 1e-6  # on a change of the target, which therefore stays where the cost leaves a choice
PRICE_REGULARISER = 0.02  # the same as a share of the prices, without which the target is a linear program
PLAN_PENALTY = 1e3  # of a spread of slack in the plan law, where it only ranks plans that all break a limit
LOOP_PENALTY = 50.0  # in the loop law: a higher one makes the input fight violations that it can hardly change
TARGET_PENALTY = 1e4  # of the target's slack; it outbids a set-point
PRIORITY_RATIO = 100.0  # between the penalties of one priority and the next
WIDEST_PRIORITIES = 1e6  # and between the lowest and the highest, which the solver's digits must span
FACET_INSET = 1e-11  # spreads by which a plan keeps inside the input polytope, so that rounding leaves it inside

# Default weights
MOVE_SHARE = 0.005  # of the tracking cost that a step runs up, so that a loop is as lively whatever the plant's gain
MOVE_STEPS = 20  # beyond the dead time, over which that cost is counted
WEAKEST_INPUT = 0.25  # an input that hardly shows must not be nearly free: it would be used to chase noise
PRICE_MOVE_SHARE = 0.03  # with a price alone, a move of one spread costs this share of a spread's price

# The loop law's rows
FUNNEL = 3.5  # standard deviations of ordinary noise that a row lets pass
FUNNEL_FLOOR = 0.25  # and more, in those of the limit, so that far rows are not all on the verge of binding
WEAK_FUNNEL = 1.0  # and up to this much more for a row that only a violent move could keep
CONE_FUNNEL = 2.0  # the same for the cone's root, in its root mean square
WEAKEST_ROW = 0.02  # a row that the inputs move less than this share of its limit's most is left out
WORTH_HOLDING = 0.67  # a limit gets a feedback of its own if that leaves less than this share of its back-off
CROWDED = 0.5  # share of a band that the back-off may take before such a feedback is tried for a tracked output
INPUT_RESERVE = 3.0  # standard deviations of the input that an unstable plant's target keeps from its bounds
TRANSFER_SHARE = 0.55  # of the settling time: the time constant that takes the target out of track with no overshoot
LONGEST_TRANSFER = 20  # steps; and the most
SLOW_POLE = 0.995  # a slower mode that no input moves is taken to stay where it is

# Move blocking
MOST_BLOCKS, FEWEST_BLOCKS = 48, 20
MOST_VARIABLES = 192  # the blocks are fewer where there are many inputs
TAIL_BLOCKS = 6  # beyond the horizon, while the loop is still settling
LONGEST_TAIL, BRAKING_TAIL = 200, 40  # steps; a plant that does not come to rest by itself needs the second to stop
SETTLED_COST = 0.01  # share of a set-point step's cost that is left when the loop counts as settled

# Readings
IMPLAUSIBLE = 50.0  # spreads beyond the range that a signal is known to reach
IMPLAUSIBLE_JUMP = 10.0  # the same for an output that was being followed, and is as far from its prediction too
FARTHEST_SETPOINT = 1e4  # spreads; one beyond this asks for no more, and would cost the solver its digits
EARLY_SURPRISE, SURPRISE = 4.5, 10.0  # standard deviations of a prediction. At first the plant is only assumed to rest
SURPRISE_SPREADS = 1.0  # added later on, so that a quiet log does not make every real change look like an outlier
OUTLIER_RUN = 2  # surprising readings in a row that are taken for outliers; the next is believed
UPSET_DEVIATIONS = 4.0  # of an innovation that follows one of half that size, and so shows an upset
UPSET_STEPS = 2  # that the push behind it is taken to have lasted
MODEL_ERROR = 0.5  # share of the drives' effect by which the model may be wrong without that counting as an upset

# The filter
SETTLED = 0.01  # an excess covariance that adds less than this share to the predictions' variance is dropped
LOST = 1e10  # and one that adds more than this leaves no estimate worth keeping
UNKNOWN_LEVEL = 10.0  # the standard deviation, in spreads, of an output before its first reading
LONGEST_UNREAD = 100  # steps after which a prediction is worth less than a fresh start

# The disturbance observer
BIAS_RATE = 0.01  # the share of an innovation that the plan law's bias takes up; a quicker one costs room near a limit
# The loop law takes the first of these rates whose noise adds no more than these shares to the loop's variances.
BIAS_RATES = (0.04, 0.02, 0.01, 0.007, 0.005, 0.0035, 0.0025, 0.0018)
BIAS_TO_MOVES, BIAS_TO_OUTPUTS = 0.25, 0.025
QUICKEST = 0.15  # the most for the change detector's average,
ADDED_VARIANCE = 0.2  # whose noise, in the plan law's trend, must not add more than this share to a prediction's
CHANGE_DEVIATIONS = 4.0  # of that average, at which a change is declared
SCATTER_RATE = 0.04  # of the innovations' recent variance, by which a noisier plant is told from a pushed one

# Forecasts
FORECAST_RATE = 0.005  # the least rate at which their error is learned
FORECAST_PRIOR = 5.0  # readings that the error of holding the last reading counts for at first

# The adaptive margin
PLAN_AIM, LOOP_AIM = 0.8, 0.93  # of the allowed violations: aiming at all of them would overshoot half of the time
GRACE = 3.0  # violations that are left to chance
RUN_GRACE = 6.0  # and more for each further step that a run of them lasts, since chance brings whole runs
MARGIN_GAIN = 0.2  # standard deviations, for the first violation beyond that
MARGIN_GROWTH = 0.05  # the share by which each further one adds more than the last
MARGIN_SMOOTHING = 0.02  # the rate at which the loop law's margin follows, so that a violation does not kick the input
LEAST_DEVIATION = 1e-3  # spreads
CAP_DEVIATIONS, CAP_SPREADS = 6.0, 2.0  # the margin's cap is the larger, but leaves room between two limits

# Fallback
FALLBACK_STEPS = 5  # for which the last good plan is trusted
FOLLOWED_STEPS = 3  # for which a plant that hears nothing is taken to follow the last plan

# Health
HEALTH_WINDOW, HEALTH_BATCH = 200, 20  # steps that the running means remember, and between two verdicts
HEALTH_DEVIATIONS = 4.5  # of a running mean, that chance alone is allowed
NOISE_ALLOWANCE, BIAS_ALLOWANCE = 0.2, 0.1  # what is not worth a new experiment, in the innovations' own units
LARGEST_INNOVATION = 5.0  # one counts for at most so many standard deviations, so that an outlier is no verdict
RECOVERED = 0.7  # share of its threshold below which a verdict is taken back
FROZEN_STEPS, FROZEN_DEVIATIONS = 8, 5.0  # equal readings in a row, and how far their prediction must have moved
CONTROL_DEVIATIONS, CONTROL_SPREADS = 4.0, 0.05  # a tracked output is far from its target beyond the larger
CONTROL_WINDOW = 50  # steps over which control is judged
PROGRESS = 0.9  # an error is shrinking while its recent mean is below this share of that over the window
