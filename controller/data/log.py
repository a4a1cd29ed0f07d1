"""The ``Log`` that identification takes as its input."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix
from controller.problem.findings import Finding


@dataclass(frozen=True)
class Log:
    """Signals on an even time grid, in the user's units. ``drives[t]`` first shows in ``outputs[t + 1]``.

    NaN marks a value that is not known. A gap in time is one or more rows of NaN; a very long one may be shortened.
    """

    period: float
    drives: Matrix  # (rows, inputs + disturbances), inputs first
    outputs: Matrix  # (rows, outputs)
    input_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    output_names: tuple[str, ...]
    sha256: str = ""  # of the file or the arrays that it came from
    findings: tuple[Finding, ...] = ()
    intervals: tuple[float, ...] = ()  # rows from one reading of each output to the next, once that is known

    @property
    def spacing(self) -> tuple[float, ...]:
        """The rows from one reading of each output to the next, which is 1 for an ordinary sensor."""
        return self.intervals or (1.0,) * len(self.output_names)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs, the disturbances and the outputs."""
        return *self.input_names, *self.disturbance_names, *self.output_names

    def stacked(self) -> Matrix:
        """Return a new matrix with a column for each of ``names``."""
        return np.hstack([self.drives, self.outputs])
