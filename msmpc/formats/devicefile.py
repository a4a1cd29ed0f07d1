"""Reading a device file, and checking all that can be checked without the device."""

import logging
import re
from collections.abc import Iterator
from itertools import combinations
from math import isfinite
from pathlib import Path

from controller.problem.checks import name_fault, number_faults
from controller.wording import toml_key
from msmpc.drivers.driver import Driver, SlotPath, driver_class
from msmpc.drivers.points import RANGES, Point
from msmpc.drivers.spec import SIGNAL_GROUPS, AddressTable, DeviceSpec, InputTable
from msmpc.formats.tomlfile import read_toml
from protocol.errors import InputError
from protocol.wire.messages import MAX_SIGNALS

_DRIVER_KEYS = ("security", "unit", "baud", "parity", "stop_bits")
_POINT_KEYS = ("type", "word_order", "byte_order", "bit", "unit", "field", "on", "off", "max_age")
_SECRET = re.compile(r"security\.password:|line \d+: \"(password|url)", re.IGNORECASE)

logger = logging.getLogger("msmpc")


def load_device(path: Path) -> Driver:
    """Read and check a device file, and return its driver, not yet connected."""
    try:
        spec = read_toml(path, DeviceSpec)
    except InputError as error:
        if (found := _SECRET.search(str(error))) is None or (found[1] == "url" and "@" not in str(error)):
            raise
        raise InputError(
            f"{path}: {found[0].partition(':')[0]}: a password does not belong in this file. Under [security], write "
            'password_env = "VARIABLE" or password_file = "PATH".'
        ) from None
    try:
        protocol = driver_class(spec.url)
        for message in _faults(spec, protocol):
            raise InputError(message)
        driver = protocol(spec, path.parent)
        _check_slots(driver)
        for name, point in driver.points.inputs.items():
            _check_range(point, spec.inputs[name], driver.kind(point))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return driver


def _faults(spec: DeviceSpec, driver: type[Driver]) -> Iterator[str]:
    yield from (f"{toml_key(*path)}: {message}" for path, message in number_faults(spec, ()))
    yield from _name_faults(spec)
    foreign = f"{spec.url.partition(':')[0]}:// has no use for this key. Remove it."
    for name in _DRIVER_KEYS:
        if getattr(spec, name) is not None and name not in driver.keys:
            yield f"{name}: {foreign}"
    for key, table in _tables(spec):
        for name in _POINT_KEYS:
            if getattr(table, name, None) is not None and name not in driver.keys:
                yield f"{key}.{name}: {foreign}"
        if (table.on is None) != (table.off is None):
            yield f"{key}.{'on' if table.on is None else 'off'}: this is missing. Give `on` and `off` together."
        elif table.on is not None and str(table.on).strip().lower() == str(table.off).strip().lower():
            yield f"{key}.off: it is the same as `on`. Give the text that stands for each."
        if abs(getattr(table, "scale", 1.0)) < 1e-30:
            yield f"{key}.scale: this would make every value the same. Give what one count stands for."
        if isinstance(table, InputTable):
            low, high = table.limits
            if low > high:
                yield f"{key}.min: min = {low:g} is above max = {high:g}. Swap them."
            if table.safe != "hold" and not low <= table.safe <= high:
                yield f"{key}.safe: {table.safe:g} is outside min and max. Give a value within them."


def _name_faults(spec: DeviceSpec) -> Iterator[str]:
    if max(len(spec.inputs), len(spec.outputs) + len(spec.disturbances)) > MAX_SIGNALS:
        yield f"outputs: the wire carries {MAX_SIGNALS} inputs and as many readings. Leave some signals out."
    seen: dict[str, str] = {}
    for table in SIGNAL_GROUPS:
        if not getattr(spec, table) and table != "disturbances":
            yield f"{table}: there is none. Add at least one table [{table}.NAME]."
        for name in getattr(spec, table):
            if cause := name_fault(name):
                yield f"{toml_key(table, name)}: {cause}. Rename the signal."
            if seen.setdefault(name, table) != table:
                yield f"{toml_key(table, name)}: one of the {seen[name]} has this name too. Give each its own name."


def _tables(spec: DeviceSpec) -> Iterator[tuple[str, AddressTable]]:
    for group in SIGNAL_GROUPS:
        for name, table in getattr(spec, group).items():
            yield toml_key(group, name), table
            if isinstance(readback := getattr(table, "readback", None), AddressTable):
                yield toml_key(group, name, "readback"), readback
    yield from ((name, table) for name in ("heartbeat", "mode") if (table := getattr(spec, name)) is not None)


def _check_slots(driver: Driver) -> None:
    points = driver.points
    slots: dict[Point, set[SlotPath]] = {}
    for point in (*points.written, *points.read):
        try:
            slots[point] = set(driver.slots(point, point in points.written))
        except InputError as error:
            raise InputError(f"{point.key}.address: {error}") from None
    for one, other in combinations([*points.written, *filter(None, [points.mode])], 2):
        is_one_device = driver.locate(one) == driver.locate(other)
        if is_one_device and any(a[: len(b)] == b[: len(a)] for a in slots[one] for b in slots[other]):
            raise InputError(f"{other.key}.address: it overlaps {one.key}. Give each a place of its own.")


def _check_range(point: Point, table: InputTable, kind: str | None) -> None:
    if kind is None:
        return
    low, high = sorted(map(point.value, RANGES[kind]))
    holds = f"as {kind}, with this scale and offset, it holds {low:g} to {high:g}"
    if point.raw(point.offset, kind) is None:
        raise InputError(f"{point.key}: {holds}, and nothing between min and max. Change `type` or `scale`.")
    if table.safe != "hold" and not low <= table.safe <= high:
        raise InputError(f"{point.key}.safe: {table.safe:g} cannot be written: {holds}. Change `type` or `scale`.")
    if any(isfinite(limit) and not low <= limit <= high for limit in (point.low, point.high)):
        logger.warning("%s: %s. A value beyond that is clamped.", point.key, holds)
