"""Reading and writing a device in the user's units, with the rules for when it may be written."""

from collections.abc import Mapping
from math import isfinite

from msmpc.drivers.connection import Alarms, Connection
from msmpc.drivers.driver import Driver, Failed
from msmpc.drivers.points import Point

GRACE_READS = 3  # without a warning, for the first messages on a new connection
LAST_BEAT = 32_767  # the heartbeat then starts again at 1, so that it fits a PLC's INT
_SHORT_COUNTERS: dict[str | None, int] = {"bool": 2, "int8": 2**7, "uint8": 2**8}  # where it wraps in smaller types


class Device:
    """A device by signal names. ``read`` and ``write`` block and belong to one thread; any may read the attributes.

    Attributes:
        track: The device's mode says that it drives the inputs itself, or has not been read yet.
        in_charge: The mode has been read, and says that the device drives the inputs itself.
        positions: Where each input was last known to stand: as it was read back, or else as it was written.
    """

    def __init__(self, driver: Driver) -> None:
        self.points, self.connection = driver.points, Connection(driver)
        self.track = driver.points.mode is not None
        self.in_charge = False
        self.positions: dict[str, float] = {}
        self.quiet = False  # no warnings of missing readings
        self._driver, self._alarms = driver, Alarms()
        self._beats = self._grace_reads = 0
        self._refusing = False

    def read(self) -> dict[str, float]:
        """Return the outputs and disturbances that could be read, and update the mode and the positions."""
        results = self.connection.read()
        if not self.quiet:
            self._alarms.update(f"no answer from {self._driver.spec.url}", self.connection.fault)
        if results is None:
            self._grace_reads = 0 if self._driver.polled else GRACE_READS
            return {}
        self._grace_reads -= 1
        values: dict[Point, float] = {}
        for point, raw in results.items():
            if isinstance(value := in_user_units(point, raw), float):
                values[point] = value
            if not (point.optional or self.quiet) and self._grace_reads < 0:
                self._alarms.update(f"no reading of {point.key}", value.cause if isinstance(value, Failed) else None)
        if self.points.mode in values:
            self.track = self.in_charge = values[self.points.mode] == 0
        self.positions = ({} if self.track else self.positions) | _named(self.points.readbacks, values)
        return _named(self.points.measured, values)

    def write(self, inputs: Mapping[str, float], *, safe: bool, beat: bool) -> bool:
        """Write the inputs, unless the device is in charge. Return whether it accepted all of them.

        A device that does not answer gets only the safe input, since it may act on its backlog when it wakes. The
        heartbeat stops while it refuses an input, so that its watchdog takes over.
        """
        inputs = {} if self.track else inputs
        if self.connection.fault is not None and not safe:
            return False
        values = {self.points.inputs[name]: value for name, value in inputs.items()}
        if beat and (heartbeat := self.points.heartbeat) is not None and not (self._refusing and inputs):
            self._beats = self._beats % LAST_BEAT + 1
            values[heartbeat] = self._beats % _SHORT_COUNTERS.get(self._driver.kind(heartbeat), LAST_BEAT + 1)
        converted = {point: self._to_raw(point, value) for point, value in values.items()}
        raws = {point: raw for point, raw in converted.items() if not isinstance(raw, Failed)}
        if (refused := self.connection.write(raws) if raws else {}) is None:
            return False
        refused |= {point: raw for point, raw in converted.items() if isinstance(raw, Failed)}
        for point in values:
            self._alarms.update(f"{point.key} cannot be written", refused[point].cause if point in refused else None)
        taken = _named(self.points.inputs, {point: point.value(raws[point]) for point in raws.keys() - refused.keys()})
        self.positions = self.positions | taken
        self._refusing = len(taken) < len(inputs)
        return not self._refusing

    def _to_raw(self, point: Point, value: float) -> float | Failed:
        if not (kind := self._driver.kind(point)):
            return Failed("the device has not shown that it is a number; check its address, or give its `type`")
        raw = point.raw(value, kind)
        return Failed(f"its type, {kind}, holds no value between min and max") if raw is None else raw


def in_user_units(point: Point, raw: float | Failed) -> float | Failed:
    if isinstance(raw, Failed):
        return raw
    return value if isfinite(value := point.value(raw)) else Failed("its value is not finite")


def _named(points: Mapping[str, Point], values: Mapping[Point, float]) -> dict[str, float]:
    return {name: values[point] for name, point in points.items() if point in values}
