"""Drafting a first problem from some logs: which signals they hold, and which settings they need to be read."""

import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from controller.data.diagnosis.same_row import same_row_inputs
from controller.data.diagnosis.sensors import full_turn
from controller.data.excerpt import TableExcerpt
from controller.data.experiment import read_experiment
from controller.data.formats.sources import log_paths, read_logs
from controller.data.formats.table import Table
from controller.data.load import diagnosed_log
from controller.data.roles import Guess, Survey, survey
from controller.data.signals.joint import choose_tables, joined, with_named_value
from controller.data.signals.long_form import long_form
from controller.data.time.clocks import read_clock
from controller.data.time.unitless import UnknownUnitError, unit_warning
from controller.problem import size_limits
from controller.problem.checks import name_fault
from controller.problem.tables import Column, Data, Problem
from controller.wording import listed, quoted
from msmpc.formats.starter_text import Draft, SignalDraft, draft_text
from msmpc.formats.tomlfile import convert_tables
from protocol.errors import InputError

_ROLES = ("input", "disturbance", "output")
_EXAMINED_ROWS = 30_000
_READING_KEYS = ("column", "quality", "shift", "sheet", "encoding", "time", "time_unit", "tag", "value", "on_change")


@dataclass(frozen=True)
class Starter:
    """The text of a first problem file, and what ``init`` says about it."""

    text: str
    overview: str  # a line for each column
    warnings: tuple[str, ...]


def start_problem(logs: Path | Sequence[Path], folder: Path) -> Starter:
    """Draft a problem file that will be saved in ``folder``. The signals are a run log's, or else the first log's."""
    patterns = [logs] if isinstance(logs, Path) else list(logs)
    files, _ = read_logs(log_paths(map(str, patterns)))
    sheets = next((tables for tables in reversed(files) if tables[0].run_of), files[0])
    table = max(sheets, key=lambda table: table.rows)
    data: dict[str, Any] = {"file": [_relative(log, folder) for log in patterns]}
    found = None if table.run_of else survey(table)
    if found and (parts := _parts(found, table, files)):
        table = joined(parts)
        found = survey(table)
    elif len(sheets) > 1 and table.needs_choice:
        data["sheet"] = table.sheet
    if table.run_of:
        draft, overview = _from_run(table, table.run_of, data, any(not tables[0].run_of for tables in files))
    else:
        assert found is not None
        draft, overview = _from_survey(table, found, data), _overview(found)
    try:
        columns = [signal.settings.get("column", signal.name) for signal in draft.signals]
        warnings = _try_out(draft, choose_tables(files, data.get("sheet"), columns))
    except InputError as error:
        warnings = [f"`design` will refuse the file as it stands: {error}"]
    if draft.question:  # seconds served for the trial, but they are too unlikely to stand in the file
        draft.period = None
        for key in ("time_unit", "period"):
            draft.data.pop(key, None)
    return Starter(draft_text(draft), overview, (*_time_warnings(draft), *warnings))


def _parts(found: Survey, first: Table, files: list[list[Table]]) -> list[Table]:
    """Return the tables that make one experiment together, or none if the ``first`` is one by itself."""
    signals = [guess.column for guess in found.guesses if guess.role in _ROLES]
    tables = [table for own in files for table in own if table.rows > 1]
    if len(signals) > 1:
        columns = [_column(found.signals, column) for column in signals]
        logs = files if first.needs_choice else [[table] for table in tables if table.rows >= size_limits.MIN_ROWS]

        def has_signals(table: Table) -> bool:
            return sum(bool(table.matches(column)) for column in columns) > 1 or long_form(table, Data()) is not None

        if found.form or all(any(map(has_signals, own)) for own in logs):
            return []
    # Tables with the same columns are further experiments, unless there are no others.
    kinds = {tuple(header.name for header in with_named_value(table).headers): table for table in reversed(tables)}
    parts = [table for table in tables if any(table is kind for kind in kinds.values())]
    return parts if len(parts) > 1 else tables * (len(tables) > 1)


def _from_survey(table: Table, found: Survey, data: dict[str, Any]) -> Draft:
    guesses = found.guesses
    unused = [f"{found.label(guess)} ({guess.reason.rstrip('.')})" for guess in guesses if guess.role == "unused"]
    if not {"input", "output"} <= {guess.role for guess in guesses}:
        cause = f"fewer than two {found.noun}s hold a signal that moves"
        cause += f"; of no use: {listed(unused)}" if unused else ""
        raise InputError(f"{table.source}: {cause}. Log an input and an output while the input steps.")
    signals: list[SignalDraft] = []
    for role in _ROLES:
        for place, guess in enumerate(guess for guess in guesses if guess.role == role):
            name = _name(found.signals.headers[guess.column].stem, f"{role}{place + 1}", [s.name for s in signals])
            signals.append(_signal(name, guess, found))
    if found.form:
        data |= {"tag": _column(table, found.form.tag), "value": _column(table, found.form.value)}
    draft = Draft(data, signals, unused, table.rows)
    if found.clock:
        part, column = found.clock
        data["time"], draft.time_label = _column(part.table, column), part.table.label(column)
        _ask_for_unit(draft, part, column)
    elif table.step is None:
        data["period"], draft.unconfirmed = 1.0, "period"
    elif table.step.has_unit:  # one without a unit is left to `design`, which warns of it
        data["period"] = table.step.seconds
    return draft


def _ask_for_unit(draft: Draft, part: TableExcerpt, column: int) -> None:
    """Give the draft a placeholder for the unit of a time column, if the file leaves that in doubt."""
    try:
        clock = read_clock([(part.first(_EXAMINED_ROWS), column)], None)
        draft.has_unit = clock.unit is not None or not clock.is_numeric
        if draft.has_unit or not unit_warning(clock.seconds[0], clock.label, named=False):
            return
    except UnknownUnitError as error:
        draft.question = f"`design` will refuse the file as it stands: {error}"
    except InputError:  # trying the problem will name the fault
        return
    draft.data["time_unit"], draft.unconfirmed = "s", "time_unit"


def _signal(name: str, guess: Guess, found: Survey) -> SignalDraft:
    assert guess.values is not None and guess.role is not None
    values = guess.values[np.isfinite(guess.values)]
    column = found.signals.headers[guess.column].name if found.form else _column(found.signals, guess.column)
    settings: dict[str, Any] = {"column": column}
    if turn := full_turn(values):
        settings["wrap"] = turn
        values = np.unwrap(values, period=turn)
    return SignalDraft(name, guess.role, f"guessed: {guess.reason}", values, settings)


def _from_run(table: Table, problem: Problem, data: dict[str, Any], has_others: bool) -> tuple[Draft, str]:
    """Draft the problem that a run controlled. Settings for reading other logs are kept only if there are any."""
    reading = () if has_others else _READING_KEYS

    def given(settings: msgspec.Struct, *skipped: str) -> dict[str, Any]:
        fields = (field for field in msgspec.structs.fields(settings) if field.name not in (*reading, *skipped))
        return {f.name: value for f in fields if (value := getattr(settings, f.name)) != f.default}

    signals = []
    for role in _ROLES:
        for name, signal in getattr(problem, f"{role}s").items():
            (values,) = table.read([table.find(name, name)])
            signals.append(SignalDraft(name, role, "as in the run", values[np.isfinite(values)], given(signal)))
    limits, control = list(map(given, problem.limits)), given(problem.control, "offset_free", "promise")
    draft = Draft(data | given(problem.data, "file", "rows"), signals, [], table.rows, limits=limits, control=control)
    return draft, "\n".join(f"  {signal.role:<13}{quoted(signal.name)}  as in the run" for signal in signals)


def _try_out(draft: Draft, tables: list[Table]) -> list[str]:
    """Load the logs by the draft, and add the settings that they need. Return what ``design`` will warn of."""

    def problem() -> Problem:
        return convert_tables(tomllib.loads(draft_text(draft)), Problem, tables[0].source)

    warnings = []
    first = read_experiment(problem(), tables[0], range(tables[0].rows))
    if any(found.code == "on_change" for found in first.timeline.findings):
        draft.data["on_change"] = True
        cause = "The log seems to have only the changes"
        warnings.append(f"{cause}, so data.on_change is set. If samples were lost, remove it.")
    log = diagnosed_log(problem(), tables)
    draft.rows, draft.period = sum(table.rows for table in tables), log.period
    if draft.data.get("on_change"):
        draft.data["period"] = log.period
    inputs = {signal.name: signal for signal in draft.signals if signal.role == "input"}
    for name, is_early in ({} if any(table.run_of for table in tables) else same_row_inputs(log)).items():
        cause = f"{quoted(name)} shows in the outputs of its own row"
        if is_early:
            inputs[name].settings["shift"] = -1
            warnings.append(f"{cause}, as if it were logged after it acted, so it has shift = -1. If not, remove that.")
        else:
            warnings.append(f"{cause}. If the outputs were read after it was written, give it shift = -1.")
    found = (found for found in log.findings if found.level == "warning")
    warnings += [f"{f.message} {f.remedy}" for f in found if f.code != "time_unit" or draft.has_unit]
    return warnings


def _time_warnings(draft: Draft) -> list[str]:
    if draft.question:
        return [draft.question]
    if draft.unconfirmed == "period":
        return ["The log has no time column, so data.period is a placeholder. Set it."]
    if draft.has_unit or draft.period is None:
        return []
    cause = f"The times in {draft.time_label} were taken for seconds, which gives a row every {draft.period:.4g} s"
    return [f"{cause}. If that is wrong, set data.time_unit."]


def _overview(found: Survey) -> str:
    width = max(len(found.label(guess)) for guess in found.guesses)
    return "\n".join(f"  {guess.role:<13}{found.label(guess):<{width}}  {guess.reason}" for guess in found.guesses)


def _relative(log: Path, folder: Path) -> str:
    try:
        path = Path(os.path.relpath(log.parent.resolve() / log.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        path = log.resolve().as_posix()
    if re.search("[\ud800-\udfff]", path):
        raise InputError(f"{quoted(path)}: this name is not valid Unicode, so TOML cannot hold it. Rename the file.")
    return f"./{path}" if path.startswith("~") else path


def _column(table: Table, column: int) -> Column:
    name = table.headers[column].name
    return name if name and table.matches(name) == [column] else column + 1


def _name(header: str, fallback: str, taken: list[str]) -> str:
    """Turn a header into a signal name that is not taken and can be typed on a command line."""
    stem = re.sub(r"\W+", "_", header).strip("_")[: size_limits.MAX_NAME_LENGTH - 4]
    stem = fallback if name_fault(stem) or stem.isdigit() else stem
    return next(name for name in (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 3))) if name not in taken)
