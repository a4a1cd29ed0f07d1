"""The run log: JSON Lines, a header and then one line a step. docs/reference/run-log.md has the keys."""

from controller.runlog.in_force import InForce
from controller.runlog.lines import FORMAT_VERSION, Change, Checkpoint, RunHeader, Step, encode_line
from controller.runlog.reading import RunLog, find_runs

__all__ = [
    "FORMAT_VERSION",
    "Change",
    "Checkpoint",
    "InForce",
    "RunHeader",
    "RunLog",
    "Step",
    "encode_line",
    "find_runs",
]
