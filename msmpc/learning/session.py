"""Learning a plant on the wire, from its first sample to the last design."""

import gc
import sys
from collections.abc import Callable
from concurrent.futures import Future, wait
from math import isfinite
from typing import Any

from msgspec import structs

from controller.decision import Decision
from controller.problem.checks import check_problem
from controller.problem.tables import Problem
from msmpc.experiment.trips import Stop
from msmpc.learning.learner import Learner
from protocol.errors import InputError
from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.stopping import StopFlag
from protocol.wire.messages import Sample

_SWITCH_SECONDS = 1e-4  # the longest that the thread which makes a controller may keep the loop from its step


def favour_the_loop() -> None:
    """Keep other threads and the garbage collector from delaying a step. Call it once the libraries are loaded."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()


def as_plant_has_it(problem: Problem, first: Sample, source: str) -> Problem:
    """Return the problem with the plant's period, and with its safe values where the problem has none."""
    problem = structs.replace(problem, data=structs.replace(problem.data, period=problem.data.period or first.period))
    check_problem(problem, source)
    inputs = {
        name: structs.replace(signal, safe=first.safe[name])
        for name, signal in problem.inputs.items()
        if signal.safe is None and isfinite(first.safe.get(name, float("nan")))
    }
    filled = structs.replace(problem, inputs=problem.inputs | inputs)
    try:
        check_problem(filled, source)
    except InputError:  # the plant's safe values lie outside the problem's bounds, which is for `run` to warn of
        return problem
    return filled


class Paced:
    """A learner as an experimenter on the wire. It shows its progress, and in lockstep it waits for each job."""

    def __init__(self, learner: Learner, stop: StopFlag, progress: Callable[[str, float], None]) -> None:
        self._learner, self._stop, self._progress = learner, stop, progress
        self._lockstep = False

    def decide(self, sample: Sample) -> Decision | Stop:
        self._lockstep = sample.lockstep
        return self._learner.decide(sample)

    def prepare(self) -> None:
        self._learner.prepare()
        self._progress(*self._learner.activity)
        if self._lockstep and self._learner.job is not None:
            self.wait_for(self._learner.job)

    def wait_for(self, job: Future[Any], doing: str | None = None) -> bool:
        """Wait until a job is done, and return True, or until a signal comes."""
        while not (job.done() or self._stop.requested):
            activity, share = self._learner.activity
            self._progress(doing or activity, share)
            wait([job], STOP_CHECK_SECONDS)
        return job.done()
