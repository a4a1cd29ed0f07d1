"""Run a design on the true plant at a tolerance's corners, with noise. It shares no judgement with ``verify``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

import msmpc
from controller.arrays import Vector
from controller.problem.tables import Tolerance
from controller.synthesis.tolerance import Corner, corners
from scripts.studies.lab.loops import VectorPlant, trace
from scripts.studies.verdicts.cases import Subject

WELL, BAD = 3.0, 10.0
_FALLING = 0.9  # an error that falls to less than this share within the end of a stage is still settling


@dataclass(frozen=True)
class Errors:
    """The errors of the worst output with a set-point, through two set-point steps and a load."""

    late: float  # the rms at the end of the worst of those three stages
    lasting: float  # the same, of the stages in which it has stopped falling
    whole: float  # the mean absolute error over all of them

    @property
    def standing(self) -> Literal["runs well", "between", "goes bad"]:
        """The class of these relative errors. A loop that creeps or rings for long, but settles, is between."""
        return "goes bad" if self.lasting > BAD else "runs well" if max(self.late, self.whole) < WELL else "between"


class CornerPlant(VectorPlant):
    """The true plant behind a corner's gains and delay. A load comes on for the third stage."""

    def __init__(self, subject: Subject, corner: Corner) -> None:
        problem = subject.design.problem
        super().__init__(list(problem.inputs), list(problem.outputs), 0.0, subject.input_level, subject.output_level)
        self._subjects, self._corner, self._plant = subject, corner, subject.plant(3 * subject.steps)
        self._sent = [np.zeros(len(subject.load))] * (int(corner.delay) + 1)

    def read(self) -> Vector:
        return self._plant.read()

    def write(self, inputs: Vector) -> None:
        fraction = self._corner.delay % 1
        older, *self._sent = *self._sent, inputs
        acting = (1 - fraction) * self._sent[0] + fraction * older
        self._plant.write(self._corner.gains * acting + self._subjects.load * (self.k >= 2 * self._subjects.steps))


def relative_errors(subject: Subject, design: msmpc.Design, tolerance: Tolerance) -> Errors:
    """Return the errors at the worst corner, over the default design's on the unchanged plant."""
    tried, controller = corners(tolerance, len(subject.load), design.period), msmpc.Controller(design)
    late, _, whole = _errors(subject, msmpc.Controller(subject.design), tried[0])
    worst = np.max([_errors(subject, controller, corner) for corner in tried], axis=0)
    return Errors(*(worst / [late, late, whole]).tolist())


def _errors(subject: Subject, controller: msmpc.Controller, corner: Corner) -> Vector:
    """Return the late, the lasting and the whole error, in the log's standard deviations.

    An output that rests on the right side of a limit which holds it back has no error but its swings.
    """
    design, stage = controller.design, subject.steps
    outputs, aims = design.problem.outputs, np.repeat([subject.step, -subject.step, 0.0], stage)
    first = next(iter(outputs))
    controller.reset()
    errors = trace(controller, CornerPlant(subject, corner), len(aims), setpoints={first: subject.output_level + aims})[
        0
    ]
    if not np.isfinite(errors).all():
        return np.full(3, np.inf)
    errors[:, 0] -= aims
    if (limit := outputs[first].max) is not None:
        errors[:stage, 0] -= min(
            errors[stage - stage // 3 : stage, 0].mean(), limit - subject.output_level - subject.step
        )
    tracked = [output.setpoint is not None for output in outputs.values()]
    errors = (errors / design.identified.outputs.std)[:, tracked]
    ends = errors.reshape(3, stage, -1)[:, -stage // 3 :]
    late, first_half, second_half = (np.sqrt(np.mean(part**2, axis=1)) for part in (ends, *np.array_split(ends, 2, 1)))
    lasting = late.max(where=second_half > _FALLING * first_half, initial=0.0)
    return np.array([late.max(), lasting, np.abs(errors).mean(axis=0).max()])
