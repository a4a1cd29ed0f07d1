"""Explaining a running loop on a twin in this process, from what its endpoint hands out."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

from controller.daemon.operator.messages import VERSION, DaemonStatus, Request
from controller.explain.results import WhatIf, Why
from controller.explain.twin import HISTORY, Twin, header_for
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from controller.runlog import Step
from controller.storage.designfile import load_design
from msmpc.operating.client import PATIENCE_SECONDS, OperatorClient
from protocol.errors import InputError, MsmpcError

HISTORY_SECONDS = 0.25  # of the daemon's own time, for the steps that the twin repeats to catch up
_NEAR = 50  # steps, as between two checkpoints: it costs no more to go on from this far back than to start anew
_ATTEMPTS = 3  # a restart or a reload may come between two requests


class LiveExplainer:
    """Explains the newest step of the loop behind ``client``, through its restarts and reloads.

    It belongs to one thread, as its client does.
    """

    def __init__(self, client: OperatorClient, timeout: float = PATIENCE_SECONDS) -> None:
        self._client, self._timeout = client, timeout
        self._twin: Twin | None = None
        self._of = "", 0  # the controller and its count of reloads, whose twin this is
        self._why: Why | None = None

    def why(self, status: DaemonStatus | None = None) -> Why | None:
        """Explain the last step of ``status``, or by default the newest. Return None if there is no such step."""
        twin, _ = self._caught_up(status)
        if twin is None or twin.step is None:
            return None
        if self._why is None or self._why.n != twin.step.n:
            self._why = why(twin)
            if any(part.cause == "unexplained" for move in self._why.moves.values() for part in move.parts):
                twin.step = None  # it has strayed from the daemon, and starts from a checkpoint next time
        return self._why

    def what_if(self, values: Mapping[str, float | None], mode: str | None = None, steps: int | None = None) -> WhatIf:
        """Try these values or this mode, as ``OperatorClient.change`` takes them, without changing the loop."""
        request = as_request(values, mode)
        twin, status = self._caught_up(None)
        if status is None:
            raise MsmpcError(self._client.nobody_answers())
        if twin is None:
            raise InputError("the controller has taken no step to start from. Wait for the plant's next sample.")
        return what_if(twin, request, steps, _pending(twin, status))

    def _caught_up(self, status: DaemonStatus | None) -> tuple[Twin | None, DaemonStatus | None]:
        for _ in range(_ATTEMPTS):
            status = status or self._client.status(self._timeout)
            if status is None or status.last is None:
                return None, status
            if (twin := self._twin_of(status)) is not None and self._catch_up(twin, status, status.last.n):
                return twin, status
            last, status = status, None
        return None, last

    def _twin_of(self, status: DaemonStatus) -> Twin | None:
        if self._of != (status.controller, status.reloads):
            self._twin, self._why, self._of = None, None, ("", 0)
            if (handed := self._client.design()) is None:
                return None
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder) / "design.npz").write_bytes(handed[1])
                design = load_design(path)
            self._twin = Twin(design, header_for(design, handed[0].patience, handed[0].shadow))
            self._of = handed[0].controller, handed[0].reloads
        return self._twin if self._of == (status.controller, status.reloads) else None

    def _catch_up(self, twin: Twin, status: DaemonStatus, n: int) -> bool:
        """Bring the twin to step ``n``: from its own last step if that is near, and otherwise from a checkpoint."""
        latency = status.latency_s.median if status.latency_s else 0.0
        history = HISTORY if latency * HISTORY <= HISTORY_SECONDS else int(HISTORY_SECONDS / latency)
        if twin.step is not None and 0 <= n - twin.step.n <= max(history, _NEAR):
            steps = self._steps(twin.step.n + 1, n, resume=False)
        else:
            twin.begin()
            steps = self._steps(n - history, n, resume=True)
        try:
            twin.follow(steps)
        except InputError:  # the daemon has dropped steps that the twin needed
            twin.step = None
        if twin.step is not None and twin.step.n != n:
            twin.step = None
        return twin.step is not None

    def _steps(self, first: int, last: int, resume: bool) -> list[Step]:
        steps: list[Step] = []
        while first <= last:
            excerpt = self._client.steps(first, self._timeout, resume and not steps)
            if excerpt is None or (excerpt.controller, excerpt.reloads) != self._of or not excerpt.steps:
                return []
            steps += [step for step in excerpt.steps if step.n <= last]
            first = excerpt.steps[-1].n + 1
        return steps


def _pending(twin: Twin, status: DaemonStatus) -> Request | None:
    """Return what the operator has changed since the twin's last step. A slow loop takes a while to act on it."""
    step, force = twin.step, twin.force
    assert step is not None
    before = {name: force.given[name] for name, source in force.sources.items() if source == "operator"}
    now = {name: one.value for name, one in status.parameters.items() if one.source == "operator"}
    values = {name: now.get(name) for name in before | now if now.get(name) != before.get(name)}
    request = Request(v=VERSION, type="set", parameters=values)
    if status.mode_source == "operator" and step.mode == "auto":
        request.mode = "track"
    elif (step.shutdown and not status.shutdown) or (step.mode_source == "operator" and status.mode == "auto"):
        request.mode = "auto"
    return request if values or request.mode else None
