"""The problem and the log that a Python program gives, in any of their forms, read and checked."""

import os
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from controller.data.load import load_log, log_from_table
from controller.data.log import Log
from controller.problem.checks import check_problem, without_infinite_bounds
from controller.problem.tables import Problem
from msmpc.formats.problemfile import load_problem
from msmpc.formats.tomlfile import convert_tables
from protocol.errors import InputError

ProblemLike = Problem | Mapping[str, Any] | str | os.PathLike[str]


def describes_plant(problem: Problem) -> bool:
    """Return whether the design is to come from ``[[model.known]]`` alone, since the problem names no log."""
    return problem.data.file is None and bool(problem.model.known)


def with_log(problem: Problem, log: Any) -> tuple[Problem, Log]:
    """Read a log in any form that ``design`` takes. If it is files, the problem that is returned names them."""
    if isinstance(log, str | os.PathLike):
        problem, log = replace(problem, data=replace(problem.data, file=os.fspath(log))), None
    elif isinstance(log, list | tuple) and log and all(isinstance(item, str | os.PathLike) for item in log):
        problem, log = replace(problem, data=replace(problem.data, file=tuple(map(os.fspath, log)))), None
    return problem, load_log(problem) if log is None else log_from_table(problem, log)


def as_problem(problem: ProblemLike) -> Problem:
    """Return a checked problem, from its file, its tables or itself."""
    if isinstance(problem, str | os.PathLike):
        return load_problem(os.fspath(problem))
    if isinstance(problem, Mapping):
        problem = convert_tables(_plain(problem), Problem, "the problem")
    elif not isinstance(problem, Problem):
        raise InputError(f"problem: {type(problem).__name__} is not a problem. Give its file, or its tables as dicts.")
    problem = without_infinite_bounds(problem)
    check_problem(problem, "the problem")
    return problem


def _plain(value: Any) -> Any:
    """Replace the paths and NumPy values in nested tables with Python's own strings, numbers and lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
