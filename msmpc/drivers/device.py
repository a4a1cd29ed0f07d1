"""Reading and writing a device in the user's units, with the rules for when it may be written."""

from collections.abc import Mapping
from math import inf, isfinite
from time import monotonic

from msmpc.drivers.actuator import Actuator, Reading
from msmpc.drivers.connection import Alarms, Connection
from msmpc.drivers.driver import Driver, Failed
from msmpc.drivers.points import Point

GRACE_READS = 3  # without a warning, for the first messages on a new connection
LAST_BEAT = 32_767  # the heartbeat then starts again at 1, so that it fits a PLC's INT
_SHORT_COUNTERS: dict[str | None, int] = {"bool": 2, "int8": 2**7, "uint8": 2**8}  # where it wraps in smaller types


class Device:
    """A device by signal names. Its methods block and belong to one thread; any may read the attributes.

    Attributes:
        track: The device's mode says that it drives the inputs itself, or has not been read yet.
        in_charge: The mode has been read, and says that the device drives the inputs itself.
        positions: Where each input was last known to stand: as it was read back, or else as it was written.
        refusal: Why the last write of an input failed, or None.
    """

    def __init__(self, driver: Driver) -> None:
        self.points, self.connection = driver.points, Connection(driver)
        self.actuators = {name: Actuator(driver, name) for name in driver.points.inputs}
        self.track = driver.points.mode is not None
        self.in_charge = False
        self.positions: dict[str, float] = {}
        self.refusal: str | None = None
        self.quiet = False  # no warnings of missing readings
        self._driver, self._alarms = driver, Alarms()
        self._beats = self._grace_reads = 0
        self._read_at = -inf

    def read(self) -> dict[str, Reading]:
        """Return the outputs and disturbances that have a valid reading, and update the mode and the positions."""
        self._read_at = monotonic()
        results = self.connection.read()
        if not self.quiet:
            self._alarms.update(f"no answer from {self._driver.spec.url}", self.connection.fault)
        if results is None:
            self._grace_reads = 0 if self._driver.polled else GRACE_READS
            return {}
        self._grace_reads -= 1
        readings, now = {}, monotonic()
        for point, raw in results.items():
            if isinstance(value := in_user_units(point, raw), float):
                readings[point] = Reading(value, self._driver.times.get(point, now))
            if not (point.optional or self.quiet) and self._grace_reads < 0:
                self._alarms.update(f"no reading of {point.key}", value.cause if isinstance(value, Failed) else None)
        if self.points.mode in readings:
            self.track = self.in_charge = readings[self.points.mode].value == 0
        self._locate(readings)
        return {name: readings[point] for name, point in self.points.measured.items() if point in readings}

    def write(self, inputs: Mapping[str, float], *, safe: bool, beat: bool, always: bool = False) -> bool:
        """Write the inputs, unless the device is in charge. Return whether it has accepted all of them.

        An input whose read-back shows the value is left out, unless ``always``. A device that does not answer gets
        only the safe input, since it may act on its backlog when it wakes. The heartbeat stops while it refuses an
        input, so that its watchdog takes over.
        """
        inputs = {} if self.track else inputs
        for name in self.actuators.keys() - inputs.keys():
            self.actuators[name].forget()
        if self.connection.fault is not None and not safe:
            return False
        beat_waits = bool(self.refusal and inputs)
        values = {self.points.inputs[name]: value for name, value in inputs.items()}
        values |= self._next_beat() if beat and not beat_waits else {}
        refused = self._send(values if always else self._due(values))
        self.refusal = next((refused[point].cause for point in self.points.inputs.values() if point in refused), None)
        if beat and beat_waits and self.refusal is None:
            self._send(self._next_beat())
        return self.refusal is None

    def set_will(self, safe: Mapping[str, float]) -> None:
        """Have these inputs written if the bridge dies, where the protocol can do that. None are, in track."""
        values = {self.points.inputs[name]: value for name, value in safe.items() if not self.track}
        self._alarms.update("no last will is set", self.connection.set_will(self._to_raws(values)[0]))

    def _locate(self, readings: Mapping[Point, Reading]) -> None:
        """Update the positions from the read-backs. What one said before its input was written no longer holds."""
        positions = {} if self.track else dict(self.positions)
        for name, point in self.points.readbacks.items():
            if (report := readings.get(point)) is not None:
                actuator = self.actuators[name]
                if report.at >= actuator.written_at:
                    positions[name] = report.value
                if not self._driver.is_echo(point):
                    actuator.observe(report)
                if not (self.quiet or self.track):
                    self._alarms.update(f"{actuator.point.key} does not follow", actuator.disobedience())
        self.positions = positions

    def _next_beat(self) -> dict[Point, float]:
        if (heartbeat := self.points.heartbeat) is None:
            return {}
        self._beats = self._beats % LAST_BEAT + 1
        return {heartbeat: self._beats % _SHORT_COUNTERS.get(self._driver.kind(heartbeat), LAST_BEAT + 1)}

    def _due(self, values: dict[Point, float]) -> dict[Point, float]:
        """Return the values that must be written. Those that share a message go together."""
        raws, message = self._to_raws(values)[0], self._driver.message_of
        times = self._read_at, self.connection.lost_at
        in_force = {
            point
            for actuator in self.actuators.values()
            if (point := actuator.point) in raws and actuator.can_skip(point.value(raws[point]), *times)
        }
        messages = set(map(message, values.keys() - in_force))
        return {point: value for point, value in values.items() if message(point) in messages}

    def _send(self, values: Mapping[Point, float], may_repeat: bool = True) -> dict[Point, Failed]:
        """Write values, record and report the outcome, and return the points that were not written."""
        kinds, began = list(map(self._driver.kind, values)), monotonic()
        raws, refused = self._to_raws(values)
        answer = self.connection.write(raws) if raws else {}
        if answer and may_repeat and kinds != list(map(self._driver.kind, values)):  # the refusal showed a new type
            return self._send(values, may_repeat=False)
        refused |= dict.fromkeys(raws, Failed(str(self.connection.fault))) if answer is None else answer
        if answer is not None or self.connection.write_failed:  # otherwise the failed read has been reported
            for point in values:
                cause = refused[point].cause if point in refused else None
                self._alarms.update(f"{point.key} cannot be written", cause)
        for name, actuator in self.actuators.items():
            if (point := actuator.point) in refused:
                actuator.forget()
            elif point in raws:
                actuator.wrote(point.value(raws[point]), began)
                self.positions = self.positions | {name: point.value(raws[point])}
        return refused

    def _to_raws(self, values: Mapping[Point, float]) -> tuple[dict[Point, float], dict[Point, Failed]]:
        """Return the raw number of each value that has one, and why the others have none."""
        raws, failures = {}, {}
        for point, value in values.items():
            if not (kind := self._driver.kind(point)):
                cause = "the device has not shown that it is a number; check its address, or give its `type`"
                failures[point] = Failed(cause)
            elif (raw := point.raw(value, kind)) is None:
                failures[point] = Failed(f"its type, {kind}, holds no value between min and max")
            else:
                raws[point] = raw
        return raws, failures


def in_user_units(point: Point, raw: float | Failed) -> float | Failed:
    if isinstance(raw, Failed):
        return raw
    return value if isfinite(value := point.value(raw)) else Failed("its value is not finite")
