"""Computing a logged run's inputs again."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf, nan

from controller.core.stepper import Stepper
from controller.daemon.runlog import Step
from controller.daemon.setpoints import check_setpoints
from controller.problem.input_set import input_bounds
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

TOLERANCE = 1e-5  # of an input's range. On the machine that made the log, the inputs come out bit for bit.


@dataclass
class Comparison:
    compared: int = 0
    differing: int = 0
    unchecked: int = 0  # steps after a lost line, whose history is unknown until the next reset
    largest: float = 0.0  # difference, as a share of the input's range
    first: str = ""  # what differed first


def replay(stepper: Stepper, steps: Iterable[Step]) -> Comparison:
    """Where the log says that a solve was late or failed, its plan is set aside here too."""
    problem, comparison = stepper.design.problem, Comparison()
    low, high = input_bounds(problem)
    ranges = dict(zip(problem.inputs, (high - low).tolist(), strict=True))
    names = [*problem.outputs, *problem.disturbances]
    last: Step | None = None
    for step in steps:
        if step.reset:
            stepper.reset()
        elif last is None or step.n != last.n + 1 or not 0 < step.k - last.k <= MAX_JUMP:
            comparison.unchecked += 1
            last = None
            continue
        _aim(stepper, step)
        decision = stepper.decide(
            _numbers(step.measured, names),
            _numbers(step.applied, problem.inputs),
            1 if step.reset or last is None else step.k - last.k,
            discard=step.cause if step.cause in ("late", "failed") else None,
        )
        stepper.digest()
        last = step
        _compare(comparison, step, decision.inputs, decision.status, ranges)
    return comparison


def _aim(stepper: Stepper, step: Step) -> None:
    if step.setpoints != stepper.setpoints:
        try:
            check_setpoints(stepper.design.problem, step.setpoints)
        except InputError as error:
            raise InputError(f"step {step.k} has a set-point that does not fit: {error}") from None
        stepper.aim(stepper.setpoints | step.setpoints)


def _numbers(logged: Mapping[str, float | None], names: Iterable[str]) -> dict[str, float]:
    return {name: nan if (value := logged.get(name)) is None else value for name in names}


def _compare(
    comparison: Comparison, step: Step, inputs: dict[str, float], status: str, ranges: dict[str, float]
) -> None:
    shares = {name: abs(value - step.inputs.get(name, inf)) / (ranges[name] or 1.0) for name, value in inputs.items()}
    name = max(shares, key=shares.__getitem__)
    comparison.compared += 1
    comparison.largest = max(comparison.largest, shares[name])
    if shares[name] > TOLERANCE:
        comparison.differing += 1
        comparison.first = comparison.first or (
            f"at step k={step.k}, {quoted(name)} was logged as {step.inputs.get(name, nan):.9g} ({step.status}) "
            f"and comes out as {inputs[name]:.9g} ({status})"
        )
