"""The shortcut's arithmetic. Each kernel gives 1 if its result can be used."""

import math

from controller.compiled.lanes import combine, kernel
from controller.runtime.shortcut.workspace import Workspace


@kernel
def step(w: Workspace, before_solve: bool) -> int:
    if not before_solve:
        return _confine(w)
    if not (_read(w) and _estimate(w)):
        return 0
    for i in range(w.used_count):
        w.spare[i] = w.values[w.used[i]]
    combine(w.instance, w.spare, w.outlook, 0, w.used_count, w.instance_count)
    return 1


@kernel
def _read(w: Workspace) -> int:
    square = 0.0
    for i in range(w.signals):
        w.spare[i] = (w.raw[i] - w.centre[i]) / w.spread[i]
        square += w.spare[i] * w.spare[i]
    if not math.sqrt(square) < w.settings[0]:
        return 0
    for i in range(w.signals):
        w.readings[i] = w.spare[i]
    for j in range(w.inputs):
        signal = w.outputs + j
        w.last[j] = min(max(w.raw[signal], w.low[j]), w.high[j])
        w.previous[j] = (w.last[j] - w.centre[signal]) / w.spread[signal]
    return 1


@kernel
def _estimate(w: Workspace) -> int:
    combine(w.spare, w.premises, w.gain, 0, w.premise_count, w.conclusion_count)
    for i in range(w.conclusion_count):
        w.conclusions[i] = w.spare[i]
    alarm = 0.0
    for i in range(w.outputs):
        alarm += w.spare[i] * w.spare[i]
    return 1 if alarm < 1.0 else 0


@kernel
def _confine(w: Workspace) -> int:
    for j in range(w.inputs):
        last, signal = w.last[j], w.outputs + j
        for k in range(w.horizon):
            value = w.solved[k * w.inputs + j] * w.spread[signal] + w.centre[signal]
            if not math.isfinite(value):
                return 0
            value = min(max(value, w.low[j]), w.high[j])
            last = w.plan[j][k] = min(max(value, last - w.reach[j]), last + w.reach[j])
    return 1
