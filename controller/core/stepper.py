"""One control step, with no sockets: readings in, a checked plan out."""

from collections.abc import Mapping
from math import inf, nan
from operator import mul, sub
from time import perf_counter

import numpy as np

from controller.core.decision import Cause, Decision, Patience
from controller.problem.input_set import input_polytope
from controller.problem.tables import designed_setpoints
from controller.runtime.actuation import Actuation
from controller.runtime.credible import ABSURD
from controller.runtime.dynamics import make_dynamics
from controller.runtime.estimator import Estimator
from controller.runtime.frame import Frame, writer
from controller.runtime.health import Health
from controller.runtime.margin import Margins, is_violated
from controller.runtime.outlook import Outlook
from controller.runtime.shortcut import Shortcut
from controller.solve import make_solver
from controller.synthesis.design import Design
from controller.synthesis.formulation import Formulation

FARTHEST_SETPOINT = 1e4  # spreads; a set-point beyond this asks for no more, and would cost the solver its digits
# What a factorisation or a projection may raise. The estimate then starts afresh, and the loop goes on.
_BREAKDOWNS = (np.linalg.LinAlgError, ArithmeticError, RuntimeError)


class Stepper:
    """Call ``decide``, send its answer, then call ``digest``, which does all that can wait. It trusts its caller."""

    def __init__(
        self, design: Design, solver: str = "native", patience: Patience | None = None, shadow: bool = False
    ) -> None:
        problem, identified = design.problem, design.identified
        self.design, self.patience, self.shadow = design, patience or Patience(), shadow
        self._outputs, self._disturbances = list(problem.outputs), list(problem.disturbances)
        count = len(problem.inputs)
        self.formulation = Formulation(design)
        self.solver = make_solver(solver, self.formulation.program)
        self.limits = [item.limit for item in self.formulation.limits]
        dynamics = make_dynamics(identified, bool(problem.control.offset_free))
        self.frame = Frame(dynamics, count, len(self.limits))
        self.estimator = Estimator(design, dynamics, self.frame)
        self.outlook = Outlook(self.formulation, dynamics, self.frame, self.solver.instance)
        self.health = Health(identified.predictors[0], self._outputs)
        self._actuation = Actuation(design, shadow)
        self._margins = Margins(self.formulation.limits, design.horizon)
        self._adapts = problem.control.adapt_margin and not shadow and bool(self.limits)
        self._write_previous, self._write_margins = writer(self.frame.previous), writer(self.frame.margins)
        self.solve_began = self.solve_ended = 0.0  # times of ``perf_counter`` in the last ``decide``

        outputs, drives = identified.outputs, identified.drives
        self._centres = np.concatenate([outputs.centre, drives.centre]).tolist()
        self._factors = (1 / np.concatenate([outputs.spread, drives.spread])).tolist()
        self._input_centres, self._input_factors = drives.centre[:count].tolist(), (1 / drives.spread[:count]).tolist()
        self._solved = self.solver.plan.reshape(-1, count).T
        self._plan = np.zeros(self._solved.shape)
        self._plan_spread, self._plan_centre = (self._plan + v[:count, None] for v in (drives.spread, drives.centre))
        self.shortcut: Shortcut | None = None
        if solver == "native" and not shadow and not len(input_polytope(problem)[1]):
            reach = self._actuation.confinement.reach
            self.shortcut = Shortcut(
                design, self.frame, self.estimator.steady_gain, self.outlook, self.solver.plan, reach
            )

        self.aim(designed_setpoints(problem))
        watched = {*self.setpoints, *(name for limit in self.limits for name in limit.coefficients)}
        self._watched = [place for place, name in enumerate(self._outputs) if name in watched]
        self.reset()

    @property
    def margins(self) -> dict[str, float]:
        """The adaptive margin of each limit, in the user's units."""
        return self._margins.physical

    def reset(self) -> None:
        """Forget the plant, as when it has been restarted. The set-points stay."""
        for part in (self.estimator, self.solver, self.health, self._margins, self._actuation):
            part.reset()
        self.frame.margins[:] = 0.0
        self._open_shortcut: Shortcut | None = None
        self.violated: list[bool | None] = [None] * len(self.limits)  # by the readings of the last digested step
        self._solved_hard = self._solved_hard_before = False
        self.outlook.prepare(self.estimator.gain)

    def warm_up(self) -> None:
        """Take every path of a step once, so that none is slow the first time that it counts."""
        at_rest = dict(zip(self._outputs, self._centres, strict=False))
        at_rest |= zip(self._disturbances[::-1], self._centres[::-1], strict=False)
        unread = dict.fromkeys(at_rest, nan)
        for measured, steps, deadline in [(at_rest, 1, inf), (unread, 2, 0.0), (at_rest, 1, perf_counter() + 60.0)]:
            self.decide(measured, {}, steps, deadline)
            self.digest()
        self.reset()

    def aim(self, setpoints: Mapping[str, float]) -> None:
        """Take these finite set-points, one for each output that the design tracks."""
        self.setpoints = dict(setpoints)
        for place, (name, output) in enumerate(self.design.problem.outputs.items()):
            centre, factor = self._centres[place], self._factors[place]
            low = -inf if output.min is None else (output.min - centre) * factor
            high = inf if output.max is None else (output.max - centre) * factor
            aim = min(max((setpoints.get(name, centre) - centre) * factor, -FARTHEST_SETPOINT), FARTHEST_SETPOINT)
            # A set-point far beyond the output's own limit must not outbid the price of that limit's slack.
            self.frame.setpoints[place] = aim = min(max(aim, low - ABSURD), high + ABSURD)
            self.estimator.expect(place, [value for value in (aim, low, high) if abs(value) < FARTHEST_SETPOINT])

    def decide(
        self,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        steps: int = 1,
        deadline: float = inf,
        discard: Cause | None = None,
    ) -> Decision:
        """Answer the readings of a step that is ``steps`` after the last one.

        ``measured`` has every output and disturbance, with NaN for no reading. ``deadline`` is a time of
        ``perf_counter``. With ``discard``, the solver's plan is set aside for that cause, as a replay needs.
        """
        self._measured, self._solved_hard = measured, False
        try:
            if self._open_shortcut is not None and steps == 1 and self._open_shortcut.sense(measured, applied):
                return self._decide_briefly(self._open_shortcut, applied, deadline, discard)
            return self._decide(measured, applied, steps, deadline, discard)
        except _BREAKDOWNS:
            self.estimator.reset()
            self.solve_began = self.solve_ended = perf_counter()
            return self._actuation.go_safe("failed")

    def _decide_briefly(
        self, shortcut: Shortcut, applied: Mapping[str, float], deadline: float, discard: Cause | None
    ) -> Decision:
        self.solve_began = perf_counter()
        outcome = self.solver.solve(self.outlook.instance, deadline)
        self.solve_ended = perf_counter()
        if discard is None and outcome != "late" and outcome != "failed" and (rows := shortcut.plan()):
            self._solved_hard = outcome == "optimal"
            return self._actuation.accept(rows, outcome)
        self._actuation.hear(applied, 1)
        return self._actuation.fall_back(discard or ("late" if outcome == "late" else "failed"))

    def _decide(
        self,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        steps: int,
        deadline: float,
        discard: Cause | None,
    ) -> Decision:
        actuation, estimator, read = self._actuation, self.estimator, measured.__getitem__
        actuation.hear(applied, steps)
        if steps > 1:
            scaled = self.formulation.scaled_inputs
            estimator.bridge(scaled(actuation.unreported(steps)), scaled(np.array(actuation.acted)))
        readings = [*map(read, self._outputs), *actuation.acted, *map(read, self._disturbances)]
        estimator.update(list(map(mul, map(sub, readings, self._centres), self._factors)))
        if not estimator.started or (any(estimator.unread) and self._is_blind()):
            self.solve_began = self.solve_ended = perf_counter()
            return actuation.go_safe("blind")

        self._write_previous(*map(mul, map(sub, actuation.previous, self._input_centres), self._input_factors))
        instance = self.outlook.fill(estimator.gain)
        self.solve_began = perf_counter()
        outcome = self.solver.solve(instance, deadline)
        self.solve_ended = perf_counter()
        if discard is not None:
            return actuation.fall_back(discard)
        if outcome == "late" or outcome == "failed":
            return actuation.fall_back(outcome)
        self._solved_hard = outcome == "optimal"
        plan = np.add(np.multiply(self._solved, self._plan_spread, self._plan), self._plan_centre, self._plan)
        return actuation.follow(plan, outcome)

    def digest(self) -> None:
        """Learn from the step that was just decided, and prepare the next."""
        estimator = self.estimator
        self.solver.recover()
        self.violated = violated = [is_violated(limit, self._measured) for limit in self.limits]
        if self._adapts:
            if any(estimator.unread):
                violated = self._believed(violated)
            if self._margins.adapt(violated, struggling=not self._solved_hard_before):
                self._write_margins(*self._margins.scaled)
        self._solved_hard_before = self._solved_hard
        if estimator.started:
            try:
                estimator.advance()
                self.health.note(estimator.evidence)
                self.outlook.prepare(estimator.gain)
            except _BREAKDOWNS:
                estimator.reset()
        self._open_shortcut = self.shortcut if estimator.is_steady else None

    def _is_blind(self) -> bool:
        unread = self.estimator.unread
        return min(unread) > self.patience.blind or any(unread[i] > self.patience.partly_blind for i in self._watched)

    def _believed(self, violated: list[bool | None]) -> list[bool | None]:
        seen = dict(zip(self._outputs, self.estimator.seen, strict=True))
        return [
            verdict if all(map(seen.get, limit.coefficients)) else None
            for limit, verdict in zip(self.limits, violated, strict=True)
        ]
