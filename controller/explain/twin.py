"""A second controller that follows logged steps, and can take the last one again under other conditions."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import inf, nan

import numpy as np
from msgspec import structs

from controller.arrays import Vector
from controller.daemon.replay import resumed, set_as_logged
from controller.decision import Decision, Patience
from controller.explain.causes import Causes
from controller.explain.constraints import Constraint
from controller.explain.core_view import CoreView
from controller.explain.units import units_of
from controller.parameters.layers import Changes, Layer
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.runlog import FORMAT_VERSION, InForce, RunHeader, Step
from controller.runtime.controller import Controller, Retuned
from controller.synthesis.design import BackoffProfile, Design, tightening_profile
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

# A constraint is lifted by moving it this many scales or ranges away. Further would cost the solver its digits.
_FAR = 1e4
_KEPT_LAWS = 4
_NOISE_STEPS = 200  # whose innovations show the present noise
HISTORY = 500  # steps before the one in question that are worth following, for the causes of its move

Relaxations = Mapping[Constraint, float | None]  # each one's other value; None lifts it


class Twin:
    """Repeats a daemon's steps from a checkpoint on, and follows the causes of its moves.

    ``header`` gives the daemon's settings, and the format of its steps.

    Attributes:
        step: The last step that it has followed, or None before the first.
        innovations: The filter's at the last steps, scaled.
        force: The parameters in force at that step.
    """

    def __init__(self, design: Design, header: RunHeader) -> None:
        self.design, self._header = design, header
        self.controller = Controller(design, patience=header.patience, shadow=header.shadow)
        self.view, self._fresh = CoreView(self.controller.stepper), self.controller.snapshot()
        self.inputs, self.disturbances, self.outputs = units_of(design.identified, len(design.problem.inputs))
        self.causes = Causes(self.controller.stepper, self.view, self.inputs, self.outputs)
        self.ranges = np.diff(input_bounds(design.problem), axis=0)[0]
        self.begin()
        self._laws: list[Retuned] = []  # for the weights that were lately tried
        self._profile: tuple[Problem, tuple[BackoffProfile, ...]] | None = None

    def begin(self) -> None:
        """Forget the steps so far. The next one must have a checkpoint, or be the first of a run."""
        self.step: Step | None = None
        self.force = InForce(structs.replace(self._header, problem=self.design.problem))
        self.innovations: deque[Vector] = deque(maxlen=_NOISE_STEPS)
        self.causes.forget()

    def follow(self, steps: Sequence[Step], with_causes: bool = True) -> None:
        """Take these consecutive steps. Raise InputError if the controller's state at the first is not known.

        It is twice as quick without the causes, which steps long before the one in question do not need.
        """
        if not with_causes:
            self.causes.forget()
        if steps and self.step is not None:
            self.again(as_logged=True)
            self.controller.prepare()
        for step in steps:
            self._begin_step(step)
            if step is steps[-1]:
                self.view.save()
                self._layer = dict(self._logged)
            decision = self._decide(inf, as_logged=True)
            if with_causes:
                self.causes.note(self._elapsed, decision.mode == "auto" and decision.status != "safe")
                self.innovations.append(self.view.estimate[len(self.view.prior) :].copy())
            self.controller.prepare()

    def again(self, as_logged: bool = False) -> Decision:
        """Take the last step again, up to but not including ``prepare``.

        A solve that the daemon gave up is completed here, unless the step is to be taken ``as_logged``.
        """
        self._rewind({})
        return self._decide(inf, as_logged)

    @contextmanager
    def altered(self, relaxed: Relaxations, values: Changes | None = None, plan: bool = True) -> Iterator[Decision]:
        """Take the last step with relaxed constraints and other parameters, which hold while the block lasts.

        Without ``plan``, only the steady target is worked out. Call ``again`` first, if weights were changed.
        """
        moved = {one: self._lifted(one) if value is None else value for one, value in relaxed.items()}
        self._rewind({one.parameter: value for one, value in moved.items() if one.parameter} | (values or {}))
        with self.view.moved(moved):
            if not plan:
                self.view.finish_transfer()
            yield self._decide(inf if plan else 0.0, as_logged=False)

    def change(self, changes: Changes) -> None:
        """Give the controller checked changes for its next step. A law for other weights is computed only once."""
        controller = self.controller
        controller.parameters.take("operator", changes)
        if (weights := controller.awaited_weights()) is not None:
            law = next((law for law in self._laws if law.weights == weights), None) or controller.retune(weights)
            self._laws = [law, *(other for other in self._laws if other is not law)][:_KEPT_LAWS]
            controller.offer(law)

    def designed_backoffs(self) -> tuple[BackoffProfile, ...]:
        """Return each limit's back-off with a settled filter, for the weights in force."""
        problem = self.controller.stepper.tuning.made.problem
        if self._profile is None or self._profile[0] != problem:
            self._profile = problem, tightening_profile(replace(self.design, problem=problem))
        return self._profile[1]

    @property
    def _logged(self) -> Layer:
        """The parameters in force. As in a replay, they are all in the operator's layer."""
        return self.controller.parameters.layers["operator"]

    def _begin_step(self, step: Step) -> None:
        controller, last, checkpoint = self.controller, self.step, step.checkpoint
        self.step = None
        if last is None:
            controller.stepper.restore(self._fresh)
            controller.stepper.dither({})
            if not (checkpoint or step.reset) or resumed(controller, checkpoint, step.reset) is None:
                raise InputError(f"the controller's state before step {step.n} is not known.")
        after = last.k if last else checkpoint.after if checkpoint else None
        self._elapsed = 1 if step.reset else 0 if after is None else step.k - after
        if not 0 < self._elapsed <= MAX_JUMP or (last and step.n != last.n + 1):
            raise InputError(f"the steps before step {step.n} are missing.")
        self.force.follow(step)
        set_as_logged(controller, step, self.force, last is None or checkpoint is not None, self._header.format_version)
        if step.rearmed:
            controller.stepper.rearm()
        controller.parameters.now = self.force.now - self._elapsed
        controller.advance(self._elapsed, step.reset)
        self.step, problem = step, self.design.problem
        self._measured = _numbers(step.measured, [*problem.outputs, *problem.disturbances])
        self._applied = _numbers(step.applied, list(problem.inputs))

    def _rewind(self, values: Changes) -> None:
        assert self.step is not None
        controller = self.controller
        self.view.rewind()
        controller.stepper.dither(self.step.dither)
        controller.parameters.now = self.force.now - self._elapsed
        controller.advance(self._elapsed)
        self.change(dict.fromkeys(self._logged) | self._layer | values)

    def _decide(self, deadline: float, as_logged: bool) -> Decision:
        step = self.step
        assert step is not None
        discard = step.cause if as_logged and step.cause in ("late", "failed") else None
        track = step.mode == "track"
        return self.controller.decide(self._measured, self._applied, step.held, track, deadline, discard, step.age)

    def _lifted(self, one: Constraint) -> float | None:
        """Return the value at which a constraint restricts nothing."""
        made = self.controller.stepper.tuning.made
        match one.kind:
            case "limit":
                return one.value + one.sign * _FAR * made.limits[made.sides[one.place].limit].unit
            case "bound":
                return one.value + one.sign * _FAR * float(self.ranges[one.place])
            case "facet":
                return one.value + one.sign * _FAR * float(np.abs(self.view.facet_normal(one.place)) @ self.ranges)
            case "max_move":
                return inf
        return 0.0 if one.kind == "price" else None


def header_for(design: Design, patience: Patience, shadow: bool) -> RunHeader:
    """Return a header for steps that come from no run log."""
    unknown = dict.fromkeys(("msmpc", "started", "controller", "design", "solver"), "")
    return RunHeader(
        format_version=FORMAT_VERSION,
        budget_s=inf,
        shadow=shadow,
        patience=patience,
        problem=design.problem,
        **unknown,  # type: ignore[arg-type]
    )


def _numbers(logged: Mapping[str, float | None], names: list[str]) -> dict[str, float]:
    return {name: nan if (value := logged.get(name)) is None else value for name in names}
