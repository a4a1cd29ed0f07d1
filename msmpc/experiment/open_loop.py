"""The experimenter of ``excite``: it answers each sample with an excitation, until an output trips."""

import logging
from collections import Counter
from collections.abc import Callable
from math import nan

from controller.decision import Decision
from controller.problem.tables import Problem
from controller.wording import quoted
from msmpc.experiment.excitation import Excitation
from msmpc.experiment.trips import Stop, Trips
from protocol.wire.messages import Sample

UNMOVED_LEVELS = 10  # that an input may ignore in a row, before a warning

logger = logging.getLogger("msmpc")


class OpenLoop:
    """Plays an excitation, and warns of a plant that does not follow it. ``prepare`` is called after each answer."""

    def __init__(self, excitation: Excitation, problem: Problem, prepare: Callable[[], None]) -> None:
        self.prepare = prepare
        self._excitation = excitation
        self._trips = Trips(problem.outputs, problem.data.period or 1.0)
        self._last: Sample | None = None
        self._sent: dict[str, float] = {}
        self._sent_before: dict[str, float] = {}
        self._unmoved: Counter[str] = Counter()

    def decide(self, sample: Sample) -> Decision | Stop:
        """Return the excitation's next inputs, or why an output ends the experiment."""
        if (stop := self._trips.check(sample.measured)) is not None:
            return stop
        if sample.mode == "track" and (self._last is None or self._last.mode != "track"):
            logger.warning("the plant is in track, so it ignores the experiment's inputs. Put it in auto.")
        if self._last is not None:
            self._watch_actuators(self._last, sample)
        self._last, self._sent_before = sample, self._sent
        self._sent = self._excitation.next_inputs(sample.applied | sample.held)
        return Decision(self._sent, {}, "optimal", None)

    def _watch_actuators(self, sample: Sample, following: Sample) -> None:
        """Warn early of an input that does not follow its commands, since an experiment can take hours."""
        for name, value in self._sent.items():
            if following.applied.get(name, nan) != sample.applied.get(name, nan):
                self._unmoved[name] = 0
            elif value != self._sent_before.get(name):
                self._unmoved[name] += 1
                if self._unmoved[name] == UNMOVED_LEVELS:
                    logger.warning(
                        "%s does not follow its commands: the plant keeps reporting %g. Check the actuator, the "
                        "plant's own limits, and that no other controller is in charge.",
                        quoted(name),
                        sample.applied[name],
                    )
