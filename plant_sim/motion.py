"""How a state moves through one period, without noise."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from plant_sim.spec import Chain, ChainFault, Damping, Mass, Spring, StateSpace, Stiffening

Array = NDArray[np.float64]
Pieces = Sequence[tuple[float, Array]]  # a period, as (a share of it, the drives that act for that share)
_REMEMBERED_SHARES = 16  # a constant delay cuts every period at nearly the same place


class Motion(Protocol):
    def advance(self, state: Array, pieces: Pieces) -> Array: ...


def mean_drives(pieces: Pieces) -> Array:
    """Return the drives' mean over the period, for a model that says nothing of what happens within one."""
    return pieces[0][1] if len(pieces) == 1 else np.sum([share * drives for share, drives in pieces], axis=0)


class Discrete:
    """A discrete linear model."""

    def __init__(self, A: Array, B: Array, drift: Array) -> None:
        self._A, self._B, self._drift = A, B, drift

    def advance(self, state: Array, pieces: Pieces) -> Array:
        return self._A.dot(state) + self._B.dot(mean_drives(pieces)) + self._drift


class Continuous:
    """A continuous linear model, integrated exactly for drives that are constant in each piece."""

    def __init__(self, A: Array, B: Array, drift: Array, period: float) -> None:
        top = np.column_stack([A, B, drift]) * period
        self._states = len(A)
        self._generator = np.vstack([top, np.zeros((top.shape[1] - len(A), top.shape[1]))])
        self._over = lru_cache(_REMEMBERED_SHARES)(self._discretised)
        self._whole = self._over(1.0)

    def advance(self, state: Array, pieces: Pieces) -> Array:
        if len(pieces) == 1:
            return self._whole.advance(state, pieces)
        for share, drives in pieces:
            state = self._over(share).advance(state, [(1.0, drives)])
        return state

    def _discretised(self, share: float) -> Discrete:
        n = self._states
        flow = expm(share * self._generator)[:n]
        return Discrete(flow[:, :n].copy(), flow[:, n:-1].copy(), flow[:, -1].copy())


class Stiffened:
    """A chain whose springs have a cubic term, integrated numerically."""

    def __init__(self, A: Array, B: Array, stretch: Array, cubic: Array, period: float) -> None:
        from scipy.integrate import odeint  # slow to import, and only this plant needs it

        self._integrate = odeint
        self._A, self._B, self._period = A, B, period
        self._stretch = np.hstack([stretch, np.zeros_like(stretch)])
        self._pull = B @ stretch.T * cubic

    def advance(self, state: Array, pieces: Pieces) -> Array:
        for share, forces in pieces:
            times = (0.0, share * self._period)
            state = self._integrate(self._slope, state, times, (self._B @ forces,), rtol=1e-7, mxstep=20_000)[-1]
        return state

    def _slope(self, state: Array, _time: float, push: Array) -> Array:
        return self._A.dot(state) + push - self._pull.dot(self._stretch.dot(state) ** 3)


def model_motion(model: StateSpace, period: float) -> Motion:
    A, B = np.array(model.A, dtype=float), np.array(model.B, dtype=float)
    drift = np.zeros(len(A)) if model.drift is None else np.array(model.drift, dtype=float)
    return Continuous(A, B, drift, period) if model.continuous else Discrete(A, B, drift)


def chain_motion(chain: Chain, period: float, faults: Sequence[ChainFault] = ()) -> Motion:
    """Return a chain's motion. Its state is the positions and then the velocities, and its drives are the forces."""
    n = chain.masses
    mass, spring, damping, cubic = (np.ones(n) * value for value in (chain.mass, chain.spring, chain.damping, 0.0))
    for fault in faults:
        where = slice(None) if fault.signal is None else int(fault.signal.removeprefix("x")) - 1
        if isinstance(fault, Stiffening):
            cubic[where] += fault.size
        elif isinstance(fault, Mass | Spring | Damping):
            {Mass: mass, Spring: spring, Damping: damping}[type(fault)][where] *= fault.factor
    stretch = np.eye(n) - np.eye(n, k=-1)
    B = np.vstack([np.zeros((n, n)), np.diag(1.0 / mass)])
    A = np.eye(2 * n, k=n) - B @ stretch.T @ np.hstack([spring[:, None] * stretch, damping[:, None] * stretch])
    return Stiffened(A, B, stretch, cubic, period) if cubic.any() else Continuous(A, B, np.zeros(2 * n), period)
