"""The search for a filter and move weights that control well on every plant within the tolerance."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec import structs
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, InnerKind
from controller.identify.nonlinear.tangent import tangents
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.effects import reliance_on
from controller.synthesis.scoring import Candidate, Judge, Loops, noise_model
from controller.synthesis.tolerance import filled_tolerance, widened
from controller.synthesis.tuning import LoopTuning, Reliance
from protocol.errors import InputError

# A candidate's entries are the exponents of: load, push, drift, aside, sensor, moves.
_LOWEST, _HIGHEST = (-6.0, -4.0, -9.0, -6.0, -2.0, -4.0), (8.0, 6.0, 0.0, 4.0, 10.0, 12.0)
_STARTS = [
    (load, max(load + push, -4.0), min(load - 3, -5.0), -2.0, sensor)
    for load in (-6.0, -4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, 5.0)
    for push, sensor in ((-1.5, -1.0), (0.0, 2.0), (0.5, 6.0))
]
_START_MOVES = (0.0, 0.75, 1.5, 2.25, 3.0, 4.5, 6.0, 8.0)  # above the lightest
_LEAP, _WORTH_A_LEAP = 2.25, 2.0  # decades to the heavy moves that are tried too, and what they must gain in score
_ALL, _MOVES = np.array([1, 1, 1, 1, 0, 0]), np.eye(6)[-1]  # all noises together, and the moves alone
_DIRECTIONS = np.vstack([_ALL, np.eye(6), _ALL + _MOVES, _ALL - _MOVES, [1, -1, 0, 0, 0, 0]])
_OF_FILTER = _DIRECTIONS[_DIRECTIONS[:, -1] == 0]
# Strides of the compass search, in decades. The wide one crosses plateaus of the noises. On the moves it would leap.
_COARSE, _WIDE, _FINE = (0.5,), (2.0,), (0.25, 0.125)
_WORTH_A_STEP = 5e-3  # the least gain in score for which the search moves
_SHARES = (1.0, 0.8, 0.6, 0.45, 0.3, 0.15, 0.0)  # of the tolerance, in the order in which they are tried
_OPERATING_POINTS = 3  # of a nonlinear model
_LIGHTER_WITH_FRICTION = 1.25  # decades, at most: with lighter moves yet, noise would move the input much more


def tune_loop(problem: Problem, identified: Identified, free: Sequence[bool], firm: bool) -> tuple[Problem, LoopTuning]:
    """Return the best tuning, after the problem (which has its defaults) with the ``free`` move weights to match."""
    wanted, settling_time = filled_tolerance(problem, identified), problem.control.settling_time
    with threadpool_limits(1), np.errstate(all="ignore"):
        reliance = reliance_on(identified, tracking_weights(problem), len(free), firm)
        loops = _loops(problem, identified, reliance, free)
        tracks = loops[0].tracks
        movable = any(free) or not tracks
        lightest = max(_lightest_moves(problem, identified, loops), _patient(loops)) if any(free) and tracks else 0.0
        for share in _SHARES:
            judge = Judge(loops, problem, tolerance := widened(wanted, share), any(free))
            if best := _best(judge, lightest, movable):
                break
        if best and any(free) and tracks and _is_braked_by_friction(identified):
            # The margin beyond the tolerance is there to damp the loop, and here friction does that.
            judge = Judge(loops, problem, widened(tolerance, 1 / constants.WIDER), True)
            best = _best(judge, max(lightest, best[-1] - _LIGHTER_WITH_FRICTION), True) or best
        best = best or (*_STARTS[0], 0.0)  # all but the log's own filter, with which the loop is stable on the model
        if settling_time is not None and movable:
            best = _for_settling_time(judge, loops, best, settling_time / (problem.data.period or 1.0))
        indirect = _indirect_moves(judge, best) if tracks else best[-1]
    inputs = {
        name: structs.replace(signal, move_weight=(signal.move_weight or 0.0) * 10 ** (best[-1] * (own and tracks)))
        for (name, signal), own in zip(problem.inputs.items(), free, strict=True)
    }
    tuning = LoopTuning(wanted, tolerance, noise_model(best[:-1]), 10**indirect, reliance)
    return structs.replace(problem, inputs=inputs), tuning


def _loops(problem: Problem, identified: Identified, reliance: Reliance, free: Sequence[bool]) -> list[Loops]:
    """Return the loops at each operating point. One that no feedback stabilises is left to a neighbour's law."""
    loops, refusals = [], []
    for _, local in tangents(identified, _OPERATING_POINTS):
        try:
            loops.append(Loops(problem, local, reliance, free))
        except InputError as error:
            refusals.append(error)
    if not loops:
        raise refusals[0]
    return loops


def _is_braked_by_friction(identified: Identified) -> bool:
    """Return whether dry friction opposes every swing about a set-point, as it does if that is a position.

    The local models lack this damping, which a linear model of the same log has in its poles.
    """
    return identified.nonlinear is not None and identified.nonlinear.inner == InnerKind.DIRECTION


def _lightest_moves(problem: Problem, identified: Identified, loops: Sequence[Loops]) -> float:
    """Return the least exponent that keeps a set-point step from saturating the inputs, where that is a danger.

    One input that saturates upsets the balance of several. A single input may saturate, but not deeply if the plant has
    two slow poles, as a double integrator has: it would brake at the last moment, and so too late after any change.
    """
    count, logged = len(problem.inputs), identified.drives
    slow_poles = np.sum(np.abs(np.linalg.eigvals(identified.model.A)) > constants.SLOW_POLE)
    if count == 1 and slow_poles < 2:
        return 0.0
    travel = np.abs(np.array(input_bounds(problem)) - logged.centre[:count]).min(axis=0) / logged.std[:count]
    step = constants.UNSATURATED_STEPS[count > 1]
    if count > 1:
        step = max(step, _step_to_a_limit(problem, identified))
    exponents = np.arange(0.0, constants.GENTLEST, 0.25).tolist()
    fitting = (e for e in exponents if all((step * one.regulator(e).peak_inputs() < travel).all() for one in loops))
    return next(fitting, constants.GENTLEST * (count == 1))


def _step_to_a_limit(problem: Problem, identified: Identified) -> float:
    """Return the largest scaled step of a set-point from the middle of its output's limits to one of them.

    A log that kept well inside the limits understates the steps to come. But limits far beyond the logged range are
    alarms, which say nothing of the set-points, so they count less the further away they are.
    """
    logged, steps = identified.outputs, [0.0]
    for y, span, std in zip(problem.outputs.values(), logged.high - logged.low, logged.std, strict=True):
        if y.setpoint is not None and y.min is not None and y.max is not None and y.max > y.min:
            room = (y.max - y.min) / 2
            steps.append(min(room, span**2 / room) / std)
    return max(steps)


def _patient(loops: Sequence[Loops]) -> float:
    """Return the least exponent with which a set-point step does not race far ahead of a slow sensor, if any."""
    exponents = np.arange(0.0, constants.GENTLEST, 0.25).tolist()
    return next((e for e in exponents if all(one.overdrive(e) < constants.MOST_OVERDRIVE for one in loops)), 0.0)


def _best(judge: Judge, moves: float, or_heavier: bool) -> Candidate | None:
    """Return the best candidate with this exponent of the move weights, or a greater one. None if none counts.

    A slow filter with a quick regulator and the reverse may each be best among their neighbours, with worse loops in
    between. Where they score alike, the least change of the noise would tip the choice. So the search goes downhill
    from the lightest moves, which follow a set-point sooner, and leaps to heavy ones only if they are far better.
    """

    def score(candidate: Candidate) -> float:
        return judge.score(candidate) if candidate[-1] >= moves else np.inf

    def start(added: float) -> Candidate:
        return min(((*noise, moves + added) for noise in _STARTS), key=score)

    directions = _DIRECTIONS if or_heavier else _OF_FILTER
    lightest = next((one for one in map(start, _START_MOVES if or_heavier else [0.0]) if score(one) < np.inf), None)
    if lightest is None:
        return None
    best = _descend(score, lightest, directions, _COARSE)
    if or_heavier and score(heavy := start(lightest[-1] - moves + _LEAP)) < score(best):
        heavy = _descend(score, heavy, directions, _COARSE)
        best = heavy if score(heavy) < score(best) - _WORTH_A_LEAP else best
    return _descend(score, _descend(score, best, _OF_FILTER, _WIDE), directions, _FINE)


def _descend(
    score: Callable[[Candidate], float], best: Candidate, directions: Matrix, strides: Sequence[float]
) -> Candidate:
    """Do a compass search. Its candidates lie on a grid, so rounding errors seldom change where it ends."""
    for stride in strides:
        last = None
        while best != last:
            last = best
            for step in (*(stride * directions), *(-stride * directions)):
                while score(tried := _moved(best, step)) < score(best) - _WORTH_A_STEP:
                    best = tried
    return best


def _moved(candidate: Candidate, step: Vector) -> Candidate:
    return tuple(np.clip(candidate + step, _LOWEST, _HIGHEST).tolist())


def _for_settling_time(judge: Judge, loops: Sequence[Loops], best: Candidate, steps: float) -> Candidate:
    """Return the heaviest moves that settle in time or, if the tolerance forbids those, the lightest it allows."""
    low, high = _LOWEST[-1], _HIGHEST[-1]
    while high - low > 1 / 16:
        middle = (low + high) / 2
        settles = all(one.regulator(middle).settles_within(steps) for one in loops)
        low, high = (middle, high) if settles else (low, middle)
    if low >= best[-1]:
        return _best(judge, low, False) or best
    for exponent in np.arange(low, best[-1], 0.5).tolist():
        found = _best(judge, exponent, False)
        if found and judge.score(found) < judge.score(best) + constants.PRICE_OF_SPEED:
            return found
    return best


def _indirect_moves(judge: Judge, best: Candidate) -> float:
    """Return the exponent nearest to the tracking feedback's with which the indirect feedback is stable too."""
    exponents = sorted(np.arange(0.0, 6.0, 0.5).tolist(), key=lambda exponent: abs(exponent - best[-1] - 0.1))
    return next((exponent for exponent in exponents if judge.is_stable_with_indirect((*best[:-1], exponent))), best[-1])
