"""One direction of a faulty network, in the plant's own time."""

from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Generic, TypeVar

import numpy as np

from plant_sim.spec import Delay, Duplicate, Fault, Jitter, Loss, MessageFault, Reorder

MAX_IN_FLIGHT = 10_000  # like any network, it drops what it has no room for

Carried = TypeVar("Carried")


class Channel(Generic[Carried]):
    """The samples or the commands in flight. ``carries`` says which, and so which faults act."""

    def __init__(self, carries: str, seed: np.random.SeedSequence) -> None:
        self._carries = (carries, "both")
        self._random = np.random.default_rng(seed)
        self._in_flight: list[tuple[float, int, Carried]] = []
        self._order = count()
        self._overtaken: list[Carried] = []  # they wait to follow the next message

    @property
    def next_arrival(self) -> float:
        return self._in_flight[0][0] if self._in_flight else inf

    def put(self, message: Carried, time: float, faults: Sequence[Fault]) -> None:
        messages, wait = [message], False
        for fault in faults:
            if isinstance(fault, MessageFault) and fault.messages in self._carries:
                match fault:
                    case Loss():
                        return
                    case Delay(seconds=seconds):
                        time += seconds
                    case Jitter(seconds=seconds):
                        time += seconds * self._random.random()
                    case Duplicate():
                        messages.append(message)
                    case Reorder():
                        wait = not self._overtaken
        if wait:
            self._overtaken = messages
            return
        for item in messages + self._overtaken:
            if len(self._in_flight) < MAX_IN_FLIGHT:
                heappush(self._in_flight, (time, next(self._order), item))
        self._overtaken = []

    def arrivals(self, until: float) -> Iterator[tuple[float, Carried]]:
        """Remove and yield the messages that arrive by ``until``, each with its time, earliest first."""
        while self.next_arrival <= until:
            time, _, message = heappop(self._in_flight)
            yield time, message
