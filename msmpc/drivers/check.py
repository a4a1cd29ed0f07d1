"""``bridge --check``: each number as the device gives it and as msmpc takes it. Nothing is written."""

import struct
from math import isnan
from time import monotonic, sleep

from rich.cells import cell_len

from controller.wording import quoted
from msmpc.drivers.connection import Connection
from msmpc.drivers.device import scaled
from msmpc.drivers.driver import Driver, Failed, Results
from msmpc.drivers.points import Point, Points
from protocol.errors import MsmpcError

LISTEN_SECONDS = 3.0  # at least, for a device that sends when it likes; an Arduino restarts when its port opens
ORDINARY = (1e-4, 1e7)  # sizes of a float32 that a sensor is likely to give

_ONLY_WRITTEN = Failed("only written")


def check_device(driver: Driver, points: Points) -> tuple[str, list[str]]:
    """The table, and the keys of the points that should have been read and were not."""
    shown = list(dict.fromkeys([*points.read, *filter(None, [points.heartbeat])]))
    driver.points = shown
    # Where the bridge asks, an input that cannot be read most likely has a wrong address.
    needed = [point for point in points.read if driver.polled or not point.optional]
    results = _read_once(driver, needed)
    rows = [("signal", "address", "raw", "value", "")]
    for point in dict.fromkeys([*points.inputs.values(), *shown]):
        raw = results.get(point, _ONLY_WRITTEN)
        raw = _ONLY_WRITTEN if isinstance(raw, Failed) and point not in needed else raw
        value = scaled(point, raw)
        place = point.address + (f" {point.field}" if point.field else "")
        notes = [_note(point, value, points), _word_order_note(point, raw) if "word_order" in driver.keys else ""]
        rows.append((point.key, _printable(place), _shown(raw), _shown(value), "; ".join(filter(None, notes))))
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows]
    unread = [point.key for point in needed if isinstance(scaled(point, results[point]), Failed)]
    return "\n".join(lines), unread


def _read_once(driver: Driver, needed: list[Point]) -> Results:
    connection = Connection(driver)
    results: Results | None = None
    ages = [point.max_age for point in needed if point.max_age < float("inf")]
    deadline = monotonic() + max(LISTEN_SECONDS, *ages)
    connection.be_patient()
    try:
        while True:
            if (latest := connection.read()) is not None:
                heard = {point: raw for point, raw in (results or {}).items() if not isinstance(raw, Failed)}
                results = latest | heard
            complete = results is not None and not any(isinstance(results[point], Failed) for point in needed)
            if driver.polled or complete or not connection.is_open or monotonic() > deadline:
                break
            sleep(min(0.02, *ages))
    finally:
        connection.close()
    if results is None:
        raise MsmpcError(
            f"no answer from {driver.spec.url}: {connection.fault}. Check `url`, and that the device runs."
        )
    return results


def _note(point: Point, value: float | Failed, points: Points) -> str:
    if isinstance(value, Failed):
        remedy = "; if it can only be written, add readback = false" if point.optional else ""
        return value.cause if value is _ONLY_WRITTEN else f"not read: {value.cause}{remedy}"
    if point is points.mode:
        return "auto" if value else "track: no input would be written"
    return "" if point.low <= value <= point.high else "outside min and max"


def _word_order_note(point: Point, raw: float | Failed) -> str:
    if isinstance(raw, Failed) or point.type not in ("float32", "int32", "uint32"):
        return ""
    order = "big" if point.word_order == "little" else "little"
    if isnan(raw):
        return f'if the device shows a number, try word_order = "{order}"'
    form = {"float32": ">f", "int32": ">i", "uint32": ">I"}[point.type]
    packed = struct.pack(form, raw)
    (other,) = struct.unpack(form, packed[2:] + packed[:2])
    if point.type == "float32":
        likely = not ORDINARY[0] <= abs(raw) <= ORDINARY[1] and ORDINARY[0] <= abs(other) <= ORDINARY[1]
    else:  # the high word of a count is usually the small one
        likely = abs(raw) >= 2**16 and (abs(other) < 2**16 or abs(raw) > 100 * abs(other))
    return f'the word order looks wrong: word_order = "{order}" gives {point.value(other):.7g}' if likely else ""


def _shown(number: float | Failed) -> str:
    return "-" if isinstance(number, Failed) else str(int(number)) if isinstance(number, int) else f"{number:.7g}"


def _printable(text: str) -> str:
    return text if text.isprintable() else quoted(text)
