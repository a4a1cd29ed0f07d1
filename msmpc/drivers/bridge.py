"""The loop of ``msmpc bridge``: read the device, exchange with the controller, write the device."""

import logging
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from math import inf
from time import monotonic, perf_counter, sleep
from typing import TypeVar

from msmpc.drivers.actuator import Reading
from msmpc.drivers.claim import Claim
from msmpc.drivers.connection import Alarms
from msmpc.drivers.device import Device
from msmpc.drivers.driver import Driver
from msmpc.drivers.freshness import Freshness
from msmpc.drivers.leaving import SafeExit
from msmpc.drivers.worker import DeviceWorker
from protocol.errors import MsmpcError
from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.durations import Durations
from protocol.transport.plant_end import closing_lines
from protocol.transport.plant_link import PlantLink

T = TypeVar("T")

READ_SHARE = 0.625  # of the time to the cut-off, which by default is half a period; the rest is the controller's
START_SECONDS = 10.0  # for the first connection, before the loop starts without it
SETTLE_SECONDS = 3.0  # for the first messages of a device that sends unasked
CLOSE_SECONDS = 1.0  # for a last look at the device and for closing the connection

logger = logging.getLogger("msmpc")


class Bridge:
    """Joins a device to the wire. It writes no input until it has taken over; ``Claim`` says when that is.

    It never waits for the device beyond the share of a period that is set aside for reading.
    """

    def __init__(self, driver: Driver, link: PlantLink, stopped: Callable[[], bool]) -> None:
        self._spec, self._device, self._link, self._stopped = driver.spec, Device(driver), link, stopped
        self._worker, self._alarms, self._claim = DeviceWorker(), Alarms(), Claim(driver)
        self._freshness = Freshness(driver)
        self._nearest: dict[str, float] = {}  # since the operator chose track, each input's closest to its last command
        self._safe = {name: signal.safe for name, signal in self._spec.inputs.items() if signal.safe != "hold"}
        self._sources: Counter[str] = Counter()  # steps, by where their inputs came from
        self._incomplete = 0  # steps that lacked a reading
        self._unanswered = 0  # consecutive steps with no command
        self._reading_times, self._tick_jitter = Durations(), Durations()

    def connect(self) -> None:
        """Wait briefly for the device, so that wrong credentials end the command and the first sample is complete."""
        device, polled = self._device, self._device.connection.driver.polled
        self._claim.update(commanded=False)
        device.quiet = True
        reading = self._wait(device.read, perf_counter() + START_SECONDS, self._stopped)
        deadline = perf_counter() + min(SETTLE_SECONDS, 2 * self._spec.period + 1.0)
        while not polled and reading is not None and not self._is_complete(reading) and device.connection.is_open:
            if perf_counter() > deadline:
                break
            sleep(0.01)
            reading = self._wait(device.read, deadline, self._stopped)
        device.quiet = False

    def serve(self, steps: int | None) -> None:
        for _ in self._link.ticks(steps):
            self._step(perf_counter())

    def leave(self) -> None:
        """Write the safe input, if this bridge has taken over and the device is not in charge.

        Raises:
            MsmpcError: There is no good reason to believe that the actuators are safe.
        """
        device, claim, safe_exit = self._device, self._claim, SafeExit(self._device, self._safe)

        def finish() -> None:
            if claim.taken and self._safe:
                safe_exit.run()
            if not (self._safe and safe_exit.doubt):
                device.set_will({})
                claim.release()
            device.connection.close()

        began = monotonic()
        self._wait(finish, inf, lambda: monotonic() > (safe_exit.deadline if claim.taken else began) + CLOSE_SECONDS)
        if claim.taken and self._safe and safe_exit.doubt and not device.in_charge:
            raise MsmpcError(f"{self._spec.url}: the safe input {safe_exit.doubt}. Check the actuators.")

    def summary(self) -> str:
        sources, link = self._sources, self._link
        lines = [
            f"steps: {sources.total()} ({sources['command']} on a command, {sources['plan']} on the plan, "
            f"{sources['safe']} on the safe input, {sources['track']} in track"
            + f", {sources['idle']} only reading" * bool(sources["idle"])
            + ")",
            f"steps that lacked a reading: {self._incomplete}; times the device fell silent: "
            f"{self._device.connection.losses}",
        ]
        if self._reading_times.count:
            lines.append(f"reading the device: {self._reading_times}")
        lines += closing_lines(self._tick_jitter, link.late_ticks, link.clipped, link.dropped)
        return "\n".join(lines)

    def _step(self, tick: float) -> None:
        spec, device, link = self._spec, self._device, self._link
        reading = self._read(tick)
        positions = device.positions
        # Once a silent controller's plan is used up, write the safe input at once, with no wait until the cut-off.
        plan_exhausted = 0 < spec.plan_steps == self._unanswered
        measured, age, last = self._freshness.sort(reading)
        inputs = link.exchange(
            measured,
            age=age,
            last=last,
            applied=positions,
            held=positions,
            mode="track" if device.track or self._claim.contested else "auto",
            deadline=tick if plan_exhausted else tick + spec.cutoff * spec.period,
        )
        if self._stopped():
            return
        self._unanswered = 0 if link.fresh or link.command else self._unanswered + 1
        safe, tracking = link.is_safe, link.mode == "track" and not link.is_safe
        commanded = link.shutdown or (link.mode == "auto" and link.source != "safe")
        inputs = {} if tracking else {name: value for name, value in inputs.items() if name not in link.holding}
        if not (tracking or safe or device.connection.ever_answered):  # a serial device may only speak when spoken to
            inputs, safe = self._safe, True
        displaced = self._is_displaced(positions, tracking and not device.track)
        write = partial(self._write, inputs, safe, link.fresh and not safe, commanded, displaced)
        self._worker.submit(write, tick + spec.period)
        source = link.source if commanded or self._claim.taken else "idle"
        self._sources["track" if device.track or tracking else source] += 1
        self._incomplete += not self._is_complete(reading)
        self._tick_jitter.add(link.lateness)

    def _is_displaced(self, positions: dict[str, float], by_operator: bool) -> bool:
        """Return whether something else has moved an input since the operator chose track, and so drives it now.

        Noise on a read-back is no such move, and nor is a valve's travel to where this bridge last sent it.
        """
        if not by_operator:
            self._nearest.clear()
            return False
        for name, position in positions.items():
            actuator, nearest = self._device.actuators[name], self._nearest.setdefault(name, position)
            goal = nearest if actuator.commanded is None else actuator.commanded
            if not min(nearest, goal) - actuator.tolerance <= position <= max(nearest, goal) + actuator.tolerance:
                return True
            self._nearest[name] = min(nearest, position, key=lambda x: abs(x - goal))
        return False

    def _write(self, inputs: dict[str, float], safe: bool, beat: bool, commanded: bool, displaced: bool) -> None:
        """On the device's thread: take over or give up the inputs if that is due, then write what is allowed."""
        claim = self._claim
        if displaced:
            claim.release()
        claim.update(commanded)
        self._device.set_will(self._safe if claim.taken else {})
        if not claim.contested:
            self._device.write(inputs if claim.taken else {}, safe=safe, beat=beat)

    def _read(self, tick: float) -> dict[str, Reading]:
        budget = READ_SHARE * self._spec.cutoff * self._spec.period
        reading = self._wait(self._device.read, tick + budget, self._stopped)
        if reading is not None:
            self._reading_times.add(perf_counter() - tick)
        if self._device.connection.fault is None and not self._stopped():
            late = (
                None if reading is not None else f"they took more than {budget:g} s. If that lasts, lengthen the period"
            )
            self._alarms.update("late readings", late)
        return reading or {}

    def _is_complete(self, reading: dict[str, Reading]) -> bool:
        return len(reading) == len(self._device.points.measured)

    def _wait(self, job: Callable[[], T], deadline: float, stopped: Callable[[], bool]) -> T | None:
        """Run a job on the device's thread. Return its result, or None at the deadline or on a stop."""
        future = self._worker.submit(job, deadline)
        while not (future.done() or stopped()) and (left := deadline - perf_counter()) > 0:
            with suppress(CancelledError, TimeoutError):
                future.exception(min(left, STOP_CHECK_SECONDS))  # this only waits
        return future.result() if future.done() and not future.cancelled() else None
