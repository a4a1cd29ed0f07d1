"""The controller's end of the wire. It picks the newest valid sample, and sends the answer."""

import logging
from collections.abc import Iterable
from math import inf, isnan, nan
from time import perf_counter, thread_time
from typing import Any

import zmq
from msgspec import Struct
from zmq.backend import zmq_poll

from protocol.errors import InputError
from protocol.process.realtime import fine_timers
from protocol.transport.endpoints import parse_endpoint
from protocol.transport.inbox import POLLIN, Inbox, fast_sender, wait_for_news
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets
from protocol.wire.controller_codec import decode_sample, encode_command
from protocol.wire.drops import Drops
from protocol.wire.fitting import SampleFilter
from protocol.wire.messages import MAX_SIGNALS, Command, Sample
from protocol.wire.parameters import advanced
from protocol.wire.sequence import MAX_JUMP, Sequence

# With a sample in hand, the search for a newer one ends after so many messages without one, or so much work in all.
MAX_FRUITLESS = 200
DRAIN_CPU_SECONDS = 0.05
POLL_SECONDS = 0.1
# If the last sample came this soon, waking from sleep for the next would take longer than waiting.
BACK_TO_BACK_SECONDS = 2e-4
# A sample that is expected is polled for from so long before its time, which covers a late wake, until so long after.
POLL_LEAD, POLL_LAG = 200e-6, 100e-6
RESEND_SECONDS = 1.0  # for which an answer waits for the plant to subscribe
UNHEARD_SECONDS = 2.0

logger = logging.getLogger("msmpc")


class Arrival(Struct, gc=False):
    """A sample that has not been answered yet."""

    sample: Sample
    received: float  # perf_counter() before it was decoded
    reset: bool  # it does not continue the last arrival; otherwise its k is higher, by MAX_JUMP at most


class ControllerLink(Sockets):
    """Connects to a plant, whenever that appears. Call ``receive`` and ``answer`` in turn, from one thread.

    Bad, unfitting, old and overtaken samples are counted in ``dropped``, and repeats are answered again from here:
    the caller sees none of them. A sample fits if it has the ``period``, if one is given, and at least the names given.
    """

    def __init__(
        self,
        samples: str,
        commands: str,
        *,
        period: float | None,
        measured: Iterable[str],
        inputs: Iterable[str],
        security: Security | None = None,
        busy_poll: bool = False,
    ) -> None:
        if parse_endpoint(samples) == parse_endpoint(commands):
            raise InputError(f"{samples}: --samples and --commands are the same. Give each its own endpoint.")
        self._fit = SampleFilter(period, measured, inputs)
        self._drops = Drops()
        fine_timers()
        super().__init__(security)
        with self.closed_on_error():
            # An XPUB is a PUB that tells when the plant has subscribed; what is sent before that is lost.
            self._commands = self.connect(zmq.XPUB, commands)
            subscriber = self.connect(zmq.SUB, samples)
        self._inbox = Inbox(subscriber, decode_sample, self._drops, busy_poll)
        self._both: Any = [(subscriber, POLLIN), (self._commands, POLLIN)]
        self._send = fast_sender(self._commands)
        self._sequence = Sequence()
        self._answer: bytes | None = None  # to the current sample
        self._subscribed = False
        self._resend_until = 0.0
        self._address = commands
        self._complain_at: float | None = None  # if the plant has not subscribed by then
        self._next_poll = 0.0
        self._back_to_back = False  # whether the last sample came right after the answer before it

    @property
    def dropped(self) -> dict[str, int]:
        """The number of messages that were not answered, by reason."""
        return dict(self._drops.counts)

    @property
    def unheard(self) -> bool:
        """Whether samples have been answered for a while with no plant listening for commands."""
        return self._complain_at == inf

    @property
    def spun(self) -> float:
        """The thread's CPU time when it last looked for a sample in vain, without going to sleep."""
        return self._inbox.spun

    def expect(self, measured: Iterable[str]) -> None:
        """Require these readings in every sample from now on."""
        self._fit.measured = frozenset(measured)

    def receive(self, timeout: float, expected: float = inf) -> Arrival | None:
        """Return the newest sample, or None after ``timeout`` seconds, even under a flood. Keep it at 0.1 or less.

        If one is ``expected`` at a time of ``perf_counter``, the thread wakes for it beforehand.
        """
        now = perf_counter()
        deadline = now + timeout
        if now >= self._next_poll:
            self._next_poll = now + POLL_SECONDS
            self.poll_events()
            self._greet_subscriber()
        if now < self._resend_until:
            while not zmq_poll(self._both, 0) and (left := deadline - perf_counter()) > 0.0:
                wait_for_news([socket.fileno() for socket, _ in self._both], left)
            self._greet_subscriber()
        inbox, frame, punctual = self._inbox, None, False
        if self._back_to_back:
            frame = inbox.spin(min(now + BACK_TO_BACK_SECONDS, deadline))
        elif now < expected < deadline and inbox.stays_empty(expected - POLL_LEAD):
            frame, punctual = inbox.spin(min(expected + POLL_LAG, deadline)), True
        self._back_to_back = False
        while frame is not None or (frame := inbox.next_frame(deadline)) is not None:
            last_k = self._sequence.k
            if (arrival := self._admit(frame, None)) is not None:
                self._back_to_back = arrival.received - now < BACK_TO_BACK_SECONDS and not punctual
                # The next sample cannot have overtaken one that came on time.
                if punctual and arrival.received < expected + POLL_LAG and arrival.sample.k == last_k + 1:
                    return arrival
                return self._newest(arrival, last_k) if inbox.pending() else arrival
            if perf_counter() >= deadline:
                break
            frame = None
        return None

    def answer(self, command: Command) -> None:
        """Send the command for the last arrival. It never blocks."""
        self._answer = frame = encode_command(command)
        self._send(frame)
        if not self._subscribed:
            self._note_unheard()

    def _newest(self, latest: Arrival, last_k: int) -> Arrival:
        """Read the messages that are waiting, and return the newest sample among them and ``latest``."""
        fruitless, enough = 0, thread_time() + DRAIN_CPU_SECONDS
        while True:
            newer = self._admit(self._inbox.take(), latest)
            latest, fruitless = (latest, fruitless + 1) if newer is None else (newer, 0)
            if fruitless >= MAX_FRUITLESS or not self._inbox.pending() or thread_time() > enough:
                latest.reset = latest.reset or latest.sample.k - last_k > MAX_JUMP
                return latest

    def _admit(self, frame: zmq.Frame, latest: Arrival | None) -> Arrival | None:
        """Return the frame's sample if it is to be answered. It then replaces ``latest``, and inherits from it."""
        received = perf_counter()
        sample = self._inbox.message(frame)
        if sample is None:
            return None
        misfit = self._fit.misfit(sample)
        if misfit is not None:
            self._drops.warn_once("misfit", f"samples are not answered: {misfit}")
            return None
        order = self._sequence.place(sample)
        if order == "old":
            self._drops.counts["old"] += 1
            return None
        if order == "repeat":
            if self._answer is not None:
                self._send(self._answer)
                if not self._subscribed:
                    self._note_unheard()
            return None
        self._answer = None
        reset = order == "reset"
        if reset or not self._subscribed:
            self._greet_subscriber()
        if latest is not None:
            self._drops.counts["overtaken"] += 1
            reset = reset or latest.reset
            earlier = latest.sample
            if earlier.parameters and earlier.run == sample.run:  # a plant need not repeat them
                steps = max(sample.k - earlier.k, 0)
                carried = {name: advanced(value, steps) for name, value in earlier.parameters.items()}
                if len(merged := carried | sample.parameters) <= MAX_SIGNALS:
                    sample.parameters = merged
            if earlier.age and earlier.run == sample.run and sample.k > earlier.k:
                _carry_readings(earlier, sample)
        return Arrival(sample, received, reset)

    def _greet_subscriber(self) -> None:
        """Note whether the plant listens. If it has just begun to, send it the answer that it missed."""
        while zmq_poll(self._both[1:], 0):
            self._subscribed = self._commands.recv()[:1] == b"\x01"
            self._complain_at = None
        if self._subscribed:
            if self._answer is not None and perf_counter() < self._resend_until:
                self._send(self._answer)
            self._resend_until = 0.0

    def _note_unheard(self) -> None:
        """Note that an answer was lost, and warn if that lasts: nothing else shows a mistyped endpoint."""
        now = perf_counter()
        self._resend_until = now + RESEND_SECONDS
        if self._complain_at is None:
            self._complain_at = now + UNHEARD_SECONDS
        elif now > self._complain_at:
            self._complain_at = inf
            logger.warning(
                "%s: samples arrive, but no plant listens for commands there, so no input moves. "
                "Give both sides the same --commands.",
                self._address,
            )


def _carry_readings(earlier: Sample, sample: Sample) -> None:
    """Hand the dated readings of an overtaken sample on to a later one that has none newer, since they are rare."""
    for name, age in earlier.age.items():
        reading, later = earlier.measured.get(name, nan), sample.measured.get(name, nan)
        if not isnan(reading) and (isnan(later) or (later == reading and name not in sample.age)):
            sample.measured[name] = reading
            sample.age[name] = age + (sample.k - earlier.k) * sample.period
