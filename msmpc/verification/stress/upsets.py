"""The set-point steps, loads and overloads that suit a loop at rest. A good controller survives each of them."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.assess.loop import GROWING
from controller.assess.plants import AlteredPlant
from controller.assess.steady import steady_changes
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.limits import chance_limits
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.design import Design
from controller.synthesis.effects import model_step_responses
from controller.synthesis.limits import limit_coefficients
from controller.synthesis.tolerance import Corner
from msmpc.verification.yardsticks import linear_near, reaction_steps

USED = 0.6  # of the way to an input's bound, at most, to hold a step or a load. The rest is for the transient
_RESPONSE_STEPS = 1000  # after which a step response is taken to have ended
_LEAST_STEP = 0.05  # of a standard deviation in the log
_LEAST_EXCESS = 0.5  # of the same, by which an overload is beyond each input's bound


@dataclass(frozen=True)
class Side:
    """A direction in which a load can push the outputs: ``normal @ outputs`` rises."""

    name: str  # such as "T up"
    normal: Vector
    bound: float | None  # of the limit on that side
    priority: int = 0


def limit_sides(design: Design) -> list[Side]:
    sides = []
    for limit, normal in zip(chance_limits(design.problem), limit_coefficients(design.problem), strict=True):
        name = next(iter(limit.coefficients)) if np.count_nonzero(normal) == 1 == normal.sum() else None
        for sign, bound in limit.sides:
            words = f"{name or f'the sum in {limit.name}'} {'up' if sign > 0 else 'down'}"
            sides.append(Side(words, sign * normal, bound, limit.priority))
    return sides


def growth(design: Design) -> float:
    """Return the factor by which the model's fastest mode grows in a step, anywhere in its range: 1 if none grows."""
    found = design.identified
    matrices = [found.model.A] if found.nonlinear is None else found.nonlinear.transitions
    radius = max(spectral_radius(matrix) for matrix in matrices)
    return radius if radius > GROWING else 1.0


def input_responses(design: Design) -> Matrix:
    """Return a linear design's responses, as (steps, outputs, inputs), to a step of 1 in the model's units."""
    scaled = model_step_responses(design.identified.model, _RESPONSE_STEPS)[..., : len(design.problem.inputs)]
    return scaled * design.identified.outputs.spread[:, None]


class Upsets:
    """They are sized for ``plant`` as it rests now, once it has become the ``corner``. Loads are in model units."""

    def __init__(self, design: Design, plant: AlteredPlant, corner: Corner) -> None:
        self._design, self._plant, self._gains = design, plant, corner.gains
        self.outputs, self.inputs = plant.outputs, plant.inputs
        local = linear_near(design, self.outputs, self.inputs)
        self._local, self._responses = local.identified, input_responses(local)
        self._bounds = input_bounds(design.problem)
        # An unstable plant gets away while feedback reacts, and the inputs must then still be able to catch it.
        self._share = USED / growth(design) ** (reaction_steps(design) + corner.delay)

    def sides(self) -> list[Side]:
        """Each limit's side, and both sides of each set-point. Of those that one load serves, the first is kept."""
        problem, distinct = self._design.problem, dict[bytes, Side]()
        tracked = [
            Side(f"{name} {word}", sign * normal, None)
            for (name, output), normal in zip(problem.outputs.items(), np.eye(len(self.outputs)), strict=True)
            for word, sign in (("up", 1), ("down", -1))
            if output.setpoint is not None
        ]
        for side in limit_sides(self._design) + tracked:
            distinct.setdefault(self._signs(side).tobytes(), side)
        return list(distinct.values())

    def setpoints(self, output: int) -> list[float]:
        """Up and then down by half the log's range, or as far as the inputs can hold the output."""
        logged, tracked = self._design.identified.outputs, np.flatnonzero(tracking_weights(self._design.problem))
        on_outputs, on_inputs = steady_changes(self._local, len(self.inputs))
        unit = (tracked == output) / logged.spread[tracked]
        per_unit = on_inputs @ np.linalg.lstsq(on_outputs[tracked] / logged.spread[tracked, None], unit)[0]
        now, half = self.outputs[output], (logged.high[output] - logged.low[output]) / 2
        aims = [now + step * self._fitting(step * per_unit / self._gains / self._share) for step in (half, -half)]
        if self._design.identified.nonlinear is not None:  # its curves are known only within the log
            aims = np.clip(aims, min(now, logged.low[output]), max(now, logged.high[output])).tolist()
        return [float(aim) for aim in aims if abs(aim - now) > _LEAST_STEP * logged.spread[output]]

    def load(self, side: Side) -> Vector:
        """The inputs' standard deviation in the log, or up to their range there if it takes that to pass the limit.

        It is less where they could not cancel so much. The loads on n inputs all push one way, which their moves in
        the log did not, so each is divided by the square root of n.
        """
        ends, logged, count = self._ends(side), self._design.identified.drives, len(self.inputs)
        most = self._span(logged.low[:count], logged.high[:count]) / np.sqrt(count)
        size = np.minimum(max(self._to_pass(side, self._responses), 1 / np.sqrt(count)), most)
        room = self._span(self.inputs, self.inputs + self._fitting(ends - self.inputs) * (ends - self.inputs))
        return self._signs(side) * np.minimum(size, self._share * self._gains * room)

    def overload(self, side: Side) -> Vector:
        """More than the inputs can cancel: by enough to pass the limit, or by their whole range if that is less."""
        excess = np.minimum(max(self._to_pass(side, self._responses[-1:]), _LEAST_EXCESS), self._span(*self._bounds))
        return self._signs(side) * (self._span(self.inputs, self._ends(side)) + excess)

    def heading(self, inputs: Vector, load: Vector) -> Vector:
        """Return where the outputs would go with these inputs held against this load."""
        change = self._plant.in_model_units(inputs) - self._plant.in_model_units(self.inputs)
        return self.outputs + self._responses[-1] @ (self._gains * change + load)

    def _signs(self, side: Side) -> Vector:
        return np.where(side.normal @ self._responses[-1] < 0, -1.0, 1.0)

    def _ends(self, side: Side) -> Vector:
        """The bound at which each input does most against a load on this side."""
        low, high = self._bounds
        rising = self._plant.in_model_units(high) >= self._plant.in_model_units(low)
        return np.where((self._signs(side) > 0) == rising, low, high)

    def _span(self, first: Vector, second: Vector) -> Vector:
        return np.abs(self._plant.in_model_units(first) - self._plant.in_model_units(second))

    def _to_pass(self, side: Side, responses: Matrix) -> float:
        """The load on every input whose largest response is a standard deviation of the log beyond the limit."""
        gap = 0.0 if side.bound is None else max(side.bound - float(side.normal @ self.outputs), 0.0)
        gap += float(np.abs(side.normal) @ self._design.identified.outputs.spread)
        return float(gap / max(np.abs(side.normal @ responses).sum(axis=1).max(), 1e-12 * gap))

    def _fitting(self, change: Vector) -> float:
        """The share of a change of the inputs, up to all of it, that their bounds and limits allow."""
        (low, high), (normals, offsets) = self._bounds, input_polytope(self._design.problem)
        room = np.concatenate([high - self.inputs, self.inputs - low, offsets - normals @ self.inputs]).clip(0.0)
        needed = np.concatenate([change, -change, normals @ change])
        return float(np.min(room[needed > room] / needed[needed > room], initial=1.0))
