"""Which input a plant applies: a command, the last plan, its fallback or its safe input. No sockets and no clock."""

import logging
from collections.abc import Callable, Mapping
from math import isfinite

from protocol.errors import InputError
from protocol.wire.actuators import Actuators, Bounds, SafeValue
from protocol.wire.drops import Drops
from protocol.wire.messages import Command
from protocol.wire.values import as_float

DEFAULT_PLAN_STEPS = 3
DEFAULT_CUTOFF = 0.8  # of the period

Fallback = Callable[[dict[str, float]], Mapping[str, float]]  # from the readings to the inputs

logger = logging.getLogger("msmpc")


class Follower:
    """Obeys one controller at a time, within the plant's own limits.

    Attributes:
        command: The newest one that was taken.
        mode: At the last ``decide``: "track" if the plant or the command in force said so, else "auto".
    """

    def __init__(
        self,
        run: str,
        safe: Mapping[str, SafeValue],
        limits: Mapping[str, Bounds],
        plan_steps: int = DEFAULT_PLAN_STEPS,
        fallback: Fallback | None = None,
    ) -> None:
        if plan_steps < 0:
            raise InputError("`plan_steps` is negative. Give 0 to go to the safe input at once.")
        if fallback is not None and not callable(fallback):
            raise InputError("`fallback` is not a function. Give one that takes the readings and returns the inputs.")
        self.run = run
        self.actuators = Actuators(safe, limits)
        self.drops = Drops()
        self.command: Command | None = None
        self.mode = "auto"
        self._plan_steps = plan_steps
        self._owner: str | None = None
        self._fallback = fallback
        self._fallback_failures = 0

    @property
    def clipped(self) -> int:
        return self.actuators.clipped

    @property
    def shutdown(self) -> bool:
        """It lasts until a command says otherwise, however long the controller is silent."""
        return self.command is not None and self.command.shutdown

    def admits(self, command: Command, k: int) -> bool:
        """Whether ``command`` has anything to say at step ``k``. If not, it is counted."""
        last, names = self.command, self.actuators.names
        if command.run != self.run:
            self.drops.counts["other_run"] += 1
        elif command.k > k:
            self.drops.warn("future", "the command is for a step that has not been sampled")
        elif not command.inputs.keys() >= names:
            self.drops.warn("misfit", f"a command must set each of the plant's inputs: {', '.join(names)}")
        elif command.controller != self._owner and not self._vacant(k):
            self.drops.warn("other_controller", "a second controller is answering, while the first is still obeyed")
        elif last is not None and command.k == last.k:
            pass  # the answer to a repeated sample
        elif (k - command.k > self._plan_steps and not command.shutdown) or (last is not None and command.k < last.k):
            self.drops.counts["old"] += 1
        else:
            return True
        return False

    def offer(self, command: Command, k: int) -> bool:
        """Take ``command``, on time or late, if it is admitted. Returns whether it is the answer to step ``k``."""
        if not self.admits(command, k):
            return False
        self.command, self._owner = command, command.controller
        return command.k == k

    def release(self) -> None:
        """Let any controller take over. In lockstep no steps pass, so only the caller can tell silence."""
        self._owner = None

    def decide(
        self, k: int, mode: str = "auto", measured: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], str]:
        """The inputs to write at step ``k``, and their source: "command", "plan", "fallback" or "safe".

        Call it once a step. ``mode`` is the plant's own, and ``measured`` is for the fallback.
        """
        command, wanted, actuators = self.command, self._planned(k), self.actuators
        self.mode = mode if command is None or wanted is None or mode == "track" else command.mode
        if command is not None and command.shutdown:
            return actuators.go_safe(in_place_of_hold=command.inputs), "safe"
        if self._fallback is not None and (wanted is None or self.mode == "track"):
            if (own := self._own_inputs(self._fallback, dict(measured or {}))) is not None:
                return actuators.move(own, {}), "fallback"
            wanted = None
        if command is None or wanted is None:
            return actuators.go_safe(), "safe"
        source = "command" if command.k == k else "plan"
        if command.status == "safe":
            return actuators.move(wanted, {}), source
        if self.mode == "track" and (command.mode != "track" or source == "plan"):
            return actuators.move(wanted | actuators.held, {}), source  # the command predates what drives them now
        return actuators.move(wanted, command.max_move), source

    def _planned(self, k: int) -> dict[str, float] | None:
        """What the controller wants at step ``k``, if it can still be followed."""
        command, names = self.command, self.actuators.names
        if command is None or (age := k - command.k) > self._plan_steps:
            return None
        if age == 0:
            return command.inputs
        if all(len(command.plan.get(name, ())) >= age for name in names):
            return {name: float(command.plan[name][age - 1]) for name in names}
        return command.inputs if command.mode == "track" else None

    def _own_inputs(self, fallback: Fallback, measured: dict[str, float]) -> dict[str, float] | None:
        try:
            result = fallback(measured)
            inputs = {name: as_float(result[name], name) for name in self.actuators.names}
            if all(map(isfinite, inputs.values())):
                return inputs
            cause = f"it gave {inputs}"
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
        self._fallback_failures += 1
        if self._fallback_failures.bit_count() == 1:  # ever more rarely
            logger.warning(
                "the fallback gave no finite value for each input (%s; %d so far), so the safe input is used",
                cause,
                self._fallback_failures,
            )
        return None

    def _vacant(self, k: int) -> bool:
        return self._owner is None or self.command is None or k - self.command.k > max(self._plan_steps, 1)
