"""A closed loop without sockets, whose steps a twin follows as it would a daemon's."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from controller.arrays import Matrix
from controller.decision import Cause, Patience
from controller.explain.twin import Twin, header_for
from controller.runlog import Step
from controller.runlog.writing import ChangeEncoder
from controller.runtime.closed_loop import Plant
from controller.runtime.controller import Controller
from controller.synthesis.design import Design


class RecordedLoop:
    """A controller on a plant, with an operator."""

    def __init__(self, design: Design, plant: Plant) -> None:
        self.design, self.plant, self.controller = design, plant, Controller(design)
        self.steps: list[Step] = []
        self.track = False
        self._encoder = ChangeEncoder(design.lookahead)

    def set(self, values: Mapping[str, Any], source: Any = "operator") -> None:
        """Change parameters from the next step on."""
        parameters = self.controller.parameters
        self.controller.change(source, parameters.checked(source, values, parameters.now + 1))

    def run(self, count: int = 1, discard: Cause | None = None) -> Matrix:
        """Take so many steps, and return a row of the outputs' readings and the inputs for each."""
        controller, plant, problem = self.controller, self.plant, self.design.problem
        for k in range(len(self.steps), len(self.steps) + count):
            measured, applied = dict(plant.measured), dict(plant.applied)
            controller.advance(1, restart=not k)
            decision = controller.decide(measured, applied, track=self.track, discard=discard)
            controller.prepare()
            facts: Any = measured, applied, controller.setpoints, decision.inputs, decision.status, {}, "ok", *[0.0] * 8
            step = Step(k, k * self.design.period, "run", k, *facts, False, cause=decision.cause, reset=not k)  # type: ignore[misc]
            step.mode, step.manual, step.dither = decision.mode, controller.stepper.manual, controller.stepper.offsets
            step.shutdown, step.lost = controller.shutdown, controller.stepper.sensors.lost
            step.probed = controller.stepper.sensors.probed
            step.parameters = self._encoder.encode(controller.updates, controller.parameters.now, not k, False)
            self.steps.append(step)
            plant.advance(decision.inputs)
        rows = [[*map(one.measured.get, problem.outputs), *one.inputs.values()] for one in self.steps[-count:]]
        return np.array(rows, dtype=float)

    @cached_property
    def _twin(self) -> Twin:
        return Twin(self.design, header_for(self.design, Patience(), False))

    @property
    def twin(self) -> Twin:
        """A twin that has followed every step so far."""
        twin = self._twin
        twin.follow(self.steps[0 if twin.step is None else twin.step.n + 1 :])
        return twin
