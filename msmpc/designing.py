"""Designing from Python."""

import os
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from controller.assess.assessment import assess
from controller.data.load import advised, load_log, log_from_table
from controller.data.log import Log
from controller.problem.checks import check_problem, without_infinite_bounds
from controller.problem.tables import Problem
from controller.synthesis.design import Design, build_design
from msmpc.formats.problemfile import load_problem, placeholder_findings
from msmpc.formats.tomlfile import convert_tables

ProblemLike = Problem | Mapping[str, Any] | str | os.PathLike[str]


def design(problem: ProblemLike, log: Any = None) -> Design:
    """Identify the predictors, check them and compute the tightening. ``findings`` says what deserves a look.

    ``problem`` is a problem file, its tables as nested dicts, or what ``load_problem`` gives. ``log`` takes the place
    of its ``data.file``: another file, a DataFrame, a mapping of vectors, or an array with one row a sample.
    In a list of those, each is an experiment of its own.
    """
    checked, read = with_log(as_problem(problem), log)
    guesses = placeholder_findings(os.fspath(problem)) if isinstance(problem, str | os.PathLike) else []
    return assess(build_design(checked, advised(checked, read, guesses)), checked).design


def with_log(problem: Problem, log: Any) -> tuple[Problem, Log]:
    """The log that ``design`` takes, read, and the problem with that file as its own if it is one."""
    if isinstance(log, str | os.PathLike):
        problem, log = replace(problem, data=replace(problem.data, file=os.fspath(log))), None
    elif isinstance(log, list | tuple) and log and all(isinstance(item, str | os.PathLike) for item in log):
        problem, log = replace(problem, data=replace(problem.data, file=tuple(map(os.fspath, log)))), None
    return problem, load_log(problem) if log is None else log_from_table(problem, log)


def as_problem(problem: ProblemLike) -> Problem:
    if isinstance(problem, str | os.PathLike):
        return load_problem(os.fspath(problem))
    if not isinstance(problem, Problem):
        problem = convert_tables(_plain(problem), Problem, "the problem")
    problem = without_infinite_bounds(problem)
    check_problem(problem, "the problem")
    return problem


def _plain(value: Any) -> Any:
    """Nested tables with Python's own values in place of paths and NumPy's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
