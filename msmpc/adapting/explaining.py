"""How well a family of plants explains one output's readings, if the disturbances may be anything ordinary.

Under feedback the inputs answer every disturbance, so a plain regression takes a load for a change of the plant. Here
each family gets its own best disturbance: noise of any low-pass spectrum at the inputs or in the reading, a few steps
and spikes, and a sine. What is left to tell two families apart is the plant itself.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.optimize import lsq_linear, minimize_scalar

from controller.arrays import Indices, Matrix, Vector
from msmpc.adapting.responses import Series

EVENT_PRICE = 20.0  # of a step, a spike or a sine, in twice the log-likelihood. Noise alone seldom offers so much
_MOST_EVENTS = 8
_MOST_GAIN = 30.0
_CORNERS = (0.0, 0.7, 0.93, 0.995)  # poles of the lags that may colour each noise
_FADING = 0.995  # keeps an integrator's spectrum finite
_ROUNDS, _NOISE_UPDATES = 3, 20


@dataclass(frozen=True)
class Family:
    """The plants that differ from a model by a factor on each input's effect, and by an added dead time."""

    least: Vector  # by input
    most: Vector
    delay: Vector  # the most steps, either way
    has_sine: bool = True  # whether its disturbance may have one

    @classmethod
    def anything(cls, inputs: int) -> "Family":
        """Return the family with every plausible gain and dead time."""
        return cls(np.zeros(inputs), np.full(inputs, _MOST_GAIN), np.full(inputs, np.inf))


@dataclass(frozen=True)
class Account:
    """A family's best plant, with its disturbance."""

    gains: Vector
    delays: Indices
    events: Matrix  # a row for each step or spike, and two for a sine
    count: int  # of steps and spikes. A sine is free, since some plant can be made to ring at any frequency
    powers: Vector  # of the noise's parts
    errors: Vector  # of the one-step prediction
    floor: float  # a standard deviation below which errors count as equal

    @property
    def variance(self) -> float:
        return _variance(self.errors, self.floor)

    @property
    def cost(self) -> float:
        """Minus twice the log-likelihood, with the price of the events."""
        return len(self.errors) * float(np.log(self.variance)) + EVENT_PRICE * self.count


def best(*accounts: Account) -> Account:
    """Return the account with the least cost."""
    return min(accounts, key=lambda account: account.cost)


class Explainer:
    """Fits families of plants to one series. Errors below ``floor`` count as equal, since no model is exact."""

    def __init__(self, series: Series, floor: float) -> None:
        self._series, self._length, self._floor = series, len(series.readings), floor
        self._size = size = fft.next_fast_len(2 * self._length, True)
        fading, z = _FADING ** np.arange(series.pulses.shape[1]), np.exp(-2j * np.pi * fft.rfftfreq(size))
        taper = fading * np.hanning(2 * len(fading) + 1)[len(fading) : -1]
        shapes = [*np.abs(fft.rfft(series.pulses * taper, size)) ** 2]
        shapes.append(np.sum(np.abs(fft.rfft(series.noise * taper, size)) ** 2, axis=0))
        parts = np.array([shape / np.abs(1 - pole * z) ** 2 for shape in shapes if shape.any() for pole in _CORNERS])
        self._parts = parts / np.exp(np.log(parts + 1e-300).mean(axis=1, keepdims=True))
        self._readings, self._unknown = fft.rfft(series.readings, size), fft.rfft(series.unknown, size)
        self._effects = [fft.rfft(effect, size) for effect in series.effects]
        self._kinds = np.vstack([np.cumsum(series.pulses, axis=1), series.pulses[-1]])  # of event
        self._taper = np.sin(np.pi * np.minimum(np.minimum(t := np.linspace(0, 1, self._length), 1 - t) * 5, 0.5)) ** 2

    def start(self) -> Account:
        """Return the model itself, with the noise that fits it and with no event."""
        delays, powers = np.zeros(len(self._effects), dtype=int), np.ones(len(self._parts))
        left = self._readings - sum(
            effect[added == 0][0] for effect, added in zip(self._effects, self._series.delays, strict=True)
        )
        for _ in range(2):
            whitener = self._whitener(powers)
            errors = _without(self._whitened(left, whitener), _basis(self._whitened(self._unknown, whitener)))
            powers = self._refitted(errors, whitener)
        return Account(np.ones(len(delays)), delays, np.zeros((0, self._length)), 0, powers, errors, self._floor)

    def glance(self, families: list[Family], given: Account) -> list[Account]:
        """Return each family's best plant under the disturbance of ``given``."""
        whitener = self._whitener(given.powers)
        basis = _basis(self._whitened(np.vstack([self._unknown, fft.rfft(given.events, self._size)]), whitener))
        readings, *effects = (_without(self._whitened(s, whitener), basis) for s in (self._readings, *self._effects))
        found = [self._plant(family, readings, effects, given.delays) for family in families]
        return [replace(given, gains=g, delays=d, errors=errors) for g, d, errors in found]

    def fit(self, family: Family, given: Account) -> Account:
        """Return the family's best explanation, by turns of the plant, the events and the noise from ``given`` on."""
        delays, events, powers, found = given.delays, given.events, given.powers, []
        for _ in range(_ROUNDS):
            whitener = self._whitener(powers)
            readings, unknown, *effects = (
                self._whitened(part, whitener) for part in (self._readings, self._unknown, *self._effects)
            )
            for turn in range(2):
                basis = _basis(np.vstack([unknown, self._whitened(fft.rfft(events, self._size), whitener)]))
                gains, delays, errors = self._plant(
                    family, _without(readings, basis), [_without(effect, basis) for effect in effects], delays
                )
                if not turn:
                    chosen = zip(effects, self._series.delays, delays, strict=True)
                    left = readings - gains @ np.array([effect[added == d][0] for effect, added, d in chosen])
                    events, count = self._events(left, _basis(unknown), whitener, family.has_sine)
            found.append(Account(gains, delays, events, count, powers, errors, self._floor))
            powers = self._refitted(errors, whitener)
        return best(*found)

    def upsets(self, given: Account) -> Vector:
        """Return what the steps and spikes that stand out from the model's own noise have added to each reading.

        The plant has the delays of ``given``. No other noise is tried, since a drift would hide all but large steps.
        """
        whitener, gains = self._whitener(np.eye(len(self._parts))[-len(_CORNERS)]), given.gains
        chosen = zip(self._effects, self._series.delays, given.delays, strict=True)
        spectra = self._readings, self._unknown, np.array([effect[added == d][0] for effect, added, d in chosen])
        readings, unknown, effects = (self._whitened(part, whitener) for part in spectra)
        for _ in range(_ROUNDS):
            events, count = self._events(readings - gains @ effects, _basis(unknown), whitener, may_be_sine=False)
            causes = np.vstack([self._whitened(fft.rfft(events, self._size), whitener), effects, unknown])
            sizes, gains = np.split(np.linalg.lstsq(causes.T, readings)[0], [count, count + len(gains)])[:2]
        return sizes @ events

    def _whitener(self, powers: Vector) -> np.ndarray:
        """Return the spectrum of the causal filter that leaves this noise's one-step errors, by Kolmogorov's method."""
        cepstrum = fft.irfft(np.log(powers @ self._parts), self._size)
        cepstrum[0], cepstrum[self._size // 2 :] = 0.0, 0.0
        return fft.rfft(fft.irfft(np.exp(-fft.rfft(cepstrum)), self._size)[: self._length], self._size)

    def _whitened(self, spectra: np.ndarray, whitener: np.ndarray) -> Matrix:
        return fft.irfft(spectra * whitener, self._size)[..., : self._length]

    def _refitted(self, errors: Vector, whitener: np.ndarray) -> Vector:
        """Return the powers of the noise's parts that are likeliest by Whittle's approximation."""
        seen = np.abs(fft.rfft(errors * self._taper, self._size)[1:]) ** 2 / (self._taper @ self._taper)
        # Neighbours are pooled, more of them at higher frequencies.
        edges = np.unique(np.geomspace(1, len(seen) + 1, 80).astype(int)) - 1
        counts = np.diff(edges)
        seen = np.add.reduceat(seen, edges[:-1]) / counts + self._floor**2
        parts = np.add.reduceat((self._parts * np.abs(whitener) ** 2)[:, 1:], edges[:-1], axis=1) / counts
        powers = 1 / ((parts / seen) @ counts / counts.sum()) / len(parts)
        for _ in range(_NOISE_UPDATES):
            spectrum = powers @ parts
            powers *= (parts @ (counts * seen / spectrum**2)) / (parts @ (counts / spectrum))
        return powers

    def _plant(
        self, family: Family, readings: Vector, effects: list[Matrix], delays: Indices
    ) -> tuple[Vector, Indices, Vector]:
        """Return the gains and the delays that fit best, and the errors. Each input's delay is chosen in turn."""
        tried = self._series.delays
        allowed = [np.abs(added) <= most for added, most in zip(tried, family.delay, strict=True)]
        places = [int(np.argmin(np.abs(a - d) + 1e6 * ~ok)) for a, d, ok in zip(tried, delays, allowed, strict=True)]

        def fitted() -> tuple[Vector, Vector]:
            chosen = np.array([effect[place] for effect, place in zip(effects, places, strict=True)])
            gains = _bounded_fit(chosen, readings, family.least, family.most)
            return gains, readings - gains @ chosen

        gains, errors = fitted()
        for j in [*range(len(effects))] * min(len(effects), 3):
            left = errors + gains[j] * effects[j][places[j]]
            along, sizes = effects[j] @ left, np.einsum("dt,dt->d", effects[j], effects[j]) + 1e-300
            fitting = np.clip(along / sizes, family.least[j], family.most[j])
            saved = np.where(allowed[j], fitting * (2 * along - fitting * sizes), -np.inf)
            if saved.max() > saved[places[j]]:
                places[j] = int(np.argmax(saved))
                gains, errors = fitted()
        return gains, np.array([added[place] for added, place in zip(tried, places, strict=True)]), errors

    def _events(self, left: Vector, basis: Matrix, whitener: np.ndarray, may_be_sine: bool) -> tuple[Matrix, int]:
        """Choose events one by one, and keep as many as are worth their price. Return their rows and their number."""
        length, events, times = self._length, list[Matrix](), np.arange(self._length)
        kinds = self._whitened(fft.rfft(self._kinds, self._size), whitener)
        spectra, sizes = fft.rfft(kinds, self._size).conj(), np.cumsum(kinds**2, axis=1)[:, ::-1]
        sizes += 1e-6 * sizes[:, :1] + 1e-300
        errors = _without(left, basis)
        costs = [length * np.log(_variance(errors, self._floor))]
        while len(events) < _MOST_EVENTS and costs[-1] < min(costs) + EVENT_PRICE / 2:
            spectrum = fft.rfft(errors, self._size)
            saved = fft.irfft(spectrum * spectra, self._size)[:, :length] ** 2 / sizes
            kind, time = np.unravel_index(np.argmax(saved), saved.shape)
            if may_be_sine and 2 * np.abs(spectrum).max() ** 2 / length > saved[kind, time]:
                rate, may_be_sine = _rate_of_sine(errors, int(np.argmax(np.abs(spectrum))), self._size), False
                event = np.array([np.cos(rate * times), np.sin(rate * times)])
            else:
                event = np.pad(self._kinds[kind], (int(time), 0))[None, :length]
            events.append(event)
            added = _without(self._whitened(fft.rfft(event, self._size), whitener), basis)
            basis = np.vstack([basis, _basis(added)])
            errors = _without(errors, basis)
            costs.append(length * np.log(_variance(errors, self._floor)) + EVENT_PRICE * len(events))
        count = int(np.argmin(costs))
        return np.vstack([np.zeros((0, length)), *events[:count]]), sum(len(event) == 1 for event in events[:count])


def _variance(errors: Vector, floor: float) -> float:
    return float(errors @ errors) / len(errors) + floor**2


def _basis(rows: Matrix) -> Matrix:
    """Return orthonormal rows that span these."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def _without(signals: Matrix, basis: Matrix) -> Matrix:
    return signals - signals @ basis.T @ basis


def _bounded_fit(regressors: Matrix, target: Vector, least: Vector, most: Vector) -> Vector:
    """Return the least-squares coefficients within bounds. One that the data leave open comes out near 1."""
    gram = regressors @ regressors.T
    ridge = 1e-9 * np.trace(gram) + 1e-12
    gram, along = gram + ridge * np.eye(len(gram)), regressors @ target + ridge
    free = np.linalg.solve(gram, along)
    if len(free) == 1 or np.all((least <= free) & (free <= most)) or np.all(least == most):
        return np.clip(free, least, most)
    root = np.linalg.cholesky(gram)
    return lsq_linear(root.T, np.linalg.solve(root, along), (least, most + 1e-9), method="bvls").x


def _rate_of_sine(errors: Vector, peak: int, size: int) -> float:
    """Return the frequency, in radians a step, of the sine near this entry of a spectrum that fits best."""
    times, width = np.arange(len(errors)), 2 * np.pi / size

    def misfit(rate: float) -> float:
        return -float(np.sum((_basis(np.array([np.cos(rate * times), np.sin(rate * times)])) @ errors) ** 2))

    bounds = (peak - 1) * width, (peak + 1) * width
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3 * width}).x)
