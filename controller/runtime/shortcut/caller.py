"""The shortcut as Python sees it."""

from collections.abc import Mapping

import numpy as np

from controller.arrays import Vector
from controller.compiled.machine_code import Compiled
from controller.compiled.memory import padded, padded_copy
from controller.problem.input_set import input_bounds
from controller.runtime.credible import ABSURD
from controller.runtime.frame import Frame, writer
from controller.runtime.gains import Gain
from controller.runtime.outlook import Outlook
from controller.runtime.shortcut.workspace import Workspace
from controller.synthesis.design import Design


class Shortcut:
    def __init__(
        self, design: Design, frame: Frame, gain: Gain, outlook: Outlook, solved: Vector, reach: Vector
    ) -> None:
        problem, scalings = design.problem, (design.identified.outputs, design.identified.drives)
        self._outputs, self._inputs = list(problem.outputs), list(problem.inputs)
        self._disturbances = list(problem.disturbances)
        low, high = input_bounds(problem)
        used = np.flatnonzero(outlook.matrix.any(axis=0)).astype(np.int64)
        workspace = Workspace(
            outputs=len(self._outputs),
            inputs=len(self._inputs),
            signals=len(frame.readings),
            horizon=design.horizon,
            settings=np.array([ABSURD]),
            raw=np.zeros(len(frame.readings)),
            centre=np.concatenate([scaling.centre for scaling in scalings]),
            spread=np.concatenate([scaling.spread for scaling in scalings]),
            low=low,
            high=high,
            reach=reach,
            last=np.zeros(len(low)),
            values=frame.values,
            readings=frame.readings,
            premises=frame.premises,
            conclusions=frame.conclusions,
            previous=frame.previous,
            gain=padded_copy(gain.matrix.T),
            premise_count=len(frame.premises),
            conclusion_count=len(frame.conclusions),
            outlook=padded_copy(outlook.matrix.T[used]),
            used=used,
            used_count=len(used),
            instance=outlook.instance.values,  # the native solver's, which is padded
            instance_count=len(outlook.matrix),
            spare=padded(len(frame.values)),
            solved=solved,
            plan=np.zeros((len(low), design.horizon)),
        )
        self._kernel = Compiled("controller.runtime.shortcut.kernels.step", workspace)
        self._call, self._result = self._kernel.call, self._kernel.result
        self._write, self._rows = writer(workspace.raw), workspace.plan.tolist

    def sense(self, measured: Mapping[str, float], applied: Mapping[str, float]) -> bool:
        """Fill the frame and the outlook's instance, unless these readings need a closer look."""
        read = measured.__getitem__
        try:
            self._write(
                *map(read, self._outputs), *map(applied.__getitem__, self._inputs), *map(read, self._disturbances)
            )
        except KeyError:
            return False
        self._call(True)
        return self._result[0] == 1

    def plan(self) -> list[list[float]] | None:
        """The solver's plan in the user's units, confined; None if it is not finite."""
        self._call(False)
        return self._rows() if self._result[0] else None
