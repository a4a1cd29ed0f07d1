"""A guess at what each column of a log is, from its header and else from its values."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from controller.arrays import Matrix, Vector
from controller.data.diagnosis.sensors import is_constant
from controller.data.formats.cells import CellError, numbers
from controller.data.formats.table import Cells, Header, Table
from controller.data.time import stamps
from controller.problem import size_limits

Role = Literal["time", "input", "disturbance", "output", "unused"]

_EMPTY = "it is nearly empty"
_LAGS = 5
_EXAMINED_ROWS = 5_000
# Words in a header; the first role that has one wins.
_WORDS: dict[Role, str] = {
    "unused": r"sp|setpoint|set|ref|reference|target|unnamed|index|id|status|mode|flag|quality",
    "disturbance": r"d|dist|disturbance|amb|tamb|ambient|outdoor|outside|solar|wind|weather",
    "input": r"u|in|input|mv|op|cmd|command|control|pwm|duty|heater|valve|throttle|force|torque",
    "output": r"x|y|out|output|pv|temp|temperature|level|pos|position|angle|speed|velocity",
}
_TIME_WORDS = (
    r"time|timestamp|datetime|date|stamp|elapsed|zeit|temps|tiempo|tout|secs?|seconds|millis|micros|minutes|hours"
)
_MOST: dict[Role, int] = {
    "input": size_limits.MAX_INPUTS,
    "disturbance": size_limits.MAX_DISTURBANCES,
    "output": size_limits.MAX_OUTPUTS,
}


@dataclass(frozen=True)
class Guess:
    column: int  # from 0
    role: Role | None  # None while it is open
    reason: str
    values: Vector | None = None


def guess_roles(table: Table) -> list[Guess]:
    """A role for every column that has a name or values. Two or more signals give at least one input and one output."""
    columns = table.read(range(len(table.headers)))
    guesses = [_own_role(place, table.headers[place], cells, table.decimal) for place, cells in enumerate(columns)]
    clocks = sorted((guess for guess in guesses if guess.role == "time"), key=lambda guess: guess.reason != "its name")
    for spare in clocks[1:]:
        guesses[spare.column] = Guess(spare.column, "unused", "another column is the time")
    signals = [guess for guess in guesses if guess.role not in ("time", "unused")]
    for guess in _within_limits(_settled(signals)):
        guesses[guess.column] = guess
    return [guess for guess in guesses if guess.reason != _EMPTY or table.headers[guess.column].name]


def _own_role(column: int, header: Header, cells: Cells, decimal: str | None) -> Guess:
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", header.bare)]
    timely = header.bare in ("t", "T") or any(re.fullmatch(_TIME_WORDS, word) for word in words)
    if stamps.is_spelled_time(cells):
        varies = len(set(map(str, cells[:: max(1, len(cells) // 50)]))) > 1
        return Guess(column, "time", "its name" if timely and varies else "it holds times")
    try:
        values = numbers(cells, decimal)
    except CellError as error:
        return Guess(column, "unused", f"data row {error.row}: {error}")
    known = values[np.isfinite(values)]
    if len(known) < max(2, min(size_limits.MIN_ROWS, len(values) / 2)):
        return Guess(column, "unused", _EMPTY)
    if is_constant(known):
        return Guess(column, "unused", f"it is constant at {known[0]:g}")
    steps = np.diff(known) * np.sign(np.median(np.diff(known)) or 1)
    even = np.mean(np.abs(steps - np.median(steps)) < 0.5 * np.median(steps)) > 0.9
    if timely and np.mean(steps >= 0) > 0.98 and (even or header.bare != "T"):
        return Guess(column, "time", "its name")
    if np.all(steps == 1):
        return Guess(column, "unused", "it counts the rows")
    named = next((role for role, pattern in _WORDS.items() if any(re.fullmatch(pattern, w) for w in words)), None)
    if named is None and np.mean(steps >= 0) > 0.999 and (even or (column == 0 and np.mean(steps > 0) > 0.9)):
        return Guess(column, "time", "it rises steadily")
    if named is None and _is_held(known):
        return Guess(column, "input", "it jumps between levels", values)
    return Guess(column, named, "its name", values)


def _is_held(values: Vector) -> bool:
    """A quantised sensor repeats its values too, but then moves by a sliver of its range."""
    moves = np.abs(np.diff(values))
    return len(np.unique(values)) == 2 or (
        np.mean(moves == 0) > 0.45 and np.median(moves[moves > 0]) > np.ptp(values) / 8
    )


def _settled(signals: list[Guess]) -> list[Guess]:
    """Give the open roles by which column follows which."""
    if len(signals) < 2:
        return signals
    evidence = _following(np.column_stack([np.asarray(guess.values)[:_EXAMINED_ROWS] for guess in signals]))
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


def _through_others(follows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """``[j, i]``: whether column j follows column i, directly or not."""
    return np.isfinite(shortest_path(follows))


def _with_both_kinds(guesses: list[Guess], is_sure: list[bool], following: Vector) -> list[Guess]:
    needed: tuple[tuple[Role, Vector], ...] = (("input", following), ("output", -following))
    for role, order in needed:
        roles = [guess.role for guess in guesses]
        if role not in roles:
            is_last = [other in ("input", "output") and roles.count(other) == 1 for other in roles]
            place = min(range(len(guesses)), key=lambda place: (is_last[place], is_sure[place], order[place]))
            guesses[place] = replace(guesses[place], role=role, reason=f"it is the likeliest {role}")
    return guesses


def _following(values: Matrix) -> Matrix:
    """``[j, i]``: how much the past of column i adds to column j's own past. Below 0 it is chance."""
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
    kept: list[Guess] = []
    for guess in signals:
        if any(
            np.array_equal(np.asarray(guess.values), other.values, equal_nan=True)
            for other in kept
            if other.values is not None
        ):
            guess = Guess(guess.column, "unused", "it repeats an earlier column")
        elif guess.role and sum(other.role == guess.role for other in kept) >= _MOST[guess.role]:
            guess = Guess(guess.column, "unused", f"a problem has at most {_MOST[guess.role]} {guess.role}s")
        kept.append(guess)
    return kept
