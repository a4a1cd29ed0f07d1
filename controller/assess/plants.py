"""A design's own model as a plant, whose gains, delays and load can be changed."""

from collections import deque
from collections.abc import Mapping
from copy import copy
from math import ceil
from operator import lt
from typing import Self

import numpy as np

from controller.arrays import Matrix, Vector
from controller.assess.draws import draw_model, resting_state
from controller.identify.model import Identified
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.runtime.closed_loop import closed_loop
from controller.runtime.controller import Controller
from controller.synthesis.design import Design
from protocol.process.slow_sensor import SlowSensors, Timing

_HOPELESS = 1e6  # standard deviations of the log from its mean
_ONE = np.ones(1)


class LinearMotion:
    """The state of a linear model, or with ``random`` of one draw from it. Call ``read`` and ``advance`` in turn.

    It starts at rest, at the log's mean or at the scaled outputs ``start``.
    """

    def __init__(self, identified: Identified, random: np.random.Generator | None, start: Vector | None) -> None:
        self._identified, self.drives = identified, identified.drives.centre
        model = identified.model if random is None else draw_model(identified, random)
        self.state, self._innovation = resting_state(model, start), np.zeros(len(model.C))
        # Each call is then one product, since NumPy's calls take longer than their arithmetic at this size.
        outputs = identified.outputs
        self._observation = np.column_stack([outputs.std[:, None] * model.C, np.diag(outputs.std), outputs.centre])
        self._transition = np.column_stack([model.A, model.K, model.drift, model.B / identified.drives.std])

    def read(self, innovation: Vector) -> Vector:
        self._innovation = innovation
        return self._observation.dot(np.concatenate((self.state, innovation, _ONE)))

    def in_model_units(self, drives: Vector) -> Vector:
        return self._identified.drives.scaled(drives)

    def advance(self, drives: Vector, added: Vector | None = None) -> None:
        """Go on by one period. ``added`` acts on the drives in the model's units."""
        scaling = self._identified.drives
        change = drives - scaling.centre if added is None else drives - scaling.centre + scaling.std * added
        self.state = self._transition.dot(np.concatenate((self.state, self._innovation, _ONE, change)))


def model_motion_of(
    identified: Identified, random: np.random.Generator | None, start: Vector | None
) -> LinearMotion | NonlinearMotion:
    """Return the motion of a linear or a nonlinear model. The latter always starts in the middle of its range."""
    if identified.nonlinear is None:
        return LinearMotion(identified, random, start)
    return NonlinearMotion(identified.nonlinear, random)


def runaway_bounds(design: Design) -> dict[str, float]:
    """Return the size of each output from which a closed loop is not worth simulating any further."""
    logged = design.identified.outputs
    return dict(zip(design.problem.outputs, (np.abs(logged.centre) + _HOPELESS * logged.std).tolist(), strict=True))


def sensor_timings(design: Design) -> dict[str, Timing]:
    """Return the timing of each output's sensor, as the design expects it."""
    return {name: Timing.of(design.period, y.interval, y.age) for name, y in design.problem.outputs.items()}


def unseen_steps(design: Design) -> int:
    """Return the most steps for which a change of the plant can go unseen, which is 0 with ordinary sensors."""
    return max(ceil(timing.interval) - 1 + timing.age for timing in sensor_timings(design).values())


class AlteredPlant:
    """The design's model as a ``Plant``, with the share ``noise`` of the log's noise and the disturbances at rest.

    Its sensors are as slow and late as the design expects.

    Attributes:
        outputs: The present and true ones, in the user's units.
        inputs: The last that were given, in the user's units.
        load: It adds to the inputs in the model's units. So it acts behind a nonlinear model's curves, as gains do.
        status: The controller's, at the last step of ``run``.
    """

    def __init__(self, design: Design, noise: float = 0.0, seed: int = 0, start: Vector | None = None) -> None:
        found, problem, self._count = design.identified, design.problem, len(design.problem.inputs)
        self._motion, self._bounds = model_motion_of(found, None, start), list(runaway_bounds(design).values())
        deviations = np.sqrt(found.model.S.diagonal()) if found.nonlinear is None else np.ones(len(problem.outputs))
        self._noise, self._random = noise * deviations, np.random.default_rng(seed) if noise else None
        self.inputs, self._disturbances = np.split(self._motion.drives, [self._count])
        self.applied: Mapping[str, float] = dict(zip(problem.inputs, self.inputs.tolist(), strict=True))
        self._names, self._resting = [*problem.outputs, *problem.disturbances], self._disturbances.tolist()
        self.load, self._added = np.zeros(self._count), np.zeros(len(self._motion.drives))
        self.status, self._sensors = "unanswered", SlowSensors(sensor_timings(design))
        self.alter(1.0, 0.0)
        self._read()

    def alter(self, gains: Vector | float, delay: float, late: Vector | float = 1.0) -> None:
        """Multiply each input's effect by its gain, and delay by ``delay`` steps those inputs for which ``late`` is 1.

        The gains act on changes from the present inputs, so a loop at rest stays so.
        """
        (whole, fraction), ones = divmod(delay, 1.0), np.ones(self._count)
        self._pivot = self.in_model_units(self.inputs)
        self._changes = deque([0 * ones] * (int(whole) + 2), int(whole) + 2)  # from the pivot, the oldest first
        # What each past change adds to the present inputs. A delay of part of a step acts in two steps.
        shares = np.zeros((len(self._changes), self._count))
        shares[:2] = gains * ones * late * fraction, gains * ones * late * (1 - fraction)
        shares[-1] += gains * (1 - late) - 1
        self._shares = [(place, share) for place, share in enumerate(shares) if share.any()]

    def branch(self) -> Self:
        """Return a copy of a linear plant, for ``alter`` to change while this one stays as it is."""
        other = copy(self)
        other._motion, other._sensors = copy(self._motion), self._sensors.branch()
        return other

    def in_model_units(self, inputs: Vector) -> Vector:
        return self._motion.in_model_units(np.concatenate([inputs, self._disturbances]))[: self._count]

    def advance(self, inputs: Mapping[str, float]) -> None:
        drives = np.array([*inputs.values(), *self._resting])
        self.applied, self.inputs = inputs, drives[: self._count]
        added = self.load
        if self._shares:
            self._changes.append(self._motion.in_model_units(drives)[: self._count] - self._pivot)
            for place, share in self._shares:
                added = added + share * self._changes[place]
        self._added[: self._count] = added
        self._motion.advance(drives, self._added)
        self._read()

    def run(self, controller: Controller, steps: int, setpoints: Mapping[str, float]) -> Matrix:
        """Close the loop, and return a row of outputs and then inputs for each step. A runaway gives fewer rows."""
        rows, loop = list[list[float]](), closed_loop(controller, self, setpoints=setpoints)
        while len(rows) < steps and all(map(lt, map(abs, outputs := self.outputs.tolist()), self._bounds)):
            self.status = next(loop).status
            rows.append([*outputs, *self.applied.values()])
        return np.array(rows)

    def _read(self) -> None:
        noise = self._noise if self._random is None else self._noise * self._random.standard_normal(len(self._noise))
        self.outputs = self._motion.read(noise)
        self.measured = self._sensors.read(dict(zip(self._names, self.outputs.tolist() + self._resting, strict=True)))
