"""Trying a change on a twin, from its last step, beside the present course."""

from collections.abc import Mapping, Sequence
from time import thread_time
from typing import Any

import msgspec
import numpy as np

from controller.arrays import Matrix
from controller.daemon.operator.changes import checked_changes, far_warnings, rearm
from controller.daemon.operator.messages import VERSION, Request
from controller.explain import sentences
from controller.explain.course import MOST_STEPS, run_course
from controller.explain.deviation import Deviation, Uncertainty
from controller.explain.results import WhatIf
from controller.explain.twin import Twin
from controller.parameters.layers import Changes, Parameters
from controller.problem.input_set import input_bounds
from protocol.errors import InputError

LEVEL = 0.9
LONGEST = 2000  # steps that may be asked for
# The band comes from as many plants as can be run in this much CPU time. With fewer it is wider, and as likely to hold.
SECONDS, FEWEST_RUNS, MOST_RUNS = 1.0, 8, 40


def as_request(values: Mapping[str, Any], mode: str | None) -> Request:
    """Return the request that `set` would send, or raise InputError if these are no values and no mode."""
    try:
        return msgspec.convert({"v": VERSION, "type": "set", "parameters": values, "mode": mode}, Request)
    except msgspec.ValidationError as error:
        raise InputError(f"that is no change ({error}). Give numbers by name, and the mode auto or track.") from None


def what_if(twin: Twin, request: Request, steps: int | None = None, pending: Request | None = None) -> WhatIf:
    """Return the course with and without the request, or raise InputError where `set` would refuse it.

    ``steps`` is by default as long as the loop takes to settle. ``pending`` is what the operator has changed since the
    twin's last step, and so belongs to both courses.
    """
    if steps is not None and (type(steps) is not int or not 1 <= steps <= LONGEST):
        raise InputError(f"steps: that is not allowed. Give a whole number from 1 to {LONGEST:,}.")
    step, design = twin.step, twin.design
    assert step is not None
    twin.again()
    if twin.view.filter_age < 0:
        raise InputError("the controller has no estimate of the plant yet. Wait for a reading.")
    uncertainty, parameters = Uncertainty(twin), _parameters_by_source(twin)
    as_it_is = [] if pending is None else [_checked(twin, parameters, pending)]
    as_asked = [*as_it_is, _checked(twin, parameters, request)]
    length = steps or len(_course(twin, as_asked, MOST_STEPS, until_settled=True)) - 1
    present, began = _course(twin, as_it_is, length), thread_time()
    changed = _course(twin, as_asked, length)
    runs: list[Matrix] = []
    while len(runs) < FEWEST_RUNS or (len(runs) < MOST_RUNS and thread_time() < began + SECONDS):
        runs.append(_course(twin, as_asked, length, drawn=(uncertainty, np.random.default_rng([step.n, len(runs)]))))
    low, high = _band(twin, changed, np.array(runs))
    names = [*design.problem.outputs, *design.problem.inputs]
    courses = {"present": present, "changed": changed, "low": low, "high": high}
    named = {key: dict(zip(names, rows.T.tolist(), strict=True)) for key, rows in courses.items()}
    times = (step.t + design.period * np.arange(length + 1)).tolist()
    warnings = far_warnings(design, parameters, as_asked[-1][0])
    result = WhatIf(step.n, step.t, times, LEVEL, **named, warnings=warnings, text="")
    sentences.conclude(result, design.problem, parameters, twin.controller.stepper.shadow)
    return result


_Checked = tuple[Changes, str | None]  # the operator's changes, and a mode


def _parameters_by_source(twin: Twin) -> Parameters:
    """Return the parameters in force, each in the layer of whoever set it, as the checks of `set` need them."""
    parameters = Parameters(twin.design.problem)
    parameters.now = twin.force.now
    for name, value in twin.force.given.items():
        parameters.layers.get(twin.force.sources[name], parameters.layers["operator"])[name] = value
    return parameters


def _checked(twin: Twin, parameters: Parameters, request: Request) -> _Checked:
    changes = checked_changes(twin.design.problem, parameters, request)
    parameters.take("operator", changes)
    return {name: parameters.in_force(name)[0] for name in changes}, request.mode


def _course(
    twin: Twin,
    requests: Sequence[_Checked],
    steps: int,
    until_settled: bool = False,
    drawn: tuple[Uncertainty, np.random.Generator] | None = None,
) -> Matrix:
    step, decision = twin.step, twin.again(as_logged=True)
    assert step is not None
    track = step.mode == "track"
    for changes, mode in requests:
        twin.change(changes)
        if mode == "auto":
            rearm(twin.controller)
        if mode is not None:
            track = mode == "track" or step.mode_source == "plant"
    deviation = None if drawn is None else Deviation(drawn[0], decision.inputs, drawn[1])
    return run_course(twin, decision, steps, until_settled, track, deviation)


def _band(twin: Twin, course: Matrix, runs: Matrix) -> tuple[Matrix, Matrix]:
    """Return the interval in which one more run lies with the probability ``LEVEL``, widened to hold the course."""
    from scipy.special import stdtrit

    count, outputs = len(runs), len(twin.design.problem.outputs)
    half = stdtrit(count - 1, (1 + LEVEL) / 2) * np.sqrt(1 + 1 / count) * runs.std(axis=0, ddof=1)
    low, high = np.minimum(runs.mean(axis=0) - half, course), np.maximum(runs.mean(axis=0) + half, course)
    for end in (low, high):
        end[:, outputs:] = np.clip(end[:, outputs:], *input_bounds(twin.design.problem))
    return low, high
