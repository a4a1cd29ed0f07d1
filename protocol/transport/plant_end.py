"""The plant's two sockets, on which both ``PlantLink`` and the simulator are built."""

from collections.abc import Callable
from math import nan
from time import perf_counter, thread_time

import zmq

from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.durations import Durations
from protocol.process.realtime import fine_timers
from protocol.transport.inbox import Inbox, fast_sender
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets
from protocol.wire.drops import describe_drops
from protocol.wire.following import Follower
from protocol.wire.messages import Command, decode_command

REPEAT_SECONDS = 0.05  # between two copies of an unanswered sample in lockstep
SILENT_SECONDS = 1.0  # without an answer in lockstep, before another controller may take over
WAITING_COMMANDS = 64  # from each peer; nobody reads them between an answer and the next tick
GRACE_CPU_SECONDS = 0.002  # for messages that are already there when a deadline has passed


class PlantEnd(Sockets):
    """Publishes samples and reads commands. The ``follower`` decides what to do with each command."""

    def __init__(
        self,
        samples: str,
        commands: str,
        follower: Follower,
        security: Security | None = None,
        busy_poll: bool = False,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        fine_timers()
        self.follower = follower
        self.stopped = stopped
        self.round_trip = nan  # of the last step in lockstep; NaN for the first, which waits for a controller to start
        super().__init__(security)
        with self.closed_on_error():
            subscriber = self.bind(zmq.SUB, commands, queue=WAITING_COMMANDS)
            self._inbox = Inbox(subscriber, decode_command, follower.drops, busy_poll)
            self.publish = fast_sender(self.bind(zmq.PUB, samples))
        self._answered = False
        self._grace = (0.0, 0.0)  # a deadline that has passed, and the thread_time() at which its grace ends

    def next_command(self, deadline: float) -> Command | None:
        """Return the next valid command, or None once stopped or at ``deadline``, even under a flood."""
        while not self.stopped():
            now = perf_counter()
            if now > deadline and not self._in_grace(deadline):
                break
            if (frame := self._inbox.next_frame(min(deadline, now + STOP_CHECK_SECONDS))) is not None:
                if (command := self._inbox.message(frame)) is not None:
                    return command
            elif perf_counter() >= deadline:
                break
        return None

    def admit_peers(self, deadline: float) -> None:
        """Read the socket until ``deadline``, since a bound subscriber greets new peers only while it is read."""
        while self.next_command(deadline) is not None:
            pass

    def collect(self, k: int, deadline: float) -> bool:
        """Offer commands to the follower until step ``k`` is answered or ``deadline`` passes. Return if answered."""
        while (command := self.next_command(deadline)) is not None:
            if self.follower.offer(command, k):
                return True
        return False

    def repeat_until_answered(
        self, frame: bytes, k: int, for_newcomer: Callable[[], bytes] | None = None
    ) -> Command | None:
        """Repeat a sample in lockstep until it is answered, and return the answer, or None once stopped.

        The answer is not yet offered to the follower. ``for_newcomer`` gives the frame for the repeats, which may be
        the first that a restarted controller sees.
        """
        began = perf_counter()
        while not self.stopped():
            self.publish(frame)
            deadline = perf_counter() + REPEAT_SECONDS
            while (command := self.next_command(deadline)) is not None:
                if self.follower.admits(command, k) and command.k == k:
                    self.round_trip = perf_counter() - began if self._answered else nan
                    self._answered = True
                    return command
            if deadline - began > SILENT_SECONDS:
                self.follower.release()
            if for_newcomer is not None:
                frame, for_newcomer = for_newcomer(), None
        return None

    def _in_grace(self, deadline: float) -> bool:
        """Return whether to read on past a deadline, so that a slow process loses no command that came in time."""
        if self._grace[0] != deadline:
            self._grace = (deadline, thread_time() + GRACE_CPU_SECONDS)
        return thread_time() <= self._grace[1]


def closing_lines(tick_jitter: Durations, late_ticks: int, clipped: int, dropped: dict[str, int]) -> list[str]:
    """Return the last lines of a plant's summary."""
    timing = [f"tick jitter: {tick_jitter}; late ticks: {late_ticks}"] if tick_jitter.count else []
    return [*timing, f"inputs clipped: {clipped}; commands dropped: {describe_drops(dropped)}"]
