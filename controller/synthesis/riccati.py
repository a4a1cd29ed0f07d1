"""The discrete Riccati and Lyapunov equations, by doubling.

SciPy's solvers refuse modes that are nearly on the unit circle, which the move form always has, and loading them would
double the time that ``run`` takes to start.
"""

import numpy as np

from controller.arrays import Matrix

_DOUBLINGS = 40  # they sum 2^40 steps, which is enough for any pole that counts as stable
_GONE = 1e-13  # a smaller power of A adds only rounding


def lqr(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, cross: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return ``(K, P, R + B'PB)`` for the stage cost ``x'Qx + 2 x' cross u + u'Ru``: ``u = -K x``, worth ``x'Px``.

    This is the structure-preserving doubling algorithm (Chu, Fan, Lin and Wang, 2004).
    """
    direct = np.linalg.solve(R, cross.T)
    power, reach, P = A - B @ direct, B @ np.linalg.solve(R, B.T), Q - cross @ direct
    for _ in range(_DOUBLINGS):
        left, right = np.hsplit(np.linalg.solve(np.eye(len(A)) + reach @ P, np.hstack([power, reach])), 2)
        power, reach, P = power @ left, reach + power @ right @ power.T, P + power.T @ P @ left
        reach, P = (reach + reach.T) / 2, (P + P.T) / 2
        if not np.abs(power).max() > _GONE:
            break
    curvature = R + B.T @ P @ B
    return np.asarray(np.linalg.solve(curvature, cross.T + B.T @ P @ A), float), P, curvature


def stationary(A: Matrix, noise: Matrix) -> Matrix:
    """Solve ``X = A X A' + noise`` for a stable A."""
    for _ in range(_DOUBLINGS):
        noise, A = noise + A @ noise @ A.T, A @ A
        if not np.abs(A).max() > _GONE:
            break
    return noise
