"""A minimal, balanced realisation of a given system, and its dead times."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix, spectral_radius
from controller.identify.linear import observability
from controller.problem.size_limits import MAX_GIVEN_STATES
from protocol.errors import InputError

_ROUNDING = 1e-11  # of the largest Hankel singular value, or of the peak of an impulse response
_WINDOW = 50  # steps beyond twice the order, over which the Hankel matrix is taken
_UNSTABLE = 1 + 1e-4  # rounding splits a repeated pole at 1 by less
_SETTLES = 1 - 1e-6  # a spectral radius below which the steady gains are finite, whatever the rounding
_SAME_POLE = 1e-3


class System(NamedTuple):
    """``x[t+1] = A x[t] + B v[t]`` and ``y[t] = C x[t]``, with ``v`` the inputs followed by the disturbances."""

    A: Matrix
    B: Matrix
    C: Matrix

    @property
    def growth(self) -> float:
        """The factor by which the most unstable mode grows in a step; 1 for a stable system."""
        return max(spectral_radius(self.A), 1.0)

    @property
    def settles(self) -> bool:
        """Whether every step response comes to rest."""
        return spectral_radius(self.A) < _SETTLES

    def impulses(self, steps: int) -> Matrix:
        """Return the impulse responses, divided by the growth, as (steps, outputs, drives)."""
        return observability(self.A / self.growth, self.C, steps) @ self.B


def check_states(count: int) -> None:
    """Refuse a given system that has too many states."""
    if count > MAX_GIVEN_STATES:
        raise InputError(
            f"model: it has {count:,.12g} states, and the limit is {MAX_GIVEN_STATES}. Reduce its order, or choose "
            "a longer data.period if they hold a dead time."
        )


def minimal(system: System, *changes: System) -> list[System]:
    """Return the system in a balanced basis, without the states that no drive moves or no output shows.

    A matrix of transfer functions is realised with such states, and no filter exists if one of them integrates.
    Scale the signals first. Raises InputError if an unstable mode is lost, since no controller could stabilise it.
    The ``changes`` of its matrices follow it in the same basis, which keeps the decaying states that they need.
    """
    A, B, C = system
    damped, steps = A / system.growth, 2 * len(A) + _WINDOW
    entries, exits = _touched(system, changes)
    seen, reached = (
        np.asarray(np.linalg.qr(observability(transition, rows, steps).reshape(-1, len(A)), mode="r"))
        for transition, rows in ((damped, np.vstack([C, exits])), (damped.T, np.vstack([B.T, entries])))
    )
    U, values, Vt = np.linalg.svd(seen @ reached.T)
    kept = values > _ROUNDING * values[0]
    left, right = (U[:, kept] / np.sqrt(values[kept])).T @ seen, reached.T @ Vt[kept].T / np.sqrt(values[kept])
    reduced = System(left @ A @ right, left @ B, C @ right)
    remaining = np.linalg.eigvals(reduced.A)
    for pole in np.linalg.eigvals(A):
        if abs(pole) > _UNSTABLE and np.abs(remaining - pole).min() > _SAME_POLE * (abs(pole) - 1) + _UNSTABLE - 1:
            raise InputError(
                f"model: a mode that grows {abs(pole):.6g} times a step is moved by no input or shown by no output, so "
                "no controller can stabilise it. Add an actuator or a sensor for it, or take it out of the model."
            )
    return [reduced, *(System(left @ one.A @ right, left @ one.B, one.C @ right) for one in changes)]


def _touched(system: System, changes: tuple[System, ...]) -> tuple[Matrix, Matrix]:
    """Return a row for each state that a change moves, and one for each that a change reads, in the state's own size.

    A state that feeds an integrator is left out, since a second copy of an integrator could not be held.
    """
    A, order = system.A, len(system.A)
    if not changes:
        return np.zeros((0, order)), np.zeros((0, order))
    sizes = np.abs(observability(A.T / system.growth, system.B.T, 2 * order + _WINDOW)).max(axis=(0, 1))
    lasting = A[A.diagonal() > 1 - _ROUNDING].any(axis=0)
    free, sizes = (sizes > 0) & ~lasting, np.where(sizes > 0, sizes, 1.0)
    moved, read = np.zeros((2, order), bool)
    for change in changes:
        rows = (change.A.any(axis=1) | change.B.any(axis=1)) & free
        moved, read = moved | rows, read | change.A[rows].any(axis=0)
    return np.diag(sizes)[moved], np.diag(1 / sizes)[read]


def exact_delays(system: System) -> Indices:
    """Return the steps of dead time for each output and drive, beyond the one that every plant has.

    A pair with no effect gets a dead time that leaves the shortest of its output, and that of its drive, as they are.
    """
    sizes = np.abs(system.impulses(len(system.A) + 1))
    acting = sizes.any(axis=0)
    delays = np.argmax(sizes > _ROUNDING * sizes.max(axis=0), axis=0)
    padded = np.where(acting, delays, delays.max())
    return np.where(acting, delays, np.maximum.outer(padded.min(axis=1), padded.min(axis=0)))
