"""What the server asks of a loop, and the requests that the page makes of one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, Protocol

from msgspec import Struct

from controller.decision import Mode
from controller.explain.results import WhatIf
from msmpc.console.trends.chart import Window
from msmpc.console.view.notices import Notice
from protocol.errors import MsmpcError

TURN_SECONDS = 10.0  # for which a request waits behind another of its kind


class Supposition(Struct, forbid_unknown_fields=True):
    """A what-if: the values as `msmpc set` names them, where None withdraws one, and the mode."""

    parameters: dict[str, float | None] = {}
    mode: Mode | None = None


class Order(Supposition, forbid_unknown_fields=True):
    """A change, with the options of `msmpc set`."""

    dither: dict[str, float] = {}
    reset: bool = False


class Ruling(Struct, forbid_unknown_fields=True):
    """The answer to a proposed design. It names the one that the operator has seen."""

    answer: Literal["accept", "reject"]
    fingerprint: str


class ShownLoop(Protocol):
    """A loop on the page. Any thread may call it. It refuses with InputError, and fails with MsmpcError."""

    @property
    def name(self) -> str: ...
    @property
    def signals(self) -> list[str]: ...
    def notices(self) -> list[Notice]: ...
    def view(self, explained: bool) -> dict[str, Any]: ...
    def charts(self, window: Window) -> dict[str, Any] | None: ...
    def status_json(self) -> str: ...
    def what_if(self, supposed: Supposition) -> WhatIf: ...
    def change(self, order: Order) -> list[str]: ...
    def rule(self, ruling: Ruling) -> list[str]: ...


@contextmanager
def turn(lock: threading.Lock, what: str) -> Iterator[None]:
    """Hold a lock, or give up after a while, so that requests cannot pile up."""
    if not lock.acquire(timeout=TURN_SECONDS):
        raise MsmpcError(f"{what} is still under way. Try again in a moment.")
    try:
        yield
    finally:
        lock.release()
