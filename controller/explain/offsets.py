"""The outputs that are off their set-points, or that will settle off them."""

from math import isnan

import numpy as np

from controller.explain import sentences
from controller.explain.holds import FINEST, Holds
from controller.explain.results import Hold, Offset
from controller.explain.twin import Twin

# In standard deviations of the output in closed loop: a reading that is further off, and a lasting offset that is
# larger, are worth a word.
_OFF_NOW, _OFF_FOR_GOOD = 3.0, 0.25


def explain_offsets(twin: Twin) -> dict[str, Offset]:
    """Return each such output at the twin's last step, with what holds it."""
    step, view, problem = twin.step, twin.view, twin.design.problem
    assert step is not None
    decision, made = twin.again(), view.local
    if view.filter_age < 0:
        return {}
    setpoints, scales = dict(twin.controller.stepper.setpoints), made.identified.outputs.std
    estimated = twin.outputs.raw(made.observer.measure @ view.estimate).tolist()
    deviations = made.law.band[-1 if made.law.target.steady else 0] * scales
    off_now, off_for_good = (np.maximum(factor * deviations, FINEST * scales) for factor in (_OFF_NOW, _OFF_FOR_GOOD))
    holds, offsets = Holds(twin) if view.solved else None, {}
    for place, (name, output) in enumerate(problem.outputs.items()):
        if (setpoint := setpoints.get(name)) is None:
            continue
        reading = None if name in step.rejected or output.age else step.measured.get(name)
        value = estimated[place] if reading is None or isnan(reading) else reading
        offset = Offset(setpoint, value, value if holds is None else float(holds.steady.outputs[place]), [], "")
        stays_off = holds is not None and bool(abs(offset.settles_at - setpoint) > off_for_good[place])
        if not stays_off and abs(value - setpoint) <= off_now[place]:
            continue
        if holds is None:
            offset.holds = [Hold("mode", None, abs(value - setpoint), None, sentences.idle(decision))]
        elif stays_off:
            offset.holds = holds.of(place, setpoint)
        offset.text = sentences.offset(name, offset, stays_off, problem)
        offsets[name] = offset
    return offsets
