"""Which input a plant applies: a command, the last plan, or its own safe input. No sockets and no clock."""

import logging
from collections.abc import Mapping
from math import inf, isfinite

from protocol.errors import InputError
from protocol.wire.drops import Drops
from protocol.wire.messages import Command

DEFAULT_PLAN_STEPS = 3
DEFAULT_CUTOFF = 0.8  # of the period

Bounds = tuple[float | None, float | None]  # None: open on that side

logger = logging.getLogger("msmpc")


class Follower:
    """Obeys one controller at a time, within the plant's own limits."""

    def __init__(
        self,
        run: str,
        safe: Mapping[str, float],
        limits: Mapping[str, Bounds],
        plan_steps: int = DEFAULT_PLAN_STEPS,
    ) -> None:
        self.run = run
        try:
            self.safe = {name: float(value) for name, value in safe.items()}
            self._limits = dict.fromkeys(safe, (-inf, inf)) | {name: _closed(*pair) for name, pair in limits.items()}
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                '`safe` or `limits` has the wrong form. Write safe={"heat": 0.0} and limits={"heat": (0.0, 100.0)}.'
            ) from None
        self.drops = Drops()
        self.clipped = 0  # inputs that were asked for outside their limits
        self._plan_steps = plan_steps
        self._held: Command | None = None
        self._owner: str | None = None
        self._check()

    def admits(self, command: Command, k: int) -> bool:
        """Whether ``command`` has anything to say at step ``k``. If not, it is counted."""
        held = self._held
        if command.run != self.run:
            self.drops.counts["other_run"] += 1
        elif command.k > k:
            self.drops.warn("future", "the command is for a step that has not been sampled")
        elif not command.inputs.keys() >= self.safe.keys():
            self.drops.warn("misfit", f"a command must set each of the plant's inputs: {', '.join(self.safe)}")
        elif command.controller != self._owner and not self._vacant(k):
            self.drops.warn("other_controller", "a second controller is answering, while the first is still obeyed")
        elif held is not None and command.k == held.k:
            pass  # the answer to a repeated sample
        elif k - command.k > self._plan_steps or (held is not None and command.k < held.k):
            self.drops.counts["old"] += 1
        else:
            return True
        return False

    def offer(self, command: Command, k: int) -> bool:
        """Take ``command``, on time or late, if it is admitted. Returns whether it is the answer to step ``k``."""
        if not self.admits(command, k):
            return False
        self._held, self._owner = command, command.controller
        return command.k == k

    def release(self) -> None:
        """Let any controller take over. In lockstep no steps pass, so only the caller can tell silence."""
        self._owner = None

    def decide(self, k: int) -> tuple[dict[str, float], str]:
        """The inputs for step ``k``, and their source: "command", "plan" or "safe"."""
        held = self._held
        if held is None:
            return dict(self.safe), "safe"
        age = k - held.k
        if age == 0:
            return self._within_limits(held.inputs), "command"
        if age <= self._plan_steps and all(len(held.plan.get(name, ())) >= age for name in self.safe):
            return self._within_limits({name: float(held.plan[name][age - 1]) for name in self.safe}), "plan"
        return dict(self.safe), "safe"

    def _vacant(self, k: int) -> bool:
        return self._owner is None or self._held is None or k - self._held.k > max(self._plan_steps, 1)

    def _within_limits(self, wanted: dict[str, float]) -> dict[str, float]:
        inputs = {}
        for name, (low, high) in self._limits.items():
            value = wanted[name]
            if not low <= value <= high:
                if not self.clipped:
                    logger.warning("%s = %g is outside the plant's limits; such inputs are clipped", name, value)
                self.clipped += 1
                value = min(max(value, low), high)
            inputs[name] = value
        return inputs

    def _check(self) -> None:
        if not self.safe:
            raise InputError("`safe` is empty. Give the safe value of each input.")
        if self._plan_steps < 0:
            raise InputError("`plan_steps` is negative. Give 0 to go to the safe input at once.")
        for name, (low, high) in self._limits.items():
            if name not in self.safe:
                raise InputError(f"{name!r} has limits but no safe value. Add it to `safe`.")
            if not (isfinite(self.safe[name]) and low <= self.safe[name] <= high):
                raise InputError(f"{name!r}: the safe value {self.safe[name]:g} is not within [{low:g}, {high:g}].")


def _closed(low: float | None, high: float | None) -> tuple[float, float]:
    return -inf if low is None else float(low), inf if high is None else float(high)
