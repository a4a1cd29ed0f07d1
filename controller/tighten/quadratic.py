"""The squared length of a normal vector (a generalised chi-squared): its quantiles, and its maximum over an ellipsoid.

SciPy's root finder is imported where it is used, since the daemon loads this module and never calls it.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Matrix, Vector

SAMPLES = 200_000
TAIL_TOLERANCE = 1e-4  # relative; the finer of the two rules that are compared is far better than this

# Half a hyperbola with trapezoid weights. It bends right, so that exp(-s x) decays along it, but by less than
# 45 degrees, so that the moment generating function does not grow.
_STEP = 0.04
_NODES = np.arange(0.0, 9.0, _STEP)
_PATH = 0.5 * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_PATH_WEIGHTS = (0.5 * np.sinh(_NODES) + 1j * np.cosh(_NODES)) * np.where(_NODES == 0, _STEP / 2, _STEP)


def square_root(covariance: Matrix) -> Matrix:
    """Return ``R`` with ``R @ R.T == covariance``, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


@dataclass(frozen=True)
class SquaredNorm:
    """The random variable ``sum((centre + sqrt(variances) * xi) ** 2)``, for a standard normal vector ``xi``."""

    centre: Vector
    variances: Vector

    @classmethod
    def of(cls, mean: Vector, covariance: Matrix) -> "SquaredNorm":
        variances, axes = np.linalg.eigh(covariance)
        return cls(mean @ axes, np.maximum(variances, 0))

    @property
    def at_centre(self) -> float:
        return float(self.centre @ self.centre)

    @property
    def mean(self) -> float:
        return self.at_centre + float(self.variances.sum())

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variances @ (2 * self.variances + 4 * self.centre**2))


def quantile(norm: SquaredNorm, level: float) -> float:
    """Return a quantile by numerical inversion, or by sampling where that does not reach its accuracy."""
    if norm.deviation == 0:
        return norm.at_centre
    inverted = quantile_by_inversion(norm, level)
    return quantile_by_sampling(norm, level) if inverted is None else inverted


def quantile_by_sampling(norm: SquaredNorm, level: float, samples: int = SAMPLES) -> float:
    """Return a quantile of seeded draws, so that the same question always gets the same plan."""
    draws = np.random.default_rng(0).standard_normal((samples, len(norm.centre)))
    return float(np.quantile(np.sum((norm.centre + np.sqrt(norm.variances) * draws) ** 2, axis=1), level))


def quantile_by_inversion(norm: SquaredNorm, level: float) -> float | None:
    """Solve ``tail(x) = 1 - level``; None if halving the number of nodes changes the tail there.

    The tail is Imhof's inversion integral, with its path moved off the imaginary axis, where the integrand oscillates
    and dies out slowly, onto one where it dies out exponentially. It is made for levels above one half.
    """
    from scipy.optimize import brentq

    unit, wanted = norm.deviation, 1 - level
    points, terms = _tail_integrand(norm.centre**2 / unit, norm.variances / unit, level)

    def tail(excess: float, stride: int = 1) -> float:
        return stride * float(np.exp(terms[::stride] - points[::stride] * excess).imag.sum()) / math.pi

    beyond = (norm.mean - norm.at_centre) / unit + 1 / math.sqrt(wanted)  # by Chebyshev's inequality
    if not tail(0.0) > wanted > tail(beyond):
        return None
    excess = brentq(lambda x: tail(x) - wanted, 0.0, beyond, xtol=1e-10)
    if not abs(tail(excess, stride=2) - wanted) <= TAIL_TOLERANCE * wanted:
        return None
    return norm.at_centre + excess * unit


def _tail_integrand(
    squares: Vector, variances: Vector, level: float
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return nodes ``s`` and ``log(M(s) ds / s)``, where M generates the moments of the excess over the centre."""
    pole = 0.5 / variances.max()
    crossing = min(max(NormalDist().inv_cdf(level), 1.0), pole * 2 / 3)  # near the saddle point, clear of both poles
    width = min(crossing, pole - crossing)
    points = crossing + width * _PATH
    scaled = 2 * np.outer(points, variances)
    cumulants = points * ((scaled / (1 - scaled)) @ squares) - 0.5 * np.log(1 - scaled).sum(axis=1)
    return points, cumulants + np.log(width * _PATH_WEIGHTS / points)


def maximum(norm: SquaredNorm, radius: float) -> float:
    """Return the largest value for ``|xi| <= radius``, by the one-variable dual of this trust-region problem."""
    from scipy.optimize import brentq

    if norm.deviation == 0 or radius == 0:
        return norm.at_centre
    top = norm.variances.max()
    weights, gaps = norm.centre**2 * norm.variances / top**2, 1 - norm.variances / top

    def descent(log_shift: float) -> float:
        return float(np.sum(weights / (gaps + math.exp(log_shift)) ** 2)) - radius**2

    # With no root above the floor the centre has no part along the longest axis, and the floor is the answer.
    log_shift = math.log(1e-14)
    if descent(log_shift) > 0:
        log_shift = brentq(descent, log_shift, math.log(2 * math.sqrt(weights.sum()) / radius))
    shift = math.exp(log_shift)
    return float((1 + shift) * (top * radius**2 + np.sum(norm.centre**2 / (gaps + shift))))
