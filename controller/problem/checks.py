"""Checks of a problem's values. Its types are checked where it is read."""

import math
import re
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from controller.problem import size_limits
from controller.problem.input_set import input_bounds, input_polytope, is_input_limit, nearest_allowed, safe_input
from controller.problem.known import known_faults, with_open_ends
from controller.problem.tables import Control, Data, Disturbance, Input, Limit, Output, Problem, Tolerance
from controller.wording import listed, quoted, suggestion, toml_key
from protocol.errors import InputError

KeyPath = tuple[str | int, ...]
Faults = Iterator[tuple[KeyPath, str]]

_LARGEST_NUMBER = 1e100  # its square is still far from overflow
_PERIODS = (1e-9, 1e9)
_LONGEST_SHIFT = 1000  # rows
WIDEST_GAIN = 100


def check_problem(problem: Problem, source: str = "") -> None:
    """Raise InputError, naming the key, the cause and the remedy, for the first thing that is wrong.

    ``source``, the file's name, starts the message.
    """
    try:
        for key, message in _faults(problem):
            raise InputError(f"{toml_key(*key)}: {message}")
        safe_input(problem)
        if problem.data.period is not None:
            check_sensor_timing(problem, problem.data.period)
    except InputError as error:
        raise InputError(f"{source}: {error}" if source else str(error)) from None


def check_sensor_timing(problem: Problem, period: float) -> None:
    """Raise InputError for an ``interval`` or an ``age`` of more periods than its limit."""
    for name, output in problem.outputs.items():
        for key, most in (("interval", size_limits.MAX_INTERVAL), ("age", size_limits.MAX_AGE)):
            if (seconds := getattr(output, key) or 0.0) > (most + 0.5) * period:
                cause = f"{seconds:g} s is over the limit of {most:,} periods of {period:g} s"
                raise InputError(f"{toml_key('outputs', name, key)}: {cause}. Choose a longer data.period.")


def log_patterns(data: Data) -> tuple[str, ...]:
    """Return the paths or glob patterns in ``data.file``."""
    return (data.file,) if isinstance(data.file, str) else data.file or ()


def without_infinite_bounds(problem: Problem) -> Problem:
    """Return the problem without any ``min = -inf``, ``max = inf`` or infinite end of a known range."""

    def opened(table: Any) -> Any:
        infinite = {key: None for key, end in (("min", -math.inf), ("max", math.inf)) if getattr(table, key) == end}
        return msgspec.structs.replace(table, **infinite)

    return msgspec.structs.replace(
        problem,
        inputs={name: opened(signal) for name, signal in problem.inputs.items()},
        outputs={name: opened(signal) for name, signal in problem.outputs.items()},
        limits=tuple(map(opened, problem.limits)),
        model=msgspec.structs.replace(problem.model, known=tuple(map(with_open_ends, problem.model.known))),
    )


def _faults(problem: Problem) -> Faults:
    """Yield the key and the message of each fault. It is lazy, so each check may rely on those before it."""
    yield from number_faults(problem, ())
    yield from _size_faults(problem)
    yield from _name_faults(problem)
    yield from _data_faults(problem.data)
    for name, signal in problem.inputs.items():
        yield from _input_faults(signal, ("inputs", name))
    for name, output in problem.outputs.items():
        yield from _output_faults(output, ("outputs", name))
    for name, disturbance in problem.disturbances.items():
        yield from _sensor_faults(disturbance, ("disturbances", name))
    for place, limit in enumerate(problem.limits):
        yield from _limit_faults(problem, limit, ("limits", place))
    yield from _model_faults(problem)
    yield from known_faults(problem)
    yield from _control_faults(problem.control)
    yield from _tolerance_faults(problem.tolerance)
    if nearest_allowed(np.zeros(len(problem.inputs)), *input_bounds(problem), *input_polytope(problem)) is None:
        yield ("limits",), "no input keeps all the limits over inputs and each input's min and max. Loosen one of them."


def number_faults(value: Any, key: KeyPath) -> Faults:
    """Yield a fault for each number in nested tables that is not finite, or is too large."""
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    if isinstance(value, dict | tuple | list):
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from number_faults(item, (*key, part))
    elif isinstance(value, float) and not math.isfinite(value):
        yield key, f"{value} is not a finite number. Give one, or leave the key out."
    elif isinstance(value, float | int) and abs(value) > _LARGEST_NUMBER:
        yield key, f"the number is beyond ±{_LARGEST_NUMBER:g}. Give a smaller one, or leave the key out."


def _size_faults(problem: Problem) -> Faults:
    for table in ("inputs", "outputs"):
        if not getattr(problem, table):
            yield (table,), f"there is none. Add at least one table [{table}.NAME]."
    for table, most in (
        ("inputs", size_limits.MAX_INPUTS),
        ("outputs", size_limits.MAX_OUTPUTS),
        ("disturbances", size_limits.MAX_DISTURBANCES),
        ("limits", size_limits.MAX_LIMITS),
    ):
        if (count := len(getattr(problem, table))) > most:
            yield (table,), f"there are {count}, and the limit is {most}. Leave some out, or split the problem."
    drives, outputs = len(problem.inputs) + len(problem.disturbances), len(problem.outputs)
    longest, horizon = size_limits.longest_horizon(drives, outputs), problem.control.horizon
    if horizon is not None and horizon < 1:
        yield ("control", "horizon"), f"{horizon} is too short. Give a number of steps from 1 to {longest}."
    if horizon is not None and horizon > longest:
        cause = f"{horizon} is above the limit of {longest} steps for this number of signals"
        yield ("control", "horizon"), f"{cause}. Shorten it; a longer data.period looks as far ahead in fewer steps."
    if horizon is None and longest < 20:
        yield ("control", "horizon"), f"the default is above the limit for this many signals. Give {longest} or less."
    order = problem.model.order
    if order != "auto" and not 1 <= order <= size_limits.MAX_ORDER:
        yield ("model", "order"), f'{order} is not allowed. Give 1 to {size_limits.MAX_ORDER} states, or "auto".'


def name_fault(name: str) -> str | None:
    """Return why the wire, the plant's log or the command line could not carry a signal's name, or None."""
    if not name or name != name.strip() or not name.isprintable():
        return "a name must be printable text, with no space at either end"
    if len(name) > size_limits.MAX_NAME_LENGTH:
        return f"a name may have at most {size_limits.MAX_NAME_LENGTH} characters"
    if name == "time":
        return "this name is taken by the time column of a plant's log"
    if name.startswith("="):
        return "a spreadsheet would run a name that starts with = as a formula"
    return None


def _name_faults(problem: Problem) -> Faults:
    seen: dict[str, str] = {}
    for table in ("inputs", "outputs", "disturbances"):
        for name, signal in getattr(problem, table).items():
            if cause := name_fault(name):
                yield (table, name), f"{cause}. Rename the signal, and give the log's header as its column."
            if seen.setdefault(name, table) != table:
                yield (table, name), f"one of the {seen[name]} has this name too. Give each signal its own name."
            yield from _logging_faults(signal, (table, name))


def _logging_faults(signal: Input | Output | Disturbance, key: KeyPath) -> Faults:
    yield from _column_faults(signal.column, (*key, "column"))
    yield from _column_faults(signal.quality, (*key, "quality"))
    if signal.quality is not None and signal.quality == signal.column:
        yield (*key, "quality"), "this is the signal's own column. Give the column of its quality flags."
    if abs(signal.shift) > _LONGEST_SHIFT:
        yield (*key, "shift"), f"{signal.shift} is too far. Give rows, from -{_LONGEST_SHIFT} to {_LONGEST_SHIFT}."
    if signal.wrap is not None and signal.wrap <= 0:
        yield (*key, "wrap"), f"{signal.wrap:g} is not a full turn. Give a number above 0, such as 360."


def _model_faults(problem: Problem) -> Faults:
    schedule, signals = problem.model.schedule, [*problem.inputs, *problem.disturbances, *problem.outputs]
    if schedule is not None and schedule not in signals:
        yield ("model", "schedule"), f"unknown signal. {suggestion(schedule, signals, 'signals')}"
    if schedule is not None and problem.model.nonlinear is False:
        yield ("model", "schedule"), "a scheduled model is nonlinear, but nonlinear = false. Remove one of the two."


def _column_faults(column: str | int | None, key: KeyPath) -> Faults:
    if isinstance(column, int) and column < 1:
        yield key, f"there is no column {column}. Columns are numbered from 1."
    if isinstance(column, str) and not column.strip():
        yield key, "this is empty. Give the text of the column's header, or its number."


def _data_faults(data: Data) -> Faults:
    if data.file == ():
        yield ("data", "file"), "the list is empty. Give the path of at least one log."
    for place, name in enumerate(log_patterns(data)):
        key = ("data", "file") if isinstance(data.file, str) else ("data", "file", place)
        if not name.strip():
            yield key, "this is empty. Give the path of the log."
        if re.search(r"[\x00-\x1f]", name):
            yield key, f"{quoted(name)} holds a control character. Write a path with forward slashes."
    for name in ("time", "tag", "value"):
        yield from _column_faults(getattr(data, name), ("data", name))
    if data.tag is not None and data.tag == data.value:
        yield ("data", "value"), "this is the same column as data.tag. Give the column that holds the values."
    if data.period is not None and not _PERIODS[0] <= data.period <= _PERIODS[1]:
        yield ("data", "period"), f"{data.period:g} is not a period. Give seconds, from 1e-9 to 1e9."
    if data.rows is not None and not 0 <= data.rows[0] < data.rows[1]:
        yield ("data", "rows"), f"{list(data.rows)} holds no rows. Give [first, end] with 0 <= first < end."


def _input_faults(signal: Input, key: KeyPath) -> Faults:
    yield from _order_faults(signal, key)
    yield from _weight_faults(signal.weight, (*key, "weight"))
    yield from _weight_faults(signal.move_weight, (*key, "move_weight"))
    if signal.max_move is not None and signal.max_move <= 0:
        yield (*key, "max_move"), f"{signal.max_move:g} would freeze the input. Give a number above 0, or leave it out."
    if signal.safe is not None:
        if signal.min is not None and signal.safe < signal.min:
            yield (*key, "safe"), f"{signal.safe:g} is below min = {signal.min:g}. Give a value within the bounds."
        if signal.max is not None and signal.safe > signal.max:
            yield (*key, "safe"), f"{signal.safe:g} is above max = {signal.max:g}. Give a value within the bounds."
    if signal.levels is not None:
        yield from _level_faults(signal, signal.levels, (*key, "levels"))
    for name in ("min_on", "min_off"):
        if (time := getattr(signal, name)) is not None and time < 0:
            yield (*key, name), f"{time:g} is not a time. Give seconds, from 0."
        if time is not None and signal.levels is None:
            yield (*key, name), "only an input with levels is on or off. Give them, as in levels = [0, 100]."


def _level_faults(signal: Input, levels: tuple[float, ...], key: KeyPath) -> Faults:
    ordered = sorted(set(levels))
    if not 2 <= len(ordered) <= size_limits.MAX_LEVELS:
        yield key, f"give from 2 to {size_limits.MAX_LEVELS} different values, as in [0, 100]."
    if (signal.min is not None and ordered[0] < signal.min) or (signal.max is not None and ordered[-1] > signal.max):
        yield key, "a level lies beyond min or max. Leave it out, or widen the bounds."
    if signal.safe is not None and signal.safe not in ordered:
        yield key, f"safe = {signal.safe:g} is none of the levels. Make it one of them."
    if signal.max_move is not None and signal.max_move < (gap := float(np.diff(ordered).max())):
        yield key, f"two levels are {gap:g} apart, which max_move = {signal.max_move:g} cannot cross. Raise max_move."


def _sensor_faults(signal: Output | Disturbance, key: KeyPath) -> Faults:
    yield from _range_faults(signal.valid, (*key, "valid"))
    if signal.max_rate is not None and signal.max_rate <= 0:
        yield (*key, "max_rate"), f"{signal.max_rate:g} would refuse every change. Give a number above 0."


def _range_faults(ends: float | tuple[float, float] | None, key: KeyPath) -> Faults:
    if isinstance(ends, tuple) and ends[0] >= ends[1]:
        yield key, f"{list(ends)} is an empty range. Give [low, high] with low < high."


def _output_faults(output: Output, key: KeyPath) -> Faults:
    yield from _order_faults(output, key)
    yield from _weight_faults(output.weight, (*key, "weight"))
    yield from _chance_faults(output, key)
    yield from _sensor_faults(output, key)
    yield from _range_faults(output.trip, (*key, "trip"))
    yield from _range_faults(output.shutdown, (*key, "shutdown"))
    if output.noise is not None and output.noise <= 0:
        yield (*key, "noise"), f"{output.noise:g} is not allowed. Give the sensor's standard deviation, above 0."
    if output.interval is not None and output.interval <= 0:
        yield (*key, "interval"), f"{output.interval:g} is not allowed. Give the seconds between readings, above 0."
    if output.age is not None and output.age < 0:
        yield (*key, "age"), f"{output.age:g} would be a reading from the future. Give seconds, from 0."


def _limit_faults(problem: Problem, limit: Limit, key: KeyPath) -> Faults:
    signals = [*problem.inputs, *problem.outputs]
    where = (*key, "coefficients")
    for name in limit.coefficients:
        if name in problem.disturbances:
            yield (*where, name), "the controller cannot move a disturbance. Put limits on inputs or on outputs."
        if name not in signals:
            yield (*where, name), f"unknown signal. {suggestion(name, signals, 'signals')}"
    if not any(limit.coefficients.values()):
        yield where, "no coefficient differs from 0. Give at least one that does, as in { x = 1 }."
    inputs = [quoted(name) for name in limit.coefficients if name in problem.inputs]
    if 0 < len(inputs) < len(limit.coefficients):
        yield where, f"this mixes outputs with inputs ({listed(inputs)}). Make each limit over only one kind."
    if limit.min is None and limit.max is None:
        yield key, "there is neither min nor max. Give one or both."
    if is_input_limit(problem, limit) and limit.probability is not None:
        yield (*key, "probability"), "a limit over inputs is hard, so it always holds. Remove the probability."
    for name in limit.coefficients:
        if name in problem.inputs and problem.inputs[name].levels is not None:
            yield (*where, name), "an input with levels cannot be part of a limit over inputs. Remove one of the two."
    yield from _order_faults(limit, key)
    yield from _chance_faults(limit, key)


def _control_faults(control: Control) -> Faults:
    yield from _probability_faults(control.probability, ("control", "probability"))
    if control.budget is not None and control.budget <= 0:
        yield ("control", "budget"), f"{control.budget:g} leaves no time to answer. Give seconds above 0."
    if control.settling_time is not None and control.settling_time <= 0:
        yield ("control", "settling_time"), f"{control.settling_time:g} is not allowed. Give seconds above 0."
    if control.settling_time is not None and control.promise == "plan":
        yield ("control", "settling_time"), 'promise = "plan" is not tuned. Set move_weight, or leave promise out.'
    probability, delta, epsilon = control.probability, control.delta, control.epsilon
    for name, value in (("delta", delta), ("epsilon", epsilon)):
        if value is not None and not 0 < value < 1:
            yield ("control", name), f"{value:g} is not allowed. Keep probability < delta < epsilon < 1."
    if control.tightening in ("halfspace", "ellipsoid") and delta is not None and delta <= probability:
        yield ("control", "delta"), f"{delta:g} is not above probability = {probability:g}. Raise it, or leave it out."
    delta = math.sqrt(probability) if delta is None else delta
    if control.tightening == "halfspace" and epsilon is not None and epsilon <= delta:
        yield ("control", "epsilon"), f"{epsilon:g} is not above delta = {delta:g}. Raise it, or leave it out."


def _tolerance_faults(tolerance: Tolerance) -> Faults:
    gain, imbalance, delay = tolerance.gain, tolerance.imbalance, tolerance.delay
    if gain is not None and not 1 <= gain <= WIDEST_GAIN:
        remedy = f"Give a factor from 1 to {WIDEST_GAIN}: 1.5 allows for two thirds to 1.5 times the model's gain."
        yield ("tolerance", "gain"), f"{gain:g} is not allowed. {remedy}"
    if imbalance is not None and not 0 <= imbalance < 1:
        remedy = "Give a share of at least 0 and below 1: 0.2 allows each input 20 % more or less effect."
        yield ("tolerance", "imbalance"), f"{imbalance:g} is not allowed. {remedy}"
    if delay is not None and delay < 0:
        yield ("tolerance", "delay"), f"{delay:g} is negative. Give the added dead time in seconds, or 0 for none."


def _order_faults(table: Input | Output | Limit, key: KeyPath) -> Faults:
    if table.min is not None and table.max is not None and table.min >= table.max:
        yield (*key, "min"), f"min = {table.min:g} is not below max = {table.max:g}. Swap them, or widen the range."


def _weight_faults(weight: float | None, key: KeyPath) -> Faults:
    if weight is not None and weight < 0:
        yield key, f"{weight:g} is negative. Give a weight of 0 or more."


def _chance_faults(table: Output | Limit, key: KeyPath) -> Faults:
    yield from _probability_faults(table.probability, (*key, "probability"))
    if not 1 <= table.priority <= size_limits.MAX_PRIORITY:
        yield (*key, "priority"), f"{table.priority} is not allowed. Give 1 to {size_limits.MAX_PRIORITY}."
    if table.two_sided and (table.min is None or table.max is None):
        yield (*key, "two_sided"), "this needs both min and max. Give both, or remove two_sided."


def _probability_faults(probability: float | None, key: KeyPath) -> Faults:
    # Closer to 1, the quantiles of delta and epsilon are lost to rounding.
    if probability is not None and not 0.5 <= probability <= 1 - 1e-9:
        yield key, f"{probability:.12g} is not allowed. Give a fraction of at least 0.5 and below 1, such as 0.9."
