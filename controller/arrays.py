"""Names for array types, and the spectral radius. Every layer may import this, so it loads only NumPy."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def spectral_radius(matrix: Matrix) -> float:
    """Return the largest magnitude of a square matrix's eigenvalues."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())
