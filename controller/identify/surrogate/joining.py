"""One core for the models of separate outputs, each with its own states and taps."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Indices, Matrix
from controller.identify.surrogate.likelihood import Core
from controller.identify.surrogate.record import Taps


def placed(own: Taps, taps: Taps) -> Matrix:
    """Return the matrix that takes the columns of a B from its ``own`` taps to their places among ``taps``."""
    return np.array([[mine == tap for tap in taps] for mine in own], float)


def side_by_side(cores: Sequence[Core], places: Sequence[Matrix], order: Indices) -> Core:
    """Join cores whose columns of B go to these ``places``. ``order`` picks each output of the result from theirs."""
    A, C, K, S = (block_diag(*(getattr(core, name) for core in cores)) for name in "ACKS")
    B = np.vstack([core.B @ place for core, place in zip(cores, places, strict=True)])
    return Core(A, B, C[order], K[:, order], S[np.ix_(order, order)], np.concatenate([core.drift for core in cores]))
