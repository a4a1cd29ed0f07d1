"""Kernel smoothing along a signal, which shows how the size of the noise varies with it."""

import numpy as np

from controller.arrays import Matrix, Vector

_WIDTH = 2.5  # of the smoothing kernel, in pieces of the grid
_PRIOR_ROWS = 15.0  # at the mean over all rows; they decide where the log has none


def nearness(grid: Vector, position: Vector, width: float = _WIDTH) -> Matrix:
    """Return the weight of each row at each point of a grid, as (grid, rows). It is 1 where they coincide."""
    index = np.arange(len(grid))
    return np.exp(-0.5 * ((index[:, None] - np.interp(position, grid, index)) / width) ** 2)


def local_mean(grid: Vector, position: Vector, values: Matrix) -> Matrix:
    """Return the mean of ``values`` near each point of the grid. They have an entry for each row, NaN if unknown."""
    flat = values.reshape(len(values), -1)
    present = np.isfinite(flat) & np.isfinite(position)[:, None]
    cell = np.rint(np.interp(np.nan_to_num(position), grid, np.arange(len(grid)))).astype(int)
    sums, counts = (
        np.column_stack([np.bincount(cell, column, len(grid)) for column in part.T])
        for part in (np.where(present, flat, 0.0), present)
    )
    near, wide = nearness(grid, grid), nearness(grid, grid, 3 * _WIDTH) + 1e-6
    prior = wide @ sums / np.maximum(wide @ counts, 1e-300)
    means = (near @ sums + _PRIOR_ROWS * prior) / (near @ counts + _PRIOR_ROWS)
    return means.reshape(len(grid), *values.shape[1:])
