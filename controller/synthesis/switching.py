"""How often each input with levels switches: the ripple that the outputs allow, and the core's tables for it.

A *pulse* is a number of steps across an input's widest gap between levels, and is twice the hysteresis of
controller/core/c/plan/switching.c. Half way between two levels, each is held for two pulses. A *ripple* is the distance
from an output's mean to its peak. Signals are scaled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified, Model
from controller.problem.findings import Finding
from controller.problem.input_set import minimum_steps
from controller.problem.limits import chance_limits, width
from controller.problem.tables import Problem
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.laws.law import CostWeights, Law
from controller.synthesis.limits import (
    TightenedLimit,
    limit_coefficients,
    limit_normals,
    one_sided_limits,
    tightened_limits,
)
from controller.synthesis.monitoring import Tables
from controller.wording import quoted

BAND_RIPPLE = 1.4  # times a band, so that its limits decide when to switch, also on a plant that has become slower
RESERVE = 0.1  # of the ripple, by which it keeps further from a limit, for a plant that has become quicker
WIDEST_BAND = 0.6  # of what the input can move: limits that are further apart are there for safety, and are no band
LEAST_RIPPLE = 0.1  # and twice the noise: no set-point is worth a switch for less, however short the period
MOST_RIPPLE = 0.5  # outside a band, however dear the moves; and at most the next share
MOST_RIPPLE_SHARE = 0.05  # of what the input can move
LONGEST_PULSE = 1024  # steps
WEAK = 0.1  # of the strongest input's effect on a limit: an input with less is not switched for it
LEAKING_CYCLES = 2  # within which the ripple fades, also on a plant that integrates or is unstable
_SETTLING = 1 - 1e-5  # the slowest pole of a model whose cycle is worked out


def periodic_response(model: Model, drive: int, on: int, off: int) -> Matrix:
    """Return (steps, outputs) over one cycle of an input that is 1 for ``on`` steps and 0 for ``off``, less the mean.

    An unstable plant's own growth is left out, since a loop never lets it happen.
    """
    A, B = model.A * _SETTLING / max(spectral_radius(model.A), _SETTLING), model.B[:, drive]
    states = observability(A.T, B[None], on + off)[:, 0]  # at each step after an input of 1
    start = np.linalg.solve(np.eye(len(A)) - np.linalg.matrix_power(A, on + off), states[off:].sum(axis=0))
    rise = np.cumsum(states @ model.C.T, axis=0)
    outputs = observability(A, model.C, on + off) @ A @ start + rise - np.pad(rise[:off], ((on, 0), (0, 0)))
    return outputs - outputs.mean(axis=0)


@dataclass(frozen=True)
class Cycle:
    """How one input switches."""

    gap: float  # the widest between two levels, raw
    pulse: float
    least_pulse: float  # where a limit keeps cutting it short
    turning: int  # steps within which the outputs have turned after a switch
    ripple: Vector  # of each output, with the minimum times


class Switching:
    """The cycles of a problem's inputs with levels, by their place among the inputs."""

    def __init__(self, problem: Problem, identified: Identified) -> None:
        self._problem, self._identified, self._model = problem, identified, identified.model
        self._normals, self._weights = limit_normals(problem, identified), CostWeights.of(problem, identified)
        self.min_on, self.min_off = minimum_steps(problem)
        self.cycles = {j: self._cycle(j, u.levels) for j, u in enumerate(problem.inputs.values()) if u.levels}

    @property
    def ripple(self) -> Vector:
        """The ripple that all the inputs together may give each output."""
        return sum((cycle.ripple for cycle in self.cycles.values()), np.zeros(len(self._model.C)))

    @cached_property
    def widths(self) -> Vector:
        """The distance from each limit to the one that faces it, which is infinite if none does."""
        limits = chance_limits(self._problem)
        units = np.linalg.norm(limit_coefficients(self._problem) * self._identified.outputs.std, axis=1)
        return np.array([width(limit, limits) for limit in limits]) / units

    @cached_property
    def responses(self) -> Matrix:
        """(steps, outputs, inputs): the response to a step across each input's range, for two of the longest pulses."""
        model, signals = self._model, self._problem.inputs.values()
        ranges = (
            np.array([(u.max or 0.0) - (u.min or 0.0) for u in signals]) / self._identified.drives.std[: len(signals)]
        )
        A = model.A / max(spectral_radius(model.A), 1.0)
        return np.cumsum(observability(A, model.C, 2 * LONGEST_PULSE) @ model.B[:, : len(signals)] * ranges, axis=0)

    def effects(self, steps: int) -> Matrix:
        """Return (limits, inputs): the furthest, with its sign, that each input moves each limit in so many steps."""
        moved = self._normals @ self.responses[:steps]
        return np.take_along_axis(moved, np.abs(moved).argmax(axis=0)[None], axis=0)[0]

    def narrowest_swing(self, j: int, place: int, aim: float) -> float:
        """Return the least swing, from peak to peak, with which input j holds the mean of a limit's sum at ``aim``.

        It is 0 where that is not known: if the other inputs could do the work, or no switching is needed.
        """
        model, drives, count = self._model, self._identified.drives, len(self._problem.inputs)
        outputs, normal, order = self._problem.outputs.values(), self._normals[place], len(self._model.A)
        others = [i for i, output in enumerate(outputs) if output.setpoint is not None and not normal[i]]
        aims = self._identified.outputs.scaled(np.array([output.setpoint or 0.0 for output in outputs]))
        seen = np.vstack([normal @ model.C, model.C[others]])
        balance = np.block([[np.eye(order) - model.A, -model.B[:, :count]], [seen, np.zeros((len(seen), count))]])
        steady = np.linalg.lstsq(balance, np.r_[model.drift, aim, aims[others]])[0][order + j]
        effects = np.abs(self.effects(2 * LONGEST_PULSE)[place])
        levels = (np.unique(list(self._problem.inputs.values())[j].levels or ()) - drives.centre[j]) / drives.std[j]
        above, felt = int(np.searchsorted(levels, steady)), effects > WEAK * effects.max()
        if not felt[j] or felt.sum() > len(seen) or not 0 < above < len(levels):
            return 0.0
        gap = levels[above] - levels[above - 1]
        shares = np.maximum(np.array([steady - levels[above - 1], levels[above] - steady]) / gap, 1e-3)
        least = np.maximum(np.array([self.min_on[j], self.min_off[j]]) * (above == 1), 1)
        on, off = np.maximum(np.round(shares * min((least / shares).max(), 8 * LONGEST_PULSE)), 1).astype(int).tolist()
        return float(gap * np.ptp(periodic_response(model, j, on, off) @ normal))

    def _cycle(self, j: int, levels: tuple[float, ...]) -> Cycle:
        gap, outputs = float(np.diff(sorted(set(levels))).max()), len(self._model.C)
        size, tracked = gap / self._identified.drives.std[j], tracking_weights(self._problem) > 0
        watched = np.vstack([np.eye(outputs)[tracked], self._normals])
        responses = self.responses[..., j] @ watched.T
        spans, slopes = np.abs(responses).max(axis=0), np.abs(np.diff(responses, axis=0, prepend=0))
        felt = spans >= WEAK * spans.max(initial=0.0)
        # A longer pulse than it takes the plant to answer in full would only leave the mean wrong for longer.
        longest = 1 + np.argmax(np.abs(responses) >= 0.5 * spans, axis=0).max(where=felt, initial=0)
        steepest = np.argmax(slopes >= 0.9 * slopes.max(axis=0), axis=0).max(where=felt, initial=0)
        holds = np.unique(np.geomspace(1, 2 * min(longest, LONGEST_PULSE), 24).round()).astype(int)
        waves = [size * periodic_response(self._model, j, hold, hold) for hold in holds]
        ripples = np.maximum.accumulate([np.abs(wave @ watched.T).max(axis=0) for wave in waves])
        costs = [self._weights.outputs @ np.mean(wave**2, axis=0) for wave in waves]
        cheapest = ripples[np.argmin(costs + (self._weights.moves[j] + 1e-12) * size**2 / holds)]
        noise = np.sqrt(np.sum(watched @ self._model.S * watched, axis=1))
        most = np.minimum(MOST_RIPPLE, MOST_RIPPLE_SHARE * spans)
        # Against a limit all of the ripple lies to one side of the set-point, so only half as much is allowed.
        plain, pressed = np.maximum(np.minimum(cheapest, [most, most / 2]), np.maximum(LEAST_RIPPLE, 2 * noise))
        # An output's band is that of a limit on it alone. One that has only a limit follows its set-point, if any.
        own = np.abs(watched @ self._normals.T) > 1 - 1e-9
        widths = np.where(own, self.widths, np.inf).min(axis=1, initial=np.inf)
        banded, aimed = widths < WIDEST_BAND * spans, np.abs(watched) @ tracked > 0
        allowed = np.where(banded, BAND_RIPPLE * widths / 2, plain)
        hold, least = (
            min((np.interp(one, curve, holds) for one, curve in zip(limit, ripples.T, strict=True)), default=1.0)
            for limit in (allowed, np.where(aimed, np.minimum(allowed, pressed), allowed))
        )
        own_hold, least_hold = round(hold), int(min(max(self.min_on[j], self.min_off[j], 1), 4 * LONGEST_PULSE))
        ripple, least_ripple = (
            size * np.abs(periodic_response(self._model, j, steps, steps)).max(axis=0)
            for steps in (own_hold, least_hold)
        )
        bands = np.where(np.abs(self._normals.T) > 1 - 1e-9, self.widths, np.inf).min(axis=1, initial=np.inf)
        ripple = np.maximum(np.minimum(ripple, bands / 2), least_ripple)
        return Cycle(gap, hold / 2, least / 2, min(2 * int(steepest) + 3, LONGEST_PULSE), ripple)


def cycle_findings(problem: Problem, identified: Identified) -> list[Finding]:
    """Return a warning for each band between two limits that an input's shortest cycle cannot stay within."""
    if not any(signal.levels for signal in problem.inputs.values()):
        return []
    switching, limits, findings = Switching(problem, identified), tightened_limits(problem, identified), []
    for side in one_sided_limits(limits):
        item = limits[side.limit]
        for j in switching.cycles if side.sign > 0 and np.isfinite(item.width) else ():
            swing = switching.narrowest_swing(j, side.limit, side.bound - item.width / 2)
            if swing <= item.width:
                continue
            timed = max(switching.min_on[j], switching.min_off[j]) > 1
            message = (
                f"With {'its minimum times' if timed else 'one period at a level'}, the shortest cycle of "
                f"{quoted(list(problem.inputs)[j])} makes a swing of {item.unit * swing:.3g}, but {item.limit.name} "
                f"and the limit that faces it are {item.unit * item.width:.3g} apart. Each cycle will break them."
            )
            remedy = f"Widen the limits, {'shorten min_on or min_off' if timed else 'sample faster'}, or add levels."
            findings.append(Finding("cycle_too_wide", "warning", message, remedy))
    return findings


def switching_tables(
    problem: Problem, identified: Identified, limits: tuple[TightenedLimit, ...], law: Law
) -> tuple[Tables, Vector]:
    """Return the values of ``msmpc_switching_tables``, and each output's ripple."""
    switching, sides = Switching(problem, identified), one_sided_limits(limits)
    cycles, count = switching.cycles, len(problem.inputs) * bool(switching.cycles)
    gap, pulse, least, turning, cycle_steps = np.ones((5, count))
    relief = np.zeros((len(limits), count))
    for j, cycle in cycles.items():
        gap[j], pulse[j], least[j], turning[j] = cycle.gap, cycle.pulse, cycle.least_pulse, cycle.turning
        cycle_steps[j] = max(4 * cycle.pulse, switching.min_on[j] + switching.min_off[j], cycle.turning)
        effects = switching.effects(cycle.turning + int(cycle_steps[j]))
        relief[:, j] = -np.sign(effects[:, j]) * (np.abs(effects[:, j]) > WEAK * np.abs(effects).max(axis=1))
    radius = spectral_radius(identified.model.A)
    fading = min(1 - 1 / (LEAKING_CYCLES * cycle_steps.max(initial=1.0)), radius)
    reserves = [RESERVE * min(np.abs(item.normal) @ switching.ripple, item.width / 2) for item in limits]
    first_rows: Indices = np.searchsorted(law.rows.side, np.arange(len(sides)))
    return {
        "spare": law.target.steady and 0 < np.count_nonzero(law.weights.outputs) < count,
        "min_on": switching.min_on[:count],
        "min_off": switching.min_off[:count],
        "gap": gap,
        "hysteresis": gap * pulse / 2,
        "least_pulse": gap * least,
        "turning": turning,
        "leak": [fading / radius if radius else 1.0],
        "fading": [fading],
        "relief": [side.sign * relief[side.limit] for side in sides],
        "weight": [limits[side.limit].weight for side in sides],
        "reserve": [reserves[side.limit] for side in sides],
        "group": law.rows.group[first_rows],
    }, switching.ripple
