"""Checking that the inputs and disturbances moved enough, and independently enough, to show their effects."""

from collections.abc import Iterator
from itertools import pairwise, starmap

import numpy as np
from scipy.optimize import minimize_scalar

from controller.arrays import Matrix, Vector
from controller.data.diagnosis.sensors import is_constant
from controller.data.log import Log
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.wording import counted, listed, quoted
from protocol.errors import InputError

_FEW_MOVES = 3
_RISE = 3  # rows on each side of a step
_WHITE_NOISE = 0.06  # of the steps' range: the most that is noise, if it changes from row to row
_ANY_NOISE = 0.01  # and the most that is noise or ripple of any kind
_FEW_LEVELS = 8
_RAMP = 0.5  # the slope's standard deviation, over its mean
_SINE_SHARE = 0.97  # of the variance; a square wave's first harmonic has 0.81
_SINE_ROWS = 20_000
_TOGETHER = 0.05  # share of a signal's variance that the others leave unexplained
_INSEPARABLE = 1e-6
_RICHER = "Log an experiment in which it steps at random between levels, as `msmpc excite` does."


def excitation_findings(log: Log) -> Iterator[Finding]:
    """Yield warnings about poor excitation. Raise InputError for a signal whose effect cannot be known at all."""
    names = (*log.input_names, *log.disturbance_names)
    for name, signal in zip(names, log.drives.T, strict=True):
        acted = signal[np.isfinite(signal)][:-1]  # the last value shows in no reading
        if is_constant(acted):
            kind = "input" if name in log.input_names else "disturbance"
            cause = f"the {kind} {quoted(name)} is constant at {acted[0]:g}, so the log cannot show its effect"
            remedy = "Log an experiment in which it moves, from before its first step, or take it out of the problem."
            raise InputError(f"{cause}. {remedy}")
    for name, signal in zip(log.input_names, log.drives.T, strict=False):
        yield from _poor_input(name, signal, log.period)
    yield from _moving_together(names, log.drives, len(log.input_names))


def level_findings(problem: Problem, log: Log) -> Iterator[Finding]:
    """Yield a note for each input without ``levels`` that took only a few values."""
    for (name, signal), values in zip(problem.inputs.items(), log.drives.T, strict=False):
        if signal.levels is None and (levels := few_levels(values)):
            spelled = ", ".join(f"{level:.10g}" for level in levels)
            count = f"{quoted(name)} takes only {len(levels)} values in the log"
            remedy = f"If its actuator is on/off or stepped, give it levels = [{spelled}]."
            yield Finding("levels", "note", f"The input {count}, but will be given any between.", remedy)


def few_levels(signal: Vector) -> list[float]:
    """Return the values of a signal that keeps coming back to the same few, or else an empty list."""
    finite = signal[np.isfinite(signal)]
    levels, visits = np.unique(finite[np.diff(finite, prepend=np.nan) != 0], return_counts=True)
    return levels.tolist() if 2 <= len(levels) <= _FEW_LEVELS and np.median(visits) >= _FEW_MOVES else []


def _poor_input(name: str, signal: Vector, period: float) -> Iterator[Finding]:
    finite = np.flatnonzero(np.isfinite(signal))
    slopes = np.diff(signal[finite]) / np.diff(finite)
    moves = int(np.count_nonzero(slopes))
    if steps := moves if moves <= _FEW_MOVES else _steps_under_noise(signal[finite]):
        code, fault = "few_steps", f"is constant but for {counted(steps, 'step')}{' and noise' * (steps < moves)}. "
        fault += "That gives a rough model, and cannot tell the plant's response from drift."
    elif slopes.std() < _RAMP * abs(slopes.mean()):
        code, fault = "single_ramp", "is a single ramp, which shows next to nothing of how fast the plant is."
    elif (cycle := _sine_cycle(signal)) is not None:
        code, fault = "single_sine", f"is a single sine, with a period of {cycle * period:.3g} s. "
        fault += "The log shows the plant at that one frequency; at all others the model is a guess."
    else:
        return
    yield Finding(code, "warning", f"The input {quoted(name)} {fault}", _RICHER)


def _steps_under_noise(signal: Vector) -> int:
    """Return the number of a measured input's steps, if a few of them leave nothing but noise; and else 0."""
    sums, edges = np.append(0.0, np.cumsum(signal - signal.mean())), [0, len(signal)]

    def best_split(first: int, end: int) -> tuple[float, int]:
        """Return the most that one step between two edges takes from the sum of squares, and where it is."""
        count, left = end - first, np.arange(1.0, end - first)
        gains = (sums[first + 1 : end] - sums[first] - left / count * (sums[end] - sums[first])) ** 2
        gains *= count / (left * (count - left))
        return (float(gains.max()), first + 1 + int(gains.argmax())) if count > 1 else (0.0, first)

    for steps in range(1, _FEW_MOVES + 1):
        edges = sorted({*edges, max(starmap(best_split, pairwise(edges)))[1]})
        levels = np.diff(sums[edges]) / np.diff(edges)
        # A measured input takes a few rows to make its step.
        rest = np.delete(
            signal - signal.mean() - np.repeat(levels, np.diff(edges)),
            np.clip(np.add.outer(edges[1:-1], np.arange(-_RISE, _RISE)), 0, len(signal) - 1),
        )
        is_white = len(rest) > 2 and np.var(np.diff(rest)) > np.var(rest)
        if len(rest) > 2 and rest.std() < (_WHITE_NOISE if is_white else _ANY_NOISE) * np.ptp(levels):
            return steps
    return 0


def _sine_cycle(signal: Vector) -> float | None:
    """Return the period, in rows, of a single sine that explains nearly all of the signal, or None."""
    finite = np.isfinite(signal)
    centred = np.where(finite, signal - np.nanmean(signal), 0.0)
    length = 4 * len(signal)
    peak = float(np.argmax(np.abs(np.fft.rfft(centred, length))))
    rows = np.flatnonzero(finite)
    if len(rows) > _SINE_ROWS:  # at random, since an even stride would alias
        rows = np.random.default_rng(0).choice(rows, _SINE_ROWS, replace=False)

    def unexplained(shift: float) -> float:
        angle = 2 * np.pi * (peak + shift) / length * rows
        basis = np.column_stack([np.ones(len(rows)), np.cos(angle), np.sin(angle)])
        return float(np.var(centred[rows] - basis @ np.linalg.lstsq(basis, centred[rows])[0]))

    best = minimize_scalar(unexplained, bounds=(-2, 2), method="bounded")
    is_sine = best.fun < (1 - _SINE_SHARE) * np.var(centred[rows]) and peak + best.x > 4
    return length / (peak + best.x) if is_sine else None


def _moving_together(names: tuple[str, ...], drives: Matrix, inputs: int) -> Iterator[Finding]:
    complete = drives[np.isfinite(drives).all(axis=1)]
    if len(names) < 2 or any(map(is_constant, complete.T)):
        return
    precision = np.linalg.inv(np.corrcoef(complete.T) + 1e-12 * np.eye(len(names)))
    own = 1 / np.diag(precision)
    # Disturbances that move together do no harm while they go on doing so. Inputs will be moved separately.
    worst = int(np.argmin(own[:inputs] if own[:inputs].min() < _TOGETHER else own))
    if own[worst] >= _TOGETHER:
        return
    weights = np.abs(precision[worst]) * own[worst]
    group = listed(quoted(name) for name, weight in zip(names, weights, strict=True) if weight > 0.1)
    remedy = "Log an experiment in which each moves on its own, or keep only one of them in the problem."
    if worst < inputs and own[worst] < _INSEPARABLE:
        cause = f"{group} move together exactly (they are collinear), so their effects cannot be told apart"
        raise InputError(f"{cause}. {remedy}")
    correlation = np.sqrt(1 - own[worst])
    message = f"{group} move together (correlation {correlation:.3f}), so their separate effects are uncertain."
    yield Finding("collinear_inputs", "warning", message, remedy)
