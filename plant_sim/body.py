"""The state of a chain or a state-space model, with its noise."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from plant_sim.motion import Array, Pieces, chain_motion, model_motion
from plant_sim.spec import Chain, ChainFault, Covariance, Fault, Noise, PlantSpec
from protocol.errors import MsmpcError

LARGEST_STATE = 1e150
REMEMBERED_MOTIONS = 32  # faults that come and go at a rate change the chain back and forth


class Diverged(MsmpcError):
    """The simulated plant has run away beyond what numbers can hold."""


class Body:
    """The plant's physics. Call ``observe`` and ``advance`` in turn. Outputs and drives count from their offsets."""

    unread: Sequence[str] = ()  # outputs without a reading

    def __init__(self, spec: PlantSpec, seed: np.random.SeedSequence) -> None:
        body = spec.body
        self._random = np.random.default_rng(seed)
        self._K = None
        if isinstance(body, Chain):
            n = body.masses
            self._C = np.eye(n, 2 * n)
            self._process = np.vstack([np.zeros((n, n)), _root(body.process_noise, n)])
            self._motion_with = lru_cache(REMEMBERED_MOTIONS)(partial(chain_motion, body, spec.period))
            self._motion = self._motion_with(())
            self._motion_with(_of_chain(spec.faults))  # so that no step waits for an import
        else:
            self._C = np.array(body.C, dtype=float)
            self._process = _root(body.process_noise, len(body.A))
            self._motion = model_motion(body, spec.period)
            self._K = None if body.K is None else np.array(body.K, dtype=float)
        self._sensor = _root(body.sensor_noise, len(self._C))
        self._error = np.zeros(len(self._C))
        self.state = np.zeros(self._C.shape[1]) if body.initial is None else np.array(body.initial, dtype=float)

    def observe(self, faults: Sequence[Fault]) -> Array:
        self._error = self._noise(self._sensor, "sensor", faults)
        return self._C.dot(self.state) + self._error

    def advance(self, pieces: Pieces, faults: Sequence[Fault]) -> None:
        changes = _of_chain(faults) if faults else ()
        motion = self._motion_with(changes) if changes else self._motion
        with np.errstate(over="ignore", invalid="ignore"):
            state = motion.advance(self.state, pieces) + self._noise(self._process, "process", faults)
            if self._K is not None:
                state += self._K.dot(self._error)
            if not state.dot(state) < LARGEST_STATE**2:
                raise Diverged(
                    f"the plant's state has grown beyond {LARGEST_STATE:g}. It is unstable and was not held, or an "
                    "input was absurd. Check the model, and give the inputs a min and a max."
                )
        self.state = state

    def _noise(self, root: Array, source: str, faults: Sequence[Fault]) -> Array:
        return amplified(root.dot(self._random.standard_normal(root.shape[1])), source, faults)


def amplified(noise: Array, source: str, faults: Sequence[Fault]) -> Array:
    """Multiply the "process" or the "sensor" noise, in place, by the factor of each fault that acts on it."""
    for fault in faults:
        if isinstance(fault, Noise) and fault.source in (source, "both"):
            noise *= fault.factor
    return noise


def correlation(matrix: Array) -> tuple[Array, Array]:
    """Split a covariance into standard deviations and correlations, so that small signals keep their digits."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return scale, matrix / np.outer(scale, scale)


def _root(covariance: Covariance, size: int) -> Array:
    """Return a matrix that turns standard normal draws into noise of this covariance, which may be singular."""
    given = np.array(covariance, dtype=float)
    if given.ndim < 2:
        return np.diag(np.sqrt(given * np.ones(size)))
    scale, unit = correlation(given)
    values, vectors = np.linalg.eigh(unit)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def _of_chain(faults: Sequence[Fault]) -> tuple[ChainFault, ...]:
    return tuple(fault for fault in faults if isinstance(fault, ChainFault))
