"""Compiled solvers, called directly and given every advantage.

Each gets the smallest form of the cones, keeps its set-up between solves where it can, and is told beforehand whether
a step is softened, so it never tries the hard problem in vain. Only its own update and solve are timed.
"""

from collections.abc import Callable
from functools import partial

import clarabel
import ecos
import numpy as np
import qoco
from scipy import sparse
from scipy.linalg import solve_triangular

from controller.arrays import Matrix, Vector
from controller.solve.conic import cone_root
from controller.solve.program import Instance, Program

Call = Callable[[], Vector]  # one solve, which gives the plan followed by anything else
Peer = Callable[[Program, bool, float], Callable[[Instance], Call]]  # from whether it is softened, and a tolerance


class StandardForm:
    """Minimise ``x' P x / 2 + q' x`` with ``h - G x`` in ``linear`` half-lines and then in ``cones``."""

    def __init__(self, program: Program, soft: bool) -> None:
        self._program, size, knowns = program, program.size, program.knowns
        self._slacks = len(program.chances) * soft
        self.variables = size + self._slacks
        eye = np.eye(self.variables)
        blocks = [eye[:size], -eye[:size], program.hard @ eye[:size], -eye[size:]]
        self.linear = sum(map(len, blocks))
        self.cones: list[int] = []
        self._roots: list[tuple[Matrix, Matrix]] = []
        for j, row in enumerate(program.chances):
            root, reach = cone_root(row.cone, knowns), len(row.slope) - knowns
            moving, still = root[:reach], root[reach:]  # rows that u does not enter become one number
            head = row.slope[knowns:] @ eye[:reach] - (eye[size + j] if soft else 0.0)
            blocks += [head[None], -moving[:, knowns:] @ eye[:reach], 0 * eye[:1]]
            self.cones.append(len(moving) + 2)
            self._roots.append((moving[:, :knowns], still[:, :knowns]))
        self.G = sparse.csc_matrix(np.vstack(blocks))
        self.P = sparse.csc_matrix(np.triu(np.pad(program.hessian, (0, self._slacks))))

    def vectors(self, instance: Instance) -> tuple[Vector, Vector]:
        """``(q, h)``"""
        program, known = self._program, instance.known
        h = [program.upper, -program.lower, instance.bounds, np.zeros(self._slacks)]
        for row, (moving, still), room, floor in zip(
            program.chances, self._roots, instance.room, instance.floor, strict=True
        ):
            rest = np.sqrt(np.sum((still @ known) ** 2) + floor)
            h.append(np.concatenate([[room - row.slope[: len(known)] @ known], moving @ known, [rest]]))
        return np.concatenate([instance.gradient, np.repeat(instance.penalty, self._slacks)]), np.concatenate(h)


def direct_clarabel(program: Program, soft: bool, tolerance: float) -> Callable[[Instance], Call]:
    form, settings = StandardForm(program, soft), clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.max_threads = 1
    cones = [clarabel.NonnegativeConeT(form.linear), *map(clarabel.SecondOrderConeT, form.cones)]
    solvers = []

    def solve(q: list[float], h: list[float]) -> Vector:
        solvers[0].update(q=q, b=h)
        return solvers[0].solve().x

    def prepare(instance: Instance) -> Call:
        q, h = form.vectors(instance)
        if not solvers:
            solvers.append(clarabel.DefaultSolver(form.P, q, form.G, h, cones, settings))
        return partial(solve, q.tolist(), h.tolist())

    return prepare


def direct_qoco(program: Program, soft: bool, tolerance: float) -> Callable[[Instance], Call]:
    form, solvers = StandardForm(program, soft), []

    def solve(q: Vector, h: Vector) -> Vector:
        solvers[0].update_vector_data(c=q, h=h)
        return solvers[0].solve().x

    def prepare(instance: Instance) -> Call:
        q, h = form.vectors(instance)
        if not solvers:
            solvers.append(qoco.QOCO())
            shape = form.variables, len(h), 0
            cones = form.linear, len(form.cones), form.cones
            solvers[0].setup(
                *shape, form.P, q, None, None, form.G, h, *cones, abstol=tolerance, reltol=tolerance, verbose=0
            )
        return partial(solve, q, h)

    return prepare


def direct_ecos(program: Program, soft: bool, tolerance: float) -> Callable[[Instance], Call]:
    """ECOS takes no quadratic cost, so ``u' H u / 2 <= t`` becomes one more cone. It sets up anew each call."""
    form, size = StandardForm(program, soft), program.size
    root = np.linalg.cholesky(program.hessian)
    bowl = np.zeros((size + 2, form.variables + 1))
    bowl[:2, -1], bowl[2:, :size] = -1.0, -root.T
    G = sparse.vstack([sparse.hstack([form.G, sparse.csc_matrix((form.G.shape[0], 1))]), bowl], format="csc")
    sizes = {"l": form.linear, "q": [*form.cones, size + 2]}
    options = {"abstol": tolerance, "reltol": tolerance, "feastol": tolerance, "verbose": False}

    def solve(q: Vector, h: Vector) -> Vector:
        return ecos.solve(q, G, h, sizes, **options)["x"]

    def prepare(instance: Instance) -> Call:
        q, h = form.vectors(instance)
        # Completing the square keeps t small, which ECOS solves in fewer steps.
        centre = solve_triangular(root, q[:size], lower=True)
        return partial(solve, np.concatenate([0 * centre, q[size:], [1.0]]), np.concatenate([h, [0.5, -0.5], centre]))

    return prepare


PEERS: dict[str, Peer] = {"ECOS": direct_ecos, "Clarabel": direct_clarabel, "QOCO": direct_qoco}
