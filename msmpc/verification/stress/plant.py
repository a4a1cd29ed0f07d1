"""The design's own model as a plant whose gains, delay and load can be changed."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from controller.arrays import Vector
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.synthesis.design import Design
from controller.synthesis.tolerance import Corner
from msmpc.verification.drawn import LinearMotion, starting_outputs

_FAINT = 1e-3  # of the log's noise: enough that no reading repeats, which would look like a frozen sensor


class AlteredPlant:
    """Read ``outputs``, then call ``advance``. It is all but free of noise, and measured disturbances stay at rest.

    Attributes:
        outputs: In the user's units.
        inputs: The last that were given, likewise.
        load: It adds to the inputs, in the model's units. So it acts behind a nonlinear model's curves, as gains do.
    """

    def __init__(self, design: Design, setpoints: Mapping[str, float], seed: int) -> None:
        found, count = design.identified, len(design.problem.inputs)
        self._motion: LinearMotion | NonlinearMotion
        if found.nonlinear is None:
            self._motion = LinearMotion(found, None, starting_outputs(design, setpoints))
            self._noise = _FAINT * np.sqrt(found.model.S.diagonal())
        else:
            self._motion, self._noise = NonlinearMotion(found.nonlinear), np.full(len(found.model.C), _FAINT)
        self.inputs, self.disturbances = np.split(self._motion.drives, [count])
        self.load, self._added = np.zeros(count), np.zeros(len(self._motion.drives))
        self._random = np.random.default_rng(seed)
        self.alter(Corner(np.ones(count), 0.0))
        self._read()

    def alter(self, corner: Corner) -> None:
        """Become the corner's plant. Its gains act on changes from the present inputs, so a loop at rest stays so."""
        whole, self._fraction = divmod(corner.delay, 1.0)
        self._gains, self._pivot = corner.gains, self.in_model_units(self.inputs)
        self._pending = deque([np.zeros(len(self._pivot))] * (int(whole) + 2), int(whole) + 2)

    def in_model_units(self, inputs: Vector) -> Vector:
        return self._motion.in_model_units(np.concatenate([inputs, self.disturbances]))[: len(inputs)]

    def advance(self, inputs: Vector) -> None:
        """Go on by one period. An input that is late by part of a step acts in two."""
        self.inputs, change = inputs, self.in_model_units(inputs) - self._pivot
        self._pending.append(change)
        older, newer = self._pending[0], self._pending[1]
        self._added[: len(inputs)] = self._gains * (newer + self._fraction * (older - newer)) + self.load - change
        self._motion.advance(np.concatenate([inputs, self.disturbances]), self._added)
        self._read()

    def _read(self) -> None:
        self.outputs = self._motion.read(self._noise * self._random.standard_normal(len(self._noise)))
