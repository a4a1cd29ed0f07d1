"""Explaining any step of a run log."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice

from controller.explain.results import WhatIf, Why
from controller.explain.twin import HISTORY, Twin
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from controller.runlog import RunLog, Step
from controller.synthesis.design import Design
from protocol.errors import InputError

_BATCH = 1000  # steps that are held in memory together


class LogExplainer:
    """Replays a run log up to the step that is asked about. ``design_of`` finds a design by its fingerprint.

    It goes on from the step that was last asked about if that is earlier, and otherwise from a checkpoint.
    """

    def __init__(self, run: RunLog, design_of: Callable[[str], Design | None]) -> None:
        self._run, self._design_of = run, design_of
        self._twins: dict[str, Twin] = {}
        self._twin: Twin | None = None
        self._rest: Iterator[Step] = iter(())  # the steps after the twin's

    def why(self, n: int) -> Why:
        """Explain the step with this ``n``. Raise InputError if the log cannot tell."""
        return why(self._at(n))

    def what_if(
        self, n: int, values: Mapping[str, float | None], mode: str | None = None, steps: int | None = None
    ) -> WhatIf:
        """Return what would have followed that step with these values or this mode, as `set` takes them."""
        request = as_request(values, mode)
        return what_if(self._at(n), request, steps)

    def _at(self, n: int) -> Twin:
        twin, self._twin = self._twin, None
        first, fingerprint = self._last_start(n)
        if twin is None or twin.step is None or not first <= twin.step.n <= n:
            twin = self._twin_of(fingerprint)
            twin.begin()
            self._rest = (step for step in self._run.steps() if step.n >= first)
        while (left := n - (first - 1 if twin.step is None else twin.step.n)) > 0:
            if not (batch := list(islice(self._rest, min(left, _BATCH)))):
                raise InputError(f"{self._run.path}: there is no step {n}. Choose one that the log has.")
            twin.follow(batch)
        self._twin = twin
        return twin

    def _last_start(self, n: int) -> tuple[int, str]:
        """Return the step from which to replay up to step ``n``, and its design."""
        fingerprint, start, last = self._run.header.design, None, -1
        for step in self._run.steps():
            if step.n > n:
                break
            checkpoint = step.checkpoint
            if step.n != last + 1 or (checkpoint and (checkpoint.reloaded or checkpoint.design != fingerprint)):
                start = None
            fingerprint, last = checkpoint.design if checkpoint else fingerprint, step.n
            # A later checkpoint saves time, but leaves too few steps in which to see the causes of the move.
            if (start is None and (checkpoint or step.n == 0)) or (checkpoint and step.n <= n - HISTORY):
                start = step.n
        if last != n:
            raise InputError(f"{self._run.path}: there is no step {n}. Choose one that the log has.")
        if start is None:
            raise InputError(
                f"{self._run.path}: lines before step {n} are lost. Choose a step after the next checkpoint."
            )
        return start, fingerprint

    def _twin_of(self, fingerprint: str) -> Twin:
        if fingerprint not in self._twins:
            if (design := self._design_of(fingerprint)) is None:
                raise InputError(f"{self._run.path}: its design {fingerprint} is needed to explain it. Give that file.")
            self._twins = {fingerprint: Twin(design, self._run.header)}
        return self._twins[fingerprint]
