"""How a design does on the true plant at a tolerance's corners, with noise. It shares no code with ``verify``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.problem.tables import Tolerance
from controller.synthesis.tolerance import Corner, corners
from scripts.studies.verdicts.cases import Known

WELL, BAD = 3.0, 10.0
_FALLING = 0.9  # an error that falls to less than this share within the end of a stage is still settling


@dataclass(frozen=True)
class Errors:
    """Of the worst output with a set-point, through two set-point steps and a load."""

    late: float  # the rms at the end of the worst of those three stages
    lasting: float  # the same, of the stages in which it has stopped falling
    whole: float  # the mean absolute error over all of them

    @property
    def standing(self) -> Literal["runs well", "between", "goes bad"]:
        """For errors that are relative. A loop that creeps or rings for long, but settles, is between."""
        return "goes bad" if self.lasting > BAD else "runs well" if max(self.late, self.whole) < WELL else "between"


def relative_errors(known: Known, design: msmpc.Design, tolerance: Tolerance) -> Errors:
    """Return the errors at the worst corner, over the default design's on the unchanged plant."""
    tried, controller = corners(tolerance, len(known.load), design.period), msmpc.Controller(design)
    late, _, whole = _errors(known, msmpc.Controller(known.design), tried[0])
    worst = np.max([_errors(known, controller, corner) for corner in tried], axis=0)
    return Errors(*(worst / [late, late, whole]).tolist())


def _errors(known: Known, controller: msmpc.Controller, corner: Corner) -> Vector:
    """The late, the lasting and the whole error, in the log's standard deviations.

    An output that rests on the right side of a limit which holds it back has no error but its swings.
    """
    design, stage = controller.design, known.steps
    outputs, (whole, fraction) = design.problem.outputs, divmod(corner.delay, 1.0)
    first, sent = next(iter(outputs)), [np.zeros(len(known.load))] * (int(whole) + 1)
    aims = np.repeat([known.step, -known.step, 0.0], stage)
    controller.reset()

    def law(k: int, readings: Vector) -> Vector:
        measured = dict(zip(outputs, (readings + known.output_level).tolist(), strict=True))
        applied = None if k else dict.fromkeys(design.problem.inputs, known.input_level)
        decision = controller.step(measured, applied, None if k % stage else {first: known.output_level + aims[k]})
        sent.append(np.array(list(decision.inputs.values())) - known.input_level)
        acting = (1 - fraction) * sent[-1 - int(whole)] + fraction * sent[-2 - int(whole)]
        return corner.gains * acting + known.load * (k >= 2 * stage)

    errors: Matrix = known.simulate(law, len(aims))
    if not np.isfinite(errors).all():
        return np.full(3, np.inf)
    errors[:, 0] -= aims
    if (limit := outputs[first].max) is not None:
        errors[:stage, 0] -= min(errors[stage - stage // 3 : stage, 0].mean(), limit - known.output_level - known.step)
    tracked = [output.setpoint is not None for output in outputs.values()]
    errors = (errors / design.identified.outputs.spread)[:, tracked]
    ends = errors.reshape(3, stage, -1)[:, -stage // 3 :]
    late, first_half, second_half = (np.sqrt(np.mean(part**2, axis=1)) for part in (ends, *np.array_split(ends, 2, 1)))
    lasting = late.max(where=second_half > _FALLING * first_half, initial=0.0)
    return np.array([late.max(), lasting, np.abs(errors).mean(axis=0).max()])
