"""A few cones that stand in for those of all the loop law's rows, and never understate one.

A row's cone has as many entries as the square of the variables before it, so one for each row and limit grows with the
cube of the horizon. But neighbouring steps and different outputs were fitted to the same inputs, and their cones differ
mainly in size. So each run of rows shares one shape, which is at least each of theirs, and a row has only a factor.
"""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Matrix
from controller.synthesis import constants

Roots = list[Matrix | None]
_RIDGE = 1e-8  # of the cones' mean size, added so that a direction which none of them has can be whitened


def shared_roots(roots: Sequence[Roots]) -> list[Roots]:
    """Return each limit's roots by block, with multiples of one root in each run of blocks."""
    shared = [list(some) for some in roots]
    end = max((at + 1 for some in roots for at, root in enumerate(some) if root is not None), default=0)
    while end:
        start = min(round(constants.SHARED_FROM * end), end - 1)
        run = {
            (limit, at): root
            for at in range(start, end)
            for limit, some in enumerate(roots)
            if (root := some[at]) is not None
        }
        for (limit, at), root in zip(run, _covering(list(run.values())), strict=True):
            shared[limit][at] = root
        end = start
    return shared


def _covering(roots: list[Matrix]) -> list[Matrix]:
    """Return multiples of one root, each the least whose norm is at least that of the given one at every point."""
    if len(roots) < 2:
        return roots
    width = max(root.shape[1] for root in roots)
    padded = [np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots]
    cones = np.array([root.T @ root for root in padded])
    # In units in which the cones' sum is round, no direction is negligible, and each cone counts alike.
    total = np.sum(cones / _traces(cones).clip(np.finfo(float).tiny), axis=0)
    units = np.linalg.cholesky(total + _RIDGE * np.eye(width))
    cones = _whitened(cones, units)
    shapes = cones / _traces(cones).clip(np.finfo(float).tiny)
    cover = _RIDGE * np.eye(width)
    for shape in shapes[::-1]:  # add what each has beyond the cover so far
        values, vectors = np.linalg.eigh(shape - cover)
        cover += (vectors * values.clip(0)) @ vectors.T
    factor = np.linalg.cholesky(cover)
    sizes = np.sqrt(np.linalg.eigvalsh(_whitened(cones, factor))[:, -1].clip(0))
    return [size * (units @ factor).T for size in sizes]


def _traces(cones: Matrix) -> Matrix:
    return np.trace(cones, axis1=1, axis2=2)[:, None, None]


def _whitened(cones: Matrix, factor: Matrix) -> Matrix:
    """Return the cones in the units in which ``factor @ factor.T`` is the identity."""
    inverse = np.linalg.inv(factor)
    return inverse @ cones @ inverse.T
