"""Going on from the log of an earlier experiment."""

import csv
import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec import structs

from controller.arrays import Matrix
from controller.data.time.timeline import LONGEST_GAP
from controller.problem.checks import log_patterns
from controller.problem.tables import Problem
from controller.wording import duration, listed, quoted
from msmpc.learning.rows import column_names
from protocol.errors import InputError
from protocol.process.csvlog import AGE, unescape_cell
from protocol.wire.fitting import PERIOD_TOLERANCE

_OTHER_NAME = "Give --log another name. To learn from this log too, name it in data.file."


@dataclass(frozen=True)
class EarlierLog:
    """The rows of a log that ``learn``, ``excite`` or ``record`` wrote for the same signals."""

    path: Path
    table: Matrix  # with the columns of ``column_names``
    dated: list[str]  # the outputs whose ages it has
    torn: int  # bytes of a last line that was cut short, as by a power cut

    @staticmethod
    def read(path: Path, problem: Problem) -> "EarlierLog | None":
        """Read the log at this path, if there is one. Raise InputError if rows for this problem cannot follow it."""
        if not path.is_file():
            return None
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot read the log ({error.strerror}). {_OTHER_NAME}") from None
        if not content:  # as a program leaves it that was killed before its first row
            path.unlink()
            return None
        whole = content[: content.rfind(b"\n") + 1]
        lines = csv.reader(io.StringIO(whole.decode("utf-8-sig", "replace"), newline=""))
        names, outputs = column_names(problem), len(problem.outputs)
        try:
            header = [unescape_cell(cell) for cell in next(lines, [])]
            signals, ages = header[: len(names) - outputs], header[len(names) - outputs :]
            fits = signals == names[:-outputs] and set(ages) <= set(names[-outputs:])
            filled = (line for line in lines if line and fits)
            rows = [[float(cell or "nan") for cell, _ in zip(line, header, strict=True)] for line in filled]
        except (ValueError, csv.Error):
            raise InputError(f"{path}: line {lines.line_num}: this is not a row of numbers. {_OTHER_NAME}") from None
        if not fits:
            wanted = listed(map(quoted, names[:-outputs]))
            raise InputError(f"{path}: this file exists, and its columns are not {wanted}. {_OTHER_NAME}")
        table = np.full((len(rows), len(names)), np.nan)
        table[:, [names.index(name) for name in header]] = np.reshape(rows, (len(rows), len(header)))
        if not (np.isfinite(table[:, 0]).all() and (np.diff(table[:, 0]) > 0).all()):
            raise InputError(f"{path}: its times do not rise from row to row. {_OTHER_NAME}")
        return EarlierLog(path, table, [name.removesuffix(AGE) for name in ages], len(content) - len(whole))

    def next_time(self, period: float) -> float:
        """Return the time for the next row. It leaves a gap, since nobody knows what the plant has done meanwhile."""
        times = self.table[:, 0]
        if len(times) > 1 and abs((own := np.diff(times).min()) - period) > PERIOD_TOLERANCE * period:
            cause = f"its rows are {duration(own)} apart, and the plant's period is {duration(period)}"
            raise InputError(f"{self.path}: {cause}. {_OTHER_NAME}")
        return float(times[-1]) + (LONGEST_GAP + 2) * period if len(times) else 0.0

    def mend(self) -> None:
        """Remove a last line that was cut short, since its last number may lack digits."""
        if self.torn:
            os.truncate(self.path, self.path.stat().st_size - self.torn)


def without_log(problem: Problem, path: Path) -> Problem:
    """Return the problem with every log that it names written out, except for this one, which need not exist yet."""
    from controller.data.formats.sources import log_paths

    paths = [str(one) for one in log_paths(log_patterns(problem.data)) if one.resolve() != path.resolve()]
    return structs.replace(problem, data=structs.replace(problem.data, file=tuple(paths) or None))
