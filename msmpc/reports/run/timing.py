"""Reading the file of ``msmpc plant --timing``, which has the run as the plant saw it."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Indices, Vector
from msmpc.reports.run.data import RunData
from msmpc.reports.run.spans import LONGEST_SECONDS, SpanCollector, Spans
from plant_sim.timing_log import FIRST_COLUMNS, PASSAGES, TIMING_HEADER
from protocol.errors import InputError
from protocol.wire.messages import MAX_K

SOURCES = ("command", "plan", "safe", "fallback")
_COLUMNS = TIMING_HEADER.decode().strip().split(",")


class Passages(NamedTuple):
    """When the messages of each step first passed one place, in the order of ``k``."""

    k: Indices
    time: Vector

    def of(self, k: Indices) -> Vector:
        """Return the times of these steps' own messages, or NaN."""
        return _looked_up(self.k, self.time, k, nan)

    def from_on(self, k: Indices) -> Vector:
        """Return when a message of each step or of a later one first passed, or NaN."""
        return np.append(np.minimum.accumulate(self.time[::-1])[::-1], nan)[np.searchsorted(self.k, k)]


@dataclass(frozen=True)
class PlantRecord:
    """One start of the plant, with an entry for each tick in the order of ``k``. Times are by its own clock."""

    k: Indices
    source: Indices  # into ``SOURCES``
    round_trip: Vector
    jitter: Vector
    time: Vector  # NaN in the file of an earlier release, which has none of the following either
    faults: list[tuple[str, ...]]
    passages: dict[str, Passages]
    spans: dict[str, Spans]

    def at(self, values: Vector, k: Indices) -> Vector:
        """Return the entries of these ticks, or NaN."""
        return _looked_up(self.k, values, k, nan)


class Ticks(NamedTuple):
    """The plant's steps from a run's first to its last, answered or not."""

    plant: Indices  # into the run's ``plants``
    k: Indices
    source: Indices  # into ``SOURCES``
    faults: list[tuple[str, ...]]  # those that were injected, such as "loss of commands"
    round_trip: Vector
    jitter: Vector
    time: Vector  # by the plant's clock


@dataclass(frozen=True)
class PlantTiming:
    """A run as the plant saw it. Times are in seconds."""

    sources: dict[str, int]  # the ``ticks``, by where their input came from
    round_trip: Vector  # for each step of the run log; NaN where no answer came in time
    jitter: Vector  # NaN in lockstep
    ticks: Ticks
    records: dict[int, PlantRecord]  # by the place in the run's ``plants``


def load_timings(paths: Sequence[Path], runs: Sequence[RunData]) -> list[PlantTiming | None]:
    """Return each run's timing, or None. Rows are matched by the plant's identity, so the files may be in any order."""
    records: dict[str, PlantRecord] = {}
    plants = {plant for run in runs for plant in run.plants}
    for path in paths:
        found = _read_records(path)
        if found and plants and plants.isdisjoint(found):
            raise InputError(
                f"{path}: this timing is of another start of the plant than the run logs. "
                "Give the file that `msmpc plant --timing` wrote during the run."
            )
        records |= found
    return [_matched(run, records) for run in runs]


def _matched(run: RunData, by_identity: dict[str, PlantRecord]) -> PlantTiming | None:
    records = {place: by_identity[plant] for place, plant in enumerate(run.plants) if plant in by_identity}
    if not records:
        return None
    round_trip, jitter, parts, faults = np.full(run.steps, nan), np.full(run.steps, nan), [], []
    for place, record in records.items():
        k = run.k[own := run.plant == place]
        round_trip[own], jitter[own] = record.at(record.round_trip, k), record.at(record.jitter, k)
        during = slice(np.searchsorted(record.k, k.min()), np.searchsorted(record.k, k.max(), "right"))
        columns = np.full_like(record.k, place), record.k, record.source, record.round_trip, record.jitter, record.time
        parts.append([column[during] for column in columns])
        faults += record.faults[during]
    plant, k, source, *times = map(np.concatenate, zip(*parts, strict=True))
    counts = zip(SOURCES, np.bincount(source, minlength=len(SOURCES)).tolist(), strict=True)
    sources = {name: count for name, count in counts if name != "fallback" or count}
    return PlantTiming(sources, round_trip, jitter, Ticks(plant, k, source, faults, *times), records)


class _Rows:
    """Collects the rows of one start of the plant."""

    def __init__(self) -> None:
        self._ticks, self._spans = array("d"), SpanCollector()
        self._faults: list[tuple[str, ...]] = []
        self._named: dict[str, tuple[str, ...]] = {"": ()}  # so that equal cells share one tuple
        self._passages: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, cells: list[str]) -> None:
        """Take the cells after the plant's identity, or raise ValueError."""
        k, source, round_trip, jitter, tick, faults, passages, spans = cells
        time = _parse_time(tick)
        self._ticks.extend((_parse_k(k), SOURCES.index(source), _parse_time(round_trip), _parse_time(jitter), time))
        if faults not in self._named:
            self._named[faults] = tuple(dict.fromkeys(faults.split(";")))
        self._faults.append(self._named[faults])
        for passage in passages.split(";") if passages else ():
            kind, step, offset = passage.split()
            self._passages[kind].extend((_parse_k(step), time + float(offset)))
        for span in spans.split(";") if spans else ():
            kind, start, end, seconds = span.split()
            self._spans.add(kind, time + float(start), time + float(end), float(seconds))

    def record(self) -> PlantRecord:
        table = np.asarray(self._ticks).reshape(-1, 5)
        k, rows = np.unique(table[:, 0].astype(np.int64), return_index=True)
        source, round_trip, jitter, time = table[rows, 1:].T
        faults = [self._faults[row] for row in rows.tolist()]
        passages = {kind: _first_passages(self._passages[kind]) for kind in PASSAGES}
        return PlantRecord(k, source.astype(np.int64), round_trip, jitter, time, faults, passages, self._spans.joined())


def _read_records(path: Path) -> dict[str, PlantRecord]:
    """Read a timing log. A last line that was cut short is left out."""
    plants: defaultdict[str, _Rows] = defaultdict(_Rows)
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.readline(2 * len(TIMING_HEADER)).strip().split(",") not in (_COLUMNS, _COLUMNS[:FIRST_COLUMNS]):
                raise InputError(
                    f"{path}: line 1: this is not a timing log. Make one with `msmpc plant --timing FILE`."
                )
            for number, line in enumerate(file, start=2):
                if line.endswith("\n") and line.strip():
                    cells = line.strip().split(",")
                    cells += [""] * (len(_COLUMNS) - FIRST_COLUMNS) * (len(cells) == FIRST_COLUMNS)
                    try:
                        plants[cells[0]].add(cells[1:])
                    except ValueError:
                        cause = "this is not a step of a timing log"
                        raise InputError(f"{path}: line {number}: {cause}. Remove the line.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the timing log ({error.strerror}). Check the path.") from error
    return {plant: rows.record() for plant, rows in plants.items()}


def _first_passages(pairs: "array[float]") -> Passages:
    table = np.asarray(pairs).reshape(-1, 2)
    table = table[np.abs(table[:, 1]) <= LONGEST_SECONDS]
    k, rows = np.unique(table[:, 0].astype(np.int64), return_index=True)
    return Passages(k, table[rows, 1])


def _looked_up(keys: Indices, values: Vector, wanted: Indices, missing: Any) -> Vector:
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[places] == wanted, np.append(values, missing)[places], missing)


def _parse_k(cell: str) -> int:
    if not 0 <= (k := int(cell)) <= MAX_K:
        raise ValueError(cell)
    return k


def _parse_time(cell: str) -> float:
    if not cell:
        return nan
    if not 0 <= (seconds := float(cell)) <= LONGEST_SECONDS:
        raise ValueError(cell)
    return seconds
