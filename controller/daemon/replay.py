"""Computing a logged run again, and comparing all that the controller decided."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf, isclose, nan

from controller.core.stepper import Stepper
from controller.decision import Decision
from controller.parameters.layers import Weights, give, retuned
from controller.parameters.names import WEIGHTS, Names, check_setpoints
from controller.parameters.previews import entries
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.runlog import Checkpoint, InForce, RunLog, Step
from controller.runtime.dither import check_dither, excite
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

TOLERANCE = 1e-5  # of an input's range. With the build that made the log, the inputs come out bit for bit.
FORMAT_1_TOLERANCE = 1e-4  # those logs come from another implementation of the step
_LARGEST_STATE = 2**28

StepperOf = Callable[[str], Stepper | None]  # a fresh controller by its design's fingerprint, if that is to be had


@dataclass
class Comparison:
    compared: int = 0
    differing: int = 0
    unchecked: int = 0  # steps whose history is unknown, or whose design is absent
    largest: float = 0.0  # difference, as a share of the input's range
    first: str = ""  # what differed first
    problems: list[Problem] = field(default_factory=list)  # that the log states for this design


def replay(run: RunLog, stepper_of: StepperOf, exact: bool = True) -> dict[str, Comparison]:
    """A comparison for each design of the run, by fingerprint.

    Where the log says that a solve was late or failed, its plan is set aside here too. With another solver than the
    run's, which is not ``exact``, a borderline plan may be optimal in one and softened in the other.
    """
    force, comparisons = InForce(run.header), dict[str, Comparison]()
    player: _Player | None = None
    last: Step | None = None
    for step in run.steps():
        design = force.design
        force.follow(step)
        comparison = comparisons.setdefault(force.design, Comparison())
        if force.problem not in comparison.problems[-1:]:
            comparison.problems.append(force.problem)
        checkpoint, after = step.checkpoint, last.k if last else None
        follows = last is not None and step.n == last.n + 1
        if not follows or force.design != design or (checkpoint and checkpoint.reloaded):
            player = None
        if player is None and (checkpoint or step.reset):
            player = _begin(stepper_of(force.design), checkpoint, step.reset, run.header.format_version)
            after = checkpoint.after if checkpoint else None
        steps, last = 1 if step.reset else 0 if after is None else step.k - after, step
        if player is None or not 0 < steps <= MAX_JUMP:
            comparison.unchecked += 1
            player = None
            continue
        player.compare(comparison, step, player.step(step, force, steps), exact)
    return comparisons


def _begin(stepper: Stepper | None, checkpoint: Checkpoint | None, reset: bool, version: int) -> "_Player | None":
    if stepper is None:
        return None
    if checkpoint is not None and checkpoint.state is not None:
        try:
            stepper.restore(zlib.decompressobj().decompress(checkpoint.state, _LARGEST_STATE))
        except (InputError, zlib.error):  # damaged, or that of another design or version
            if not reset:
                return None
    elif not reset:
        return None
    if checkpoint is not None and checkpoint.latched:
        stepper.latch()
    if checkpoint is not None:
        stepper.distrust(checkpoint.distrusted)
    return _Player(stepper, version)


class _Player:
    def __init__(self, stepper: Stepper, version: int) -> None:
        self._stepper, self._version, problem = stepper, version, stepper.design.problem
        low, high = input_bounds(problem)
        self._ranges = dict(zip(problem.inputs, (high - low).tolist(), strict=True))
        self._measured = [*problem.outputs, *problem.disturbances]
        self._names = Names(problem)
        self._given: set[str] = set()
        self._tuned: Weights = {}
        self._dither: dict[str, float] = {}
        self._fresh = True

    def step(self, step: Step, force: InForce, steps: int) -> Decision:
        stepper = self._stepper
        if step.rearmed:
            stepper.rearm()
        if step.reset:
            stepper.reset()
        try:
            self._set(step, force)
        except InputError as error:
            raise InputError(f"step {step.k} has a parameter that does not fit: {error}") from None
        decision = stepper.feedback(
            _numbers(step.measured, self._measured),
            _numbers(step.applied, self._ranges),
            steps,
            discard=step.cause if step.cause in ("late", "failed") else None,
            held={name: value for name, value in step.held.items() if name in self._ranges} or None,
            track=step.mode == "track",
        )
        stepper.prepare()
        return decision

    def compare(self, comparison: Comparison, step: Step, decision: Decision, exact: bool) -> None:
        inputs, ranges = decision.inputs, self._ranges
        shares = {
            name: abs(value - step.inputs.get(name, inf)) / (ranges[name] or 1.0) for name, value in inputs.items()
        }
        name = max(shares, key=shares.__getitem__)
        comparison.compared += 1
        comparison.largest = max(comparison.largest, shares[name])
        if shares[name] > (TOLERANCE if self._version > 1 else FORMAT_1_TOLERANCE):
            difference = (
                f"{quoted(name)} was logged as {step.inputs.get(name, nan):.9g} ({step.status}) "
                f"and comes out as {inputs[name]:.9g} ({decision.status})"
            )
        else:
            difference = self._other_difference(step, decision, exact)
        if difference:
            comparison.differing += 1
            comparison.first = comparison.first or f"at step k={step.k}, {difference}"

    def _other_difference(self, step: Step, decision: Decision, exact: bool) -> str:
        stepper, solved = self._stepper, ("optimal", "softened")
        pairs: dict[str, tuple[object, object]] = {
            "status": (step.status, decision.status),
            "cause": (step.cause, decision.cause),
            "shutdown": (step.shutdown, decision.cause == "shutdown"),
            "missed": (step.missed, step.latency_s > step.budget_s),
        }
        if not exact and step.status in solved and decision.status in solved:
            del pairs["status"]
        if exact and self._version > 1:
            pairs["health"] = step.health, "drifted" if stepper.health.drifted else "ok"
            pairs["suffering"] = step.suffering, stepper.health.suffering
            pairs["rejected"] = step.rejected, tuple(stepper.rejected)
            pairs["distrusted"] = step.distrusted, stepper.sensors.distrusted
            for key, logged, own in (
                ("setpoints", step.setpoints, stepper.setpoints),
                ("margins", step.margins, stepper.margins),
            ):
                if logged != own and not _close(logged, own):
                    pairs[key] = logged, own
        return next((f"`{key}` was logged as {a} and comes out as {b}" for key, (a, b) in pairs.items() if a != b), "")

    def _set(self, step: Step, force: InForce) -> None:
        stepper = self._stepper
        problem = stepper.design.problem
        if self._version == 1 and step.setpoints != stepper.setpoints:
            check_setpoints(problem, step.setpoints)
            for name, value in step.setpoints.items():
                stepper.set_parameter(name, "setpoint", value)
        if step.dither != self._dither:
            check_dither(problem, {name: abs(offset) for name, offset in step.dither.items()})
            self._dither = step.dither
            excite(stepper, step.dither)
        whole, self._fresh = self._fresh or step.checkpoint is not None, False
        if not (whole or step.parameters):
            return
        weights: Weights = {}
        for name in self._given | force.given.keys():
            parameter, given = self._names.find(name, "operator"), force.given.get(name)
            if parameter.key in WEIGHTS and isinstance(given, float) and given != parameter.designed:
                weights[parameter.signal, parameter.key] = given
            elif parameter.key not in WEIGHTS and (whole or name in step.parameters):
                if given is not None:
                    parameter.check(entries(given, force.now) or (0.0,))
                give(stepper, parameter, given, force.now)
        self._given = set(force.given)
        if weights != self._tuned:
            self._tuned = weights
            stepper.adopt(retuned(stepper, weights))


def _numbers(logged: Mapping[str, float | None], names: Iterable[str]) -> dict[str, float]:
    return {name: nan if (value := logged.get(name)) is None else value for name in names}


def _close(logged: dict[str, float], own: dict[str, float]) -> bool:
    size = TOLERANCE * max(map(abs, own.values()), default=0.0) + 1e-9
    return logged.keys() == own.keys() and all(isclose(logged[name], own[name], abs_tol=size) for name in own)
