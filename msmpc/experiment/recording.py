"""Logging a plant that something else drives."""

import logging
from collections.abc import Collection, Iterator, Mapping
from math import ceil, inf, isfinite, nan
from time import perf_counter
from typing import Protocol

from controller.problem.tables import Problem
from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.csvlog import SignalLog
from protocol.process.linelog import LineLog
from protocol.process.stopping import StopFlag
from protocol.transport.listener import Listener
from protocol.wire.fitting import SampleFilter
from protocol.wire.messages import Sample
from protocol.wire.sequence import Sequence

_SILENT_SECONDS, _SILENT_PERIODS = 2.0, 3  # a plant is silent after the longer of these
UNREPORTED_STEPS = 10  # in a row without an input's value, before a warning

logger = logging.getLogger("msmpc")


class RowLog(Protocol):
    """Whatever takes the rows of an experiment, as ``SignalLog`` does."""

    rows: int

    def write(
        self, time: float, inputs: Mapping[str, float], measured: Mapping[str, float], ages: Mapping[str, float]
    ) -> None: ...


def signal_log(lines: LineLog, problem: Problem) -> SignalLog:
    """Return the writer of an experiment's log. It keeps the ages of the outputs that are slow or late."""
    dated = {name: bool(output.interval or output.age) for name, output in problem.outputs.items()}
    return SignalLog(lines, problem.inputs, [*problem.outputs, *problem.disturbances], dated)


def log_step(
    log: RowLog, sample: Sample, following: Sample | None, sent: Mapping[str, float], most: float, gap: int = 0
) -> None:
    """Log a sample's row, and an empty one for each sample that was lost after it, up to ``most`` rows in all.

    The inputs are those that the ``following`` sample reports as applied, or else those that were ``sent``. ``gap``
    is the number of earlier steps that have no row.
    """
    lost = 0 if following is None else following.k - sample.k - 1
    reported = {} if following is None else {name: u for name, u in following.applied.items() if isfinite(u)}
    for row in range(int(min(lost + 1, most - log.rows))):
        inputs = {**(sent if row == 0 else {}), **(reported if row == lost else {})}
        log.write((log.rows + gap) * sample.period, inputs, *((sample.measured, sample.age) if row == 0 else ({}, {})))


class Recorder:
    """Logs a plant's samples. Row k is written when sample k + 1 tells which inputs acted in it.

    Attributes:
        missed: Samples that were lost, as far as ``k`` shows.
        restarts: Restarts of the plant, and outages too long to count in steps. Each leaves a gap in the log's time.
    """

    def __init__(
        self, listener: Listener, fit: SampleFilter, inputs: Collection[str], log: SignalLog, stop: StopFlag
    ) -> None:
        self.missed = self.restarts = 0
        self._listener, self._fit, self._inputs, self._log, self._stop = listener, fit, inputs, log, stop
        self._unreported = 0

    def run(self, steps: int | None) -> None:
        """Record until there are ``steps`` rows, or until stopped."""
        rows, last, heard, gap = steps or inf, None, 0.0, 0
        for sample, continues in self._samples():
            if last is not None:
                # A plant with as many steps as the log never reports its last inputs, so the last row does not wait.
                if sample is None and self._log.rows + 1 < rows:
                    cause = "is in lockstep, and waits for a controller" if last.lockstep else "has fallen silent"
                    logger.warning("the plant %s. Recording goes on with its next sample.", cause)
                    continue
                log_step(self._log, last, sample if continues else None, {}, rows, gap)
                if sample is not None and continues:
                    self.missed += sample.k - last.k - 1
                    self._warn_of_unreported(sample)
                elif sample is not None:
                    gap += ceil((perf_counter() - heard) / sample.period)
                    self.restarts += 1
                    logger.warning("the plant restarted or was long away. The log goes on after a gap in its time.")
            if self._log.rows >= rows:
                return
            last, heard = sample, perf_counter()

    def _samples(self) -> Iterator[tuple[Sample | None, bool]]:
        """Yield each new sample, and whether it continues the one before. Yield None once when the plant is silent."""
        sequence, silent_at = Sequence(), inf
        while not self._stop.requested:
            sample = self._listener.receive(STOP_CHECK_SECONDS)
            if sample is not None and (misfit := self._fit.misfit(sample)) is not None:
                if sequence.run is None:
                    raise InputError(f"the plant's samples do not fit the problem file: {misfit}")
                self._listener.drops.warn_once("misfit", f"samples are not logged: {misfit}")
            elif sample is not None and (order := sequence.place(sample)) in ("new", "reset"):
                self._fit.keep_period(sample.period)
                periods = 0 if sample.lockstep else _SILENT_PERIODS
                silent_at = perf_counter() + max(_SILENT_SECONDS, periods * sample.period)
                yield sample, order == "new"
            if perf_counter() > silent_at:
                silent_at = inf
                yield None, False

    def _warn_of_unreported(self, sample: Sample) -> None:
        unknown = [name for name in self._inputs if not isfinite(sample.applied.get(name, nan))]
        self._unreported = self._unreported + 1 if unknown else 0
        if self._unreported == UNREPORTED_STEPS:
            logger.warning(
                "the plant does not report %s, so the log cannot give a model. Have it send `applied`.",
                listed(map(quoted, unknown)),
            )
