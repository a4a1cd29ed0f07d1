"""The run log: JSON Lines, a header and then one line a step. docs/run-log.md has the keys."""

from controller.daemon.runlog.in_force import InForce
from controller.daemon.runlog.lines import FORMAT_VERSION, Change, Checkpoint, Header, Step, encode_line
from controller.daemon.runlog.reading import Run, find_runs, read_run

__all__ = [
    "FORMAT_VERSION",
    "Change",
    "Checkpoint",
    "Header",
    "InForce",
    "Run",
    "Step",
    "encode_line",
    "find_runs",
    "read_run",
]
