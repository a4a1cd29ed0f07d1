"""How well a run controlled: its limits and its tracking."""

from math import ceil, nan, sqrt
from typing import Literal

import numpy as np
from msgspec import Struct

from controller.arrays import Indices, Vector
from controller.assess.excursions import FAR, excursions, noise_level
from controller.assess.intervals import run_interval
from controller.problem.limits import ChanceLimit
from msmpc.reports.run.analysis.episodes import streaks
from msmpc.reports.run.data import Flags, RunData

HUGE = 1e100  # no signal is this large in any unit, and below it squares stay finite
_ABSURD = 1e3  # times a signal's usual size
_TAKEOVER = 5  # horizons in which to bring back an output that was beyond its limit when track ended
_SMALL_EXCURSION = 0.02  # of a signal's range in the run: a smaller excursion is not far, however quiet the signal
_LONGEST_SPIKE = 2  # steps

PromiseOutcome = Literal["kept", "close", "exceeded", "broken", "unread"]


class LimitFigures(Struct):
    """How often and how far one limit was violated."""

    name: str
    promised: float  # the share of steps that may violate the limit
    read: int  # steps with a reading that the controller answers for
    violated: int
    share: float
    interval: tuple[float, float]  # of the share, at 95 %
    # "close": above the promised share, but by no more than chance explains. "exceeded": seldom, but by far.
    promise: PromiseOutcome
    longest_streak: int
    largest_margin: float
    worst_excursion: float  # beyond the limit, in its units
    worst_excursion_k: int | None
    explained_excursion: float  # what the noise in this run could cause
    excursion: Literal["noise", "spike", "far"]  # "spike": only readings that look like a sensor's fault went further


class SignalFigures(Struct):
    """One signal's readings. Its range and its errors from the set-point leave out those that are absurd."""

    missing: int
    absurd: int
    rejected: int  # readings that the controller did not use
    frozen: int
    min: float
    max: float
    mean_error: float
    rms_error: float
    largest_error: float


def limit_sum(run: RunData, limit: ChanceLimit) -> Vector:
    """Return the weighted sum of outputs that a limit bounds, with NaN where a reading is missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.sum([weight * run.measured[name] for name, weight in limit.coefficients.items()], axis=0)
    return np.where(np.isfinite(total), total, nan)


def beyond(run: RunData, limit: ChanceLimit) -> Vector:
    """Return how far each reading is beyond the limit in force, whoever's doing that is."""
    total = limit_sum(run, limit)
    return np.fmax(total - run.in_force["high", limit.name], run.in_force["low", limit.name] - total)


def excess(run: RunData, limit: ChanceLimit) -> Vector:
    """Return how far each reading is beyond the limit in force: NaN with no reading, in track and in a takeover."""
    distance = beyond(run, limit)
    distance[~run.controlled] = nan
    for first in np.flatnonzero(np.diff(run.controlled.astype(int)) > 0) + 1:
        taking_over = distance[first : first + _TAKEOVER * run.memory_of(limit.coefficients)]
        taking_over[: np.argmax(np.append(taking_over, 0) <= 0)] = nan
    return distance


def limit_figures(run: RunData, limit: ChanceLimit) -> LimitFigures:
    distance, margin = excess(run, limit), extremes(run.margins[limit.name])[1]
    read = ~np.isnan(distance)
    violated = distance[read] > 0
    allowed = run.in_force["allowed", limit.name][read].mean() if read.any() else 1 - limit.probability
    promised = round(float(allowed), 12)
    size = _excursion(run, limit)
    if not violated.size:
        return LimitFigures(limit.name, promised, 0, 0, nan, (nan, nan), "unread", 0, margin, *size)
    share, interval = (
        float(violated.mean()),
        run_interval(violated, ceil(run.memory_of(limit.coefficients) / _interval(run, limit))),
    )
    promise: PromiseOutcome = "kept" if share <= promised else "close" if interval[0] <= promised else "broken"
    if size[-1] == "far" and promise != "broken":
        promise = "exceeded"
    streak = int(_streak_lengths(violated).max())
    return LimitFigures(
        limit.name, promised, violated.size, int(violated.sum()), share, interval, promise, streak, margin, *size
    )


def _excursion(run: RunData, limit: ChanceLimit) -> tuple[float, int | None, float, Literal["noise", "spike", "far"]]:
    """Return the worst excursion, its step, the size that noise explains, and its kind. Absurd readings are ignored."""
    low, high, names = run.in_force["low", limit.name], run.in_force["high", limit.name], limit.coefficients
    plausible = np.all([plausible_readings(run, name) for name in names], axis=0)
    total = np.where(plausible & run.controlled, limit_sum(run, limit).clip(-HUGE, HUGE), nan)
    moved = np.append(True, (low[1:] != low[:-1]) | (high[1:] != high[:-1]))[: run.steps]
    moved &= np.isnan([run.in_force["previewed", name] for name in names]).all(axis=0)
    inherited = moved | run.restart | ~run.controlled | (np.arange(run.steps) == 0)
    own = np.nan_to_num(excursions(np.fmax(total - high, low - total), inherited))
    least, most = extremes(total)
    slow = _interval(run, limit) > 1
    noise = noise_level(
        total[~np.isnan(total)] if slow else total, ceil(run.memory_of(limit.coefficients) / _interval(run, limit))
    )
    explained = max(FAR * noise, _SMALL_EXCURSION * (most - least))
    far = own > explained
    # Format 1 does not say which readings the controller took for spikes.
    doubted = ~np.isnan([run.rejected[name] for name in names]).all(axis=0) | (run.header.format_version == 1)
    lasting = far & ~(doubted & (_streak_lengths(far) <= _LONGEST_SPIKE))
    worst = int(np.argmax(own * lasting if lasting.any() else own)) if own.any() else None
    size, k = (0.0, None) if worst is None else (float(own[worst]), int(run.k[worst]))
    return size, k, explained, "far" if lasting.any() else "spike" if far.any() else "noise"


def _streak_lengths(flags: Flags) -> Indices:
    """Return for each flagged step the length of the streak that it is in."""
    (first, end), lengths = streaks(flags), np.zeros(len(flags), np.int64)
    lengths[flags] = np.repeat(end - first, end - first)
    return lengths


def signal_figures(run: RunData, name: str) -> SignalFigures:
    readings, plausible = run.measured[name], plausible_readings(run, name)
    missing = int(np.sum(run.unread(name) & (run.in_force["expected", name] == 1)))
    setpoints = run.setpoints.get(name, np.full(run.steps, nan)).clip(-HUGE, HUGE)
    errors = (readings.clip(-HUGE, HUGE) - setpoints)[plausible & run.controlled & ~np.isnan(setpoints)]
    tracking = (errors.mean(), sqrt(np.mean(errors**2)), np.abs(errors).max()) if errors.size else (nan, nan, nan)
    rejected, frozen = (int(np.nansum(flags[name])) for flags in (run.rejected, run.frozen))
    absurd = int(np.sum(~np.isnan(readings) & ~plausible))
    return SignalFigures(missing, absurd, rejected, frozen, *extremes(readings[plausible]), *tracking)


def plausible_readings(run: RunData, name: str) -> Flags:
    """Flag the readings that are neither missing nor absurd, which is far beyond the signal's usual size.

    That size is the one that nine readings in ten stay within, or that of a limit or set-point if it is larger.
    """
    readings, output = run.measured[name], run.problem.outputs.get(name)
    anchors = [] if output is None else [bound for bound in (output.min, output.max) if bound is not None]
    anchors += extremes(run.setpoints[name].clip(-HUGE, HUGE)) if name in run.setpoints else ()
    sizes = np.abs(readings)
    finite = sizes[sizes < HUGE]
    typical = 0.0
    if finite.size:
        # A sensor that is absurd for long must not make that its usual size.
        median, most = np.quantile(finite, [0.5, 0.9], method="lower")
        typical = median if most > _ABSURD * median > 0 else most
    usual = float(np.nanmax(np.abs([typical, *anchors])))
    return sizes < (min(_ABSURD * usual, HUGE) if usual else HUGE)


def _interval(run: RunData, limit: ChanceLimit) -> float:
    return max(map(run.interval, limit.coefficients))


def extremes(values: Vector) -> tuple[float, float]:
    """Return the least and the greatest value that is not NaN, or two NaNs if there is none."""
    return float(np.fmin.reduce(values, initial=nan)), float(np.fmax.reduce(values, initial=nan))
