"""Telling systemd that a service is ready, and that its loop still turns."""

import os
import socket
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Self

SIGNS_PER_WATCHDOG = 4  # so that one that is lost or late does not end the service


class ServiceManager:
    """A context in which the process counts as ready. It does nothing without ``NOTIFY_SOCKET``, and never blocks."""

    def __init__(self) -> None:
        address, watchdog = os.environ.get("NOTIFY_SOCKET", ""), os.environ.get("WATCHDOG_USEC", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._pause = int(watchdog) / 1e6 / SIGNS_PER_WATCHDOG if watchdog.isdecimal() else inf
        self._due = inf

    def __enter__(self) -> Self:
        self._send(b"READY=1")
        self._due = -inf if self._pause < inf else inf
        return self

    def __exit__(self, *_: object) -> None:
        self._due = inf
        self._send(b"STOPPING=1")

    def show_life(self) -> None:
        """Feed the watchdog if that is due. Call it often, and only from the loop that is to be watched."""
        if monotonic() >= self._due:
            self._due = monotonic() + self._pause
            self._send(b"WATCHDOG=1")

    def _send(self, state: bytes) -> None:
        if self._address and hasattr(socket, "AF_UNIX"):
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(state, socket.MSG_DONTWAIT, self._address)
