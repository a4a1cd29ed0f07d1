"""Designs for tests, made from a known model instead of a log, and the plant that such a model describes."""

from functools import cache

import msgspec
import numpy as np
from scipy.linalg import solve_discrete_are

from controller.identify.model import Checks, Identified, Model, Predictor, Scaling
from controller.problem.tables import Problem
from controller.synthesis.design import assemble
from tests.shared_designs import shared_design


def innovation_model(A, B, C, process=1e-3, sensor=1e-3):
    A, B, C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
    R = sensor * np.eye(len(C))
    P = solve_discrete_are(A.T, C.T, process * np.eye(len(A)), R)
    S = C @ P @ C.T + R
    K = A @ P @ C.T @ np.linalg.inv(S)
    return Model(A, B, C, K, S, np.zeros(len(A)), np.hstack([A, K]))


def random_model(rng, order, drives, outputs):
    A = rng.normal(size=(order, order))
    A *= rng.uniform(0.6, 0.98) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(order, drives)), rng.normal(size=(outputs, order)) / np.sqrt(order)
    return innovation_model(A, B / 2, C, 10 ** rng.uniform(-3.5, -2), 10 ** rng.uniform(-3.5, -2))


def predictors_of(model, horizon, rng, doubt, rank):
    """Return the model's own predictors, with a made-up covariance of the size ``doubt`` and of at most that rank."""
    outputs, order = model.C.shape
    state, noise, made = np.hstack([np.zeros((order, 1)), np.eye(order)]), model.S, []
    response = model.K
    for _ in range(horizon):
        state = np.hstack([state, model.B])
        gain = model.C @ state
        root = rng.normal(size=(gain.size, min(rank, 2 * gain.size))) * (gain != 0).T.reshape(-1, 1)
        made.append(Predictor(gain, doubt**2 * root @ root.T / root.shape[1], noise, np.zeros((outputs, outputs))))
        noise = noise + model.C @ response @ model.S @ (model.C @ response).T
        state, response = model.A @ state, model.A @ response
    return tuple(made)


def identified_of(model, horizon, seed, doubt, rank):
    """Return what a log of the model might have given, in the model's own units."""
    outputs, drives = len(model.C), model.B.shape[1]
    unknown = np.full((horizon, outputs), np.nan)
    return Identified(
        *(Scaling(np.zeros(count), np.ones(count), -np.ones(count), np.ones(count)) for count in (drives, outputs)),
        model,
        predictors_of(model, horizon, np.random.default_rng(seed), doubt, rank),
        np.zeros((outputs, drives), dtype=np.int64),
        "propagated",
        "The model is known.",
        Checks(0, 0.9, unknown, unknown, unknown, unknown),
    )


def design_of(model, tables, seed=0, doubt=0.005, rank=10_000):
    """Design for a model and the tables of a problem file. Signals are in the model's own units."""
    problem = msgspec.convert({"data": {"period": 0.5}, **tables}, Problem)
    return assemble(problem, identified_of(model, problem.control.horizon or 20, seed, doubt, rank))


@cache
@shared_design
def random_design(seed, **control):
    """Draw a model and any mix of what a problem file can ask for."""
    rng = np.random.default_rng(seed)
    inputs, outputs, disturbances = (int(n) for n in (rng.integers(1, 4), rng.integers(1, 4), rng.integers(0, 2)))
    tables = {"inputs": {}, "outputs": {}, "disturbances": {f"w{j}": {} for j in range(disturbances)}, "limits": []}
    for j in range(inputs):
        signal = {"min": -rng.uniform(0.3, 2), "max": rng.uniform(0.3, 2)}
        if rng.random() < 0.4:
            signal["weight"] = 10 ** rng.uniform(-2, 0)
        if rng.random() < 0.4:
            signal["max_move"] = rng.uniform(0.05, 0.8)
        tables["inputs"][f"u{j}"] = signal
    for i in range(outputs):
        signal = {"max": rng.uniform(0.2, 1.2)}
        if i == 0 or rng.random() < 0.6:
            signal["setpoint"] = rng.uniform(-1.5, 1.5)
        if rng.random() < 0.5:
            signal |= {"min": -rng.uniform(0.3, 1.5), "two_sided": bool(rng.random() < 0.5)}
        tables["outputs"][f"y{i}"] = signal
    if inputs > 1 and rng.random() < 0.5:
        tables["limits"].append({"coefficients": {"u0": 1.0, "u1": rng.normal()}, "max": rng.uniform(0.1, 1)})
    if outputs > 1 and rng.random() < 0.5:
        tables["limits"].append({"coefficients": {"y0": 1.0, "y1": -1.0}, "max": 0.8, "probability": 0.97})
    rule = str(rng.choice(["halfspace", "halfspace", "predictive", "ellipsoid", "nominal"]))
    tables["control"] = {
        "horizon": int(rng.integers(3, 13)),
        "tightening": rule,
        "promise": ("loop", "plan")[seed % 2],
    } | control
    model = random_model(rng, int(rng.integers(2, 6)), inputs + disturbances, outputs)
    return design_of(model, tables, seed, 10 ** rng.uniform(-2.7, -1.3), int(rng.choice([4, 20, 10_000])))


class ModelPlant:
    """The plant of an innovation model. ``bias`` is added to its drives and ``noise`` multiplies its noise."""

    def __init__(self, model, seed=0):
        self.model, self.state, self.bias, self.noise = model, np.zeros(len(model.A)), 0.0, 1.0
        self._rng, self._root = np.random.default_rng(seed), np.linalg.cholesky(model.S)

    def read(self):
        self._innovation = self.noise * self._root @ self._rng.normal(size=len(self._root))
        return self.model.C @ self.state + self._innovation

    def drive(self, drives):
        model = self.model
        self.state = model.A @ self.state + model.B @ (np.asarray(drives) + self.bias) + model.K @ self._innovation
