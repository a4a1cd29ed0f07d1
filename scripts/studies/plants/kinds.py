"""The kinds of plant. The seed varies each gain, time constant and noise level."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scripts.studies.plants.plant import LinearSystem, from_channels, from_state_space

Vary = Callable[[float], float]  # a nominal value, changed by up to a fifth


def variation(name: str, seed: int) -> Vary:
    """Return the function that varies the nominal values of the plant with this name and seed."""
    rng = np.random.default_rng([seed, *name.encode()])
    return lambda nominal: float(nominal * rng.uniform(0.8, 1.2))


def make_plant(kind: str, seed: int) -> LinearSystem:
    return KINDS[kind](variation(kind, seed))


def _single(
    vary: Vary, numerator: Any, denominator: Any, settling: int, *, delay: int = 0, load: float = 0.05, **more: float
) -> LinearSystem:
    """Return a plant with one input and one output, a period of 1 and a gain near 2."""
    matrices = from_channels([[(vary(2) * np.array(numerator), denominator, delay)]], 1.0)
    sensor, amplitude = np.array([vary(more.get("sensor", 0.02))]), more.get("amplitude", 1.0)
    return LinearSystem(
        *matrices, 1.0, vary(load), sensor, amplitude, 10 * amplitude, settling, delay, input_level=40, output_level=60
    )


def _lags(*time_constants: float) -> Any:
    """Return the polynomial with a factor ``(T s + 1)`` for each time constant."""
    return np.poly([-1 / time for time in time_constants]) * np.prod(time_constants)


def lag(vary: Vary) -> LinearSystem:
    return _single(vary, [1], _lags(vary(10)), 60)


def three_lags(vary: Vary) -> LinearSystem:
    return _single(vary, [1], _lags(vary(10), vary(6), vary(3)), 100)


def dead_time(vary: Vary) -> LinearSystem:
    return _single(vary, [1], _lags(vary(8)), 120, delay=round(vary(20)))


def slow(vary: Vary) -> LinearSystem:
    return _single(vary, [1], _lags(vary(200), vary(20)), 400, load=0.1, sensor=0.01)


def resonant(vary: Vary) -> LinearSystem:
    frequency, damping = vary(0.4), vary(0.05)
    return _single(vary, [frequency**2], [1, 2 * damping * frequency, frequency**2], 100, load=0.03)


def inverse(vary: Vary) -> LinearSystem:
    return _single(vary, [-vary(8), 1], _lags(vary(10), vary(5)), 120)


def slow_inverse(vary: Vary) -> LinearSystem:
    return _single(vary, [-vary(30), 1], _lags(vary(25), vary(10)), 300)


def integrator(vary: Vary) -> LinearSystem:
    return _single(vary, [0.05], [vary(3), 1, 0], 80)


def integrating_inverse(vary: Vary) -> LinearSystem:
    """Return a level like that in a boiler's drum, which shrinks before it rises."""
    return _single(vary, [-0.02 * vary(10), 0.02], [vary(5), 1, 0], 150)


def double_integrator(vary: Vary) -> LinearSystem:
    return _single(vary, [0.005], [1, 0, 0], 100)


def unstable(vary: Vary) -> LinearSystem:
    return _single(vary, [1], np.polymul([vary(15), -1], [vary(2), 1]), 80)


def cart_pole(vary: Vary) -> LinearSystem:
    """Return a cart and pole at 50 Hz: the force in N, the position in m, which alone has a set-point, and the angle in
    rad.
    """
    cart, bob, length, gravity = vary(1.0), vary(0.1), vary(0.5), 9.81
    a = np.zeros((4, 4))
    a[0, 2] = a[1, 3] = 1
    a[2, 1], a[3, 1] = -bob * gravity / cart, (cart + bob) * gravity / (cart * length)
    b = np.array([[0], [0], [1 / cart], [-1 / (cart * length)]])
    sensor = np.array([vary(1e-3), vary(1e-3)])
    return LinearSystem(*from_state_space(a, b, np.eye(2, 4), 0.02), 0.02, vary(0.05), sensor, 1.0, 20.0, 300)


def quadruple_tank(vary: Vary) -> LinearSystem:
    """Return Johansson's (2000) tanks at their non-minimum-phase point: pumps in V, lower levels in cm, every 5 s."""
    area, times = np.array([28, 32, 28, 32]), np.array([vary(time) for time in (63, 91, 39, 56)])
    (k1, k2), (split1, split2) = (vary(3.14), vary(3.29)), (0.38 + vary(0.05), 0.29 + vary(0.05))
    a = np.diag(-1 / times)
    a[0, 2], a[1, 3] = area[2] / (area[0] * times[2]), area[3] / (area[1] * times[3])
    b = np.array([[split1 * k1, 0], [0, split2 * k2], [0, (1 - split2) * k2], [(1 - split1) * k1, 0]]) / area[:, None]
    matrices, sensor = from_state_space(a, b, np.eye(2, 4), 5.0), np.full(2, vary(0.02))
    return LinearSystem(
        *matrices, 5.0, vary(0.03), sensor, 0.5, 3.15, 250, tracked=2, input_level=3.15, output_level=12.8
    )


def column(vary: Vary) -> LinearSystem:
    """Return the column of Wood and Berry (1973): reflux and steam in lb/min, compositions in percent, every minute."""
    nominal = [[(12.8, 16.7, 1), (-18.9, 21.0, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    scales = [vary(1), vary(1)]  # a whole row's, so that the column stays as ill-conditioned as it is
    rows = [
        [([scale * gain], [60 * vary(time), 1], delay) for gain, time, delay in row]
        for scale, row in zip(scales, nominal, strict=True)
    ]
    matrices, sensor = from_channels(rows, 60.0), np.full(2, vary(0.02))
    return LinearSystem(
        *matrices, 60.0, vary(0.005), sensor, 0.1, 1.0, 150, 7, tracked=2, input_level=1.8, output_level=50
    )


KINDS: dict[str, Callable[[Vary], LinearSystem]] = {
    make.__name__: make
    for make in (
        *(lag, three_lags, dead_time, slow, resonant, inverse, slow_inverse),
        *(integrator, integrating_inverse, double_integrator, unstable, cart_pole, quadruple_tank, column),
    )
}
