"""A closed-loop run as users get it, from a run log or a simulation: a table and a plot."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.problem.tables import Problem
from controller.wording import counted
from msmpc.reports.run.columns import CAUSES, STEP_STATUSES
from msmpc.reports.run.data import RunData, load_run
from protocol.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Run:
    """The record of a closed loop. Get one from ``simulate`` or ``read_run``; ``len(run)`` is its number of steps.

    Example:
        >>> run = msmpc.simulate(design, steps=300)
        >>> run.to_pandas()["T"].max()
        >>> run.plot()
    """

    def __init__(self, data: RunData) -> None:
        self._data = data

    @property
    def problem(self) -> Problem:
        """The problem that the run began with, and any signal that a reload added."""
        return self._data.problem

    @property
    def period(self) -> float:
        """The sampling period, in seconds."""
        return self._data.period

    def __len__(self) -> int:
        return self._data.steps

    def __repr__(self) -> str:
        signals = f"inputs {list(self.problem.inputs)}, outputs {list(self.problem.outputs)}"
        return f"<Run: {counted(len(self), 'step')} of {self.period:g} s, {signals}>"

    def to_pandas(self) -> "DataFrame":
        """Return the run as a table with a row for each step.

        A row holds the readings at that step and the inputs that were chosen from them, which first show in the
        outputs of a later row. Values are in your units, and NaN stands for no reading.

        Returns:
            A new DataFrame, indexed from 0. Each input, output and disturbance has a column under its own name.
            The other columns are below. Where a signal has one of their names, the signal keeps it, and the other
            column's name gets a trailing underscore.

            - ``time``: seconds since the plant's step 0. It runs on through a restart of the plant.
            - ``OUTPUT.setpoint``: the set-point in force, for each output that has one.
            - ``INPUT.applied``: what really acted over the period that ended at this row, as the plant reported it.
            - ``k``: the plant's number of the step. A run log has no row for a sample that was never answered.
            - ``status``: "optimal", "softened", "fallback" or "safe". In a simulation it is "unanswered" where the
              plant got no command, and the inputs are then those that it fell back on.
            - ``cause``: why there was no fresh plan, or else missing.
            - ``mode``: "auto", or "track" while something else drives the inputs.
            - ``health``: "ok", or "drifted" once the plant differs from its model.
            - ``latency``: seconds from receiving the sample to sending the command; NaN in a simulation.

        Example:
            >>> table = run.to_pandas().set_index("time")
            >>> (table["T"] - table["T.setpoint"]).abs().mean()
        """
        from pandas import DataFrame

        run = self._data
        columns: dict[str, Any] = {"time": run.time, **run.measured, **run.inputs}  # no signal may be named "time"
        others = [
            *((f"{name}.setpoint", values) for name, values in run.setpoints.items()),
            *((f"{name}.applied", values) for name, values in run.applied.items()),
            ("k", run.k),
            ("status", np.array(STEP_STATUSES)[run.status]),
            ("cause", np.array(CAUSES)[run.cause]),
            ("mode", np.where(run.track, "track", "auto")),
            ("health", np.where(run.drifted, "drifted", "ok")),
            ("latency", run.seconds["latency"]),
        ]
        for name, values in others:
            while name in columns:
                name += "_"
            columns[name] = values
        return DataFrame(columns, copy=True)

    def plot(self) -> "Figure":
        """Plot each signal over time, with its set-point, its limits and their violations, as ``msmpc report`` does.

        Returns:
            A matplotlib figure with an axes for each output, limited sum of outputs, input and disturbance, in that
            order. A notebook shows it; a script calls its ``savefig``, or ``matplotlib.pyplot.show``.

        Raises:
            InputError: If the run has no steps.

        Example:
            >>> run.plot().savefig("run.png")
        """
        from msmpc.reports.run.plots.timeline import TimelinePlot
        from msmpc.reports.user_figure import user_figure

        if not len(self):
            raise InputError(f"{self._data.name}: the log holds no steps. Read it again once the plant has joined.")
        return user_figure([TimelinePlot(self._data, most_panels=None).signals()])


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read a run log of this release or of any earlier one. The controller may still be writing it.

    Args:
        path: The file of ``msmpc run --log``. If the log was rotated, its numbered parts beside it are read too.

    Returns:
        The run, with a step for each sample that the log holds.

    Raises:
        InputError: If the file cannot be read, is no run log, or has a damaged line. A last line that was cut short
            is left out.

    Example:
        >>> msmpc.read_run("run.jsonl").to_pandas()["status"].value_counts()
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_run: {type(path).__name__} is not a path. Give that of one run log, as run.jsonl.")
    return Run(load_run(Path(path)))
