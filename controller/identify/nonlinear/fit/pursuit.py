"""Projection pursuit: the weighted sum of a linear model's states whose square and cube best foretell its errors."""

import numpy as np

from controller.arrays import Matrix, Vector

_AHEAD = 4  # innovations after each row; a filter behind the curve spreads its effect over some rows
_STARTS, _STEPS = 3, 6
_RANK = 1e-6  # of the states' largest singular value
_WILD = 5.0  # standard deviations, beyond which a start's transient or an outlier would decide


def pursued(states: Matrix, innovations: Vector) -> Vector:
    """Return that sum for each row, with unit variance. A missing innovation is 0."""
    axes, sizes, _ = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)
    whitened = axes[:, sizes > _RANK * sizes[0]] * np.sqrt(len(states))
    errors = np.lib.stride_tricks.sliding_window_view(innovations[1:] / (innovations.std() + 1e-300), _AHEAD)
    z, errors = whitened[: len(errors)].clip(-_WILD, _WILD), errors.clip(-_WILD, _WILD)
    # An even curve shows in the errors' mean Hessian, and an odd one in their covariance with the cubed length.
    hessians = np.einsum("tk,ti,tj->kij", errors, z, z, optimize=True)
    cubic = errors.T @ (z * np.sum(z**2, axis=1, keepdims=True))
    starts = [*np.linalg.svd(hessians.reshape(-1, z.shape[1]))[2][: _STARTS - 1], np.linalg.svd(cubic)[2][0]]
    return whitened @ min((_descended(z, errors, start) for start in starts), key=lambda found: found[0])[1]


def _descended(z: Matrix, errors: Matrix, direction: Vector) -> tuple[float, Vector]:
    """Take Gauss-Newton steps from a direction. Return the least squared error, and its direction."""
    visited = []
    for _ in range(_STEPS):
        p = z @ direction
        powers = np.vander(p, 4, increasing=True)
        coefficients = np.linalg.lstsq(powers, errors)[0]
        left, slopes = errors - powers @ coefficients, powers[:, :3] * [1, 2, 3] @ coefficients[1:]
        visited.append((float(np.sum(left**2)), direction))
        information = z.T @ (z * np.sum(slopes**2, axis=1, keepdims=True))
        direction = direction + np.linalg.lstsq(information, z.T @ np.sum(slopes * left, axis=1))[0]
        direction /= np.linalg.norm(direction)
    return min(visited, key=lambda found: found[0])
