"""Taking a general solver's answer to the exact optimum, by Newton's method on the optimality (KKT) conditions.

Such a solver stops once its duality gap is a small share of the objective. Slack that no plan avoids can make the
objective a million times what the plan itself costs, and the plan is then far less exact than the gap suggests.
"""

import numpy as np
from scipy.linalg import lstsq

from controller.arrays import Matrix, Vector
from controller.synthesis.program import Instance, Program

_STEPS = 12  # from a solver's answer Newton's method needs few, so more would not converge
_TOLERANCE = 1e-9  # of the conditions' residuals
_ROUNDING = 1e-14  # of the largest term in a residual
_DEPENDENT = 1e-13  # of the largest singular value


class Conditions:
    """The optimality conditions of one instance, with or without slack in its chance rows.

    The constraints are those rows, then the linear rows' finite upper bounds, then their finite lower bounds. A
    constraint's multiplier lies between 0 and the price of its slack.
    """

    def __init__(self, program: Program, instance: Instance, softened: bool) -> None:
        self._program, self._instance = program, instance
        bounded = np.isfinite([instance.high, instance.low])
        self._slopes = np.vstack([program.slopes, np.array([program.linear_rows, -program.linear_rows])[bounded]])
        self._bounds = np.r_[instance.rhs, np.array([instance.high, -instance.low])[bounded]]
        rows = program.penalties * (1 + instance.surcharge) if softened else np.full(len(program.slopes), np.inf)
        self.prices = np.r_[rows, np.array([program.linear_penalties] * 2)[bounded]]

    def _expanded(self, plan: Vector, multipliers: Vector) -> tuple[Vector, Matrix, Matrix]:
        """Return each constraint's excess over its bound and its gradient, and the Hessian of the Lagrangian."""
        n_theta, floors = self._program.n_theta, self._instance.floor
        excess, normals, hessian = self._slopes @ plan - self._bounds, self._slopes.copy(), np.eye(len(plan))
        point = np.r_[self._instance.theta, plan]
        for j, root in enumerate(self._program.roots):
            if root is None:
                excess[j] += np.sqrt(floors[j])
                continue
            error, by_plan = root @ point[: root.shape[1]], root[:, n_theta:]
            length, reach = np.sqrt(error @ error + floors[j]), by_plan.shape[1]
            excess[j] += length
            if length > 0:
                tangent = error @ by_plan / length
                normals[j, :reach] += tangent
                if multipliers[j] > 0:
                    curvature = by_plan.T @ by_plan - np.outer(tangent, tangent)
                    hessian[:reach, :reach] += multipliers[j] / length * curvature
        return excess, normals, hessian

    def polished(self, plan: Vector, multipliers: Vector) -> tuple[Vector, Vector] | None:
        """Return the plan that meets the conditions, and each constraint's excess there.

        The result is None if the steps find no such plan from this start, as at the tip of a cone.
        """
        for _ in range(_STEPS):
            excess, normals, hessian = self._expanded(plan, multipliers)
            trial = multipliers + excess
            active = (trial > 0) & (trial < self.prices)
            multipliers = np.clip(np.where(active, multipliers, trial), 0, self.prices)
            gradient = plan + self._instance.gradient + multipliers @ normals
            allowed = _TOLERANCE + _ROUNDING * (multipliers @ np.abs(normals)).max()
            unmet = np.r_[excess[multipliers < self.prices], -excess[multipliers > 0]]
            if np.abs(gradient).max() < allowed and unmet.max(initial=0.0) < _TOLERANCE:
                return plan, excess
            try:
                step, change = _newton_step(hessian, gradient, normals[active], excess[active])
            except ValueError:  # the Hessian is singular or not finite
                return None
            plan = plan + step
            multipliers[active] += change
        return None


def _newton_step(hessian: Matrix, gradient: Vector, normals: Matrix, excess: Vector) -> tuple[Vector, Vector]:
    """Return the changes of the plan and of the active multipliers that zero the gradient and the excess."""
    solved = np.linalg.solve(hessian, np.column_stack([gradient, normals.T]))
    descent, responses = -solved[:, 0], solved[:, 1:]
    # Active constraints may depend on each other, so their multipliers take the least change that will do.
    change = lstsq(normals @ responses, excess + normals @ descent, cond=_DEPENDENT, lapack_driver="gelsy")[0]
    return descent - responses @ change, change
