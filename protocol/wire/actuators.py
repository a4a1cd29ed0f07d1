"""A plant's own rules for its inputs: bounds, move limits and safe values. No sockets and no clock."""

import logging
from collections.abc import Collection, Mapping
from math import inf, isclose, isfinite, nan
from typing import Literal

from protocol.errors import InputError

Bounds = tuple[float | None, float | None]  # None: open on that side
SafeValue = float | Literal["hold"]

logger = logging.getLogger("msmpc")


class Actuators:
    """Keeps the positions of a plant's actuators. Every input that it writes comes from ``move`` or ``go_safe``.

    ``guessed`` names the inputs whose value in ``safe`` nobody has declared. A controller's own replaces it.

    Attributes:
        names: The inputs' names.
        declared: The safe values that the plant itself gives, with NaN for "hold".
        holding: The inputs whose safe value is "hold".
        held: Where each stands: at first, its safe value. One whose safe value is "hold" is absent until it is known.
            The dict is replaced, never changed.
        clipped: The number of values that were asked for outside their bounds.
    """

    def __init__(
        self, safe: Mapping[str, SafeValue], limits: Mapping[str, Bounds], guessed: Collection[str] = ()
    ) -> None:
        try:
            self._safe = {name: float(value) for name, value in safe.items() if value != "hold"}
            self._limits = dict.fromkeys(safe, (-inf, inf)) | {name: _closed(*pair) for name, pair in limits.items()}
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                '`safe` or `limits` has the wrong form. Write safe={"heat": 0.0} and limits={"heat": (0.0, 100.0)}.'
            ) from None
        self.names = dict.fromkeys(safe).keys()
        self.declared = {name: self._safe.get(name, nan) for name in safe if name not in guessed}
        self.holding = frozenset(safe.keys() - self._safe.keys())
        self.held = dict(self._safe)
        self.clipped = 0
        self._check()

    def observe(self, positions: Mapping[str, float]) -> None:
        """Learn where actuators stand. Unknown names and values that are not finite are ignored."""
        self.held = self.held | {name: u for name in self.names if isfinite(u := positions.get(name, nan))}

    def learn_safe(self, controllers: Mapping[str, float]) -> None:
        """Take a controller's safe values in place of those that were guessed."""
        self._safe |= {name: controllers[name] for name in self.names - self.declared.keys()}

    def stay(self) -> dict[str, float]:
        """Return the inputs that leave each actuator where it stands, as far as that is known."""
        return self._clipped(self.held)

    def move(self, wanted: Mapping[str, float], max_move: Mapping[str, float]) -> dict[str, float]:
        """Return inputs as near to ``wanted`` as the limits allow. A bound outranks a move limit."""
        inputs = {}
        for name, (low, high) in self._limits.items():
            value = wanted[name]
            if not low <= value <= high:
                if not self.clipped:
                    logger.warning("%s = %g is outside the plant's limits; such inputs are clipped", name, value)
                self.clipped += 1
            if name in max_move and name in self.held:
                value = min(max(value, self.held[name] - max_move[name]), self.held[name] + max_move[name])
            inputs[name] = min(max(value, low), high)
        self.held = inputs
        return dict(inputs)

    def safe_inputs(self, in_place_of_hold: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return the safe value of each input that has a known one."""
        return self._clipped({**self.held, **(in_place_of_hold or {}), **self._safe})

    def go_safe(self, in_place_of_hold: Mapping[str, float] | None = None) -> dict[str, float]:
        """Move to the safe inputs, whatever the move limits, and return them."""
        self.held = self.safe_inputs(in_place_of_hold)
        return dict(self.held)

    def _clipped(self, values: Mapping[str, float]) -> dict[str, float]:
        return {name: min(max(values[name], low), high) for name, (low, high) in self._limits.items() if name in values}

    def _check(self) -> None:
        if not self.names:
            raise InputError("`safe` is empty. Give the safe value of each input.")
        for name, (low, high) in self._limits.items():
            if name not in self.names:
                raise InputError(f"{name!r} has limits but no safe value. Add it to `safe`.")
            if name in self._safe and not (isfinite(self._safe[name]) and low <= self._safe[name] <= high):
                raise InputError(f"{name!r}: the safe value {self._safe[name]:g} is not within [{low:g}, {high:g}].")
            if not (low <= high and low < inf and high > -inf):
                raise InputError(f"{name!r}: no value is within the limits [{low:g}, {high:g}]. Give (low, high).")


class SafeMismatch:
    """Warns, once for each difference, where the plant and the controller give an input different safe values."""

    def __init__(self) -> None:
        self._told: dict[str, tuple[float, float]] = {}

    def compare(self, plants: Mapping[str, float], controllers: Mapping[str, float]) -> None:
        for name, own in plants.items():
            other = controllers.get(name, nan)
            differs = isfinite(own) and isfinite(other) and not isclose(own, other, rel_tol=1e-6)  # a float32 will do
            if differs and self._told.get(name) != (own, other):
                self._told[name] = own, other
                logger.warning(
                    "the safe value of %r is %g at the plant, but %g in the controller. The plant's is used. "
                    "Give both the same `safe`.",
                    name,
                    own,
                    other,
                )


def _closed(low: float | None, high: float | None) -> tuple[float, float]:
    return -inf if low is None else float(low), inf if high is None else float(high)
