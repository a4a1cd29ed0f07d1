"""Turning steps into the columns of the trends."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from controller.arrays import Vector
from controller.runlog import Step
from msmpc.console.trends.envelope import Key

# These belong to the loop, and not to a signal: the step's ``n``, and 1 while it is on the safe input or in track.
NUMBER, SAFE, TRACK = ("n", ""), ("safe", ""), ("track", "")


def signal_columns(
    steps: Sequence[Step], measured: Iterable[str], inputs: Collection[str], tracked: Iterable[str]
) -> dict[Key, Vector]:
    """Return the values and set-points of the named signals, with NaN where there is none, and the loop's columns."""
    columns = {
        NUMBER: np.array([step.n for step in steps], float),
        SAFE: np.array([step.status == "safe" for step in steps], float),
        TRACK: np.array([step.mode == "track" for step in steps], float),
    }
    for kind, names, maps in (
        ("value", measured, [step.measured for step in steps]),
        ("value", inputs, [step.inputs for step in steps]),
        ("applied", inputs, [step.applied for step in steps]),
        ("setpoint", tracked, [step.setpoints for step in steps]),
    ):
        columns |= {(kind, name): np.array([values.get(name) for values in maps], float) for name in names}
    return columns
