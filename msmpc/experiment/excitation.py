"""The inputs of an open-loop experiment: random levels about a centre or over a range, within the problem's limits."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np

from controller.problem.input_set import minimum_steps, safe_input
from controller.problem.tables import Input, Problem
from controller.wording import quoted
from msmpc.experiment.actuation import Actuation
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
        self.swings = {}
        for j, (name, signal) in enumerate(problem.inputs.items()):
            given = amplitudes.get(name), holds.get(name)
            if not (ranges and name in ranges):
                self.swings[name] = _swing_about_centre(name, signal, self.safe[name], centres.get(name), *given)
            elif name in centres:
                raise InputError(f"--range: {quoted(name)} has a --centre too. Give one of the two.")
            else:
                self.swings[name] = _swing_over_range(name, signal, ranges[name], steps, *given)
            if signal.levels:
                self.swings[name] = _slowed(self.swings[name], max(int(least[j]) for least in minimum_steps(problem)))
            if name not in holds:
                self.swings[name] = replace(self.swings[name], holds=_for_sensors(self.swings[name].holds, problem))
        self._actuation = Actuation(problem)
        seeds = np.random.SeedSequence([_STREAM, seed]).spawn(len(self.swings))
        self._levels = list(map(_levels, self.swings.values(), seeds))

    def next_inputs(self, applied: Mapping[str, float]) -> dict[str, float]:
        """Return the next inputs. Moves count from ``applied``, or from the last input where that is not known."""
        return self._actuation.nearest(np.array([next(levels) for levels in self._levels]), applied)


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
