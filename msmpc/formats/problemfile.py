"""Reading a problem file."""

import os
import re
from pathlib import Path

from msgspec.structs import asdict, replace

from controller.problem.checks import check_problem, log_patterns, without_infinite_bounds
from controller.problem.findings import Finding
from controller.problem.tables import Data, Problem
from msmpc.formats.tomlfile import parse_toml, read_toml_text

# What `init` writes where the log does not tell: the placeholder, and the comment that marks it.
UNCONFIRMED = {
    "period": ("1.0", "SET THIS: the seconds between rows. Then delete this comment"),
    "time_unit": ('"s"', 'SET THIS: "s", "ms", "us", "min" or "h". Then delete this comment'),
}


class _DataOptional(Problem, frozen=True, kw_only=True):
    """A problem for `learn`, to which the plant tells its period."""

    data: Data = Data()


def load_problem(path: Path | str) -> Problem:
    """Read and check a problem file.

    Args:
        path: The TOML file. Its ``data.file`` is taken relative to it, and need not exist yet.

    Returns:
        The problem, which ``design`` takes. A fault in the file raises InputError, with its key and remedy.

    Example:
        >>> problem = msmpc.load_problem("oven.toml")
    """
    return read_problem(path)[0]


def read_problem(path: Path | str, needs_data: bool = True) -> tuple[Problem, list[Finding]]:
    """Return the checked problem in a file, and a warning for each placeholder that stands as ``init`` left it."""
    text = read_toml_text(path)
    tables = parse_toml(text, Problem if needs_data else _DataOptional, str(path))
    problem = without_infinite_bounds(Problem(**asdict(tables)))
    check_problem(problem, str(path))
    if problem.data.file is not None:
        files = tuple(_beside(Path(path), name) for name in log_patterns(problem.data))
        data = replace(problem.data, file=files[0] if isinstance(problem.data.file, str) else files)
        problem = replace(problem, data=data)
    message = "is still the placeholder that `init` wrote, and the log does not support it."
    remedy = "Set it. If it is right as it stands, delete the comment SET THIS on its line."
    return problem, [
        Finding("time_placeholder", "warning", f"data.{key} = {value} {message}", remedy)
        for key, (value, _) in UNCONFIRMED.items()
        if re.search(rf"(?m)^{key} = {re.escape(value)} +# SET THIS", text)
    ]


def _beside(problem_file: Path, name: str) -> str:
    """Resolve a log's path from the problem file's folder. Backslashes count as slashes if that finds the file."""
    as_written, from_windows = (
        str(problem_file.parent / os.path.expanduser(spelling)) for spelling in (name, name.replace("\\", "/"))
    )
    return as_written if os.path.exists(as_written) or not os.path.exists(from_windows) else from_windows
