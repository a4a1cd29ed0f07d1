"""Compiled interior-point solvers, called directly and given every advantage.

Each gets the smallest form of the cones, keeps its set-up between solves where it can, and is told beforehand whether
a step is softened, so it never tries the hard problem in vain. Only its own update and solve are timed.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import clarabel
import numpy as np
from scipy import sparse

from controller.arrays import Matrix, Vector
from controller.reference.conic import triangular_root
from controller.synthesis.program import Instance, Program

Call = Callable[[], Vector]  # one solve, which gives the plan followed by anything else
Peer = Callable[["StandardForm", float], Callable[[Instance], Call]]  # from a tolerance


class StandardForm:
    """Minimise ``x' P x / 2 + q' x`` with ``h - G x`` in ``linear`` half-lines and then in ``cones``.

    ``x`` is ``v`` and then the slacks. It serves the instances whose lines are bounded on the same sides as ``like``.
    """

    def __init__(self, program: Program, soft: bool, like: Instance) -> None:
        self.size, n_theta, rows = program.size, program.n_theta, len(program.slopes)
        self._bounded = np.isfinite([like.high, like.low])
        penalties = np.r_[np.array([program.linear_penalties] * 2)[self._bounded], program.penalties]
        slackened = np.flatnonzero(np.isfinite(penalties) & soft)
        self._penalties, self.variables = penalties[slackened], self.size + len(slackened)
        normals = np.vstack([np.array([program.linear_rows, -program.linear_rows])[self._bounded], program.slopes])
        lines, heads = np.vsplit(np.hstack([normals, -np.eye(len(normals))[:, slackened]]), [len(normals) - rows])
        self._roots: list[tuple[Matrix, Matrix]] = []
        self.cones: list[int] = []
        flat, curved = [], []
        for head, root in zip(heads, program.roots, strict=True):
            root = np.zeros((0, n_theta)) if root is None else triangular_root(root, n_theta)
            moves = root[:, n_theta:].any(axis=1)  # rows that v does not enter become one number
            self._roots.append((root[moves, :n_theta], root[~moves, :n_theta]))
            if moves.any():
                body = np.pad(-root[moves, n_theta:], ((0, 1), (0, self.variables + n_theta - root.shape[1])))
                curved.append(sparse.csr_matrix(np.vstack([head, body])))
                self.cones.append(len(body) + 1)
            else:
                flat.append(head)
        linear = np.vstack([lines, -np.eye(self.variables)[self.size :], *flat])
        self.linear = len(linear)
        self.G = sparse.vstack([sparse.csr_matrix(linear), *curved], format="csc")
        self.P = sparse.csc_matrix(np.diag(np.arange(self.variables) < self.size), dtype=float)

    def vectors(self, instance: Instance) -> tuple[Vector, Vector]:
        """Return ``q`` and ``h`` for an instance."""
        linear, curved = [np.array([instance.high, -instance.low])[self._bounded], 0 * self._penalties], []
        for (moving, still), room, floor in zip(self._roots, instance.rhs, instance.floor, strict=True):
            rest = np.sqrt(np.sum((still @ instance.theta) ** 2) + floor)
            if len(moving):
                curved.append(np.r_[room, moving @ instance.theta, rest])
            else:
                linear.append(np.array([room - rest]))
        return np.r_[instance.gradient, self._penalties], np.concatenate(linear + curved)


def direct_clarabel(form: StandardForm, tolerance: float) -> Callable[[Instance], Call]:
    """Set up Clarabel once, and update its vectors for each solve."""
    settings = clarabel.DefaultSettings()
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


def direct_qoco(form: StandardForm, tolerance: float) -> Callable[[Instance], Call]:
    """Set up QOCO once, and update its vectors for each solve."""
    import qoco

    solvers = []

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


def direct_ecos(form: StandardForm, tolerance: float) -> Callable[[Instance], Call]:
    """Call ECOS, which sets up anew each time.

    It takes no quadratic cost, so ``v'v / 2 <= t`` becomes one more cone.
    """
    import ecos

    size = form.size
    bowl = np.zeros((size + 2, form.variables + 1))
    bowl[:2, -1], bowl[2:, :size] = -1.0, -np.eye(size)
    G = sparse.vstack([sparse.hstack([form.G, sparse.csc_matrix((form.G.shape[0], 1))]), bowl], format="csc")
    sizes = {"l": form.linear, "q": [*form.cones, size + 2]}
    options = {"abstol": tolerance, "reltol": tolerance, "feastol": tolerance, "verbose": False}

    def solve(q: Vector, h: Vector) -> Vector:
        return ecos.solve(q, G, h, sizes, **options)["x"]

    def prepare(instance: Instance) -> Call:
        q, h = form.vectors(instance)
        # Completing the square keeps t small, which ECOS solves in fewer steps.
        centre = q[:size]
        return partial(solve, np.concatenate([0 * centre, q[size:], [1.0]]), np.concatenate([h, [0.5, -0.5], centre]))

    return prepare


_KNOWN = {"ECOS": direct_ecos, "Clarabel": direct_clarabel, "QOCO": direct_qoco}
PEERS: dict[str, Peer] = {name: peer for name, peer in _KNOWN.items() if find_spec(name.lower())}  # some lack wheels
