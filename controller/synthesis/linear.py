"""The controller while no limit binds, as a linear system, for the checks on its stability and its margins."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from controller.arrays import Matrix
from controller.identify.linear import observability
from controller.synthesis.design import Design
from controller.synthesis.sampling import SampledFilter, Sampling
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
    sampling = Sampling(design.problem, made.identified.model)
    sampled = sampling.equivalent(observer)
    sizes = [observer.carried, trends, count, int(sampled.delays.sum()), outputs, outputs]
    prior, trend, previous, waiting, y, r = np.split(np.eye(sum(sizes)), list(accumulate(sizes[:-1])))
    innovations, waiting = _arrivals(sampled, y - sampled.seen @ prior, waiting)
    estimate = np.vstack([prior, innovations])
    if sampling.sampled.any():  # the estimate that the running filter's own gain takes to the same next one
        estimate += np.linalg.lstsq(observer.advance, (sampled.gain - observer.gain) @ innovations)[0]
    now = np.vstack([observer.plain @ estimate, previous, np.zeros((len(design.problem.disturbances), len(y.T)))])
    trend = trend + law.quick_rate * (now[:trends] - trend)
    target = law.target.by_estimate @ estimate + law.target.by_reference[:, count : count + outputs] @ r
    theta = maps.by_estimate @ estimate + maps.by_trend @ trend + maps.by_previous @ previous
    theta += maps.by_target @ target
    u = law.inputs[0] @ np.vstack([theta, -law.gradient @ theta])
    following = np.vstack([observer.advance @ estimate + observer.drive[:, :count] @ u, trend, u, waiting])
    return LinearLoop(*np.hsplit(following, [len(following)]), *np.hsplit(u, [len(following)]))


def _arrivals(sampled: SampledFilter, errors: Matrix, waiting: Matrix) -> tuple[Matrix, Matrix]:
    """Return the innovations that arrive now, and the next values of those ``waiting``, oldest first by output.

    ``errors`` are the outputs less their present estimates. A late innovation also corrects those that wait behind it.
    """
    delays = sampled.delays
    queues = [np.vstack(pair) for pair in zip(np.split(waiting, np.cumsum(delays)[:-1]), errors, strict=True)]
    innovations = np.array([queue[0] for queue in queues])
    effects = observability(sampled.fading, sampled.seen, int(delays.max()) + 1) @ sampled.on_time.gain
    for late in np.flatnonzero(delays):
        for output, queue in enumerate(queues):
            shared = min(delays[late], delays[output])
            since = slice(delays[late] - shared, delays[late])
            queue[len(queue) - shared :] -= np.outer(effects[since, output, late], innovations[late])
    return innovations, np.vstack([queue[1:] for queue in queues])
