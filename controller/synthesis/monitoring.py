"""The tables by which a step follows the plant: its checks on readings, its filter, its margins and its health."""

from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified
from controller.problem.tables import Disturbance, Output, Problem
from controller.synthesis import constants
from controller.synthesis.laws.law import Law
from controller.synthesis.limits import OneSidedLimit, TightenedLimit, limit_coefficients, one_sided_limits
from controller.synthesis.observer import Observer, accumulated, equilibrium, excited, known_range
from controller.synthesis.sampling import SampledFilter, Sampling, intervals_and_ages
from controller.synthesis.tuning import LoopTuning

Tables = dict[str, Any]


def own_sides(problem: Problem, limits: tuple[TightenedLimit, ...]) -> dict[tuple[str, str], int]:
    """Return the place among the one-sided limits of each output's ``min`` and ``max``, by (output, key)."""
    found: dict[tuple[str, str], int] = {}  # an output's own limits come before the ``[[limits]]``
    for place, side in enumerate(one_sided_limits(limits)):
        name, key = next(iter(limits[side.limit].limit.coefficients)), "max" if side.sign > 0 else "min"
        if getattr(problem.outputs[name], key) is not None:
            found.setdefault((name, key), place)
    return found


def sensor_tables(
    problem: Problem, identified: Identified, limits: tuple[TightenedLimit, ...], tuning: LoopTuning | None
) -> Tables:
    count, outputs, own = len(problem.inputs), len(problem.outputs), own_sides(problem, limits)
    signals: list[Output | Disturbance] = [*problem.outputs.values(), *problem.disturbances.values()]
    limited = {name for item in limits for name in item.limit.coefficients}
    low, high = (np.delete(end, np.s_[outputs : outputs + count]) for end in known_range(problem, identified))
    reach = np.array(tuning.reliance.feedforward) if tuning else constants.IMPLAUSIBLE
    return {
        "blind_steps": 0,
        "partly_blind_steps": 0,
        "implausible": constants.IMPLAUSIBLE,
        "centre": np.r_[identified.outputs.centre, identified.drives.centre[count:]],
        "scale": np.r_[identified.outputs.std, identified.drives.std[count:]],
        "low": low,
        "high": high,
        "followed": [low[outputs:] - reach, high[outputs:] + reach],
        "valid": np.transpose([_ends(signal.valid) for signal in signals]),
        "max_rate": [signal.max_rate or np.inf for signal in signals],
        "wrap": [signal.wrap or 0.0 for signal in signals],
        "shutdown": np.transpose([_ends(output.shutdown) for output in problem.outputs.values()]),
        "watched": [
            output.setpoint is not None or output.shutdown is not None or name in limited
            for name, output in problem.outputs.items()
        ],
        "own_sides": [[own.get((name, key), -1) for name in problem.outputs] for key in ("min", "max")],
    }


def sampling_tables(sampling: Sampling, sampled: SampledFilter, found: list[bool]) -> Tables:
    """Return the sensors' timing. An age that was ``found`` may hide dead time, so no reading counts as younger."""
    return {
        "interval": sampling.intervals,
        "age": sampling.ages,
        "least_age": sampling.ages * found,
        "deviation": np.sqrt(sampled.innovation_variances()),
    }


def filter_tables(identified: Identified, observer: Observer, law: Law, sampled: SampledFilter) -> Tables:
    model, horizon, carried = identified.model, len(identified.predictors), observer.carried
    bias, rest, quick = (0, carried - len(model.A)), equilibrium(model), law.quick_rate
    seen = observer.measure[:, :carried]

    def shown(covariance: Matrix) -> Vector:
        return np.sum(seen @ covariance * seen, axis=1)

    initial = np.pad(accumulated(model, model.K @ model.S @ model.K.T, horizon), bias)
    # The ways in which a state can be wrong: as inputs or noise move it, or by resting at another level.
    moving, level = np.pad(excited(model, horizon), bias) + initial, rest[:carried, 1 : 1 + len(model.C)]
    widening = np.sum([part / max(shown(part).max(), 1e-12) for part in (moving, level @ level.T)], axis=0)
    upset = np.pad(_recent_push(identified, len(law.weights.inputs)), bias)
    showing = carried + constants.MOVE_STEPS + 2 * int(sampled.delays.max())
    unmodelled = observability(sampled.on_time.error, seen, showing) @ observer.drive
    slowest = spectral_radius(model.A - model.K @ model.C)
    return {
        "early_steps": max(horizon, len(model.A)),
        "longest_unread": constants.LONGEST_UNREAD,
        "time_constant": 1 / max(1 - slowest, 1 / constants.LONGEST_UNREAD),
        "upset_deviations": law.upset_deviations,
        "bias_rate": constants.BIAS_RATE,
        "quick_rate": quick,
        "trend_rate": quick * bool(law.theta.by_trend.size),
        "change_threshold": constants.CHANGE_DEVIATIONS * np.sqrt(quick / (2 - quick)),
        "noise": _symmetric_root(observer.innovations),
        "deviation": np.sqrt(observer.innovations.diagonal()),
        "measure": observer.measure,
        "advance": observer.advance.T,
        "drive": observer.drive.T,
        "drift": observer.drift,
        "rest": rest.T,
        "initial": _symmetric_root(initial),
        "moving": _symmetric_root(moving),
        "widening": _symmetric_root(widening),
        "widening_shows": np.maximum(shown(widening), 1e-3 * shown(widening).max() + 1e-12),
        "upset": _symmetric_root(upset),
        "upset_shows": np.maximum(shown(upset), 1e-3 * shown(upset).max() + 1e-12),
        "model_error": law.model_error * np.abs(np.cumsum(unmodelled, axis=0)).max(axis=(0, 2)),
        "visibility": _symmetric_root(_visibility(identified, observer)),
    }


def _symmetric_root(covariance: Matrix) -> Matrix:
    """Return the symmetric square root. It varies smoothly with the matrix, so those of two knots can be blended."""
    if not np.isfinite(covariance).all():
        return covariance  # which is refused, by name, when the tables are packed
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def limit_tables(problem: Problem, limits: tuple[TightenedLimit, ...], law: Law) -> Tables:
    sides, rule = one_sided_limits(limits), law.margins
    cap = np.maximum(constants.CAP_DEVIATIONS * rule.widest_deviation, constants.LEAST_CAP)
    cap = np.minimum(cap, np.maximum([item.width for item in limits], 0.0) / 2)
    # Violations that come in runs are one piece of evidence a run.
    coefficients = limit_coefficients(problem)
    intervals = np.max((coefficients != 0) * intervals_and_ages(problem)[0], axis=1)
    persistence = 1 + (rule.persistence - 1) / intervals
    gain = constants.MARGIN_GAIN * np.maximum(rule.deviation, constants.LEAST_DEVIATION) / persistence
    grace = constants.GRACE + constants.RUN_GRACE * (persistence - 1)
    growth = constants.MARGIN_GROWTH / persistence
    return {
        "adapts": problem.control.adapt_margin,
        "smoothing": rule.smoothing,
        "coefficients": coefficients,
        "centre": [item.centre for item in limits],
        "unit": [item.unit for item in limits],
        "normals": np.reshape([side.normal for side in sides], (-1, len(problem.outputs))),
        "limit": [side.limit for side in sides],
        "sign": [side.sign for side in sides],
        "opposite": [_opposite(side, sides) for side in sides],
        "interval": intervals,
        "allowed": [rule.aim * (1 - item.limit.probability) for item in limits],
        "grace": grace,
        "gain": gain,
        "growth": growth,
        "most_excess": grace + np.log1p(growth * cap / gain) / growth,
    }


def health_tables(identified: Identified, observer: Observer, law: Law, ripple: Vector) -> Tables:
    model, predictor, window = identified.model, identified.predictors[0], constants.HEALTH_WINDOW
    (outputs, drives), (states, estimates) = identified.delays.shape, observer.state.shape
    deviation, chance = np.sqrt(predictor.noise.diagonal()), constants.HEALTH_DEVIATIONS / np.sqrt(2 * window)
    # The ridge keeps two sensors that agreed closely in the log from turning a hair's difference into a verdict.
    correlation = predictor.noise / np.outer(deviation, deviation)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation + 0.01 * np.eye(outputs)))
    regressor = np.zeros((1 + states + drives, 1 + estimates + drives))
    regressor[0, 0], regressor[1:-drives, 1:-drives], regressor[-drives:, -drives:] = 1, observer.state, np.eye(drives)
    tolerance = np.maximum(constants.CONTROL_DEVIATIONS * law.band.max(axis=0), constants.LEAST_CONTROL_ERROR)
    return {
        "rate": 1 / window,
        "largest": constants.LARGEST_INNOVATION,
        "bias_bound": constants.BIAS_ALLOWANCE + chance,
        "bias_variance": (outputs - 1) / (2 * window),
        "quick_rate": 4 / constants.CONTROL_WINDOW,
        "slow_rate": 1 / constants.CONTROL_WINDOW,
        "deviation": deviation,
        "whiten": whiten.T,
        "own_innovation": model.C.T,
        "own_advance": np.hstack([model.A - model.K @ model.C, observer.gain[: len(model.A)] - model.K]).T,
        "noise_bounds": constants.NOISE_ALLOWANCE + chance * np.sqrt(2 / np.array([*[1] * outputs, outputs])),
        "uncertainty": regressor.T @ sum(predictor.along(row / deviation)[1] for row in whiten) @ regressor,
        "tolerance": np.where(law.weights.outputs > 0, tolerance + 2 * ripple, np.inf),
    }


def _ends(given: float | tuple[float, float] | None) -> tuple[float, float]:
    return given if isinstance(given, tuple) else (-np.inf, np.inf if given is None else given)


def _opposite(side: OneSidedLimit, sides: list[OneSidedLimit]) -> int:
    """Return the place of the tightest one-sided limit that faces this one, or -1."""
    facing = [place for place, other in enumerate(sides) if other.normal @ side.normal < -1 + 1e-12]
    return min(facing, key=lambda place: sides[place].bound, default=-1)


def _recent_push(identified: Identified, inputs: int) -> Matrix:
    """Return the covariance of ``s`` from white pushes at the inputs, in the few steps since they began to show."""
    model, delays = identified.model, identified.delays[:, :inputs].min(axis=0)
    pushes = np.transpose([np.linalg.matrix_power(model.A, delay) @ model.B[:, j] for j, delay in enumerate(delays)])
    return accumulated(model, pushes @ pushes.T, constants.UPSET_STEPS)


def _visibility(identified: Identified, observer: Observer) -> Matrix:
    """Return ``W`` such that ``sum(W * prior)`` is the share that a prior adds to the variance of a prediction."""
    carried = observer.carried
    effect, weight = observer.measure[:, :carried], np.zeros((carried, carried))
    for predictor in identified.predictors:
        weight += effect.T / predictor.noise.diagonal() @ effect
        effect = effect @ observer.advance[:, :carried]
    return weight / len(identified.predictors)
