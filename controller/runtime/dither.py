"""Exciting a plant while it is controlled, so that its run log can be designed from."""

import random
from collections.abc import Mapping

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
    """An independent random square wave of ±amplitude for each input.

    The time between two switches is log-uniform from one step to the horizon, so that the log shows both the first
    response and the gain. The waves are the same in every run.
    """

    def __init__(self, amplitudes: Mapping[str, float], horizon: int) -> None:
        self.offsets = {name: size for name, size in amplitudes.items() if size}  # replaced at each switch
        self._longest = max(horizon, 4)
        self._random = random.Random(0)
        self._left = {name: self._hold() for name in self.offsets}

    def advance(self) -> bool:
        """Move on by one step, and return whether an offset has changed."""
        before = self.offsets
        for name in self._left:
            self._left[name] -= 1
            if not self._left[name]:
                self._left[name] = self._hold()
                self.offsets = self.offsets | {name: -self.offsets[name]}
        return self.offsets is not before

    def _hold(self) -> int:
        return round(self._longest ** self._random.random())
