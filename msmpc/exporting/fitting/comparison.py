"""Comparing a leaner controller with the design's own, each in its own closed loop on the same plants."""

from dataclasses import dataclass
from math import inf

import numpy as np

from controller.arrays import Matrix
from controller.assess.plants import runaway_bounds
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem, designed_setpoints
from controller.runtime.closed_loop import closed_loop
from controller.runtime.controller import Controller
from controller.synthesis.design import Design
from controller.synthesis.limits import limit_coefficients
from msmpc.verification.drawn import DrawnPlants, starting_outputs
from msmpc.verification.yardsticks import memory_steps
from plant_sim.spec import bounds

_PLANTS, _SETPOINTS = 3, 8  # on each plant
_DWELL = 100, 300  # the least and the most steps at each set-point
_REACH = 1.5  # standard deviations of the log, from the designed set-point to the others
DEAREST = 1.05  # the factor on the cost within which a controller counts as being as good
_FURTHER = 0.05  # standard deviations of the log by which it may also overshoot a limit further


@dataclass(frozen=True)
class LoopScore:
    """How a controller did. One that lost its plant has an infinite cost."""

    cost: float
    violations: float  # the share of steps, for the worst limit
    excursion: float  # the largest beyond a limit, in the log's standard deviations of the limited sum


@dataclass(frozen=True)
class LoopComparison:
    lean: LoopScore
    own: LoopScore  # of the design as `msmpc run` has it
    allowed: float  # the share of violations that the strictest promise allows; 0 without limits

    @property
    def factor(self) -> float:
        """The lean controller's cost over the design's own, which a price may make negative."""
        return 1 + (self.lean.cost - self.own.cost) / (abs(self.own.cost) or 1.0)

    @property
    def keeps_limits(self) -> bool:
        lean, own = self.lean, self.own
        return lean.violations <= max(self.allowed, own.violations) and lean.excursion <= 1.5 * own.excursion + _FURTHER

    @property
    def is_as_good(self) -> bool:
        return self.factor <= DEAREST and self.keeps_limits

    def __str__(self) -> str:
        if self.lean.cost == inf:
            return "the plant runs away"
        text = f"{self.factor:.2f} times the closed-loop cost"
        if not self.allowed:
            return text
        text += f", and a limit violated on {self.lean.violations:.1%} of steps against {self.own.violations:.1%}"
        return (
            text
            if self.keeps_limits
            else f"{text}, by up to {self.lean.excursion / (self.own.excursion or _FURTHER):.1f} times as much"
        )


class Yardstick:
    """Set-point steps on plants that are drawn from a design's uncertainty. A set-point beyond a limit is put on it."""

    def __init__(self, design: Design) -> None:
        self._design, self._plants = design, DrawnPlants(design)
        self._dwell = int(np.clip(3 * memory_steps(design), *_DWELL))
        self._own = self._score(Controller(design))

    def compare(self, controller: Controller) -> LoopComparison:
        allowed = min((1 - limit.probability for limit in chance_limits(self._design.problem)), default=0.0)
        return LoopComparison(self._score(controller), self._own, allowed)

    def _score(self, controller: Controller) -> LoopScore:
        problem, runs = self._design.problem, [self._run(controller, seed) for seed in range(_PLANTS)]
        if any(len(run) < _SETPOINTS * self._dwell for run in runs):
            return LoopScore(inf, 1.0, inf)
        widths = [len(problem.outputs), len(problem.outputs), len(problem.inputs)]
        outputs, setpoints, inputs, moves = np.hsplit(np.vstack(runs), np.cumsum(widths))
        beyond = [
            np.max([sign * outputs @ normal - bound for sign, bound in limit.sides], axis=0)
            / np.linalg.norm(normal * self._design.identified.outputs.std)
            for limit, normal in zip(chance_limits(problem), limit_coefficients(problem), strict=True)
        ]
        violations = max((float(np.mean(row > 0)) for row in beyond), default=0.0)
        return LoopScore(_cost(problem, outputs - setpoints, inputs, moves), violations, np.max(beyond, initial=0.0))

    def _run(self, controller: Controller, seed: int) -> Matrix:
        """Return a row of outputs, set-points, inputs and moves for each step, until the plant runs away."""
        design, aims, rows = self._design, self._setpoints(seed), []
        plant, far = self._plants.draw(seed, start=starting_outputs(design, aims[0])), runaway_bounds(design)
        last = np.array([*plant.applied.values()])
        controller.reset()
        for step in closed_loop(controller, plant, (1 + _SETPOINTS) * self._dwell, setpoints=aims.get):
            if not all(abs(value) < far[name] for name, value in plant.outputs.items()):
                break
            inputs = np.array([*step.applied.values()])
            wanted = [step.setpoints.get(name, value) for name, value in plant.outputs.items()]
            rows.append([*plant.outputs.values(), *wanted, *inputs, *(inputs - last)])
            last = inputs
        return np.array(rows[self._dwell :])  # the plant may have started outside its limits

    def _setpoints(self, seed: int) -> dict[int, dict[str, float]]:
        """Return the set-points by the step at which they begin. The first are the design's."""
        problem, random = self._design.problem, np.random.default_rng(seed)
        designed, spreads = designed_setpoints(problem), self._design.identified.outputs.std
        aims = {0: designed}
        for place in range(1, 1 + _SETPOINTS):
            aims[place * self._dwell] = {
                name: float(np.clip(designed[name] + random.uniform(-1, 1) * _REACH * std, *bounds(y.min, y.max)))
                for (name, y), std in zip(problem.outputs.items(), spreads, strict=True)
                if name in designed
            }
        return aims


def _cost(problem: Problem, errors: Matrix, inputs: Matrix, moves: Matrix) -> float:
    """Return the problem's mean cost of a step."""
    on_inputs = [[u.weight or 0, u.target or 0, u.move_weight or 0, u.price or 0] for u in problem.inputs.values()]
    weights, targets, move_weights, prices = np.transpose(on_inputs)
    tracking = errors**2 @ [y.weight or 0 for y in problem.outputs.values()]
    return float(np.mean(tracking + (inputs - targets) ** 2 @ weights + moves**2 @ move_weights + inputs @ prices))
