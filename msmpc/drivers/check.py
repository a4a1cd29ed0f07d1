"""``bridge --check``: show each point's raw number and its value in the user's units, and write nothing."""

from math import inf
from time import monotonic, sleep

from rich.cells import cell_len

from controller.wording import quoted
from msmpc.drivers.connection import Connection
from msmpc.drivers.device import in_user_units
from msmpc.drivers.driver import Driver, Failed, Results
from msmpc.drivers.points import Point, Points
from protocol.errors import MsmpcError

LISTEN_SECONDS = 3.0  # at least, for a device that sends unasked; an Arduino restarts when its port opens
WAKE_SECONDS = 5.0  # for a silent board, which may join a network before it serves its port

_ONLY_WRITTEN = Failed("only written")


def check_device(driver: Driver) -> tuple[str, list[str]]:
    """Read each point once. Return a table of them, and the keys of those that are needed but could not be read."""
    points = driver.points
    driver.to_read = list(dict.fromkeys([*points.read, *filter(None, [points.heartbeat])]))
    # On a polled device, an input that cannot be read most likely has a wrong address.
    needed = [point for point in points.read if driver.polled or not point.optional]
    results = _read_once(driver, needed)
    rows = [("signal", "address", "raw", "value", "")]
    for point in dict.fromkeys([*points.inputs.values(), *driver.to_read]):
        raw = results.get(point, _ONLY_WRITTEN)
        raw = _ONLY_WRITTEN if isinstance(raw, Failed) and point not in needed and point in points.written else raw
        value = in_user_units(point, raw)
        address = point.address + (f" {point.field}" if point.field else "")
        address += "".join(f" {key} {n}" for key, n in (("bit", point.bit), ("unit", point.unit)) if n is not None)
        notes = [_note(point, value, points), "" if isinstance(raw, Failed) else driver.remark(point, raw)]
        address = address if address.isprintable() else quoted(address)
        rows.append((point.key, address, _shown(raw), _shown(value), "; ".join(filter(None, notes))))
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows]
    unread = [point.key for point in needed if isinstance(in_user_units(point, results[point]), Failed)]
    return "\n".join(lines), unread


def _read_once(driver: Driver, needed: list[Point]) -> Results:
    connection = Connection(driver)
    results: Results | None = None
    ages = [point.max_age for point in needed if point.max_age < inf]
    began, listening = monotonic(), 0.0 if driver.polled else max(LISTEN_SECONDS, *ages)
    connection.be_patient()
    try:
        while True:
            if (latest := connection.read()) is not None:
                heard = {point: raw for point, raw in (results or {}).items() if not isinstance(raw, Failed)}
                results = latest | heard
            complete = results is not None and not any(isinstance(results[point], Failed) for point in needed)
            allowed = max(listening, WAKE_SECONDS) if results is None else listening
            if complete or not connection.is_open or monotonic() - began >= allowed:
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


def _shown(number: float | Failed) -> str:
    return "-" if isinstance(number, Failed) else str(int(number)) if isinstance(number, int) else f"{number:.7g}"
