"""The default horizon: how far ahead a controller must look to see what its inputs do."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Indices
from controller.identify.surrogate.full_model import CLEAR, Surrogate, responding, step_response
from controller.problem.size_limits import MAX_HORIZON, longest_horizon
from controller.problem.tables import Problem, designed_setpoints

_USUAL = 20
_PRICED = 48  # a plan must see the cheap hours coming in time to use them
_GATHERING = 80  # and a loop must see the turns of its path in time to brake
_BEYOND_DEAD_TIME = 15
_LONGEST_FOR_INVERSE = 100
_INVERSE_SHARE = 0.05  # of the steady response; a smaller dip does not mislead


class Aims(NamedTuple):
    """What a problem asks for that needs a longer horizon: prices on the inputs, or set-points to follow."""

    prices: bool = False
    paths: bool = False
    unread: int = 0  # the steps from one reading of the slowest sensor to the next

    @staticmethod
    def of(problem: Problem) -> "Aims":
        prices = any(signal.price is not None for signal in problem.inputs.values())
        unread = round(max(output.interval or 0.0 for output in problem.outputs.values()) / (problem.data.period or 1))
        return Aims(prices, problem.control.promise != "plan" and bool(designed_setpoints(problem)), unread)


def dead_steps(surrogate: Surrogate, delays: Indices, inputs: int) -> Indices:
    """Return the dead time of each output and input, or 0 where the pair does not respond at all."""
    return (delays * responding(surrogate))[:, :inputs]


def inverse_steps(surrogate: Surrogate, inputs: int) -> int:
    """Count the steps for which the integral of some output's strongest step response has the wrong sign."""
    mean, deviation = (part[..., :inputs] for part in step_response(surrogate, MAX_HORIZON))
    strongest = np.arange(mean.shape[1]), np.abs(mean).max(axis=0).argmax(axis=1)
    mean, deviation = mean[:, *strongest], deviation[:, *strongest]
    steady = mean[len(mean) // 2 :].mean(axis=0)
    along = mean * np.sign(steady)
    dips = (-along > np.maximum(CLEAR * deviation, _INVERSE_SHARE * np.abs(steady))).any(axis=0)
    lasting = np.abs(steady) > np.maximum(2 * deviation[-1], 0.3 * np.abs(mean).max(axis=0))
    behind = (np.cumsum(along, axis=0) < 0)[:, dips & lasting].any(axis=1)
    return int(np.flatnonzero(behind).max(initial=-1)) + 1


def gathers_speed(surrogate: Surrogate, inputs: int) -> bool:
    """Return whether an output still accelerates well after the usual horizon, as a motor's angle does, but stably."""
    mean, deviation = (part[..., :inputs] for part in step_response(surrogate, 3 * _USUAL))
    if len(mean) < 3 * _USUAL:
        return False
    first, second, third = np.abs(np.diff(mean[_USUAL - 1 :: _USUAL], axis=0, prepend=0))
    clear = np.abs(mean[-1]) > CLEAR * deviation[-1]
    return bool((clear & (second > 2 * first) & (third > second) & (third < 2 * second)).any())


def default_horizon(surrogate: Surrogate, delays: Indices, inputs: int, aims: Aims) -> int:
    """Return twenty steps, or more for the aims, for a long dead time or for an inverse response."""
    past_dead_time = int(dead_steps(surrogate, delays, inputs).max()) + _BEYOND_DEAD_TIME
    past_inverse = min(3 * inverse_steps(surrogate, inputs), _LONGEST_FOR_INVERSE)
    for_paths = _GATHERING * (aims.paths and gathers_speed(surrogate, inputs))
    wanted = max(_PRICED if aims.prices else _USUAL, for_paths, past_dead_time, past_inverse, min(aims.unread, _PRICED))
    return min(wanted, longest_horizon(delays.shape[1], delays.shape[0]))
