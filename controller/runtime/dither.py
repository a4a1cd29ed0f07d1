"""Exciting a plant while it is controlled, so that its run log can be designed from."""

import random
from collections.abc import Mapping, Sequence

from controller.problem.tables import Problem
from controller.wording import quoted, suggestion
from protocol.errors import InputError


def check_dither(problem: Problem, amplitudes: Mapping[str, float]) -> None:
    """Raise InputError unless each amplitude is an input's, and within its range."""
    for name, amplitude in amplitudes.items():
        if name not in problem.inputs:
            raise InputError(
                f"--dither: the design has no input {quoted(name)}. {suggestion(name, problem.inputs, 'inputs')}"
            )
        signal = problem.inputs[name]
        assert signal.min is not None and signal.max is not None
        if not 0 <= amplitude <= signal.max - signal.min:
            raise InputError(
                f"--dither: {amplitude:g} is no amplitude for {quoted(name)}. Give one from 0 to its range "
                f"of {signal.max - signal.min:g}."
            )


class Dither:
    """The sum of independent random square waves, each of which moves some inputs by ±their amplitudes.

    The time between two switches is log-uniform from one step to ``longest``, so that the log shows both the first
    response and the gain. With the same seed the waves are the same in every run.
    """

    def __init__(self, waves: Sequence[Mapping[str, float]], longest: int, seed: int = 0) -> None:
        self._waves, self._longest, self._random = waves, max(longest, 4), random.Random(seed)
        self._signs, self._left = [1.0] * len(waves), [self._hold() for _ in waves]
        self.offsets = self._summed()  # replaced at each switch

    def advance(self) -> bool:
        """Move on by one step, and return whether an offset has changed."""
        switched = False
        for place, left in enumerate(self._left):
            self._left[place] = left - 1 or self._hold()
            if left == 1:
                self._signs[place], switched = -self._signs[place], True
        if switched:
            self.offsets = self._summed()
        return switched

    def _summed(self) -> dict[str, float]:
        offsets: dict[str, float] = {}
        for sign, wave in zip(self._signs, self._waves, strict=True):
            for name, amplitude in wave.items():
                offsets[name] = offsets.get(name, 0.0) + sign * amplitude
        return offsets

    def _hold(self) -> int:
        return round(self._longest ** self._random.random())
