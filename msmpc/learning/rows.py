"""The rows that an experiment has logged so far, in memory, and the ``Log`` that they make with any earlier logs."""

from collections.abc import Iterable, Mapping
from math import nan

import numpy as np
from msgspec import structs

from controller.arrays import Matrix, Vector
from controller.data.log import Log
from controller.problem.tables import Disturbance, Output, Problem
from protocol.process.csvlog import AGE


def column_names(problem: Problem) -> list[str]:
    """Return the names of the columns that ``LoggedRows`` keeps: the time, the signals, and each output's ages."""
    signals = [*problem.inputs, *problem.outputs, *problem.disturbances]
    return ["time", *signals, *(name + AGE for name in problem.outputs)]


class LoggedRows:
    """Takes an experiment's rows as its log file does. They follow any ``earlier`` ones, from the time ``began``.

    Attributes:
        rows: The number of rows of this experiment, which are those that ``inputs`` and ``outputs`` give.
    """

    def __init__(self, problem: Problem, earlier: Matrix | None = None, began: float = 0.0) -> None:
        self.rows, self._problem, self._began = 0, problem, began
        self._values = np.empty((0, len(column_names(problem)))) if earlier is None else earlier
        self.earlier = len(self._values)

    def write(
        self, time: float, inputs: Mapping[str, float], measured: Mapping[str, float], ages: Mapping[str, float]
    ) -> None:
        """Add a row. A reading that is not finite or not valid counts as missing."""
        problem, row = self._problem, self.earlier + self.rows
        if row == len(self._values):
            self._values = np.pad(self._values, ((0, max(row, 256)), (0, 0)))
        self._values[row] = [
            self._began + time,
            *(inputs.get(name, nan) for name in problem.inputs),
            *believed(problem, measured),
            *(ages.get(name, nan) for name in problem.outputs),
        ]
        self.rows += 1

    def step(self, row: int) -> tuple[dict[str, float], dict[str, float], dict[str, float]]:
        """Return a row as a controller got it: the readings, the inputs that acted before them, and the ages."""
        problem, before = self._problem, self.inputs[max(row - 1, 0)]
        measured = zip(
            [*problem.outputs, *problem.disturbances], [*self.outputs[row], *self.disturbances[row]], strict=True
        )
        ages = {name: age for name, age in zip(problem.outputs, self.ages[row].tolist(), strict=True) if age >= 0}
        return dict(measured), dict(zip(problem.inputs, before.tolist(), strict=True)), ages

    @property
    def table(self) -> Matrix:
        """All rows, with the columns of ``column_names``. Later rows leave this array as it is."""
        return self._values[: self.earlier + self.rows]

    @property
    def inputs(self) -> Matrix:
        return self._own(1, self._problem.inputs)

    @property
    def outputs(self) -> Matrix:
        return self._own(1 + len(self._problem.inputs), self._problem.outputs)

    @property
    def disturbances(self) -> Matrix:
        return self._own(1 + len(self._problem.inputs) + len(self._problem.outputs), self._problem.disturbances)

    @property
    def ages(self) -> Matrix:
        return self.table[self.earlier :, -len(self._problem.outputs) :]

    def _own(self, first: int, names: Mapping[str, object]) -> Matrix:
        return self.table[self.earlier :, first : first + len(names)]


def believed(problem: Problem, measured: Mapping[str, float]) -> list[float]:
    """Return the readings of the outputs and then the disturbances, with NaN for one that is missing or not valid."""
    signals: list[tuple[str, Output | Disturbance]] = [*problem.outputs.items(), *problem.disturbances.items()]
    ranges = ((measured.get(name, nan), *(signal.valid or (-1e300, 1e300))) for name, signal in signals)
    return [value if low <= value <= high else nan for value, low, high in ranges]


def recent(values: Matrix, count: int) -> list[Vector]:
    """Return each column's last ``count`` values that are known."""
    return [column[np.isfinite(column)][-count:] for column in values.T]


def intervals(outputs: Matrix) -> Vector:
    """Return the usual steps from one reading of each output to the next. With under two, it is all the steps."""
    gaps = (np.diff(np.flatnonzero(present)) for present in np.isfinite(outputs).T)
    return np.array([np.median(own) if len(own) else max(len(outputs), 1) for own in gaps], dtype=float)


def evidence(problem: Problem, table: Matrix) -> tuple[Problem, Log]:
    """Return the diagnosed log of these rows and of the logs that the problem names, and the problem that it fits.

    That problem has the least age that each output's readings came with. It lacks each measured disturbance that has
    never moved, since no log then shows its effect. Raises InputError if no design can come from the log yet.
    """
    from controller.data.diagnosis.sensors import is_constant
    from controller.data.experiment import by_own_names
    from controller.data.formats.sources import tables_from_arrays
    from controller.data.load import diagnosed_log, load_log

    columns = dict(zip(column_names(problem), table.T, strict=True))
    for name, output in problem.outputs.items():
        if output.age is None and np.isfinite(columns[name + AGE]).any():
            dated = structs.replace(output, age=float(np.nanmin(columns[name + AGE])) or None)
            problem = structs.replace(problem, outputs=problem.outputs | {name: dated})
    if problem.data.file is not None:
        return problem, load_log(problem, tables_from_arrays(columns))
    known = {name: columns[name][np.isfinite(columns[name])] for name in problem.disturbances}
    problem = _without(problem, [name for name, values in known.items() if len(values) < 2 or is_constant(values[:-1])])
    (own,) = tables_from_arrays({name: columns[name] for name in column_names(problem)})
    return problem, diagnosed_log(by_own_names(problem, own), [own])


def _without(problem: Problem, disturbances: Iterable[str]) -> Problem:
    kept = {name: signal for name, signal in problem.disturbances.items() if name not in disturbances}
    known = tuple(pair for pair in problem.model.known if pair.input in kept or pair.input in problem.inputs)
    return structs.replace(problem, disturbances=kept, model=structs.replace(problem.model, known=known))
