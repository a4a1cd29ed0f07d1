"""How well a run controlled: its limits, its tracking and its inputs."""

from math import nan, sqrt
from typing import Literal

import numpy as np
from msgspec import Struct

from controller.arrays import Vector
from controller.problem.limits import ChanceLimit
from msmpc.reports.run.data import Flags, RunData

HUGE = 1e100  # no signal is this large in any unit, and below it squares stay finite
ABSURD = 1e3  # times a signal's usual size

_BATCHES = 20
_DEVIATIONS = 2.093  # Student's t at 97.5 % for that many batches

Promise = Literal["kept", "close", "broken", "unread"]


class LimitFigures(Struct):
    name: str
    promised: float  # the share of steps that may violate the limit
    read: int  # steps with a reading
    violated: int
    share: float
    interval: tuple[float, float]  # of the share, at 95 %
    promise: Promise  # "close": above the promised share, but by no more than chance explains
    longest_streak: int
    largest_margin: float


class SignalFigures(Struct):
    """Of the readings that are neither missing nor absurd. The errors are against the set-point, if there is one."""

    missing: int
    absurd: int
    min: float
    max: float
    mean_error: float
    rms_error: float
    largest_error: float


class InputFigures(Struct):
    min: float
    max: float
    share_at_bound: float
    outside_bounds: int
    largest_move: float  # from the input that was applied


def limit_sum(run: RunData, limit: ChanceLimit) -> Vector:
    """What the limit bounds; NaN where a reading is missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.sum([weight * run.measured[name] for name, weight in limit.coefficients.items()], axis=0)
    return np.where(np.isfinite(total), total, nan)


def violations(limit: ChanceLimit, total: Vector) -> Flags:
    return (total < limit.low) | (total > limit.high)


def limit_figures(run: RunData, limit: ChanceLimit) -> LimitFigures:
    total, promised = limit_sum(run, limit), round(1 - limit.probability, 15)
    violated = violations(limit, total)[~np.isnan(total)]
    margin = _extremes(run.margins[limit.name])[1]
    if not violated.size:
        return LimitFigures(limit.name, promised, 0, 0, nan, (nan, nan), "unread", 0, margin)
    share, interval = float(violated.mean()), share_interval(violated)
    promise: Promise = "kept" if share <= promised else "close" if interval[0] <= promised else "broken"
    edges = np.flatnonzero(np.diff(violated, prepend=False, append=False))
    streak = int((edges[1::2] - edges[::2]).max(initial=0))
    return LimitFigures(
        limit.name, promised, violated.size, int(violated.sum()), share, interval, promise, streak, margin
    )


def share_interval(events: Flags) -> tuple[float, float]:
    """Wilson's interval. Violations come in bursts, so the scatter of batch means says how many steps count."""
    share, count = float(events.mean()), float(events.size)
    if events.size >= 2 * _BATCHES:
        scatter = float(np.var([batch.mean() for batch in np.array_split(events, _BATCHES)], ddof=1)) / _BATCHES
        count = min(count, share * (1 - share) / scatter) if scatter else count
    pull = _DEVIATIONS**2 / count
    centre, half = share + pull / 2, sqrt(pull * share * (1 - share) + pull**2 / 4)
    return max((centre - half) / (1 + pull), 0.0), min((centre + half) / (1 + pull), 1.0)


def signal_figures(run: RunData, name: str) -> SignalFigures:
    readings = run.measured[name]
    setpoints = run.setpoints.get(name, np.full(run.steps, nan)).clip(-HUGE, HUGE)
    output = run.header.problem.outputs.get(name)
    known = [] if output is None else [bound for bound in (output.min, output.max) if bound is not None]
    sound = _sound(readings, [*known, *_extremes(setpoints)])
    missing = int(np.isnan(readings).sum())
    errors = _present(readings[sound] - setpoints[sound])
    tracking = (errors.mean(), sqrt(np.mean(errors**2)), np.abs(errors).max()) if errors.size else (nan, nan, nan)
    return SignalFigures(missing, run.steps - missing - int(sound.sum()), *_extremes(readings[sound]), *tracking)


def input_figures(run: RunData, name: str) -> InputFigures:
    signal, values = run.header.problem.inputs[name], run.inputs[name]
    low, high = -np.inf if signal.min is None else signal.min, np.inf if signal.max is None else signal.max
    least, most = _extremes(values)
    hair = 1e-6 * (high - low if np.isfinite(high - low) else most - least)
    at_bound = float(np.mean((values <= low + hair) | (values >= high - hair))) if run.steps else nan
    moves = np.abs(values.clip(-HUGE, HUGE) - run.applied[name].clip(low, high))
    return InputFigures(least, most, at_bound, int(np.sum((values < low) | (values > high))), _extremes(moves)[1])


def _sound(readings: Vector, known: list[float]) -> Flags:
    """The usual size is that of nine readings in ten, or of a limit or set-point if that is larger."""
    sizes = np.abs(readings)
    finite = sizes[sizes < HUGE]
    typical = 0.0
    if finite.size:
        # A sensor that is absurd for long must not make that its usual size.
        median, most = np.quantile(finite, [0.5, 0.9], method="lower")
        typical = median if most > ABSURD * median > 0 else most
    usual = float(np.nanmax(np.abs([typical, *known])))
    return sizes < (min(ABSURD * usual, HUGE) if usual else HUGE)


def _present(values: Vector) -> Vector:
    return values[~np.isnan(values)]


def _extremes(values: Vector) -> tuple[float, float]:
    present = _present(values)
    return (float(present.min()), float(present.max())) if present.size else (nan, nan)
