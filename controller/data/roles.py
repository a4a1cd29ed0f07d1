"""Guessing the role of each column of a log, from its header and else from its values."""

import re
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import shortest_path

from controller.arrays import Mask, Matrix, Vector
from controller.data.diagnosis.sensors import is_constant
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import CellError, parse_numbers
from controller.data.formats.table import Cells, Header, JointTable, Table
from controller.data.signals.long_form import LongForm, long_form
from controller.data.signals.quality import flag_column, flagged_bad
from controller.data.time import clocks, stamps
from controller.data.time.clocks import read_clock
from controller.data.time.timeline import usual_step
from controller.problem import size_limits
from controller.problem.tables import Data

Role = Literal["time", "input", "disturbance", "output", "unused"]

_EMPTY = "it is nearly empty"
_JUMPS = "it jumps between levels"
_FEW_VALUES = 5
_LAGS = 5
_EXAMINED_ROWS = 5_000
# Words in a header; the first role that has one wins.
_WORDS: dict[Role, str] = {
    "unused": r"sp|setpoint|set|ref|reference|target|unnamed|index|id|status|mode|flag|quality|der|seq",
    "disturbance": r"d|dist|disturbance|amb|tamb|ambient|outdoor|outside|solar|wind|weather",
    "input": r"u|in|input|mv|op|cmd|command|control|pwm|duty|heater|valve|throttle|force|torque",
    "output": r"x|y|out|output|pv|temp|temperature|level|pos|position|angle|heading|speed|velocity",
}
_MOST: dict[Role, int] = {
    "input": size_limits.MAX_INPUTS,
    "disturbance": size_limits.MAX_DISTURBANCES,
    "output": size_limits.MAX_OUTPUTS,
}


@dataclass(frozen=True)
class Guess:
    """The role that a column or tag seems to have, and why."""

    column: int  # from 0
    role: Role | None  # None while it is open
    reason: str
    values: Vector | None = None
    aligned: Vector | None = None  # of a tag, its values at the times that all tags are compared at


@dataclass(frozen=True)
class Survey:
    """The guesses for all columns or tags of a table."""

    signals: Table  # with a column for each guess; of a long table, one for each tag
    guesses: list[Guess]
    clock: tuple[TableExcerpt, int] | None  # the rows that hold one signal, and their time column
    form: LongForm | None = None

    @property
    def noun(self) -> str:
        return "tag" if self.form else "column"

    def label(self, guess: Guess) -> str:
        return self.signals.label(guess.column).replace("column", self.noun, 1)


def survey(table: Table) -> Survey:
    """Guess a role for every column or tag that has a name or values. Two signals give an input and an output."""
    if isinstance(table, JointTable):
        return _joint_survey(table)
    form = long_form(table, Data())
    if form is not None:
        part = TableExcerpt(table, form.rows(int(np.argmax(np.bincount(form.codes[form.codes >= 0])))))
        if times := clocks.time_columns(part, (form.tag, form.value)):
            return Survey(form.tags, _with_roles(_tag_guesses(table, form, times[0])), (part, times[0]), form)
    part = TableExcerpt(table, np.arange(table.rows))
    guesses = _column_guesses(part)
    time = next((guess.column for guess in guesses if guess.role == "time"), None)
    return Survey(table, _shown(table, guesses), None if time is None else (part, time))


def _shown(table: Table, guesses: list[Guess]) -> list[Guess]:
    return [guess for guess in _with_roles(guesses) if guess.reason != _EMPTY or table.headers[guess.column].name]


def _joint_survey(table: JointTable) -> Survey:
    """Judge the columns of each part, and compare them at common times."""
    guesses: list[Guess] = []
    columns: list[tuple[TableExcerpt, int] | None] = []
    for own in table.parts:
        part, first = TableExcerpt(own, np.arange(own.rows)), len(guesses)
        found, times = _column_guesses(part), clocks.own_time_columns(part, ())[:1]
        for column in times:
            found[column] = Guess(column, "time", f"it is the time of {Path(own.source).name}")
        guesses += [replace(guess, column=first + guess.column) for guess in found]
        columns += [(part, times[0]) if times else None] * len(found)
    used = {g.column: clock for g, clock in zip(guesses, columns, strict=True) if g.values is not None and clock}
    return Survey(table, _shown(table, _aligned(guesses, used)), next(iter(used.values()), None))


def _column_guesses(part: TableExcerpt) -> list[Guess]:
    """Judge each column by itself, and then find the time and the flags."""
    table = part.table
    part.fetch(range(len(table.headers)))
    guesses = [_own_role(n, header, part.cells(n), table.decimal) for n, header in enumerate(table.headers)]
    own_reasons = {guess.column: guess.reason for guess in guesses if guess.role == "time"}
    times = [column for column in clocks.time_columns(part) if column in own_reasons or clocks.is_certain(part, column)]
    fractions = clocks.fraction_columns(part, times).values()
    times += sorted(
        (n for n in own_reasons if n not in (*times, *fractions)), key=lambda n: own_reasons[n] != "its name"
    )
    for column in times[:1]:
        guesses[column] = Guess(column, "time", own_reasons.get(column, "its values are times"))
    for column in times[1:]:
        guesses[column] = Guess(column, "unused", "it is a time too")
    for column in fractions:
        guesses[column] = Guess(column, "unused", "it holds the time's fractions of a second, which are heeded")
    for guess in guesses:
        if guess.values is None:
            continue
        if (flags := flag_column(part, guess.column, times, guess.role == "input")) is not None:
            guesses[flags] = Guess(flags, "unused", "it holds quality flags, which are heeded")
            guess.values[flagged_bad(part.cells(flags), table.headers[flags])] = np.nan
    return guesses


def _tag_guesses(table: Table, form: LongForm, time: int) -> list[Guess]:
    """Judge each tag by its own values, and compare them at common times."""
    part = TableExcerpt(table, np.arange(table.rows))
    order = np.argsort(form.codes, kind="stable")
    groups = np.split(order, np.searchsorted(form.codes[order], np.arange(len(form.tags.headers))))[1:]
    guesses = [
        _own_role(tag, header, part.cells(form.value)[rows], table.decimal, is_tag=True)
        for tag, (header, rows) in enumerate(zip(form.tags.headers, groups, strict=True))
    ]
    used = {
        guess.column: (TableExcerpt(table, groups[guess.column]), time) for guess in guesses if guess.values is not None
    }
    return _aligned(guesses, used)


def _aligned(guesses: list[Guess], used: dict[int, tuple[TableExcerpt, int]]) -> list[Guess]:
    """Sample the signals at the times of the busiest. ``used`` has the rows and the time column of each."""
    if not 0 < len(used) <= sum(_MOST.values()):  # too many to compare
        return guesses
    own = read_clock(list(used.values()), None).seconds
    grid = np.sort((busiest := max(own, key=len))[np.isfinite(busiest)])
    for guess, times in zip([guesses[column] for column in used], own, strict=True):
        order = np.argsort(times)
        latest = np.searchsorted(times[order], grid + usual_step(grid) / 4, side="right") - 1
        aligned = np.where(latest >= 0, np.asarray(guess.values)[order][latest], np.nan)
        if guess.role is None and np.isfinite(aligned).sum() > 2 and _is_stepped(aligned[np.isfinite(aligned)]):
            guess = replace(guess, role="input", reason=_JUMPS)
        guesses[guess.column] = replace(guess, aligned=aligned)
    return guesses


def _with_roles(guesses: list[Guess]) -> list[Guess]:
    signals = [guess for guess in guesses if guess.role not in ("time", "unused")]
    settled = {guess.column: guess for guess in _within_limits(_settled(signals))}
    return [settled.get(guess.column, guess) for guess in guesses]


def _own_role(column: int, header: Header, cells: Cells, decimal: str | None, is_tag: bool = False) -> Guess:
    """Guess a column's role from its own header and values. The role is None if those leave it open."""
    words = header.words
    has_time_name = not is_tag and (header.bare == "T" or clocks.suggests_time(header))
    if stamps.is_spelled_time(cells):
        varies = len(set(map(str, cells[:: max(1, len(cells) // 50)]))) > 1
        return Guess(
            column, "unused" if is_tag else "time", "its name" if has_time_name and varies else "it holds times"
        )
    try:
        values = parse_numbers(cells, decimal)
    except CellError as error:
        return Guess(column, "unused", f"data row {error.row}: {error}" if not is_tag else str(error))
    finite = values[np.isfinite(values)]
    # An input that is logged only when it changes may have few values.
    if len(finite) < max(2, min(_FEW_VALUES, len(values) / 2)):
        return Guess(column, "unused", _EMPTY)
    if is_constant(finite):
        return Guess(column, "unused", f"it is constant at {finite[0]:g}")
    steps = np.diff(finite) * np.sign(np.median(np.diff(finite)) or 1)
    even = np.mean(np.abs(steps - np.median(steps)) < 0.5 * np.median(steps)) > 0.9
    if has_time_name and np.mean(steps >= 0) > 0.98 and (even or header.bare != "T"):
        return Guess(column, "time", "its name")
    if np.all(steps == 1) and len(finite) > 2:
        return Guess(column, "unused", "it counts the rows")
    named = next((role for role, pattern in _WORDS.items() if any(re.fullmatch(pattern, w) for w in words)), None)
    rises = np.mean(steps >= 0) > 0.999 and (even or (column == 0 and np.mean(steps > 0) > 0.9))
    if named is None and rises and len(finite) >= size_limits.MIN_ROWS:
        return Guess(column, "unused" if is_tag else "time", "it rises steadily")
    if named == "input" and words[-1] in ("temp", "temperature") and not _is_stepped(finite):
        named = "output"  # a heater's temperature is measured, and not set
    # A controller's output is the plant's input.
    if (named is None or (named == "output" and {"out", "output"} & set(words))) and _is_stepped(finite):
        return Guess(column, "input", _JUMPS, values)
    return Guess(column, named, "its name", None if named == "unused" else values)


def _is_stepped(values: Vector) -> bool:
    """Tell whether a signal jumps between levels. A quantised sensor repeats values too, but moves in small steps."""
    moves = np.abs(np.diff(values))
    jumps = np.mean(moves == 0) > 0.45 and np.median(moves[moves > 0]) > np.ptp(values) / 8
    return bool(jumps) or len(np.unique(values)) == 2


def _settled(signals: list[Guess]) -> list[Guess]:
    """Decide the open roles by which column follows which."""
    if len(signals) < 2:
        return signals
    columns = [np.asarray(guess.values if guess.aligned is None else guess.aligned) for guess in signals]
    rows = min(_EXAMINED_ROWS, *map(len, columns))
    evidence = _following(np.column_stack([values[:rows] for values in columns]))
    follows = evidence > 0
    settled = list(signals)
    if all(guess.role != "input" for guess in signals):
        for place, guess in enumerate(signals):
            # With no evidence either way a column goes with its neighbour, since logs list their inputs together.
            leads = follows[:, place].any() or place == 0 or settled[place - 1].role == "input"
            if guess.role is None and leads and not follows[place].any():
                settled[place] = replace(guess, role="input", reason="it follows no other column")
    is_input = np.array([guess.role == "input" for guess in settled])
    # An output also tells a little about a noisy disturbance's future, so only the stronger direction counts here.
    moved = _through_others(follows & (evidence > evidence.T))[:, is_input].any(axis=1) & ~is_input
    reached = _through_others(follows)
    for place, guess in enumerate(settled):
        if guess.role is None and not moved[place] and reached[moved, place].any():
            settled[place] = replace(guess, role="disturbance", reason="an output follows it, but it follows no input")
        elif guess.role is None:
            reason = "it follows other columns" if follows[place].any() else "it does not look like an input"
            settled[place] = replace(guess, role="output", reason=reason)
    return _with_both_kinds(settled, [guess.role is not None for guess in signals], evidence.max(axis=1))


def _through_others(follows: Mask) -> Mask:
    """Return whether column j follows column i, directly or not, as entry ``[j, i]``."""
    return np.isfinite(shortest_path(follows))


def _with_both_kinds(guesses: list[Guess], is_sure: list[bool], following: Vector) -> list[Guess]:
    """Make the likeliest column an input, or an output, if there is none."""
    needed: tuple[tuple[Role, Vector], ...] = (("input", following), ("output", -following))
    for role, order in needed:
        roles = [guess.role for guess in guesses]
        if role not in roles:
            is_last = [other in ("input", "output") and roles.count(other) == 1 for other in roles]
            place = min(range(len(guesses)), key=lambda n: (is_last[n], order[n] > 0, is_sure[n], order[n]))
            guesses[place] = replace(guesses[place], role=role, reason=f"it is the likeliest {role}")
    return guesses


def _following(values: Matrix) -> Matrix:
    """Return how much column i's past adds to column j's own, as entry ``[j, i]``. Below 0 it is chance."""
    values = np.ma.masked_invalid(values).anom(axis=0).filled(0.0)
    values = values / np.maximum(values.std(axis=0), 1e-300)
    rows, count = len(values) - _LAGS, values.shape[1]
    if rows < 4 * _LAGS or count > sum(_MOST.values()):
        return np.tri(count, k=-1)  # too little or too much to examine, so each is taken to follow those before it
    past = np.lib.stride_tricks.sliding_window_view(values[:-1], _LAGS, axis=0)

    def error(target: int, source: int) -> float:
        basis, now = np.column_stack([np.ones(rows), past[:, target], past[:, source]]), values[_LAGS:, target]
        return float(np.log(np.var(now - basis @ np.linalg.lstsq(basis, now)[0]) + 1e-12))

    errors = np.array([[error(j, i) for i in range(count)] for j in range(count)])
    return errors.diagonal()[:, None] - errors - _LAGS * np.log(rows) / rows


def _within_limits(signals: list[Guess]) -> list[Guess]:
    """Mark as unused the copies of earlier columns, and the signals beyond a problem's size limits."""
    kept: list[Guess] = []
    for guess in signals:
        # A model's variable often has a twin with the opposite sign, as the flows into and out of a joint have.
        earlier = [other.values for other in kept if other.values is not None]
        twins = (-other.values for other in kept if other.values is not None and other.role == guess.role)
        if any(np.array_equal(np.asarray(guess.values), values, equal_nan=True) for values in chain(earlier, twins)):
            guess = Guess(guess.column, "unused", "it repeats an earlier column")
        elif guess.role and sum(other.role == guess.role for other in kept) >= _MOST[guess.role]:
            guess = Guess(guess.column, "unused", f"a problem has at most {_MOST[guess.role]} {guess.role}s")
        kept.append(guess)
    return kept
