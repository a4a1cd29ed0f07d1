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

_USED = 0.6  # of the way to an input's bound, at most, to hold a step or a load. The rest is for the transient
_RESPONSE_STEPS = 1000  # after which a step response is taken to have ended
_LEAST_STEP = 0.05  # of a standard deviation in the log
_LEAST_EXCESS = 0.5  # of the same, by which an overload is beyond each input's bound


@dataclass(frozen=True)
class Push:
    """A direction in which a load can push the outputs: ``normal @ outputs`` rises."""

    name: str  # such as "T up"
    normal: Vector
    bound: float | None  # of the limit in that direction, if there is one
    priority: int = 0


def limit_pushes(design: Design) -> list[Push]:
    """Return the direction towards each one-sided limit."""
    pushes = []
    for limit, normal in zip(chance_limits(design.problem), limit_coefficients(design.problem), strict=True):
        name = next(iter(limit.coefficients)) if np.count_nonzero(normal) == 1 == normal.sum() else None
        for sign, bound in limit.sides:
            words = f"{name or f'the sum in {limit.name}'} {'up' if sign > 0 else 'down'}"
            pushes.append(Push(words, sign * normal, bound, limit.priority))
    return pushes


def growth(design: Design) -> float:
    """Return the factor by which the model's fastest mode grows in a step, anywhere in its range: 1 if none grows."""
    found = design.identified
    matrices = [found.model.A] if found.nonlinear is None else found.nonlinear.transitions
    radius = max(spectral_radius(matrix) for matrix in matrices)
    return radius if radius > GROWING else 1.0


def input_responses(design: Design) -> Matrix:
    """Return a linear design's responses, as (steps, outputs, inputs), to a step of 1 in the model's units."""
    scaled = model_step_responses(design.identified.model, _RESPONSE_STEPS)[..., : len(design.problem.inputs)]
    return scaled * design.identified.outputs.std[:, None]


class Upsets:
    """The upsets for ``plant`` as it rests now, once it has become the ``corner``. Loads are in the model's units."""

    def __init__(self, design: Design, plant: AlteredPlant, corner: Corner) -> None:
        self._design, self._plant, self._gains = design, plant, corner.gains
        self.outputs, self.inputs = plant.outputs, plant.inputs
        local = linear_near(design, self.outputs, self.inputs)
        self._local, self._responses = local.identified, input_responses(local)
        self._bounds = input_bounds(design.problem)
        # An unstable plant gets away while feedback reacts, and the inputs must then still be able to catch it.
        self._share = _USED / growth(design) ** (reaction_steps(design) + corner.delay)

    def pushes(self) -> list[Push]:
        """Return the directions towards each limit and both ways from each set-point, one for each distinct load."""
        problem, distinct = self._design.problem, dict[bytes, Push]()
        tracked = [
            Push(f"{name} {word}", sign * normal, None)
            for (name, output), normal in zip(problem.outputs.items(), np.eye(len(self.outputs)), strict=True)
            for word, sign in (("up", 1), ("down", -1))
            if output.setpoint is not None
        ]
        for push in limit_pushes(self._design) + tracked:
            distinct.setdefault(self._signs(push).tobytes(), push)
        return list(distinct.values())

    def setpoints(self, output: int) -> list[float]:
        """Return set-points above and below the output by half the log's range, or as far as the inputs can hold."""
        logged, tracked = self._design.identified.outputs, np.flatnonzero(tracking_weights(self._design.problem))
        on_outputs, on_inputs = steady_changes(self._local, len(self.inputs))
        unit = (tracked == output) / logged.std[tracked]
        per_unit = on_inputs @ np.linalg.lstsq(on_outputs[tracked] / logged.std[tracked, None], unit)[0]
        now, half = self.outputs[output], (logged.high[output] - logged.low[output]) / 2
        aims = [now + step * self._fitting(step * per_unit / self._gains / self._share) for step in (half, -half)]
        if self._design.identified.nonlinear is not None:  # its curves are known only within the log
            aims = np.clip(aims, min(now, logged.low[output]), max(now, logged.high[output])).tolist()
        return [float(aim) for aim in aims if abs(aim - now) > _LEAST_STEP * logged.std[output]]

    def load(self, push: Push) -> Vector:
        """Return a load of the inputs' standard deviation in the log, or up to their range there to pass the limit.

        It is less where they could not cancel so much. The loads on n inputs all push one way, which their moves in
        the log did not, so each is divided by the square root of n.
        """
        ends, logged, count = self._ends(push), self._design.identified.drives, len(self.inputs)
        most = self._span(logged.low[:count], logged.high[:count]) / np.sqrt(count)
        size = np.minimum(max(self._to_pass(push, self._responses), 1 / np.sqrt(count)), most)
        available = self._span(self.inputs, self.inputs + self._fitting(ends - self.inputs) * (ends - self.inputs))
        return self._signs(push) * np.minimum(size, self._share * self._gains * available)

    def overload(self, push: Push) -> Vector:
        """Return a load beyond what the inputs can cancel: by enough to pass the limit, or at most by their range."""
        excess = np.minimum(max(self._to_pass(push, self._responses[-1:]), _LEAST_EXCESS), self._span(*self._bounds))
        return self._signs(push) * (self._span(self.inputs, self._ends(push)) + excess)

    def heading(self, inputs: Vector, load: Vector) -> Vector:
        """Return where the outputs would go with these inputs held against this load."""
        change = self._plant.in_model_units(inputs) - self._plant.in_model_units(self.inputs)
        return self.outputs + self._responses[-1] @ (self._gains * change + load)

    def _signs(self, push: Push) -> Vector:
        return np.where(push.normal @ self._responses[-1] < 0, -1.0, 1.0)

    def _ends(self, push: Push) -> Vector:
        """Return the bound at which each input does most against a load in this direction."""
        low, high = self._bounds
        rising = self._plant.in_model_units(high) >= self._plant.in_model_units(low)
        return np.where((self._signs(push) > 0) == rising, low, high)

    def _span(self, first: Vector, second: Vector) -> Vector:
        return np.abs(self._plant.in_model_units(first) - self._plant.in_model_units(second))

    def _to_pass(self, push: Push, responses: Matrix) -> float:
        """Return the load on every input whose largest response is a standard deviation of the log beyond the limit."""
        gap = 0.0 if push.bound is None else max(push.bound - float(push.normal @ self.outputs), 0.0)
        gap += float(np.abs(push.normal) @ self._design.identified.outputs.std)
        return float(gap / max(np.abs(push.normal @ responses).sum(axis=1).max(), 1e-12 * gap))

    def _fitting(self, change: Vector) -> float:
        """Return the share of a change of the inputs, up to all of it, that their bounds and limits allow."""
        (low, high), (normals, offsets) = self._bounds, input_polytope(self._design.problem)
        available = np.concatenate([high - self.inputs, self.inputs - low, offsets - normals @ self.inputs]).clip(0.0)
        needed = np.concatenate([change, -change, normals @ change])
        return float(np.min(available[needed > available] / needed[needed > available], initial=1.0))
