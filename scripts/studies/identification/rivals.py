"""Other estimates of a step response from a log of one input and one output, which starts from rest."""

import io
from contextlib import redirect_stdout

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import minimize

from controller.arrays import Vector

_LAGS = 100


def tc_kernel(inputs: Vector, outputs: Vector, steps: int) -> Vector:
    """Fit an impulse response with Chen, Ohlsson and Ljung's TC kernel, tuned by its marginal likelihood."""
    past = toeplitz(np.r_[0, inputs[:-1]], np.zeros(_LAGS)) / inputs.std()
    past, readings = past - past.mean(axis=0), (outputs - outputs.mean()) / outputs.std()
    gram, cross = past.T @ past, past.T @ readings

    def posterior(logarithms: Vector) -> tuple[float, Vector]:
        size, length = np.exp(logarithms)
        variances = size * np.exp(-np.arange(_LAGS) / length)
        root = np.triu(np.ones((_LAGS, _LAGS))) * np.sqrt(-np.diff(variances, append=0))
        information = np.eye(_LAGS) + root.T @ gram @ root
        response = root @ np.linalg.solve(information, root.T @ cross)
        left = readings @ readings - cross @ response
        return (len(readings) - 1) * np.log(left) + np.linalg.slogdet(information)[1], response

    start = min(([size, length] for size in (-6, -3, 0) for length in (0, 1.5, 3)), key=lambda x: posterior(x)[0])
    tuned = minimize(lambda x: posterior(x)[0], start, bounds=[(-14, 8), (-1.5, 5)], options={"ftol": 1e-5}).x
    return np.cumsum(posterior(tuned)[1])[:steps] * outputs.std() / inputs.std()


def sippy(inputs: Vector, outputs: Vector, steps: int, method: str) -> Vector:
    """Fit a state-space model by one of SIPPY's subspace methods, with an order of up to 10 chosen by AIC."""
    from sippy_unipi import system_identification

    with redirect_stdout(io.StringIO()):
        model = system_identification(outputs, inputs, method, IC="AIC", SS_f=15, SS_p=15)
    return np.cumsum([(model.C @ np.linalg.matrix_power(model.A, k) @ model.B).item() for k in range(steps)])
