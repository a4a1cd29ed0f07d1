"""Turning a controller's decision into the wire's command."""

from math import inf, nan
from typing import Any

from controller.decision import Decision
from controller.runtime.controller import NOTHING, Controller
from protocol.wire.controller_codec import CommandKeys
from protocol.wire.messages import Command, Sample


def command_for(controller: Controller, sample: Sample, decision: Decision, identity: str) -> Command:
    """Return the command that answers ``sample`` with ``decision``. It need not wait for ``prepare``."""
    stepper = controller.stepper
    if decision.mode == "track" or decision.status == "safe":
        stepper.observe()  # the plant's fallback may get these very readings, so it must hear now which are rejected
    keys: Any = CommandKeys(  # it stands in for a Command
        sample.run,
        sample.k,
        decision.inputs,
        decision.plan,
        decision.status,
        identity,
        stepper.max_move and _move_limits(stepper.max_move, sample, decision),
        decision.mode,
        decision.cause == "shutdown",
        tuple(stepper.rejected) if stepper.rejected else (),
        safe_values(controller) if sample.safe else NOTHING,
    )
    return keys


def safe_values(controller: Controller) -> dict[str, float]:
    """Return the design's safe value for each input."""
    return {name: signal.safe or 0.0 for name, signal in controller.design.problem.inputs.items()}


def _move_limits(limits: dict[str, float], sample: Sample, decision: Decision) -> dict[str, float]:
    """Widen each move limit that a bound has overruled, so that the plant's end does not cut that move short."""
    for name, limit in limits.items():
        move = abs(decision.inputs[name] - sample.held.get(name, sample.applied.get(name, nan)))
        if limit * (1 + 1e-9) < move < inf and decision.status != "safe":
            limits = limits | {name: move}
    return limits
