"""Every number that a step works on, in one vector, so that each stage of the step is one matrix product."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from struct import Struct

import numpy as np

from controller.arrays import Matrix, Vector
from controller.runtime.dynamics import Dynamics


class Frame:
    """Named views of ``values``, all in scaled signals."""

    def __init__(self, dynamics: Dynamics, inputs: int, limits: int) -> None:
        self._shape = dynamics, inputs, limits
        outputs, estimate = dynamics.measure.shape
        trend, disturbances = dynamics.mismatch.shape[2] - 1, dynamics.drive.shape[1] - inputs
        sizes = outputs, estimate, trend, dynamics.carried, 1, outputs, inputs, disturbances, inputs, outputs, limits
        edges = [0, *accumulate(sizes)]
        self.values = np.zeros(edges[-1])
        (
            self.alarms,  # each innovation, over the size at which it needs a closer look
            self.estimate,
            self.trend,
            self.pending,  # the next [s, b], but for the input that is yet to be reported
            self.one,
            self.outputs,
            self.applied,
            self.disturbances,
            self.previous,  # the input from which the first move counts
            self.setpoints,
            self.margins,
        ) = (self.values[start:stop] for start, stop in pairwise(edges))
        self.one[0] = 1.0
        self.conclusions = self.values[: edges[2]]  # alarms and estimate, which follow from the
        self.premises = self.values[edges[3] : edges[8]]  # pending state, the 1 and the
        self.readings = self.values[edges[5] : edges[8]]  # outputs, applied inputs and disturbances
        self.drives = self.values[edges[6] : edges[8]]
        self.memory = self.values[edges[2] : edges[4]]  # trend and pending state

    def matrix_of(self, function: Callable[["Frame"], Vector]) -> Matrix:
        """The matrix over ``values`` of a function that is affine in a frame."""
        probe = Frame(*self._shape)
        constant, columns = function(probe), []
        for place in range(len(probe.values)):
            if probe.values[place]:
                columns.append(constant)
                continue
            probe.values[place] = 1.0
            columns.append(function(probe) - constant)
            probe.values[place] = 0.0
        return np.array(columns).T


def writer(view: Vector) -> Callable[..., None]:
    """A function that stores its arguments in ``view``, several times faster than assigning a list to it."""
    return partial(Struct(f"{len(view)}d").pack_into, view.data, 0)
