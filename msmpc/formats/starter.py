"""A first problem file for a log, with every setting explained."""

import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.data.formats.sources import read_tables
from controller.data.formats.table import Table
from controller.data.load import diagnosed_log
from controller.data.roles import Guess, guess_roles
from controller.data.time.timing import has_known_unit
from controller.problem import size_limits
from controller.problem.checks import name_fault
from controller.problem.tables import Problem
from controller.wording import counted, listed, quoted, toml_key, toml_string
from msmpc.formats.tomlfile import convert_tables
from protocol.errors import InputError

_SETTINGS = """\
# [[limits]]                 # a weighted sum: over outputs a chance constraint, over inputs a hard one
# coefficients = {{ {output} = 1.0 }}
# max = 1.0

[model]
order = "auto"               # or a number of states
estimator = "auto"           # or "gls", "ols", "propagated"

[control]
{horizon:<28} # steps to look ahead; the default follows the plant's speed
probability = 0.9            # with which each limit on an output holds
tightening = "halfspace"     # or "predictive", "ellipsoid", "nominal"
# budget = 0.005             # seconds from sample to answer; default: a tenth of the period
"""


@dataclass(frozen=True)
class Starter:
    text: str
    overview: str  # a line for each column
    warnings: tuple[str, ...]


def start_problem(log: Path, folder: Path) -> Starter:
    """A problem file that is to stand in ``folder``."""
    tables, _ = read_tables(log)
    table = max(tables, key=lambda table: table.rows)
    guesses = guess_roles(table)
    _check_roles(table, guesses)
    time = next((guess for guess in guesses if guess.role == "time"), None)
    signals = _signal_tables(table, guesses)

    def text(period: float | None) -> str:
        return "\n".join([_data_table(_relative(log, folder), table, len(tables) > 1, time, period), *signals])

    period, warnings = _tried(text(None), table)
    if time is None:
        period = None
        warnings.insert(0, "The log has no time column, so data.period is a placeholder. Set it.")
    elif period is not None and not has_known_unit(table, time.column):
        cause = (
            f"The times in {table.label(time.column)} were taken for seconds, which gives a row every {period:.4g} s"
        )
        warnings.insert(0, f"{cause}. If that is wrong, set data.time_unit.")
    return Starter(text(period), _overview(table, guesses), tuple(warnings))


def _check_roles(table: Table, guesses: list[Guess]) -> None:
    if not {"input", "output"} <= {guess.role for guess in guesses}:
        unused = _unused(table, guesses)
        cause = "fewer than two columns hold a signal that moves" + f"; of no use: {listed(unused)}" * bool(unused)
        raise InputError(f"{table.source}: {cause}. Log an input and an output while the input steps.")


def _unused(table: Table, guesses: list[Guess]) -> list[str]:
    return [f"{table.label(guess.column)} ({guess.reason.rstrip('.')})" for guess in guesses if guess.role == "unused"]


def _tried(text: str, table: Table) -> tuple[float | None, list[str]]:
    """The period that ``design`` will find with this problem, and what it will say about the log."""
    try:
        log = diagnosed_log(convert_tables(tomllib.loads(text), Problem, table.source), table)
    except InputError as error:
        return None, [f"`design` will refuse the file as it stands: {error}"]
    return log.period, [f"{found.message} {found.remedy}" for found in log.findings if found.level == "warning"]


def _overview(table: Table, guesses: list[Guess]) -> str:
    labels = [table.label(guess.column) for guess in guesses]
    width = max(map(len, labels))
    return "\n".join(f"  {g.role:<13}{label:<{width}}  {g.reason}" for g, label in zip(guesses, labels, strict=True))


def _relative(log: Path, folder: Path) -> str:
    try:
        path = Path(os.path.relpath(log.parent.resolve() / log.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        path = log.resolve().as_posix()
    if re.search("[\ud800-\udfff]", path):
        raise InputError(f"{quoted(path)}: this name is not valid Unicode, so TOML cannot hold it. Rename the file.")
    return f"./{path}" if path.startswith("~") else path


def _line(setting: str, comment: str) -> str:
    return f"{setting:<28} # {comment}\n"


def _column(table: Table, column: int) -> str:
    name = table.headers[column].name
    return toml_string(name) if name and table.matches(name) == [column] else str(column + 1)


def _data_table(file: str, table: Table, has_sheets: bool, time: Guess | None, period: float | None) -> str:
    text = "# Check which columns are inputs (what the controller sets), outputs and measured disturbances,\n"
    text += "# then set the limits and set-points. All values are in the log's own units.\n\n[data]\n"
    text += _line(f"file = {toml_string(file)}", "relative to this file")
    if has_sheets:
        text += f"sheet = {toml_string(table.sheet)}\n"
    if time is None:
        text += _line("period = 1.0", "SET THIS: the seconds between rows")
    else:
        text += f"time = {_column(table, time.column)}\n"
        text += _line('# time_unit = "s"', 'or "ms", "min", "h" and others; default: as the header says, else "s"')
        text += _line(f"# period = {period or 1:.6g}", "seconds; default: the log's own. A faster log is resampled")
    return text + _line(f"# rows = [0, {table.rows}]", f"use only some of the {counted(table.rows, 'data row')}")


def _signal_tables(table: Table, guesses: list[Guess]) -> list[str]:
    groups = {role: [guess for guess in guesses if guess.role == role] for role in ("input", "disturbance", "output")}
    names: list[str] = []
    parts = []
    for role, group in groups.items():
        for place, guess in enumerate(group):
            names.append(_name(table.headers[guess.column].bare, f"{role}{place + 1}", names))
            text = _line(f"[{toml_key(role + 's', names[-1])}]", f"guessed: {guess.reason}")
            text += f"column = {_column(table, guess.column)}\n"
            if role == "input":
                text += _input_settings(guess)
            elif role == "output":
                text += _output_settings(guess, tracked=place < len(groups["input"]))
            parts.append(text)
    unused = [f"# Not used: {column}\n" for column in _unused(table, guesses)]
    longest = size_limits.longest_horizon(len(names) - len(groups["output"]), len(groups["output"]))
    horizon = "# horizon = 20" if longest >= 20 else f"horizon = {longest}"
    return [*parts, *filter(None, ["".join(unused)]), _SETTINGS.format(output=toml_key(names[-1]), horizon=horizon)]


def _name(header: str, fallback: str, taken: list[str]) -> str:
    """A name that can be typed on a command line."""
    stem = re.sub(r"\W+", "_", header).strip("_")[: size_limits.MAX_NAME_LENGTH - 4]
    stem = fallback if name_fault(stem) or stem.isdigit() else stem
    return next(name for name in (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 3))) if name not in taken)


def _levels(guess: Guess) -> list[float]:
    """The lowest, middle and highest value, without digits that mean nothing beside the range."""
    assert guess.values is not None
    low, middle, high = np.nanmin(guess.values), np.nanmean(guess.values), np.nanmax(guess.values)
    digits = 3 - int(np.floor(np.log10(high - low)))
    return [round(float(level), digits) + 0.0 for level in (low, middle, high)]


def _input_settings(guess: Guess) -> str:
    low, _, high = _levels(guess)
    return (
        _line(f"min = {low}", "the range in the log; give the actuator's own")
        + f"max = {high}\n"
        + _line(f"# max_move = {(high - low) / 10:.3g}", "the largest change in one step")
        + _line(
            f"# safe = {min(max(0.0, low), high)}", "applied when control fails; default: the allowed value nearest 0"
        )
    )


def _output_settings(guess: Guess, tracked: bool) -> str:
    low, middle, high = _levels(guess)
    return (
        _line(
            f"{'' if tracked else '# '}setpoint = {middle}", "the mean in the log; without one, only the limits count"
        )
        + _line(f"# min = {low}", "each limit holds with control.probability")
        + f"# max = {high}\n"
    )
