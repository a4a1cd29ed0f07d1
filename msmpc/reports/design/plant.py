"""The figures and words for a design's model: each pair's gain and dead time, and the relative gain array."""

import math

from msgspec import Struct

from controller.assess.gains import QUANTILE, Kind, PlantResponses
from controller.assess.weakest_direction import GOOD_ENOUGH, WeakestDirection, weakest_direction
from controller.synthesis.design import Design
from controller.wording import counted, listed, quoted
from msmpc.terminal.tables import Rows

_NEGLIGIBLE = 1e-9  # of a scaled gain: what rounding leaves of no effect
_PLAIN_POWER = 4  # of ten, beyond which a gain is written with an exponent
_WORTH_MOVING = 0.05  # of the largest scaled move in an experiment


class ValueWithInterval(Struct):
    """A value, and the interval that holds the truth with the summary's ``level``."""

    value: float
    low: float
    high: float


class PairFigures(Struct):
    """What a step of one input or disturbance does to one output."""

    kind: Kind
    gain: ValueWithInterval | None  # the slope per second if it integrates, and None if it runs away
    dead_time: ValueWithInterval | None  # in seconds; None where there is no clear effect


class PlantFigures(Struct):
    """The model's figures. Each table is by output, and then by input or disturbance."""

    pairs: dict[str, dict[str, PairFigures]]
    relative_gains: dict[str, dict[str, ValueWithInterval]] | None  # of the tracked outputs, or of all if few are
    weakest_direction: WeakestDirection | None  # None without a log


def plant_figures(design: Design, responses: PlantResponses) -> PlantFigures:
    """Collect the figures of a design's model, in the user's units."""
    problem, period = design.problem, design.period
    drives, outputs = [*problem.inputs, *problem.disturbances], list(problem.outputs)
    clear, (earliest, latest), units = responses.clear, responses.dead_time_intervals(), responses.units

    def pair(i: int, j: int) -> PairFigures:
        kind = responses.kinds[i][j]
        unit = float(units[i, j]) / (period if kind == "integrates" else 1)
        scaled = responses.gains[i, j], QUANTILE * responses.gain_deviations[i, j]
        gain, half = (unit * float(value) if abs(value) > _NEGLIGIBLE else 0.0 for value in scaled)
        steps = responses.identified.delays[i, j], earliest[i, j], latest[i, j]
        dead_time = ValueWithInterval(*(period * float(step) for step in steps)) if clear[i, j] else None
        return PairFigures(
            kind, None if kind == "runs away" else ValueWithInterval(gain, gain - half, gain + half), dead_time
        )

    pairs = {output: {drive: pair(i, j) for j, drive in enumerate(drives)} for i, output in enumerate(outputs)}
    tracked = [i for i, output in enumerate(problem.outputs.values()) if output.setpoint is not None]
    rows, relative = tracked if len(tracked) > 1 else list(range(len(outputs))), None
    if (arrays := responses.relative_gains(rows, len(problem.inputs))) is not None:
        relative = {
            outputs[i]: {
                name: ValueWithInterval(*(float(a[row, j]) for a in arrays)) for j, name in enumerate(problem.inputs)
            }
            for row, i in enumerate(rows)
        }
    return PlantFigures(pairs, relative, weakest_direction(problem, responses) if design.has_log else None)


def pair_lines(pair: PairFigures) -> list[str]:
    """Return a pair's gain and its dead time, each in a few words."""
    if pair.gain is None:
        gain = "never settles"
    elif pair.gain.low == pair.gain.high == 0:
        return ["no effect"]
    else:
        value = _with_error(pair.gain.value, pair.gain.high - pair.gain.value)
        gain = f"slope {value} /s" if pair.kind == "integrates" else f"gain {value}"
    if (late := pair.dead_time) is None:
        return [gain, "no clear effect"]
    size, unit = _time_unit(late.high)
    value, low, high = (f"{time / size:.3g}" for time in (late.value, late.low, late.high))
    return [gain, f"dead time {value} {unit} ({low}–{high})"]


def pair_rows(plant: PlantFigures) -> Rows:
    """Return a table with a row for each output, and a column for each input and disturbance."""
    rows = [[output, *(", ".join(pair_lines(pair)) for pair in row.values())] for output, row in plant.pairs.items()]
    return [["", *next(iter(plant.pairs.values()))], *rows]


def has_relative_gains(design: Design, plant: PlantFigures) -> bool:
    """Return whether the plant is of the kind that has a relative gain array. Its own may still be infinite."""
    rows = [[row[name].kind for name in design.problem.inputs] for row in plant.pairs.values()]
    return min(len(rows), len(rows[0])) > 1 and not any("runs away" in row for row in rows)


def relative_gain_rows(relative: dict[str, dict[str, ValueWithInterval]]) -> Rows:
    def cell(one: ValueWithInterval) -> str:
        value, low, high = (f"{round(number, 2) + 0.0:.2f}" for number in (one.value, one.low, one.high))
        return value if low == high else f"{value} ({low} to {high})"

    return [["", *next(iter(relative.values()))], *([name, *map(cell, row.values())] for name, row in relative.items())]


def weakest_sentences(design: Design, plant: PlantFigures) -> list[str]:
    """Say which direction the log determined worst, and which experiment would determine it.

    There is nothing to say of a single input whose effect is known well.
    """
    weakest = plant.weakest_direction
    if weakest is None or (len(weakest.moves) == 1 and weakest.relative_error <= GOOD_ENOUGH):
        return []
    scaled = dict(zip(weakest.moves, design.identified.drives.std.tolist(), strict=False))
    largest = max(abs(move) / scaled[name] for name, move in weakest.moves.items())
    if not largest:
        return ["The log's inputs lie at their bounds, so no experiment around them can be proposed."]
    moves = {name: move for name, move in weakest.moves.items() if abs(move) / scaled[name] >= _WORTH_MOVING * largest}
    what = listed(f"{quoted(name)} by {move:+.3g}" for name, move in moves.items()) + " together" * (len(moves) > 1)
    error, time = weakest.relative_error, _time(weakest.steps * weakest.hold)
    known = "The model gives that no lasting effect, and the log cannot tell whether it has one."
    if error < 1:
        known = f"That effect is known to ±{100 * error:.2g} %."
    elif math.isfinite(error):
        known = "The log cannot tell that effect from none, so even its sign is in doubt."
    aim = "That is good enough for control. To halve it" if error <= GOOD_ENOUGH else "To determine it"
    experiment = (
        f"{aim}, step by those amounts to either side of the log's mean in turn, and hold each step for "
        f"{_time(weakest.hold)}. Log about {counted(weakest.steps, 'step')} ({time}), and list both logs in data.file."
    )
    if any(pair.kind == "runs away" for row in plant.pairs.values() for pair in row.values()):
        experiment += " This plant runs away, so add the steps to the output of a controller that holds it."
    return [f"The log says least about moving {what}. {known}", experiment]


def _time_unit(seconds: float) -> tuple[float, str]:
    units = ((3600.0, "h", 5), (60.0, "min", 2), (1.0, "s", 1))  # each with the least number for which it is used
    return next(((size, name) for size, name, least in units if seconds >= least * size), (1e-3, "ms"))


def _time(seconds: float) -> str:
    size, unit = _time_unit(seconds)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def _with_error(value: float, half: float) -> str:
    """Format a value and its error to the same last digit: the error's second, or else the value's fourth."""
    if not half:
        return f"{value:.4g}"
    size = math.floor(math.log10(max(abs(value), half)))
    last = max(math.floor(math.log10(half)) - 1, size - 3)
    power = size if abs(size) > _PLAIN_POWER else 0
    shown = (round(number, -last) / 10.0**power + 0.0 for number in (value, max(half, 10.0**last)))
    text = " ± ".join(f"{number:.{max(power - last, 0)}f}" for number in shown)
    return f"({text})e{power}" if power else text
