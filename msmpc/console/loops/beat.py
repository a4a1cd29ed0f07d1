"""When the console works, and how its pages share that work.

A loop on the same machine is slowed by whatever runs beside it. So all pages ask on the whole second of the wall clock,
and the console prepares their answer just before. Most steps then find the machine idle.
"""

import threading
from collections.abc import Callable, Hashable
from time import time
from typing import Any, TypeVar

MOST_SHARED = 64  # answers, since pages choose what they ask for

Answer = TypeVar("Answer")


def until_beat(period: float, lead: float) -> float:
    """Return the seconds until the wall clock is next ``lead`` short of a multiple of ``period``."""
    return period - (time() + lead) % period


class SharedAnswers:
    """Works each answer out once, for all threads that ask until the version changes."""

    def __init__(self) -> None:
        self._version: Hashable = None
        self._answers: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, version: Hashable, question: Hashable, work: Callable[[], Answer]) -> Answer:
        with self._lock:
            if version != self._version or len(self._answers) >= MOST_SHARED:
                self._version, self._answers = version, {}
            if question not in self._answers:
                self._answers[question] = work()
            return self._answers[question]
