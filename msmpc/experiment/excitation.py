"""The inputs of an open-loop experiment: random levels about a centre or over a range, within the problem's limits."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np

from controller.arrays import Vector
from controller.problem.input_set import input_bounds, input_polytope, minimum_steps, nearest_allowed, safe_input
from controller.problem.tables import Input, Problem
from controller.wording import quoted
from protocol.errors import InputError

DEFAULT_SWING = 0.8  # the default amplitude, as a share of the way from the centre to the nearer bound
LONGEST_HOLD = 32  # times the shortest
_READINGS_A_HOLD = 8  # of a slow sensor, in the longest hold
OPERATING_POINTS = 7  # in a range, its ends included
_RANGE_SWING = 0.15  # the default amplitude about each operating point, as a share of the range
_STREAM = 0x4558  # keeps the levels unrelated to a simulated plant's noise of the same seed

logger = logging.getLogger("msmpc")


@dataclass(frozen=True)
class Swing:
    """How one input is moved."""

    centre: float
    amplitude: float
    holds: tuple[int, ...]  # steps for which a level may last
    covered: tuple[float, float] | None = None  # the range over which the centre moves
    dwell: int = 0  # steps for which it stays at each operating point

    @property
    def extent(self) -> tuple[float, float]:
        """The lowest and the highest level."""
        return self.covered or (self.centre - self.amplitude, self.centre + self.amplitude)

    def describe(self, period: float) -> str:
        seconds = " to ".join(dict.fromkeys(f"{steps * period:g}" for steps in (self.holds[0], self.holds[-1])))
        return f"levels from {self.extent[0]:g} to {self.extent[1]:g}, each held for {seconds} s"


class _Dwell:
    """Keeps one input's minimum times, counted from each command and again from its report, as the controller does."""

    def __init__(self, levels: tuple[float, ...], min_on: int, min_off: int) -> None:
        self._levels, self.min_on, self.min_off = np.unique(levels), min_on, min_off
        self._on: bool | None = None  # as last commanded
        self._running = False  # as last reported
        self._left = 0  # steps for which it must stay as it is

    def allowed(self, position: float) -> Vector:
        """Return the levels that the next step allows, for an actuator that stands at this position."""
        running = bool(position > self._levels[:2].mean())
        self._left -= 1
        if self._on is None:
            self.command(self._levels[int(running)])
        elif self._running and not running and self.min_off > 1:
            self._on, self._left = False, self.min_off - 1
        elif running and not self._running and self._on:
            self._left = self.min_on - 1
        self._running = running
        return self._levels if self._left <= 0 else self._levels[1:] if self._on else self._levels[:1]

    def command(self, level: float) -> None:
        if (on := bool(level > self._levels[0])) != self._on:
            self._on, self._left = on, self.min_on if on else self.min_off


class Excitation:
    """A random signal for each input. Call ``next_inputs`` once a step.

    The mappings may name any of the inputs, and ``holds`` counts steps. An input in ``ranges`` covers its range three
    times in an experiment of ``steps`` steps.
    """

    def __init__(
        self,
        problem: Problem,
        centres: Mapping[str, float],
        amplitudes: Mapping[str, float],
        holds: Mapping[str, int],
        seed: int,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        steps: int = 3000,
    ) -> None:
        self.safe = dict(zip(problem.inputs, safe_input(problem).tolist(), strict=True))
        self.swings, self._dwells = {}, {}
        for j, (name, signal) in enumerate(problem.inputs.items()):
            given = amplitudes.get(name), holds.get(name)
            if not (ranges and name in ranges):
                self.swings[name] = _swing_about_centre(name, signal, self.safe[name], centres.get(name), *given)
            elif name in centres:
                raise InputError(f"--range: {quoted(name)} has a --centre too. Give one of the two.")
            else:
                self.swings[name] = _swing_over_range(name, signal, ranges[name], steps, *given)
            if signal.levels:
                self._dwells[j] = dwell = _Dwell(signal.levels, *(int(least[j]) for least in minimum_steps(problem)))
                self.swings[name] = _slowed(self.swings[name], max(dwell.min_on, dwell.min_off))
            if name not in holds:
                self.swings[name] = replace(self.swings[name], holds=_for_sensors(self.swings[name].holds, problem))
        self._low, self._high = input_bounds(problem)
        self._polytope = input_polytope(problem)
        self._max_move = np.array([signal.max_move or math.inf for signal in problem.inputs.values()])
        seeds = np.random.SeedSequence([_STREAM, seed]).spawn(len(self.swings))
        self._levels = list(map(_levels, self.swings.values(), seeds))
        self._last = np.array(list(self.safe.values()))
        if len(self._polytope[1]):
            import scipy.optimize  # noqa: F401 - the projection needs it, and no step should wait for that

    def next_inputs(self, applied: Mapping[str, float]) -> dict[str, float]:
        """Return the next inputs. Moves count from ``applied``, or from the last input where that is not known."""
        reported = np.array([applied.get(name, math.nan) for name in self.safe])
        start = self._nearest(np.where(np.isfinite(reported), reported, self._last), self._low, self._high, self._last)
        low, high = np.maximum(self._low, start - self._max_move), np.minimum(self._high, start + self._max_move)
        self._last = self._nearest(np.array([next(levels) for levels in self._levels]), low, high, start).copy()
        for index, dwell in self._dwells.items():
            allowed = dwell.allowed(start[index])
            reached = allowed[np.abs(allowed - start[index]) <= self._max_move[index] * (1 + 1e-9)]
            allowed = reached if len(reached) else allowed
            self._last[index] = allowed[np.abs(allowed - self._last[index]).argmin()]
            dwell.command(self._last[index])
        return dict(zip(self.safe, self._last.tolist(), strict=True))

    def _nearest(self, point: Vector, low: Vector, high: Vector, otherwise: Vector) -> Vector:
        found = nearest_allowed(point, low, high, *self._polytope)
        return otherwise if found is None else found


def _levels(swing: Swing, seed: np.random.SeedSequence) -> Iterator[float]:
    """Yield one input's level at each step, without end."""
    random, (low, high) = np.random.default_rng(seed), swing.extent
    # Each doubling of the hold gets about the same share of the time, so both fast and slow dynamics are excited.
    odds = np.array(swing.holds, dtype=float) ** -2
    draw_hold = partial(random.choice, swing.holds, p=odds / odds.sum())
    while swing.covered is None:
        # Levels in the outer half of the swing carry most of a binary signal's power, and still show a nonlinearity.
        level = swing.centre + swing.amplitude * random.choice((-1, 1)) * random.uniform(0.5, 1.0)
        yield from repeat(level, draw_hold())
    while True:
        for centre in random.permutation(np.linspace(low, high, OPERATING_POINTS)):
            left = swing.dwell  # long enough for slow outputs to follow
            while left > 0:
                level, hold = float(np.clip(centre + swing.amplitude * random.uniform(-1, 1), low, high)), draw_hold()
                left -= hold
                yield from repeat(level, hold)


def _swing_over_range(
    name: str, signal: Input, covered: tuple[float, float], steps: int, amplitude: float | None, hold: int | None
) -> Swing:
    low, high = covered
    if (signal.min is not None and low < signal.min) or (signal.max is not None and high > signal.max):
        raise InputError(f"--range: {low:g}:{high:g} passes the bounds of {quoted(name)}. Give a range within them.")
    amplitude = _RANGE_SWING * (high - low) if amplitude is None else amplitude
    dwell = max(1, steps // (3 * OPERATING_POINTS))
    return Swing((low + high) / 2, amplitude, _holds(signal, amplitude, hold), covered, dwell)


def _swing_about_centre(
    name: str, signal: Input, safe: float, centre: float | None, amplitude: float | None, hold: int | None
) -> Swing:
    low = min(signal.levels or [-math.inf]) if signal.min is None else signal.min
    high = max(signal.levels or [math.inf]) if signal.max is None else signal.max
    if centre is None:
        bounded, needed = math.isfinite(high - low), amplitude or 0.0
        centre = (low + high) / 2 if bounded else min(max(safe, low + needed), high - needed)
    if not low <= centre <= high:
        raise InputError(f"--centre: {centre:g} is outside the bounds of {quoted(name)}. Give {low:g} to {high:g}.")
    to_bound = min(centre - low, high - centre)
    if amplitude is None:
        amplitude = DEFAULT_SWING * to_bound
        if not 0 < amplitude < math.inf:
            raise InputError(
                f"--amplitude is missing: the bounds of {quoted(name)} do not say how far it may swing about "
                f"{centre:g}. Give --amplitude, or give the input a min and a max on either side of its centre."
            )
    elif amplitude > to_bound and not math.isclose(amplitude, to_bound):
        logger.warning("%s: %g ± %g passes its bounds, so levels are clipped to them", name, centre, amplitude)
    return Swing(centre, amplitude, _holds(signal, amplitude, hold))


def _slowed(swing: Swing, shortest: int) -> Swing:
    """Stretch the holds to at least so many steps. Minimum times alone would make a square wave of shorter ones."""
    factor = max(shortest / swing.holds[0], 1.0)
    return replace(swing, holds=tuple(round(factor * hold) for hold in swing.holds))


def _holds(signal: Input, amplitude: float, hold: int | None) -> tuple[int, ...]:
    if hold is not None:
        return (hold,)
    shortest = 1 if signal.max_move is None else max(1, math.ceil(min(amplitude / signal.max_move, 1e9)))
    return tuple(range(shortest, shortest * LONGEST_HOLD + 1, shortest))


def _for_sensors(holds: tuple[int, ...], problem: Problem) -> tuple[int, ...]:
    """Lengthen the holds until the longest spans a few readings of the slowest sensor."""
    slowest = max(output.interval or 0.0 for output in problem.outputs.values()) / (problem.data.period or 1.0)
    factor = max(1, round(_READINGS_A_HOLD * slowest / holds[-1]))
    longer = {factor * hold for hold in holds}
    return tuple(sorted(longer if all(y.interval for y in problem.outputs.values()) else longer.union(holds)))
