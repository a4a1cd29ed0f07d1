"""Checking that bounds which are each allowed also fit together, at every step that their previews reach."""

from collections.abc import Callable, Iterable
from math import inf

import numpy as np

from controller.arrays import Matrix
from controller.problem.input_set import input_polytope, nearest_allowed
from controller.problem.tables import Problem
from controller.wording import counted, quoted
from protocol.errors import InputError

Entries = tuple[float, ...]  # from now on; the last one holds
Lookup = Callable[[str, str], Entries]  # by signal and key; empty where there is no such value
Place = Callable[[int], str]

_MOST_SOLVED = 32  # distinct sets of bounds for which several [[limits]] are checked jointly, and not just one by one


def steps_ahead(step: int) -> str:
    """Say where in a preview a fault lies, for a message."""
    return f" {counted(step, 'step')} ahead" if step else ""


class Consistency:
    """Checks live bounds against each other, the inputs' levels, manual values and the [[limits]] over inputs."""

    def __init__(self, problem: Problem) -> None:
        self._inputs = problem.inputs
        self._normals, self._offsets = input_polytope(problem)
        if len(self._offsets) > 1:
            import scipy.optimize  # noqa: F401  (now, since the import would cost a running loop many steps)

    def check(self, signals: Iterable[str], lookup: Lookup, place: Place = steps_ahead) -> None:
        """Raise InputError unless the changed bounds of these signals leave each of them an allowed value."""
        inputs = False
        for signal in signals:
            low, high = lookup(signal, "min") or (-inf,), lookup(signal, "max") or (inf,)
            if max(low) >= min(high):
                self._check_order(signal, low, high, place)
            if signal in self._inputs:
                inputs = True
                self._check_levels(signal, low, high, place)
                if manual := lookup(signal, "manual"):
                    self._check_manual(signal, manual[0], low[0], high[0])
        if inputs and len(self._offsets):
            self._check_polytope(lookup, place)

    def _check_order(self, signal: str, low: Entries, high: Entries, place: Place) -> None:
        lows, highs = _padded([low, high])
        crossed = lows > highs if signal in self._inputs else lows >= highs  # an input may be pinned
        if crossed.any():
            step = int(np.argmax(crossed))
            raise InputError(
                f"the bounds of {quoted(signal)} would cross{place(step)}: min = {lows[step]:.10g} and "
                f"max = {highs[step]:.10g}. Keep min below max, or change both together."
            )

    def _check_levels(self, signal: str, low: Entries, high: Entries, place: Place) -> None:
        levels = self._inputs[signal].levels
        if levels is None or any(max(low) <= level <= min(high) for level in levels):
            return
        lows, highs = _padded([low, high])
        empty = np.searchsorted(sorted(levels), lows) == np.searchsorted(sorted(levels), highs, side="right")
        if empty.any():
            step = int(np.argmax(empty))
            raise InputError(
                f"{quoted(signal)} would have no level from {lows[step]:.10g} to {highs[step]:.10g}{place(step)}. "
                f"Leave it one of {_spelled(levels)}."
            )

    def _check_manual(self, signal: str, value: float, low: float, high: float) -> None:
        if not low <= value <= high:
            raise InputError(
                f"{quoted(signal)} would be in manual at {value:.10g}, outside its bounds of {low:.10g} to "
                f"{high:.10g}. Change the value and the bound together."
            )
        if (levels := self._inputs[signal].levels) is not None and value not in levels:
            raise InputError(f"{quoted(signal)} has no level {value:.10g}. Give one of {_spelled(levels)}.")

    def _check_polytope(self, lookup: Lookup, place: Place) -> None:
        sides = (("min", -inf), ("max", inf))
        bounds = _padded([lookup(u, "manual") or lookup(u, key) or (end,) for key, end in sides for u in self._inputs])
        low, high = np.split(np.clip(bounds, -1e150, 1e150), 2)
        least = self._normals.clip(0, None) @ low + self._normals.clip(None, 0) @ high
        broken = (least > (self._offsets + 1e-12 * np.abs(self._offsets))[:, None]).any(axis=0)
        if len(self._offsets) > 1 and not broken.any():
            for step in sorted(np.unique(bounds, axis=1, return_index=True)[1])[:_MOST_SOLVED]:
                box = np.split(bounds[:, step], 2)
                broken[step] = nearest_allowed(np.zeros(len(low)), box[0], box[1], self._normals, self._offsets) is None
        if broken.any():
            raise InputError(
                f"no input would keep the [[limits]] over inputs{place(int(np.argmax(broken)))}. "
                "Leave wider bounds, or choose another manual value."
            )


def _padded(rows: list[Entries]) -> Matrix:
    """Stack previews of unequal length, repeating the last entry of the shorter ones."""
    longest = max(map(len, rows))
    return np.array([row + row[-1:] * (longest - len(row)) for row in rows])


def _spelled(levels: tuple[float, ...]) -> str:
    return ", ".join(f"{level:.10g}" for level in levels[:12]) + ", ..." * (len(levels) > 12)
