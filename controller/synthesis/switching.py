"""How often each input with levels switches: the ripple that the outputs allow, and the core's tables for it.

A *pulse* is a number of steps across an input's widest gap between levels, and is twice the hysteresis of
controller/core/c/plan/switching.c. Half way between two levels, each is held for two pulses. A *ripple* is the distance
from an output's mean to its peak. Signals are scaled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Mask, Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified, Model
from controller.problem.findings import Finding
from controller.problem.input_set import input_bounds, minimum_steps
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
WIDEST_BAND = 0.6  # of what the input can move: limits that are further apart are there for safety, and are no band
LEAST_RIPPLE = 0.1  # and twice the noise: no set-point is worth a switch for less, however short the period
MOST_RIPPLE = 0.5  # outside a band, however dear the moves; and at most the next share
MOST_RIPPLE_SHARE = 0.05  # of what the input can move
LONGEST_PULSE = 1024  # steps
WEAK = 0.1  # of the quickest input's effect on a limit: an input with less is not switched for it
LEAKING_CYCLES = 2  # within which the ripple fades, also on a plant that integrates or is unstable
_AT_LEVEL = 0.02  # of an input's range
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
    halts: bool
    turning: int  # steps within which the outputs have turned after a switch
    ripple: Vector  # of each output, with the minimum times
    relief: Vector  # by limit: the direction in which it lowers the sum, or 0 if it is not switched for that limit


class Switching:
    """The cycles of a problem's inputs with levels, by their place among the inputs.

    The *watched* sums are the limits', and then the outputs with a set-point.
    """

    def __init__(self, problem: Problem, identified: Identified) -> None:
        self._problem, self._identified, self._model = problem, identified, identified.model
        self._normals, self._weights = limit_normals(problem, identified), CostWeights.of(problem, identified)
        self._tracked = tracking_weights(problem) > 0
        self._watched = np.vstack([self._normals, np.eye(len(self._tracked))[self._tracked]])
        self._levels = {j: np.unique(u.levels) for j, u in enumerate(problem.inputs.values()) if u.levels}
        self.min_on, self.min_off = minimum_steps(problem)
        self.cycles = {j: self._cycle(j) for j in self._levels}

    @property
    def ripple(self) -> Vector:
        """The ripple that all the inputs together may give each output."""
        return sum((cycle.ripple for cycle in self.cycles.values()), np.zeros(len(self._tracked)))

    def narrowest_swing(self, j: int, place: int, aim: float) -> float:
        """Return the least swing, from peak to peak, with which input j holds the mean of a limit's sum at ``aim``.

        It is 0 where that is not known: if the other inputs could do the work, or no switching is needed.
        """
        levels, steady = self._scaled_levels(j), self._steady_input(j, place, aim)
        above = int(np.searchsorted(levels, steady))
        if not (self._guarded[place, j] and 0 < above < len(levels)):
            return 0.0
        gap = levels[above] - levels[above - 1]
        shares = np.maximum(np.array([steady - levels[above - 1], levels[above] - steady]) / gap, 1e-3)
        least = np.maximum(np.array([self.min_on[j], self.min_off[j]]) * (above == 1), 1)
        on, off = np.maximum(np.round(shares * min((least / shares).max(), 8 * LONGEST_PULSE)), 1).astype(int).tolist()
        return float(gap * np.ptp(periodic_response(self._model, j, on, off) @ self._normals[place]))

    @cached_property
    def _impulses(self) -> Matrix:
        """(steps, watched, inputs): the response to each input's whole range for a step, without unstable growth."""
        model, count = self._model, len(self._problem.inputs)
        ranges = np.diff(input_bounds(self._problem), axis=0) / self._identified.drives.std[:count]
        A = model.A / max(spectral_radius(model.A), 1.0)
        return observability(A, self._watched @ model.C, 2 * LONGEST_PULSE) @ model.B[:, :count] * ranges

    @cached_property
    def _spans(self) -> Matrix:
        """(watched, inputs): the furthest that each input's whole range moves each sum, with its sign."""
        moved = np.cumsum(self._impulses, axis=0)
        return np.take_along_axis(moved, np.abs(moved).argmax(axis=0)[None], axis=0)[0]

    @cached_property
    def _guarded(self) -> Mask:
        """(watched, inputs): whether the input is switched for the sum's sake. That is for the sums that it moves
        quickest beside the other inputs, so that a room's heater is not switched for the room next door."""
        speeds = np.abs(self._impulses).max(axis=0) + 1e-300
        shares = speeds / speeds[:, list(self._levels)].max(axis=1, keepdims=True)
        felt = speeds > WEAK * speeds.max(axis=1, keepdims=True)
        return felt & (2 * shares > (shares * felt).max(axis=0, initial=0.0))

    def _bands(self, sums: Matrix) -> Vector:
        """Return the distance between the two limits on each of these sums, which is infinite without both."""
        limits = chance_limits(self._problem)
        units = np.linalg.norm(limit_coefficients(self._problem) * self._identified.outputs.std, axis=1)
        widths = np.array([width(limit, limits) for limit in limits]) / units
        return np.where(np.abs(sums @ self._normals.T) > 1 - 1e-9, widths, np.inf).min(axis=1, initial=np.inf)

    def _scaled_levels(self, j: int) -> Vector:
        return (self._levels[j] - self._identified.drives.centre[j]) / self._identified.drives.std[j]

    def _steady_input(self, j: int, place: int, aim: float) -> float:
        """Return the input that holds a watched sum at ``aim`` beside the set-points, or NaN if there is a choice."""
        model, count, normal = self._model, len(self._problem.inputs), self._watched[place]
        others, spans = self._tracked & (normal == 0), np.abs(self._spans[place])
        setpoints = np.array([output.setpoint or 0.0 for output in self._problem.outputs.values()])
        seen, order = np.vstack([normal @ model.C, model.C[others]]), len(model.A)
        balance = np.block([[np.eye(order) - model.A, -model.B[:, :count]], [seen, np.zeros((len(seen), count))]])
        steady = np.linalg.lstsq(balance, np.r_[model.drift, aim, self._identified.outputs.scaled(setpoints)[others]])[
            0
        ]
        return float(steady[order + j]) if np.sum(spans > WEAK * spans.max()) <= len(seen) else np.nan

    def _halts(self, j: int) -> bool:
        """Return whether an inner level holds the plant anywhere, as between raising and lowering a motorised valve."""
        levels, places = self._scaled_levels(j), np.flatnonzero(self._guarded[:, j]).tolist()
        steadies = np.array([self._steady_input(j, place, aim) for place in places for aim in (-1.0, 1.0)])
        near = np.abs(levels[1:-1, None] - steadies) < _AT_LEVEL * np.ptp(levels)
        return bool(places and near.all(axis=1).any())

    def _allowed_ripples(self, j: int, cheapest: Vector) -> tuple[Vector, Vector]:
        """Return the ripple that each watched sum allows, and what of that a limit must not take away."""
        watched, spans = self._watched, np.abs(self._spans)
        least = np.maximum(LEAST_RIPPLE, 2 * np.sqrt(np.sum(watched @ self._model.S * watched, axis=1)))
        most = np.minimum(MOST_RIPPLE, MOST_RIPPLE_SHARE * spans[:, j])
        # Against a limit all of the ripple lies to one side of the set-point, so only half as much is allowed.
        plain, pressed = np.maximum(np.minimum(cheapest, [most, most / 2]), least)
        bands, aimed = self._bands(watched), np.abs(watched) @ self._tracked > 0
        banded = bands < WIDEST_BAND * spans.sum(axis=1)
        allowed = np.where(banded, np.where(self._guarded[:, j], BAND_RIPPLE, 1 / BAND_RIPPLE) * bands / 2, plain)
        # A sum with one limit and no set-point does not mind a ripple. It decides only where nothing else does.
        allowed[~(aimed | banded) & ((aimed | banded) & self._guarded[:, j]).any()] = np.inf
        return allowed, np.where(aimed, np.minimum(allowed, pressed), allowed)

    def _cycle(self, j: int) -> Cycle:
        gap, guarded, impulses = float(np.diff(self._levels[j]).max()), self._guarded[:, j], self._impulses[..., j]
        size, slopes = gap / self._identified.drives.std[j], np.abs(impulses)
        # A longer pulse than it takes the plant to answer would only leave the mean wrong for longer.
        answered = np.argmax(np.abs(np.cumsum(impulses, axis=0)) >= np.abs(self._spans[:, j]) / 2, axis=0)
        longest = min(1 + answered.max(where=guarded, initial=0), LONGEST_PULSE)
        holds = np.unique(np.geomspace(1, 2 * longest, 24).round()).astype(int)
        waves = [size * periodic_response(self._model, j, hold, hold) for hold in holds]
        ripples = np.maximum.accumulate([np.abs(wave @ self._watched.T).max(axis=0) for wave in waves])
        costs = np.array([self._weights.outputs @ np.mean(wave**2, axis=0) for wave in waves])
        cheapest = ripples[np.argmin(costs + (self._weights.moves[j] + 1e-12) * size**2 / holds)]
        hold, least = (
            min((np.interp(one, curve, holds) for one, curve in zip(allowed, ripples.T, strict=True)), default=1.0)
            for allowed in self._allowed_ripples(j, cheapest)
        )
        if halts := self._halts(j):  # it need not cycle, so it gains nothing by a ripple
            hold = least = 1.0
        chosen, forced = (
            size * np.abs(periodic_response(self._model, j, steps, steps)).max(axis=0)
            for steps in (round(hold), int(min(max(self.min_on[j], self.min_off[j], 1), 4 * LONGEST_PULSE)))
        )
        ripple = np.maximum(np.minimum(chosen, self._bands(np.eye(len(chosen))) / 2), forced)
        steepest = int(np.argmax(slopes >= 0.9 * slopes.max(axis=0), axis=0).max(where=guarded, initial=0))
        relief = (-np.sign(self._spans[:, j]) * guarded)[: len(self._normals)]
        return Cycle(gap, max(hold / 2, 1.0), least / 2, halts, min(2 * steepest + 3, LONGEST_PULSE), ripple, relief)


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
    gap, pulse, least, halts, turning, cycle_steps = np.ones((6, count))
    relief = np.zeros((len(limits), count))
    for j, cycle in cycles.items():
        gap[j], pulse[j], least[j], turning[j] = cycle.gap, cycle.pulse, cycle.least_pulse, cycle.turning
        cycle_steps[j] = max(
            4 * cycle.pulse, switching.min_on[j] + switching.min_off[j], 4 * identified.delays[:, j].max()
        )
        halts[j], relief[:, j] = cycle.halts, cycle.relief
    radius = spectral_radius(identified.model.A)
    fading = min(1 - 1 / (LEAKING_CYCLES * cycle_steps.max(initial=1.0)), radius)
    ripples = [min(np.abs(item.normal) @ switching.ripple, item.width / 2) for item in limits]
    first_rows: Indices = np.searchsorted(law.rows.side, np.arange(len(sides)))
    return {
        "spare": 0 < np.count_nonzero(law.weights.outputs) < count,
        "min_on": switching.min_on[:count],
        "min_off": switching.min_off[:count],
        "gap": gap,
        "hysteresis": gap * pulse / 2,
        "least_pulse": gap * least,
        "halts": halts,
        "turning": turning,
        "leak": [fading / radius if radius else 1.0],
        "fading": [fading],
        "relief": [side.sign * relief[side.limit] for side in sides],
        "weight": [limits[side.limit].weight for side in sides],
        "ripple": [ripples[side.limit] for side in sides],
        "group": law.rows.group[first_rows],
    }, switching.ripple
