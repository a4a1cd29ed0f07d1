"""An experiment as the identification sees it."""

from dataclasses import dataclass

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
