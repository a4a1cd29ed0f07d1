"""Explaining any step of a run log."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from controller.explain.results import WhatIf, Why
from controller.explain.twin import HISTORY, Twin
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from controller.runlog import RunLog, Step
from controller.synthesis.design import Design
from protocol.errors import InputError

_BATCH = 1000  # steps that are held in memory together


@dataclass
class _Stretch:
    """Consecutive steps of one design, with those from which a replay can start."""

    design: str
    first: int
    last: int
    starts: list[int]


class LogExplainer:
    """Replays a run log up to the step that is asked about. ``design_of`` finds a design by its fingerprint.

    It goes on from the step that was last asked about if that is earlier, and otherwise from a checkpoint.
    """

    def __init__(self, run: RunLog, design_of: Callable[[str], Design | None]) -> None:
        self._run, self._design_of = run, design_of
        self._twins: dict[str, Twin] = {}
        self._twin: Twin | None = None
        self._rest: Iterator[Step] = iter(())  # the steps after the twin's
        self._stretches, self._unscanned = list[_Stretch](), run.steps()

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
        first, fingerprint = self._start_for(n)
        if twin is None or twin.step is None or not first <= twin.step.n <= n:
            twin = self._twin_of(fingerprint)
            twin.begin()
            self._rest = (step for step in self._run.steps() if step.n >= first)
        while (left := n - (first - 1 if twin.step is None else twin.step.n)) > 0:
            if not (batch := list(islice(self._rest, min(left - HISTORY, _BATCH) if left > HISTORY else left))):
                raise InputError(f"{self._run.path}: the log has changed while it was read. Open it again.")
            twin.follow(batch, with_causes=left <= HISTORY)
        self._twin = twin
        return twin

    def _start_for(self, n: int) -> tuple[int, str]:
        """Return the step from which to replay up to step ``n``, and its design."""
        self._scan(n)
        stretch = next((one for one in self._stretches if one.first <= n <= one.last), None)
        if stretch is None:
            raise InputError(f"{self._run.path}: there is no step {n}. Choose one that the log has.")
        if not (starts := [start for start in stretch.starts if start <= n]):
            raise InputError(f"{self._run.path}: lines before step {n} are lost. Choose one after the next checkpoint.")
        # The last checkpoint saves most time, but may leave too few steps in which to see the causes of the move.
        return max((start for start in starts if start <= n - HISTORY), default=starts[0]), stretch.design

    def _scan(self, n: int) -> None:
        """Find the log's stretches up to step ``n``. Each line is read for that only once."""
        stretches = self._stretches
        while (not stretches or stretches[-1].last < n) and (step := next(self._unscanned, None)) is not None:
            checkpoint, known = step.checkpoint, stretches[-1].design if stretches else self._run.header.design
            design = checkpoint.design if checkpoint else known
            if (
                not stretches
                or step.n != stretches[-1].last + 1
                or design != known
                or (checkpoint and checkpoint.reloaded)
            ):
                stretches.append(_Stretch(design, step.n, step.n, []))
            stretches[-1].last = step.n
            if checkpoint or step.n == 0:
                stretches[-1].starts.append(step.n)

    def _twin_of(self, fingerprint: str) -> Twin:
        if fingerprint not in self._twins:
            if (design := self._design_of(fingerprint)) is None:
                raise InputError(f"{self._run.path}: its design {fingerprint} is needed to explain it. Give that file.")
            self._twins = {fingerprint: Twin(design, self._run.header)}
        return self._twins[fingerprint]
