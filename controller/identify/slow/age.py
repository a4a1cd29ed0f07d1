"""How old each output's readings are when they arrive, and the log with them moved back to when they were true.

A log cannot tell a reading's age from the plant's dead time. So the age that is found is the delay that all drives
share: the controller needs a state for each step of dead time, and none for age.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from controller.arrays import Mask, Matrix, Vector
from controller.data.log import Log
from controller.identify.model import Identified
from controller.identify.surrogate.record import MAX_DELAY
from controller.problem.findings import Finding
from controller.problem.known import KnownPair, Range, known_pairs
from controller.problem.size_limits import MAX_AGE
from controller.problem.tables import Output, Problem
from controller.wording import counted, duration, quoted, toml_key


@dataclass(frozen=True)
class Dated:
    """A problem with each output's ``interval`` and ``age``, and its log with the readings moved back."""

    problem: Problem
    log: Log
    shifts: tuple[int, ...]  # the rows by which each output was moved

    def pairs(self, found: Sequence[str]) -> list[KnownPair]:
        """Return the known pairs. The age that was ``found`` for an output may hold any part of its dead times."""
        names = list(self.problem.outputs)
        return [
            pair._replace(dead_time=Range(0.0, pair.dead_time.high))
            if pair.dead_time and names[pair.output] in found
            else pair
            for pair in known_pairs(self.problem)
        ]

    def as_logged(self, identified: Identified) -> Identified:
        """Move the held-out predictions to the rows at which their readings were logged."""
        if identified.checks.trace is None:
            return identified
        mean, deviation = (moved_back(part, [-shift for shift in self.shifts]) for part in identified.checks.trace)
        return replace(identified, checks=replace(identified.checks, trace=(mean, deviation)))


def dated(problem: Problem, log: Log) -> Dated:
    """Fill in the interval and the age of each slow or late output, and say so in the log's findings."""
    outputs, shifts, findings = {}, [], list(log.findings)
    for (name, output), values, interval in zip(problem.outputs.items(), log.outputs.T, log.spacing, strict=True):
        seconds = interval * log.period if output.interval is None else output.interval
        is_slow = seconds > log.period
        # A log that is faster than the given interval comes from another sensor, and so lacks this one's age.
        lacks_age = output.age == 0 or (interval == 1 and (is_slow or output.age is None))
        delay = 0 if lacks_age else _shared_delay(log.drives, values)
        age = min(delay, MAX_AGE) * log.period if output.age is None else output.age
        # With much less delay than the given age, the log has each reading at the time when its sample was taken.
        shifts.append(min(delay, round(age / log.period)) if delay * log.period >= age / 2 else 0)
        outputs[name] = structs.replace(
            output, interval=seconds if is_slow else None, age=age if is_slow else age or None
        )
        findings += _findings(name, output, outputs[name], shifts[-1] * log.period, values, log.period)
    if any(shifts):
        log = replace(log, outputs=moved_back(log.outputs, shifts, np.isfinite(log.drives).any(axis=1)))
    return Dated(structs.replace(problem, outputs=outputs), replace(log, findings=tuple(findings)), tuple(shifts))


def moved_back(outputs: Matrix, shifts: Sequence[int], logged: Mask | np.bool_ | bool = True) -> Matrix:
    """Move each column up by its shift, or down if that is negative. Values are kept only in the ``logged`` rows."""
    sources = np.arange(len(outputs))[:, None] + np.array(shifts)
    inside = (sources >= 0) & (sources < len(outputs))
    return np.where((inside.T & logged).T, np.take_along_axis(outputs, sources * inside, axis=0), np.nan)


def _shared_delay(drives: Matrix, output: Vector) -> int:
    """Return the shortest delay, in rows, with which any drive shows in an output."""
    from controller.identify.slow.response import fit_response  # it loads much of SciPy

    def scaled(values: Matrix) -> Matrix:
        return (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)

    return int(min(fit_response(scaled(drives), scaled(output), MAX_AGE + MAX_DELAY).delays.values()))


def _findings(
    name: str, given: Output, filled: Output, moved: float, values: Vector, period: float
) -> Iterator[Finding]:
    if filled.age is None:
        return
    every = "every period" if filled.interval is None else f"every {duration(filled.interval)}"
    source = (
        "as given"
        if given.interval is not None
        else f"by the log's {counted(int(np.isfinite(values).sum()), 'reading')}"
    )
    message = f"{quoted(name)} is read {every}, {source}. "
    if not filled.age:
        message += "A reading describes the plant as it is when it arrives."
    elif given.age is None:
        message += f"A reading is taken to be {duration(filled.age)} old when it arrives"
        message += ", which includes the dead time that all inputs share."
    else:
        message += f"A reading is {duration(filled.age)} old when it arrives, as given."
        if moved < filled.age - period / 2:
            message += f" The log shows {f'only {duration(moved)}' if moved else 'none'} of that delay."
    remedy = f"If the sensor will differ in operation, set interval and age under [{toml_key('outputs', name)}]."
    yield Finding("slow_sensor", "note", message, remedy)
