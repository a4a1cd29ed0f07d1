"""Which input a plant applies: a command, the last plan, its fallback or its safe input. No sockets and no clock."""

import logging
from collections.abc import Callable, Collection, Mapping
from math import isfinite, nan

from protocol.errors import InputError
from protocol.wire.actuators import Actuators, Bounds, SafeMismatch, SafeValue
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
        command: The newest command that was taken.
        mode: The mode at the last ``decide``: "track" if the plant or the command in force said so, else "auto".
        is_safe: Whether the last ``decide`` gave the safe input, whoever asked for it.
        holding: The inputs that it then left where they stood, because their safe value is "hold".
        obeys: The controller from which a new command had come by the last ``decide``, if any.
        introduction: The plant's safe values while a controller may not have heard them, for the next sample.
    """

    def __init__(
        self,
        run: str,
        safe: Mapping[str, SafeValue],
        limits: Mapping[str, Bounds],
        plan_steps: int = DEFAULT_PLAN_STEPS,
        fallback: Fallback | None = None,
        guessed: Collection[str] = (),
    ) -> None:
        if plan_steps < 0:
            raise InputError("`plan_steps` is negative. Give 0 to go to the safe input at once.")
        if fallback is not None and not callable(fallback):
            raise InputError("`fallback` is not a function. Give one that takes the readings and returns the inputs.")
        self.run = run
        self.actuators = Actuators(safe, limits, guessed)
        self.drops = Drops()
        self.command: Command | None = None
        self.mode = "auto"
        self.is_safe, self.holding = True, self.actuators.holding
        self.obeys: str | None = None
        self.introduction = self.actuators.declared
        self._decided: Command | None = None  # the newest command at the last ``decide``
        self._mismatch = SafeMismatch()
        self._plan_steps = plan_steps
        self._owner: str | None = None
        self._fallback = fallback
        self._fallback_failures = 0

    @property
    def clipped(self) -> int:
        return self.actuators.clipped

    @property
    def shutdown(self) -> bool:
        """Whether a shutdown is in force. It lasts until a command ends it, however long the controller is silent."""
        return self.command is not None and self.command.shutdown

    def admits(self, command: Command, k: int) -> bool:
        """Return whether ``command`` can still be used at step ``k``. One that cannot is counted as dropped."""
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
        """Take ``command``, on time or late, if it is admitted. Return whether it is the answer to step ``k``."""
        if not self.admits(command, k):
            return False
        self.command, self._owner = command, command.controller
        if command.safe:
            self._mismatch.compare(self.actuators.declared, command.safe)
        if command.status == "safe":
            self.actuators.learn_safe(command.inputs)
        return command.k == k

    def release(self) -> None:
        """Let any controller take over. In lockstep no steps pass, so only the caller can tell silence."""
        self._owner = None

    def decide(
        self, k: int, mode: str = "auto", measured: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], str]:
        """Return the inputs to write at step ``k``, and their source: "command", "plan", "fallback" or "safe".

        Call it once a step. ``mode`` is the plant's own, and ``measured`` is for the fallback.
        """
        command, wanted, actuators = self.command, self._planned(k), self.actuators
        self._note_controller()
        self.is_safe, self.holding = False, frozenset()
        self.mode = mode if command is None or wanted is None or mode == "track" else command.mode
        if command is not None and command.shutdown:
            return self._go_safe(in_place_of_hold=command.inputs), "safe"
        if self._fallback is not None and (wanted is None or self.mode == "track"):
            if (own := self._own_inputs(self._fallback, measured or {})) is not None:
                return actuators.move(own, {}), "fallback"
            if command is None or not command.rejected or command.status == "safe":
                wanted = None  # otherwise the inputs hold, while the controller bridges a rejected reading
        if command is None or wanted is None:
            return self._go_safe(), "safe"
        source = "command" if command.k == k else "plan"
        if command.status == "safe" and self.mode == "track":
            return actuators.stay(), source
        if command.status == "safe":
            return self._go_safe(in_place_of_hold=command.inputs if command.override_hold else None), source
        if self.mode == "track" and (command.mode != "track" or source == "plan"):
            return actuators.move(wanted | actuators.held, {}), source  # the command predates what drives them now
        return actuators.move(wanted, command.max_move), source

    def _go_safe(self, in_place_of_hold: Mapping[str, float] | None = None) -> dict[str, float]:
        self.is_safe, self.holding = True, frozenset() if in_place_of_hold else self.actuators.holding
        return self.actuators.go_safe(in_place_of_hold)

    def _note_controller(self) -> None:
        """Record who answered. After a silence or a change, the next sample may be the first that a controller sees."""
        command, before = self.command, self.obeys
        self.obeys = None if command is None or command is self._decided else command.controller
        self._decided = command
        self.introduction = {} if before is not None and self.obeys == before else self.actuators.declared

    def _planned(self, k: int) -> dict[str, float] | None:
        """Return the inputs that the controller planned for step ``k``, or None if its plan has run out."""
        command, names = self.command, self.actuators.names
        if command is None or (age := k - command.k) > self._plan_steps:
            return None
        if age == 0:
            return command.inputs
        if all(len(command.plan.get(name, ())) >= age for name in names):
            return {name: float(command.plan[name][age - 1]) for name in names}
        return command.inputs if command.mode == "track" else None

    def _own_inputs(self, fallback: Fallback, measured: Mapping[str, float]) -> dict[str, float] | None:
        """Return the fallback's inputs, or None if it fails or has no reading to go by.

        A reading that the controller has rejected stays hidden from it until a command says otherwise.
        """
        command = self.command
        rejected = set() if command is None else measured.keys() & command.rejected
        if command is not None and rejected and (command.status == "safe" or len(rejected) == len(measured)):
            return None
        try:
            result = fallback({**measured, **dict.fromkeys(rejected, nan)})
            inputs = {name: as_float(result[name], name) for name in self.actuators.names}
            if all(map(isfinite, inputs.values())):
                return inputs
            cause = f"it gave {inputs}"
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
        self._fallback_failures += 1
        if self._fallback_failures.bit_count() == 1:  # ever more rarely
            logger.warning(
                "the fallback gave no finite value for each input (%s; %d so far), so it is not followed",
                cause,
                self._fallback_failures,
            )
        return None

    def _vacant(self, k: int) -> bool:
        """Return whether no controller is obeyed at step ``k``, so that another may take over."""
        return self._owner is None or self.command is None or k - self.command.k > max(self._plan_steps, 1)
