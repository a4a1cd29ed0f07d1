"""Measuring how far a stress trial ends from where its loop should come to rest."""

import numpy as np

from controller.arrays import Vector
from controller.assess.steady import at_bound
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.design import Design, tightening_profile
from msmpc.verification.settling import CLOSE
from msmpc.verification.stress.upsets import limit_pushes
from msmpc.verification.yardsticks import linear_near, noise_deviation

_WORSE = 1.1  # times the violation or the error that inputs left alone would give


class Goals:
    """The goals of a loop whose outputs were at ``rest`` before any upset. A miss of 1 is the most that is allowed."""

    def __init__(self, design: Design, rest: Vector, inputs: Vector) -> None:
        self._problem = problem = design.problem
        self._rest, self._weights, pushes = rest, tracking_weights(problem), limit_pushes(design)
        self._normals = np.array([push.normal for push in pushes]).reshape(len(pushes), len(rest))
        self._bounds, self._priorities = (np.array([getattr(s, key) for s in pushes]) for key in ("bound", "priority"))
        local = linear_near(design, rest, inputs)
        noise = [noise_deviation(local, normal) for normal in np.eye(len(rest))]
        self._tolerance = np.maximum(CLOSE * design.identified.outputs.std, noise)
        self._leeway = np.abs(self._normals) @ self._tolerance
        self._backoffs = np.array(
            [taken.total.max() for taken in tightening_profile(design) for _ in taken.limit.sides]
        )
        self._costless = not any(signal.weight or signal.price for signal in problem.inputs.values())

    def miss_after_return(self, outputs: Vector, aims: Vector) -> float:
        """Return how much further the outputs are from their set-points and limits than they were at first."""
        errors = (np.abs(outputs - aims) - np.abs(self._rest - aims)) / self._tolerance
        return float(max(errors.max(where=self._weights > 0, initial=0.0), self._new_violation(outputs)))

    def miss_under_upset(self, outputs: Vector, inputs: Vector, aims: Vector, attainable: bool) -> float:
        """Return the miss while a step or a load lasts. What the problem itself rules out is no miss.

        ``attainable`` says that the set-points were met at first, and that the inputs could hold the new ones.
        """
        if not self._problem.control.offset_free or at_bound(self._problem, inputs):
            return 0.0
        held_back = (self._normals @ outputs > self._bounds - 2 * self._backoffs - 3 * self._leeway).any()
        judged = (self._weights > 0) & (attainable and self._costless and not held_back)
        errors = np.abs(outputs - aims) / self._tolerance
        return float(max(errors.max(where=judged, initial=0.0), self._new_violation(outputs)))

    def meets(self, aims: Vector) -> bool:
        """Return whether the loop met these set-points at first, with an input for each."""
        tracked = self._weights > 0
        met = (np.abs(self._rest - aims) <= self._tolerance)[tracked].all()
        return bool(met and tracked.sum() <= len(self._problem.inputs))

    def is_worse(self, outputs: Vector, others: Vector, aims: Vector) -> bool:
        """Return whether ``outputs`` are clearly worse than ``others``: by each priority of limits, then by error."""
        ours, theirs = self._violations(outputs), self._violations(others)
        ranks = [self._priorities == priority for priority in sorted(set(self._priorities), reverse=True)]
        pairs = [(ours[rank].sum(), theirs[rank].sum()) for rank in ranks]
        if unit := self._weights @ self._tolerance**2:
            own, other = (np.sqrt(self._weights @ (values - aims) ** 2 / unit) for values in (outputs, others))
            pairs.append((own, other))
        clear = (own > other for own, other in pairs if max(own, other) > _WORSE * min(own, other) + 1)
        return bool(next(clear, False))

    def _violations(self, outputs: Vector) -> Vector:
        return (self._normals @ outputs - self._bounds).clip(0.0) / self._leeway

    def _new_violation(self, outputs: Vector) -> float:
        return float((self._violations(outputs) - self._violations(self._rest)).max(initial=0.0))
