"""A running loop, reached through its controller's operator endpoint."""

import logging
import threading
from contextlib import ExitStack
from functools import partial
from math import ceil, inf
from time import monotonic, thread_time
from typing import Any, NamedTuple

from msgspec.structs import replace

from controller.daemon.operator.messages import DaemonStatus, Reply
from controller.explain.results import WhatIf, Why
from msmpc.console.loops.beat import SharedAnswers, until_beat
from msmpc.console.loops.loop import Order, Ruling, Supposition, turn
from msmpc.console.loops.polling import POLL_LEAD, POLL_SECONDS, SILENT_SECONDS, Poller
from msmpc.console.trends.chart import Window, chart_data
from msmpc.console.view.notices import Notice, notices, silent_controller
from msmpc.console.view.page import loop_view
from msmpc.operating.client import OperatorClient
from msmpc.operating.explaining import LiveExplainer
from msmpc.operating.lines import change_warnings, json_line, silence
from protocol.errors import InputError, MsmpcError
from protocol.process.throttle import Throttle
from protocol.transport.security import Security

WHY_SECONDS, WHY_SHARE = 1.0, 0.02  # an explanation comes this often, unless it would take over that share of a core
SLOWEST_WHY_SECONDS = 3.0  # between two costly ones
WANTED_SECONDS = 5.0  # for which they go on after the last page has asked
_FIRST_ANSWER_SECONDS = 2.0  # for which a request waits, just after the start
# A what-if can keep the next explanation from being made. The last is then marked as old, and at length not shown.
_OLD_WHY_SECONDS, _OLDEST_WHY_SECONDS = 5.0, 15.0
_CLOSING_SECONDS = 1.5

logger = logging.getLogger("msmpc")


class _Explained(NamedTuple):
    why: Why | None = None
    controller: str = ""
    made: float = -inf


class RunningLoop(ExitStack):
    """A ``ShownLoop`` that follows a controller through its restarts. Call ``start``, and close it at the end."""

    def __init__(self, address: str, security: Security) -> None:
        super().__init__()
        self.address = address
        self._clients = [OperatorClient(address, security) for _ in range(3)]  # each serves one thread at a time
        self._poller, self._explainer = Poller(self._clients[0]), LiveExplainer(self._clients[1])
        self._explaining, self._changing = threading.Lock(), threading.Lock()
        self._why, self._shared = _Explained(), SharedAnswers()
        self._explained, self._allows = threading.Event(), Throttle().allows
        self._wanted_until, self._started, self._stop = -inf, monotonic(), threading.Event()
        self._threads: list[threading.Thread] = []
        self.callback(self._end)

    def start(self) -> None:
        for work in (self._poller.poll, self._poller.read_log, self._explain):
            self._threads.append(threading.Thread(target=work, args=(self._stop,), daemon=True))
            self._threads[-1].start()
        self._started = monotonic()

    @property
    def name(self) -> str:
        return self.address if (heard := self._poller.heard) is None else heard[0].design

    @property
    def signals(self) -> list[str]:
        return [] if (heard := self._poller.heard) is None else [signal.name for signal in heard[0].signals]

    def notices(self) -> list[Notice]:
        status, answers, version = self._status()
        if status is None or not answers:
            return [silent_controller(self.address, status is not None)]
        proposal = "A new design is proposed", "Compare it with the present one, and accept or reject it."
        found = self._shared.get(version, "notices", partial(notices, status))
        return found + [Notice("note", *proposal, "proposal")] * (_proposed(status) is not None)

    def view(self, explained: bool) -> dict[str, Any]:
        if explained:
            self._want_why()
        status, answers, version = self._status()
        about = {"kind": "live", "source": self.address, "stale": True, "changeable": False}
        if status is None:
            return about
        stale, (why, _, made) = not answers or bool(silence(status)), self._why_of(status)
        about |= {"stale": stale, "age": status.age_s if stale else None, "changeable": not status.watch_only}
        about |= {"why": why, "why_is_old": why is not None and monotonic() - made > _OLD_WHY_SECONDS}
        return about | self._shared.get(version, "view", partial(loop_view, status, self._poller.trends))

    def charts(self, window: Window) -> dict[str, Any] | None:
        status, _, version = self._status()
        if status is None:
            return None
        work = partial(chart_data, self._poller.trends, status.period_s, *window)
        return self._shared.get(version, window, work) if window.end is None else work()  # which may read the log

    def status_json(self) -> str:
        if self._want_why():
            self._explained.wait(WHY_SECONDS)
        status, answers, version = self._status()
        if status is None or not answers:
            raise MsmpcError(self._clients[0].nobody_answers())
        why, _, made = self._why_of(status)
        return self._shared.get(version, made, partial(json_line, status, why))

    def what_if(self, supposed: Supposition) -> WhatIf:
        with turn(self._explaining, "another explanation"):
            return self._explainer.what_if(supposed.parameters, supposed.mode)

    def change(self, order: Order) -> list[str]:
        if order.reset and order.parameters:
            raise InputError("give values, or else a reset. Nothing was changed.")
        client = self._clients[2]
        send = client.reset if order.reset else partial(client.change, order.parameters)
        with turn(self._changing, "another change"):
            reply = send(mode=order.mode, dither=order.dither)
        return self._warnings(reply, order)

    def rule(self, ruling: Ruling) -> list[str]:
        client = self._clients[2]
        with turn(self._changing, "another change"):
            if _proposed(client.status_or_error()) != ruling.fingerprint:
                raise InputError("this proposal no longer waits. Nothing was changed.")
            reply = client.reload() if ruling.answer == "accept" else client.reject()
        warnings = self._warnings(reply, Order())
        if ruling.answer == "accept" and reply.status and reply.status.fingerprint != ruling.fingerprint:
            warnings.append("the design file had been replaced, so that took over, and not the proposal.")
        return warnings

    def _warnings(self, reply: Reply, order: Order) -> list[str]:
        assert reply.status is not None
        self._poller.heard = reply.status, monotonic()  # so that the page's next view has the change
        ignored = [f"it does not act: {reply.status.ignored}"] * bool(reply.status.ignored)
        return [*change_warnings(reply, order.parameters, order.mode), *ignored]

    def _status(self) -> tuple[DaemonStatus | None, bool, float]:
        """Return the last status, aged to the present; whether the controller still answers; and when it last did."""
        self._poller.answered.wait(self._started + _FIRST_ANSWER_SECONDS - monotonic())
        if (heard := self._poller.heard) is None:
            return None, False, -inf
        status, since = heard[0], monotonic() - heard[1]
        answers = since < SILENT_SECONDS  # a short delay here must not be taken for a silent plant
        return (status if answers else replace(status, age_s=status.age_s + since)), answers, heard[1]

    def _want_why(self) -> bool:
        """Keep the explanations coming for a while, and return whether they had stopped."""
        idle, self._wanted_until = monotonic() > self._wanted_until, monotonic() + WANTED_SECONDS
        return idle

    def _why_of(self, status: DaemonStatus) -> _Explained:
        last = self._why
        fits = last.controller == status.controller and monotonic() - last.made < _OLDEST_WHY_SECONDS
        return last if fits else _Explained()

    def _explain(self, stop: threading.Event) -> None:
        rest = 0.0
        while not stop.wait(rest):
            heard, rest = self._poller.heard, until_beat(POLL_SECONDS, POLL_LEAD)
            if heard is None or monotonic() > self._wanted_until:
                self._why = _Explained()
                self._explained.clear()
                continue
            began, why = thread_time(), None
            try:
                with self._explaining:
                    why = self._explainer.why()
            except Exception as error:  # a loop that cannot be explained is still shown
                if self._allows("why"):
                    logger.warning("the moves cannot be explained: %s", error)
            self._why = _Explained(why, heard[0].controller, monotonic())
            self._explained.set()
            cost = thread_time() - began
            apart = min(WHY_SECONDS * max(ceil(cost / WHY_SHARE / WHY_SECONDS), 1), SLOWEST_WHY_SECONDS)
            rest = cost + until_beat(apart, POLL_LEAD + cost)

    def _end(self) -> None:
        """Stop the threads, and close each client that none of them is still using."""
        self._stop.set()
        until = monotonic() + _CLOSING_SECONDS
        for thread in self._threads:
            thread.join(max(until - monotonic(), 0.0))
        polling = bool(self._threads) and self._threads[0].is_alive()
        free = not polling, self._explaining.acquire(blocking=False), self._changing.acquire(blocking=False)
        for client, is_free in zip(self._clients, free, strict=True):
            if is_free:
                client.close()


def _proposed(status: DaemonStatus) -> str | None:
    """Return the fingerprint of the design that `run --adapt` proposes, if there is one."""
    proposal = status.adaptation and status.adaptation.proposal
    return proposal.fingerprint if proposal else None
