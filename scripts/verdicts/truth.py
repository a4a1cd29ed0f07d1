"""How a design does on the true plant at its tolerance's corners, with noise. It shares no code with ``verify``."""

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.synthesis.tolerance import Corner, corners
from scripts.verdicts.cases import Known

WELL, BAD = 3.0, 10.0  # a loop whose late error is less than the first runs well, and over the second has gone bad


def late_error(known: Known, design: msmpc.Design) -> float:
    """Return the worst error late after a step or a load, over the default design's on the unchanged plant.

    An output that rests on the right side of a limit which holds it back has no error but its swings.
    """
    tried = corners(design.tolerance, len(known.load), design.period)
    usual = _errors(known, msmpc.Controller(known.design), tried[0]).max()
    controller = msmpc.Controller(design)
    return float(max(_errors(known, controller, corner).max() for corner in tried) / usual)


def _errors(known: Known, controller: msmpc.Controller, corner: Corner) -> Vector:
    """The rms error of each output with a set-point, in the log's standard deviations, at the end of each stage."""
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
        return np.array([np.inf])
    errors[:, 0] -= aims
    late = errors.reshape(3, stage, -1)[:, -stage // 3 :]
    if (limit := outputs[first].max) is not None:
        late[0, :, 0] -= min(late[0, :, 0].mean(), limit - known.output_level - known.step)
    tracked = [output.setpoint is not None for output in outputs.values()]
    return (np.sqrt(np.mean(late**2, axis=1)) / design.identified.outputs.spread)[:, tracked].ravel()
