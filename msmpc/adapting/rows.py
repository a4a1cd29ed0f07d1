"""The recent steps as rows of signals, with what makes a row unfit to learn from."""

from collections import deque
from collections.abc import Mapping
from math import isfinite, nan

import numpy as np
from msgspec import Struct

from controller.arrays import Mask, Matrix
from controller.problem.tables import Problem, designed_setpoints
from controller.runlog import Step

MOST_ROWS = 16_384  # that are remembered
AT_BOUND = 1e-6  # of an input's range
ASTRAY = 0.01  # of its range: an actuator that stays further than this from its commands is stuck or clipped
_CREEPING = 0.02  # of that distance: one that closes more of it in a step is only slow
_COMMANDS = 3  # a read-back may lie anywhere among so many recent commands
_MOST_UNKNOWN = 300  # inputs in some rows. Each is one more thing to fit
_SKIPPED = 50  # steps without a sample that the rows can bridge
_GUESSED = 3  # and those over which the inputs are taken to have been as they are at the end
_UNREAD = 10  # steps beyond three intervals without a reading, after which a sensor counts as failed


class LoopRows(Struct, frozen=True):
    """Consecutive steps in the user's units. ``drives[t]`` first shows in ``outputs[t + 1]``."""

    drives: Matrix  # the inputs that acted, and then the disturbances
    outputs: Matrix  # each reading stands in the row that it describes; NaN where there is none
    saturated: Mask  # the loop was open: inputs were at their bounds, did not follow their commands, or got none

    def between(self, start: int, stop: int | None = None) -> "LoopRows":
        """Return some of the rows."""
        return LoopRows(self.drives[start:stop], self.outputs[start:stop], self.saturated[start:stop])

    def without_saturated(self, inputs: int, added_delay: int) -> "LoopRows":
        """Return the rows with NaN for each saturated row's inputs, which may also act up to so many steps later.

        They end before there are more of those than can be fitted quickly.
        """
        unknown = np.convolve(self.saturated, np.ones(added_delay + 1))[: len(self.saturated)] > 0
        drives = np.where(unknown[:, None] & (np.arange(self.drives.shape[1]) < inputs), nan, self.drives)
        end = int(np.searchsorted(inputs * np.cumsum(unknown), _MOST_UNKNOWN))
        return LoopRows(drives, self.outputs, self.saturated).between(0, end)


class RowRecorder:
    """Keeps the newest rows in a fixed amount of memory. Rows are numbered from the first step on."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._period = problem, problem.data.period or 1.0
        self._inputs, self._drives = list(problem.inputs), len(problem.inputs) + len(problem.disturbances)
        self._values = np.full((MOST_ROWS, self._drives + len(problem.outputs)), nan)
        self._saturated = np.zeros(MOST_ROWS, dtype=bool)
        self._needed = min(len(problem.inputs), len(designed_setpoints(problem)) or 1)
        self._last: Step | None = None
        self._commands: deque[Mapping[str, float]] = deque(maxlen=_COMMANDS)
        self._acted: list[float] = []
        self._read: dict[str, tuple[int, float]] = {}  # by output: the row and the value of its last reading
        self.end = 0  # the number of the next row
        self.sound_from = 0  # the first row after the last interruption
        self.steady_from = 0  # the first row after the last change of a set-point, and after the last saturated row
        self.interruption = ""  # what that was
        self.troubled_at = -MOST_ROWS  # the last row at which the controller doubted its model, or was suffering
        self.suffered = 0  # steps so far
        self.squared_errors = 0.0  # the sum so far of the weighted squared distances from the set-points
        self.by_fault = False  # whether it was a fault, which may have spoilt earlier rows unnoticed

    def add(self, step: Step, bounds: Mapping[str, tuple[float, float]]) -> None:
        """Record a step. ``bounds`` are those in force for each input."""
        last, self._last = self._last, step
        steps = 0 if last is None or step.reset else step.k - last.k
        if last is not None and 0 < steps <= _SKIPPED:
            self._complete(last, step, steps, bounds)
        else:
            self._commands.clear()
            self._acted, self._read = [], {}
            self.sound_from, self.interruption, self.by_fault = self.end, "samples were missing", False
        if last is not None and (step.setpoints != last.setpoints or self._saturated[(self.end - 1) % MOST_ROWS]):
            self.steady_from = self.end
        self._commands.append(step.inputs)
        row = self._values[self.end % MOST_ROWS]
        row[:] = [
            *map(step.inputs.__getitem__, self._inputs),
            *(_reading(step, name) for name in self._problem.disturbances),
            *[nan] * len(self._problem.outputs),
        ]
        self._saturated[self.end % MOST_ROWS] = False
        unread = self._place_readings(step)
        self.end += 1
        if step.mismatch >= 1 or step.suffering:
            self.troubled_at, self.suffered = self.end, self.suffered + step.suffering
        for name, setpoint in step.setpoints.items():
            if isfinite(error := _reading(step, name) - setpoint):
                self.squared_errors += (self._problem.outputs[name].weight or 0.0) * min(abs(error), 1e100) ** 2
        if fault := _fault(step) or unread:
            self.sound_from, self.interruption, self.by_fault = self.end, fault, True
        elif step.mode == "track" or step.manual:
            self.sound_from, self.interruption, self.by_fault = self.end, "something else drives an input", False

    @property
    def probing(self) -> bool:
        """Whether the controller is testing a sensor, and has no verdict on it yet."""
        return self._last is not None and self._last.probed is not None

    @property
    def is_suffering(self) -> bool:
        """Whether the controller finds its own control poor."""
        return self._last is not None and self._last.suffering

    def rows(self, start: int) -> LoopRows:
        """Return a copy of the rows from this one on, as far as they are sound and remembered."""
        places = self._places(start)
        values = self._values[places]
        return LoopRows(values[:, : self._drives], values[:, self._drives :], self._saturated[places])

    def usable(self, start: int) -> int:
        """Count those rows that are not saturated. That is not yet known of the newest."""
        return int(np.count_nonzero(~self._saturated[self._places(start)[:-1]]))

    def _places(self, start: int) -> np.ndarray:
        return np.arange(max(start, self.sound_from, self.end - MOST_ROWS), self.end) % MOST_ROWS

    def _complete(self, last: Step, step: Step, steps: int, bounds: Mapping[str, tuple[float, float]]) -> None:
        """Write the inputs that acted into the last step's row, and into a new row for each step that was skipped."""
        acted = [
            value if (value := step.applied.get(name)) is not None and isfinite(value) else last.inputs[name]
            for name in self._inputs
        ]
        saturated, self._acted = steps > _GUESSED or self._is_saturated(acted, bounds), acted
        for _ in range(steps - 1):
            self._values[self.end % MOST_ROWS] = nan
            self.end += 1
        for row in range(self.end - steps, self.end):
            self._values[row % MOST_ROWS, : len(acted)], self._saturated[row % MOST_ROWS] = acted, saturated

    def _is_saturated(self, acted: list[float], bounds: Mapping[str, tuple[float, float]]) -> bool:
        free = 0
        for (name, signal), value, before in zip(
            self._problem.inputs.items(), acted, self._acted or acted, strict=True
        ):
            (low, high), span = bounds[name], (signal.max or 0.0) - (signal.min or 0.0)
            asked = [command[name] for command in self._commands]
            gap = max(min(asked) - value, value - max(asked))
            if gap > ASTRAY * span and abs(value - before) < _CREEPING * gap:
                return True
            free += signal.levels is not None or min(value - low, high - value) > AT_BOUND * span
        return free < self._needed

    def _place_readings(self, step: Step) -> str:
        """Put each new reading in the row that it describes. Return a complaint if a sensor has long been silent."""
        complaint = ""
        for column, (name, output) in enumerate(self._problem.outputs.items(), start=self._drives):
            value, (row, before) = _reading(step, name), self._read.setdefault(name, (self.end, nan))
            interval = (output.interval or 0.0) / self._period
            is_repeat = value == before and name not in step.age and self.end - row < 1.25 * interval
            if name in step.frozen:  # a coarse sensor may seem so for a moment, so this is a fault only if it lasts
                self._forget_repeats(column, value)
                value = nan
            if isfinite(value) and not is_repeat:
                self._read[name] = self.end, value
                age = round(step.age.get(name, output.age or 0.0) / self._period)
                if age <= min(self.end - self.sound_from, MOST_ROWS - 1):
                    self._values[(self.end - age) % MOST_ROWS, column] = value
            elif self.end - row > _UNREAD + 3 * interval:
                complaint = "a sensor gave no usable reading"
        return complaint

    def _forget_repeats(self, column: int, value: float) -> None:
        row = self.end - 1
        while row >= max(self.sound_from, self.end - MOST_ROWS) and self._values[row % MOST_ROWS, column] == value:
            self._values[row % MOST_ROWS, column] = nan
            row -= 1


def _reading(step: Step, name: str) -> float:
    value = step.measured.get(name)
    return nan if value is None or name in step.rejected or not isfinite(value) else value


def _fault(step: Step) -> str:
    """Say what is wrong at this step, or return an empty text."""
    if step.lost or step.distrusted:
        return "a sensor has failed"
    if step.readbacks:
        return "a read-back is stuck"
    return "the safe input was sent" if step.status == "safe" else ""
