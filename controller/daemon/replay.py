"""Running a logged run through the controller again, and comparing all that it decided."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf, isclose, nan

from controller.decision import Decision
from controller.parameters.layers import Changes
from controller.parameters.names import check_setpoints
from controller.parameters.previews import entries
from controller.problem.tables import Problem
from controller.runlog import Checkpoint, InForce, RunLog, Step
from controller.runtime.controller import Controller
from controller.runtime.dither import check_dither
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

TOLERANCE = 1e-5  # of an input's range. With the build that made the log, the inputs come out bit for bit.
FORMAT_1_TOLERANCE = 1e-4  # those logs come from another implementation of the step
_LARGEST_STATE = 2**28


@dataclass
class Comparison:
    """How the steps that one design took compare with their replay."""

    compared: int = 0
    differing: int = 0
    unchecked: int = 0  # steps whose history is unknown, or whose design is absent
    largest: float = 0.0  # difference, as a share of the input's range
    first: str = ""  # what differed first
    problems: list[Problem] = field(default_factory=list)  # that the log states for this design
    stands_in_for: str | None = None  # the user's design, if the run began with one that had been adapted from it


def replay(run: RunLog, controller_of: Callable[[str], Controller | None], exact: bool = True) -> dict[str, Comparison]:
    """Replay a run, and return a comparison for each of its designs, by fingerprint.

    ``controller_of`` gives a fresh controller for a fingerprint, or None if that design is absent. Where the log says
    that a solve was late or failed, its plan is set aside here too. With another solver than the run's, which is not
    ``exact``, a borderline plan may be optimal in one and softened in the other.
    """
    force, comparisons, version = InForce(run.header), dict[str, Comparison](), run.header.format_version
    controller: Controller | None = None
    last: Step | None = None
    for step in run.steps():
        design = force.design
        force.follow(step)
        comparison = comparisons.setdefault(force.design, Comparison())
        if force.problem not in comparison.problems[-1:]:
            comparison.problems.append(force.problem)
        for adaptation in step.adaptation:
            if adaptation.event == "resumed":
                comparison.stands_in_for = adaptation.design
        checkpoint, after = step.checkpoint, last.k if last else None
        follows = last is not None and step.n == last.n + 1
        if not follows or force.design != design or (checkpoint and checkpoint.reloaded):
            controller = None
        begins = controller is None and (checkpoint is not None or step.reset)
        if begins:
            controller = resumed(controller_of(force.design), checkpoint, step.reset)
            after = checkpoint.after if checkpoint else None
        steps, last = 1 if step.reset else 0 if after is None else step.k - after, step
        if controller is None or not 0 < steps <= MAX_JUMP:
            comparison.unchecked += 1
            controller = None
            continue
        try:
            set_as_logged(controller, step, force, begins or checkpoint is not None, version)
        except InputError as error:
            raise InputError(f"step {step.k} has a parameter that does not fit: {error}") from None
        controller.parameters.now = force.now - steps
        decision = repeat_step(controller, step, steps, step.measured, step.applied, step.mode == "track")
        _compare(comparison, step, controller, decision, exact, version)
    return comparisons


def repeat_step(
    controller: Controller,
    step: Step,
    steps: int,
    measured: Mapping[str, float | None],
    applied: Mapping[str, float | None],
    track: bool,
) -> Decision:
    """Take a logged step again, ``steps`` after the last one, with these readings and applied inputs."""
    problem = controller.design.problem
    if step.rearmed:
        controller.stepper.rearm()
    controller.advance(steps, step.reset)
    decision = controller.decide(
        _numbers(measured, [*problem.outputs, *problem.disturbances]),
        _numbers(applied, problem.inputs),
        step.held,
        track,
        discard=step.cause if step.cause in ("late", "failed") else None,
        age=step.age,
    )
    controller.prepare()
    return decision


def resumed(controller: Controller | None, checkpoint: Checkpoint | None, reset: bool) -> Controller | None:
    """Put a fresh controller in the state before a step. Return None if the log does not tell that state."""
    if controller is None or checkpoint is None:
        return controller
    try:
        controller.stepper.restore(zlib.decompressobj().decompress(checkpoint.state or b"", _LARGEST_STATE))
    except (InputError, zlib.error):  # it is absent or damaged, or that of another design or version
        if not reset:
            return None
    if checkpoint.latched:
        controller.stepper.latch()
    controller.stepper.distrust(checkpoint.distrusted)
    return controller


def set_as_logged(controller: Controller, step: Step, force: InForce, everything: bool, version: int) -> None:
    """Give the controller the dither and the parameters that changed at this step, or all that are in force."""
    problem, parameters = controller.design.problem, controller.parameters
    if step.dither != controller.stepper.offsets:
        check_dither(problem, {name: abs(offset) for name, offset in step.dither.items()})
        controller.stepper.dither(step.dither)
    given = force.given
    if version == 1 and step.setpoints != controller.setpoints:  # that format has set-points and no other parameters
        check_setpoints(problem, step.setpoints)
        given = {parameters.names.by_key[name, "setpoint"].name: value for name, value in step.setpoints.items()}
        everything = True
    changes: Changes = dict.fromkeys(parameters.layers["operator"]) if everything else {}
    for name in given if everything else step.parameters:
        parameter = parameters.names.find(name, "operator")
        if (value := given.get(parameter.name)) is not None:  # the design may stand in for the run's, and allow less
            parameter.check(entries(value, force.now) or (0.0,))
        changes[parameter.name] = value
    controller.change("operator", changes)  # the log has already settled which source wins


def _compare(
    comparison: Comparison, step: Step, controller: Controller, decision: Decision, exact: bool, version: int
) -> None:
    inputs, shares = decision.inputs, {}
    for name, signal in controller.design.problem.inputs.items():
        assert signal.min is not None and signal.max is not None
        shares[name] = abs(inputs[name] - step.inputs.get(name, inf)) / (signal.max - signal.min or 1.0)
    name = max(shares, key=shares.__getitem__)
    comparison.compared += 1
    comparison.largest = max(comparison.largest, shares[name])
    if shares[name] > (TOLERANCE if version > 1 else FORMAT_1_TOLERANCE):
        difference = (
            f"{quoted(name)} was logged as {step.inputs.get(name, nan):.9g} ({step.status}) "
            f"and comes out as {inputs[name]:.9g} ({decision.status})"
        )
    else:
        difference = _other_difference(step, controller, decision, exact, version)
    if difference:
        comparison.differing += 1
        comparison.first = comparison.first or f"at step k={step.k}, {difference}"


def _other_difference(step: Step, controller: Controller, decision: Decision, exact: bool, version: int) -> str:
    """Describe the first key of the step, other than its inputs, that comes out differently, if any does."""
    solved = ("optimal", "softened")
    pairs: dict[str, tuple[object, object]] = {
        "status": (step.status, decision.status),
        "cause": (step.cause, decision.cause),
        "shutdown": (step.shutdown, decision.cause == "shutdown"),
        "missed": (step.missed, step.latency_s > step.budget_s),
    }
    if not exact and step.status in solved and decision.status in solved:
        del pairs["status"]
    if exact and version > 1:
        pairs["health"] = step.health, controller.health
        pairs["suffering"] = step.suffering, controller.suffering
        pairs["rejected"] = step.rejected, tuple(controller.stepper.rejected)
        pairs["distrusted"] = step.distrusted, controller.distrusted
        for key in ("setpoints", "margins"):
            logged, own = getattr(step, key), getattr(controller, key)
            if logged != own and not _close(logged, own):
                pairs[key] = logged, own
    return next((f"`{key}` was logged as {a} and comes out as {b}" for key, (a, b) in pairs.items() if a != b), "")


def _numbers(logged: Mapping[str, float | None], names: Iterable[str]) -> dict[str, float]:
    return {name: nan if (value := logged.get(name)) is None else value for name in names}


def _close(logged: dict[str, float], own: dict[str, float]) -> bool:
    size = TOLERANCE * max(map(abs, own.values()), default=0.0) + 1e-9
    return logged.keys() == own.keys() and all(isclose(logged[name], own[name], abs_tol=size) for name in own)
