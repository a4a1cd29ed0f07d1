"""DAQP, a dual active-set QP solver, on tangents of the cones that are taken again until the input agrees.

It starts from the last step's plan and active set. It is told whether the step is softened.
The tangents cost it nothing: only the time inside DAQP counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import daqp
import numpy as np

from controller.arrays import Matrix, Vector
from controller.synthesis.program import Instance, Program

Agreement = Callable[[Vector, Vector], bool]
MOST_ROUNDS = 20
UNDAMPED_ROUNDS = 6  # tangents alone can cycle; from here on they are taken halfway to each answer
_ACTIVE, _LOWER, _SOFT, _FAR = 1, 2, 8, 1e30
_SLACK_COMPLIANCE = 1e3  # DAQP's slack has a quadratic cost too, whose weight is one over this


@dataclass(frozen=True)
class Start:
    """A guess of the plan and of the active set."""

    plan: Vector
    multipliers: Vector  # for the chance rows, then the lines; negative on a lower bound


@dataclass(frozen=True)
class Solved:
    """A solve's answer, its time inside DAQP, and its number of QPs."""

    end: Start
    seconds: float
    rounds: int


class Sequential:
    """Sequential QP on DAQP.

    With ``in_place``, one workspace is updated, which is timed from outside. Otherwise each QP is set up anew.
    """

    def __init__(self, program: Program, in_place: bool) -> None:
        self._program, self._in_place, self._curved = program, in_place, not program.is_quadratic()
        self._penalties = np.r_[program.penalties, program.linear_penalties]
        self._model: daqp.Model | None = None
        self._shape = 0, False  # its workspace is sized for so many rows, and for their slack
        self._arrays: tuple[np.ndarray, ...] = ()  # DAQP reads those of its set-up in place

    def cold(self, instance: Instance) -> Start:
        """Start from the unconstrained plan, with nothing active."""
        return Start(-instance.gradient, np.zeros(len(self._penalties)))

    def warm(self, end: Start, last: Instance, instance: Instance, shifted: bool) -> Start:
        """Start from the last answer as the native solver does: its difference from the unconstrained plan carries
        over.
        """
        program, rows = self._program, len(self._program.slopes)
        plan, later = end.plan + last.gradient, np.arange(len(end.multipliers))
        if shifted:
            plan[: -program.stride] = plan[program.stride :].copy()
            later = np.r_[np.arange(rows) + program.continued_rows, rows + program.later_linear]
        return Start(plan - instance.gradient, end.multipliers[later])

    def solve(
        self, instance: Instance, soft: bool, start: Start, agree: Agreement, answer: Vector | None = None
    ) -> Solved:
        """Solve QPs until two in a row agree or no cone binds, or, if the ``answer`` is given, until one agrees with
        it.
        """
        point, multipliers, seconds, last = start.plan, start.multipliers, 0.0, None
        for done in range(1, MOST_ROUNDS + 1):
            plan, multipliers, spent = self._round(instance, soft, point, multipliers)
            seconds += spent
            beside = last if answer is None else answer
            if (beside is not None and agree(plan, beside)) or self._is_exact(instance, plan, multipliers):
                break
            point, last = plan if done < UNDAMPED_ROUNDS else (point + plan) / 2, plan
        return Solved(Start(plan, multipliers), seconds, done)

    def _is_exact(self, instance: Instance, plan: Vector, multipliers: Vector) -> bool:
        normals, room = self._tangents(instance, plan)
        return not self._curved or (not multipliers[: len(room)].any() and bool((normals @ plan <= room).all()))

    def _round(self, instance: Instance, soft: bool, point: Vector, guess: Vector) -> tuple[Vector, Vector, float]:
        normals, room = self._tangents(instance, point)
        used = len(room) + np.flatnonzero(np.isfinite(instance.low) | np.isfinite(instance.high)).max() + 1
        A, f = np.vstack([normals, self._program.linear_rows])[:used], np.array(instance.gradient)
        high, low = (
            np.clip(b, -_FAR, _FAR)[:used] for b in (np.r_[room, instance.high], np.r_[room - np.inf, instance.low])
        )
        penalties = self._penalties[:used]
        sense = _ACTIVE * (guess[:used] != 0) + _LOWER * (guess[:used] < 0) + _SOFT * (np.isfinite(penalties) & soft)
        sense = sense.astype(np.intc)
        if self._in_place and self._model is not None and self._shape == (used, soft):
            model, matrix = self._model, A if self._curved else None
            began = perf_counter()
            flag = model.update(None, f, matrix, high, low, sense)
            seconds = perf_counter() - began
        else:
            model = self._model = daqp.Model()
            self._shape, self._arrays = (used, soft), (np.eye(len(f)), f, A, high, low, sense)
            flag, seconds = model.setup(*self._arrays)
        if flag < 0:  # the guessed rows were dependent, which leaves no workspace
            self._model = None
            if not guess.any():
                return np.nan * point, guess, seconds
            plan, multipliers, again = self._round(instance, soft, point, 0 * guess)
            return plan, multipliers, seconds + again
        if soft:
            weights, compliance = np.nan_to_num(penalties, posinf=0.0), np.full(used, _SLACK_COMPLIANCE)
            model.soft_weights(rho_l=compliance, rho_u=compliance, w_l=weights, w_u=weights)
        plan, _, flag, info = model.solve()
        if flag < 1 and guess.any():
            plan, multipliers, again = self._round(instance, soft, point, 0 * guess)
            return plan, multipliers, seconds + info["solve_time"] + again
        return np.array(plan), np.pad(info["lam"], (0, len(guess) - used)), seconds + info["solve_time"]

    def _tangents(self, instance: Instance, point: Vector) -> tuple[Matrix, Vector]:
        program, z = self._program, np.r_[instance.theta, point]
        normals, room = np.array(program.slopes), np.array(instance.rhs)
        for j, root in enumerate(program.roots):
            error = np.zeros(0) if root is None else root @ z[: root.shape[1]]
            length = np.sqrt(error @ error + instance.floor[j])
            room[j] -= length
            if root is not None and length > 0:
                slope = error @ root[:, program.n_theta :] / length
                normals[j, : len(slope)] += slope
                room[j] += slope @ point[: len(slope)]
        return normals, room
