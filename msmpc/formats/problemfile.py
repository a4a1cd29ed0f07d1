"""Reading a problem file."""

import os
import re
from pathlib import Path

from msgspec.structs import replace

from controller.problem.checks import check_problem, log_patterns, without_infinite_bounds
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from msmpc.formats.tomlfile import read_toml

# What `init` writes where the log does not tell: the placeholder, and the comment that marks it.
UNCONFIRMED = {
    "period": ("1.0", "SET THIS: the seconds between rows. Then delete this comment"),
    "time_unit": ('"s"', 'SET THIS: "s", "ms", "us", "min" or "h". Then delete this comment'),
}


def load_problem(path: Path | str) -> Problem:
    """The checked problem in a TOML file. ``data.file`` is taken relative to that file, and need not exist yet."""
    path = Path(path)
    problem = without_infinite_bounds(read_toml(path, Problem))
    check_problem(problem, str(path))
    if problem.data.file is None:
        return problem
    files = tuple(_beside(path, name) for name in log_patterns(problem.data))
    return replace(problem, data=replace(problem.data, file=files[0] if isinstance(problem.data.file, str) else files))


def placeholder_findings(path: Path | str) -> list[Finding]:
    """A warning for a guess about time that still stands as ``init`` left it."""
    text = Path(path).read_bytes().decode(errors="replace") if os.path.isfile(path) else ""
    return [
        Finding(
            "time_placeholder",
            "warning",
            f"data.{key} = {value} is still the placeholder that `init` wrote, and the log does not support it.",
            "Set it. If it is right as it stands, delete the comment SET THIS on its line.",
        )
        for key, (value, _) in UNCONFIRMED.items()
        if re.search(rf"(?m)^{key} = {re.escape(value)} +# SET THIS", text)
    ]


def _beside(problem_file: Path, name: str) -> str:
    as_written, from_windows = (
        str(problem_file.parent / os.path.expanduser(spelling)) for spelling in (name, name.replace("\\", "/"))
    )
    return as_written if os.path.exists(as_written) or not os.path.exists(from_windows) else from_windows
