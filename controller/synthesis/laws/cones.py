"""A few cones that stand in for those of all the loop law's rows, and never understate one.

A row's cone has as many entries as the square of the variables before it, so one for each row and limit grows with the
cube of the horizon. But neighbouring steps and different outputs were fitted to the same inputs, and their cones differ
mainly in size. So a group of rows shares one shape, which is at least each of theirs, and a row has only a factor.
A group is split where that would add much to a back-off, as it does for a model that is very uncertain.
"""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Matrix
from controller.synthesis import constants

Roots = list[Matrix | None]
Group = tuple[tuple[int, int], ...]  # the limit and the block of each row
_RIDGE = 1e-8  # of the cones' mean size, added so that a direction which none of them has can be whitened


def cone_groups(roots: Sequence[Roots], transients: Matrix) -> tuple[Group, ...]:
    """Choose the rows that share a cone. The columns of ``transients`` are independent parts of a typical ``z``."""
    rows = [(limit, at) for limit, some in enumerate(roots) for at, root in enumerate(some) if root is not None]

    def size(root: Matrix) -> float:
        return float(np.linalg.norm(root @ transients[: root.shape[1]]))

    def split(group: Group) -> list[Group]:
        own = [root for limit, at in group if (root := roots[limit][at]) is not None]
        excess = max(size(cover) - size(root) for cover, root in zip(_covering(own), own, strict=True))
        if not excess > constants.SHARING_EXCESS:
            return [group]
        part = int(len({at for _, at in group}) > 1)  # by blocks, and those of one block by limits
        middle = np.mean([row[part] for row in group])
        return split(tuple(r for r in group if r[part] < middle)) + split(tuple(r for r in group if r[part] >= middle))

    groups, end = [], max((at + 1 for _, at in rows), default=0)
    while end:
        start = min(round(constants.SHARED_FROM * end), end - 1)
        if group := tuple(row for row in rows if start <= row[1] < end):
            groups += split(group)
        end = start
    return tuple(groups)


def shared_roots(roots: Sequence[Roots], groups: Sequence[Group]) -> list[Roots]:
    """Return each limit's roots by block, with multiples of one root in each group."""
    shared = [list(some) for some in roots]
    for group in groups:
        own = {(limit, at): root for limit, at in group if (root := roots[limit][at]) is not None}
        for (limit, at), root in zip(own, _covering(list(own.values())), strict=True):
            shared[limit][at] = root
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
    cover: Matrix = _RIDGE * np.eye(width)
    for shape in shapes[::-1]:  # add what each has beyond the cover so far
        values, vectors = np.linalg.eigh(shape - cover)
        cover += (vectors * values.clip(0)) @ vectors.T
    factor = np.asarray(np.linalg.cholesky(cover), float)
    sizes = np.sqrt(np.linalg.eigvalsh(_whitened(cones, factor))[:, -1].clip(0))
    return [size * (units @ factor).T for size in sizes]


def _traces(cones: Matrix) -> Matrix:
    return np.trace(cones, axis1=1, axis2=2)[:, None, None]


def _whitened(cones: Matrix, factor: Matrix) -> Matrix:
    """Return the cones in the units in which ``factor @ factor.T`` is the identity."""
    inverse = np.linalg.inv(factor)
    return inverse @ cones @ inverse.T
