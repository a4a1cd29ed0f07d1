"""The controller while no limit binds, as a linear system, for the checks on its stability and its margins."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from controller.arrays import Matrix
from controller.synthesis.design import Design
from controller.synthesis.tables import synthesise


@dataclass(frozen=True)
class LinearLoop:
    """The controller ``x+ = A x + B [y, r]``, ``u = C x + D [y, r]``, in deviations of scaled signals.

    ``y`` is every output and ``r`` a set-point for each. The filter is settled, and is fed the controller's own ``u``.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix


def linear_loop(design: Design) -> LinearLoop:
    """Return a design's controller as a linear system, which it is while no limit binds."""
    made = synthesise(design)
    observer, law, maps = made.observer, made.law, made.law.theta
    count, outputs, trends = len(design.problem.inputs), len(design.problem.outputs), maps.by_trend.shape[1]
    sizes = [observer.carried, trends, count, outputs, outputs]
    prior, trend, previous, y, r = np.split(np.eye(sum(sizes)), list(accumulate(sizes[:-1])))
    estimate = np.vstack([prior, y - observer.measure[:, : observer.carried] @ prior])
    now = np.vstack([observer.plain @ estimate, previous, np.zeros((len(design.problem.disturbances), len(y.T)))])
    trend = trend + law.quick_rate * (now[:trends] - trend)
    target = law.target.by_estimate @ estimate + law.target.by_reference[:, count : count + outputs] @ r
    theta = maps.by_estimate @ estimate + maps.by_trend @ trend + maps.by_previous @ previous
    theta += maps.by_target @ target
    u = law.inputs[0] @ np.vstack([theta, -law.gradient @ theta])
    following = np.vstack([observer.advance @ estimate + observer.drive[:, :count] @ u, trend, u])
    return LinearLoop(*np.hsplit(following, [len(following)]), *np.hsplit(u, [len(following)]))
