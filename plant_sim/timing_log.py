"""The file of ``msmpc plant --timing``, with a row for each step. docs/reference/time-line.md has the columns."""

from collections.abc import Iterable
from math import isnan
from typing import NamedTuple

from plant_sim.spec import Fault, MessageFault
from protocol.process.activity import Span
from protocol.process.linelog import LineLog

TIMING_HEADER = b"run,k,source,round_trip_s,tick_jitter_s,tick_s,faults,messages,spans\n"
FIRST_COLUMNS = 5  # earlier releases wrote only these
# A sample is published; a command enters the faulty network; a command reaches the plant's end of the wire.
PASSAGES = ("sent", "held", "taken")


class Passage(NamedTuple):
    """The moment at which a message passed one of the ``PASSAGES``."""

    kind: str
    k: int
    time: float


class TimingLog:
    """Writes the rows. Their times are given by ``perf_counter``, and written from the row's tick."""

    def __init__(self, log: LineLog, run: str) -> None:
        self._log, self._run = log, run

    def write(
        self,
        k: int,
        source: str,
        round_trip: float,
        jitter: float,
        tick: float,
        faults: Iterable[Fault],
        passages: Iterable[Passage],
        spans: Iterable[Span],
    ) -> None:
        if self._log.new_part_due:
            self._log.start_part(TIMING_HEADER)
        cells = [
            f"{self._run},{k},{source}",
            *["" if isnan(seconds) else f"{seconds:.7f}" for seconds in (round_trip, jitter, tick)],
            ";".join(map(fault_name, faults)),
            ";".join([f"{kind} {step} {time - tick:.6f}" for kind, step, time in passages]),
            ";".join(
                [f"{kind} {start - tick:.6f} {end - tick:.6f} {length:.6f}" for kind, start, end, length in spans]
            ),
        ]
        self._log.write(f"{','.join(cells)}\n".encode())


def fault_name(fault: Fault) -> str:
    """Name a fault, such as "dropout" or "loss of commands"."""
    kind = str(fault.__struct_config__.tag)
    if isinstance(fault, MessageFault):
        return f"{kind} of {'messages' if fault.messages == 'both' else fault.messages}"
    return kind
