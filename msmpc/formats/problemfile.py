"""Reading a problem file."""

import os
from pathlib import Path

from msgspec.structs import replace

from controller.problem.checks import check_problem, log_patterns, without_infinite_bounds
from controller.problem.tables import Problem
from msmpc.formats.tomlfile import read_toml


def load_problem(path: Path | str) -> Problem:
    """The checked problem in a TOML file. ``data.file`` is taken relative to that file, and need not exist yet."""
    path = Path(path)
    problem = without_infinite_bounds(read_toml(path, Problem))
    check_problem(problem, str(path))
    if problem.data.file is None:
        return problem
    files = tuple(_beside(path, name) for name in log_patterns(problem.data))
    return replace(problem, data=replace(problem.data, file=files[0] if isinstance(problem.data.file, str) else files))


def _beside(problem_file: Path, name: str) -> str:
    as_written, from_windows = (
        str(problem_file.parent / os.path.expanduser(spelling)) for spelling in (name, name.replace("\\", "/"))
    )
    return as_written if os.path.exists(as_written) or not os.path.exists(from_windows) else from_windows
