"""Running the learner against a simulated plant, in this process."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Vector
from controller.problem.tables import Problem
from controller.runtime.closed_loop import Plant
from msmpc.experiment.trips import Stop
from msmpc.learning.fences import Fences
from msmpc.learning.learner import DONE, Learner
from msmpc.learning.rows import LoggedRows
from msmpc.learning.worker import InProcess, Jobs
from protocol.wire.messages import Sample


@dataclass(frozen=True)
class Session:
    """What a learner did, and what came of it."""

    problem: Problem
    rows: LoggedRows
    end: Stop | None  # None if it ran out of steps
    design: msmpc.Design | None

    @property
    def violated(self) -> float:
        """The largest share of the steps so far that broke a limit, at any step from the 50th on."""
        outputs = self.rows.outputs
        fences = Fences.of(self.problem, outputs[0])
        broken = (np.nan_to_num(outputs @ fences.sums.T, nan=-np.inf) > fences.bounds)[:, fences.probabilities < 1]
        return float((broken.cumsum(axis=0) / np.maximum(np.arange(len(outputs)) + 1, 50)[:, None]).max(initial=0.0))

    def excursion(self, centre: Vector) -> Vector:
        """Return how far each output went from ``centre``, once it had first come there."""
        errors = self.rows.outputs - centre
        arrived = (errors * errors[0] <= 0).argmax(axis=0)
        return np.array([np.nanmax(np.abs(own[first:])) for own, first in zip(errors.T, arrived, strict=True)])


def learn(
    problem: Problem,
    plant: Plant,
    steps: int,
    *,
    jobs: Jobs | None = None,
    own_law: Callable[[int], dict[str, float] | None] = lambda k: None,
    parameters: Callable[[int], dict[str, Any]] = lambda k: {},
    **options: Any,
) -> Session:
    """Learn a plant in lockstep, for at most so many steps.

    The plant is in track while ``own_law`` gives inputs, and sends what ``parameters`` gives for each step.
    """
    rows, period, end = LoggedRows(problem), problem.data.period or 1.0, None
    with TemporaryDirectory() as folder:
        learner = Learner(problem, rows, jobs or InProcess(), Path(folder), trials=0, **options)
        for k in range(steps):
            own = own_law(k)
            sample = Sample("", k, k * period, period, dict(plant.measured), dict(plant.applied), lockstep=True)
            sample.age, sample.mode = dict(getattr(plant, "age", {})), "auto" if own is None else "track"
            sample.parameters = parameters(k)
            if isinstance(decision := learner.decide(sample), Stop):
                end = decision
                break
            learner.prepare()
            plant.advance(own or decision.inputs)
        design = msmpc.load_design(learner.design_file) if end == DONE else None
    return Session(problem, rows, end, design)
