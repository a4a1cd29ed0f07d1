"""Logging a plant that something else drives."""

import logging
from collections.abc import Collection, Iterator
from math import ceil, inf, isfinite, nan
from time import perf_counter

from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.csvlog import SignalLog
from protocol.process.stopping import StopFlag
from protocol.transport.listener import Listener
from protocol.wire.fitting import SampleFilter
from protocol.wire.messages import Sample
from protocol.wire.sequence import Sequence

SILENT_SECONDS, SILENT_PERIODS = 2.0, 3  # a plant is silent after the longer of these
UNREPORTED_STEPS = 10  # in a row without an input's value, before a warning

logger = logging.getLogger("msmpc")


class Recorder:
    """Row k is written when sample k + 1 tells what acted in it. What was missed leaves a gap in the log.

    Attributes:
        missed: Samples that were lost, as far as ``k`` shows.
        restarts: Of the plant, and outages too long to count.
    """

    def __init__(
        self, listener: Listener, fit: SampleFilter, inputs: Collection[str], log: SignalLog, stop: StopFlag
    ) -> None:
        self.missed = self.restarts = 0
        self._listener, self._fit, self._inputs, self._log, self._stop = listener, fit, inputs, log, stop
        self._step = 0  # of the next row, on the log's own time axis
        self._unreported = 0

    def run(self, steps: int | None) -> None:
        """Until there are ``steps`` rows, or until stopped."""
        rows, last, heard = steps or inf, None, 0.0
        for sample, continues in self._samples():
            if last is not None and sample is None:
                if self._log.rows + 1 < rows:
                    cause = "is in lockstep, and waits for a controller" if last.lockstep else "has fallen silent"
                    logger.warning("the plant %s. Recording goes on with its next sample.", cause)
                    continue
                self._write({}, last)  # a plant with as many steps as the log never reports its last inputs
            elif last is not None and sample is not None:
                if continues:
                    self._write_up_to(last, sample, rows)
                else:
                    self._write({}, last)
                    self._step += ceil((perf_counter() - heard) / sample.period)
                    self.restarts += 1
                    logger.warning("the plant restarted or was long away. The log goes on after a gap in its time.")
            if self._log.rows >= rows:
                return
            last, heard = sample, perf_counter()

    def _samples(self) -> Iterator[tuple[Sample | None, bool]]:
        """Each new sample, and whether it continues the one before. None, once, when the plant falls silent."""
        sequence, silent_at = Sequence(), inf
        while not self._stop.requested:
            sample = self._listener.receive(STOP_CHECK_SECONDS)
            if sample is not None and (misfit := self._fit.misfit(sample)) is not None:
                if sequence.run is None:
                    raise InputError(f"the plant's samples do not fit the problem file: {misfit}")
                self._listener.drops.warn_once("misfit", f"samples are not logged: {misfit}")
            elif sample is not None and (order := sequence.place(sample)) in ("new", "reset"):
                self._fit.keep_period(sample.period)
                silent_at = perf_counter() + max(
                    SILENT_SECONDS, 0 if sample.lockstep else SILENT_PERIODS * sample.period
                )
                yield sample, order == "new"
            if perf_counter() > silent_at:
                silent_at = inf
                yield None, False

    def _write_up_to(self, last: Sample, sample: Sample, rows: float) -> None:
        missed = sample.k - last.k - 1
        self.missed += missed
        for row in range(missed + 1):
            if self._log.rows < rows:
                self._write(sample.applied if row == missed else {}, last, with_readings=row == 0)
        unknown = [name for name in self._inputs if not isfinite(sample.applied.get(name, nan))]
        self._unreported = self._unreported + 1 if unknown else 0
        if self._unreported == UNREPORTED_STEPS:
            logger.warning(
                "the plant does not report %s, so the log cannot give a model. Have it send `applied`.",
                listed(map(quoted, unknown)),
            )

    def _write(self, inputs: dict[str, float], sample: Sample, with_readings: bool = True) -> None:
        self._log.write(self._step * sample.period, inputs, sample.measured if with_readings else {})
        self._step += 1
