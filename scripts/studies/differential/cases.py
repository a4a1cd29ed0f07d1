"""A random plant, its design, and what happens to it. Much of that is out of the inputs' reach."""

from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from msmpc.research import LinearModel, design_from_model
from scripts.studies.plants.plant import Channel, from_channels

STEPS, HORIZON = 150, 20
_SHAPES = ((1, 1, 1), (1, 1, 1), (2, 1, 1), (1, 2, 1), (2, 2, 1), (2, 2, 2))  # inputs, outputs, set-points


@dataclass(frozen=True)
class RandomCase:
    """A plant ``x+ = A x + B [u, load]``, ``y = C x``, its design, and each parameter's value by step and signal."""

    A: Matrix
    B: Matrix
    C: Matrix
    design: msmpc.Design
    parameters: dict[str, Matrix]  # "setpoint", "min" and "max" of the outputs, "low" and "high" of the inputs, "load"
    foretold: bool

    def preview(self, name: str, k: int, steps: int) -> Matrix:
        """Return a parameter from step k on, as far as the controllers are told it then. The last such value holds."""
        ahead = np.minimum(np.arange(steps), HORIZON - 1) * self.foretold
        return self.parameters[name][np.minimum(k + ahead, STEPS - 1)]


def _channel(rng: np.random.Generator, gain: float) -> Channel:
    """Draw one or two lags behind a dead time."""
    lags = rng.uniform(4, 30) * np.array([1.0, rng.uniform(0.1, 0.5)])[: rng.integers(1, 3)]
    return [gain], np.poly(-1 / lags) * np.prod(lags), int(rng.choice([0, 0, 1, 3]))


def _stepping(rng: np.random.Generator, rest: Vector, changed: Matrix, chance: float) -> Matrix:
    """Draw signals that stay at ``rest``, or with this chance take each of their two ``changed`` values for a while."""
    values = np.tile(rest, (STEPS, 1))
    for column, levels in zip(values.T, changed.T, strict=True):
        for level in levels[rng.random(len(levels)) < chance]:
            start = rng.integers(25, STEPS - 40)
            column[start : start + rng.choice([5, 15, 40, STEPS])] = level
    return values


def make_case(seed: int, noise: float = 1e-3) -> RandomCase:
    """Draw a case. Its design expects noise of this standard deviation on each drive and each reading."""
    rng = np.random.default_rng(seed)
    inputs, outputs, tracked = _SHAPES[seed % len(_SHAPES)]
    sizes = np.where(np.eye(outputs, inputs + 1), 1.0, 0.5) * rng.uniform(0.6, 1.4, (outputs, inputs + 1))
    gains = sizes * rng.choice([-1, 1], sizes.shape)
    A, B, _, C = from_channels([[_channel(rng, gain) for gain in row] for row in gains], 1.0)
    distances, ones = rng.uniform(0.3, 0.8, (2, outputs)), np.ones(inputs)
    names = [f"y{i}" for i in range(outputs)]
    problem = {
        "data": {"period": 1.0},
        "inputs": {f"u{j}": {"min": -1, "max": 1} for j in range(inputs)},
        "disturbances": {"load": {}},
        "outputs": {
            name: {"min": -distances[0, i], "max": distances[1, i]} | ({"setpoint": 0.0} if i < tracked else {})
            for i, name in enumerate(names)
        },
        "control": {"horizon": HORIZON},
    }
    model = LinearModel(A, B, C, noise**2 * B @ B.T, noise**2 * np.eye(outputs))
    low, high = (_stepping(rng, sign * ones, sign * rng.uniform(-0.6, 0.6, (2, inputs)), 0.2) for sign in (-1, 1))
    floor, ceiling = (
        _stepping(rng, sign * distance, sign * rng.uniform(-0.2, 1.5, (2, outputs)), 0.2)
        for sign, distance in zip((-1, 1), distances, strict=True)
    )
    parameters = {
        "setpoint": _stepping(rng, np.zeros(outputs), rng.normal(0, 0.7, (2, outputs)), 0.6),
        "load": _stepping(rng, np.zeros(1), rng.uniform(-4, 4, (2, 1)), 0.6),
        "low": np.minimum(low, high),
        "high": high,
        "min": np.minimum(floor, ceiling - 0.1),
        "max": ceiling,
    }
    return RandomCase(A, B, C, design_from_model(problem, model), parameters, foretold=bool(rng.random() < 0.5))
