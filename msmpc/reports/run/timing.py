"""Reading the file of ``msmpc plant --timing``, which has the round trips and the jitter that the plant saw."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.arrays import Vector
from msmpc.reports.run.data import LONGEST_SECONDS, RunData
from plant_sim.serving import TIMING_HEADER
from protocol.errors import InputError

_SOURCES = ("command", "plan", "safe", "fallback")


class _Tick(NamedTuple):
    source: str
    round_trip: float
    jitter: float


_Ticks = dict[str, dict[int, _Tick]]  # by the plant's identity, then by k
_UNKNOWN = _Tick("", nan, nan)


@dataclass(frozen=True)
class PlantTiming:
    """A run as the plant saw it. Times are in seconds."""

    sources: dict[str, int]  # the plant's steps from the run's first to its last, by where their input came from
    round_trip: Vector  # for each step of the run log; NaN where no answer came in time
    jitter: Vector  # NaN in lockstep


def load_timings(paths: Sequence[Path], runs: Sequence[RunData]) -> list[PlantTiming | None]:
    """Return each run's timing, or None. Rows are matched by the plant's identity, so the files may be in any order."""
    ticks: _Ticks = {}
    plants = {plant for run in runs for plant in run.plants}
    for path in paths:
        found = _read_ticks(path)
        if found and plants and plants.isdisjoint(found):
            raise InputError(
                f"{path}: this timing is of another start of the plant than the run logs. "
                "Give the file that `msmpc plant --timing` wrote during the run."
            )
        ticks |= found
    return [_matched(run, ticks) for run in runs]


def _matched(run: RunData, ticks: _Ticks) -> PlantTiming | None:
    if ticks.keys().isdisjoint(run.plants):
        return None
    by_plant, sources = [ticks.get(plant, {}) for plant in run.plants], Counter[str]()
    for place, rows in enumerate(by_plant):
        steps = run.k[run.plant == place]
        first, last = int(steps.min()), int(steps.max())
        sources.update(tick.source for k, tick in rows.items() if first <= k <= last)
    own = [by_plant[plant].get(k, _UNKNOWN) for plant, k in zip(run.plant.tolist(), run.k.tolist(), strict=True)]
    round_trip, jitter = np.array([tick.round_trip for tick in own]), np.array([tick.jitter for tick in own])
    counts = {source: sources[source] for source in _SOURCES if source != "fallback" or sources[source]}
    return PlantTiming(counts, round_trip, jitter)


def _read_ticks(path: Path) -> _Ticks:
    """Read a timing log. A last line that was cut short is left out."""
    ticks: _Ticks = {}
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.readline(2 * len(TIMING_HEADER)).strip() != TIMING_HEADER.decode().strip():
                raise InputError(
                    f"{path}: line 1: this is not a timing log. Make one with `msmpc plant --timing FILE`."
                )
            for number, line in enumerate(file, start=2):
                if line.endswith("\n") and line.strip():
                    plant, k, tick = _parse_tick(line.strip(), path, number)
                    ticks.setdefault(plant, {})[k] = tick
    except OSError as error:
        raise InputError(f"{path}: cannot read the timing log ({error.strerror}). Check the path.") from error
    return ticks


def _parse_tick(line: str, path: Path, number: int) -> tuple[str, int, _Tick]:
    try:
        plant, k, source, round_trip, jitter = line.split(",")
        source = _SOURCES[_SOURCES.index(source)]  # one string for all the lines, and no other word
        return plant, int(k), _Tick(source, _parse_time(round_trip), _parse_time(jitter))
    except ValueError:
        raise InputError(f"{path}: line {number}: this is not a step of a timing log. Remove the line.") from None


def _parse_time(cell: str) -> float:
    if not cell:
        return nan
    if not 0 <= (seconds := float(cell)) <= LONGEST_SECONDS:
        raise ValueError(cell)
    return seconds
