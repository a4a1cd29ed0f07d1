"""The exact sampling of a pair's lags, integrator and fraction of a step of dead time. Times are in steps."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from controller.arrays import Matrix, Vector


def chain(lags: Sequence[float] | Vector) -> Matrix:
    """Return ``[B, A]`` of lags in series, in continuous time and with a gain of 1. The last state is the output."""
    count = len(lags)
    return (np.eye(count, 1 + count) - np.eye(count, 1 + count, 1)) / np.reshape(lags, (count, 1))


def sampled(rates: Matrix, integrating: bool, late: float) -> tuple[Matrix, Matrix]:
    """Sample a system ``[B, A]``, and any integrator after it, whose held input arrives the share ``late`` into a step.

    Return the transition, and the effects of the newer and of the older input as two columns.
    """
    flow = np.zeros((1 + len(rates) + integrating,) * 2)  # of the input, followed by the states
    flow[1 : 1 + len(rates), : 1 + len(rates)] = rates
    if integrating:
        flow[-1, -2] = 1.0
    whole = expm(flow)[1:]
    newer = expm(flow * (1 - late))[1:, 0] if late else whole[:, 0]
    return whole[:, 1:], np.column_stack([newer, whole[:, 0] - newer])
