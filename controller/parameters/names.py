"""The names of a problem's parameters, and the values that each can take on its own."""

import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import hypot, inf, isfinite
from typing import Any, Literal

from msgspec import structs

from controller.parameters.previews import Preview, Value
from controller.problem.limits import ChanceLimit, chance_limits
from controller.problem.tables import Problem, designed_setpoints
from controller.wording import listed, quoted, suggestion
from protocol.errors import InputError
from protocol.wire.parameters import MAX_PREVIEW

Source = Literal["design", "adaptation", "schedule", "operator", "plant"]  # each outranks those before it

WEIGHTS = ("weight", "move_weight")
_NO_PREVIEW = (*WEIGHTS, "max_move", "manual")
_OUTPUT_KEYS = ("setpoint", "min", "max", "weight")
_INPUT_KEYS = ("min", "max", "max_move", "move_weight", "weight", "target", "price")
_USUAL = (float, list)
LARGEST = 1e100  # its square is still far from overflow


@dataclass(frozen=True, slots=True)
class Parameter:
    """One value that can be changed while the controller runs, with the range that it may take."""

    name: str  # "T.max"; a forecast, and an input's manual value, go by the signal's own name
    signal: str
    key: str  # that of the problem file, or "forecast" or "manual"
    designed: float | None
    low: float = -inf
    high: float = inf

    @property
    def takes_preview(self) -> bool:
        return self.key not in _NO_PREVIEW

    def read(self, given: Any, now: int) -> Value:
        """Return a number, or a preview that begins at step ``now``. Anything else raises InputError."""
        is_preview = type(given) is list
        try:
            if type(given) not in _USUAL:
                given = given.tolist() if hasattr(given, "tolist") else given
                is_preview = hasattr(given, "__len__")
                if isinstance(given, str | bytes | bool | Mapping | set):
                    raise TypeError
            values = tuple(map(float, given if is_preview else [given]))
        except (TypeError, ValueError, OverflowError):
            shown = quoted(given) if isinstance(given, str) else reprlib.repr(given)
            wanted = "a number, or a list of numbers" if self.takes_preview else "a number"
            raise InputError(f"{quoted(self.name)} is {shown}. Give {wanted}.") from None
        if is_preview and self.key in _NO_PREVIEW:
            raise InputError(f"{quoted(self.name)} takes no list. Give one number.")
        if not 0 < len(values) <= MAX_PREVIEW:
            raise InputError(f"{quoted(self.name)} has {len(values):,} entries. Give 1 to {MAX_PREVIEW:,}.")
        self.check(values)
        return Preview(now, values, self.key != "forecast") if is_preview else values[0]

    def check(self, values: tuple[float, ...]) -> None:
        """Raise InputError unless all the values are finite and within the parameter's range."""
        if not hypot(*values) <= LARGEST:  # one pass in C, which NaN fails too
            for place, value in enumerate(values):
                if not isfinite(value) or (abs(value) > LARGEST and self.key != "setpoint"):
                    what = f"entry {place} of {quoted(self.name)}" if len(values) > 1 else quoted(self.name)
                    size = f", within ±{LARGEST:g}" if isfinite(value) else ""
                    raise InputError(f"{what} is {value}. Give a finite number{size}.")
        if self.key == "max_move" and min(values) <= 0:
            raise InputError(f"{quoted(self.name)} = {min(values):g} would freeze the input. Give a number above 0.")
        if self.low > -inf and min(values) < self.low:
            raise InputError(self._outside(min(values)))
        if self.high < inf and max(values) > self.high:
            raise InputError(self._outside(max(values)))

    def _outside(self, value: float) -> str:
        given = f"{quoted(self.name)} = {value:.10g}"
        if self.key in WEIGHTS:
            return f"{given} is negative. Give a weight of 0 or more."
        if self.key == "max_move":
            return (
                f"{given} is above the designed {self.high:.10g}. It can only be narrowed; to widen it, design again."
            )
        return (
            f"{given} is outside the input's designed bounds, {self.low:.10g} to {self.high:.10g}. "
            "Give a value within them; to widen them, design again."
        )


class Names:
    """Finds a parameter by any of its spellings. Where a signal's own name holds a dot, the whole name wins."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._signals = {*problem.inputs, *problem.outputs, *problem.disturbances}
        self.by_key = {(parameter.signal, parameter.key): parameter for parameter in self._parameters()}
        self.by_name = {parameter.name: parameter for parameter in self.by_key.values()}
        self._spellings = self.by_name | {name: self.by_key[name, "setpoint"] for name in designed_setpoints(problem)}
        self.setpoints = {output: self.by_key[output, "setpoint"].name for output in designed_setpoints(problem)}
        self._limits = chance_limits(problem)
        self._own_limits = len(chance_limits(structs.replace(problem, limits=())))  # they come first

    def get(self, name: str) -> Parameter | None:
        return self._spellings.get(name)

    def find(self, name: str, source: Source) -> Parameter:
        """Return the parameter of this name, or raise InputError if there is none that ``source`` may set."""
        parameter = self._spellings.get(name)
        if parameter is None:
            raise InputError(self._unknown(str(name)))
        if parameter.key == "manual" and source != "operator":
            raise InputError(
                f"{quoted(name)} is an input, which only `msmpc set` can put in manual. "
                f"Name one of its parameters, such as {quoted(name + '.max')}."
            )
        return parameter

    def limits(self, values: Mapping[str, float]) -> tuple[ChanceLimit, ...]:
        """Return the chance constraints under their designed names, with outputs' bounds taken from ``values``."""

        def bound(limit: ChanceLimit, key: str, designed: float) -> float:
            parameter = self.by_key.get((next(iter(limit.coefficients)), key))
            return values.get(parameter.name, designed) if parameter and isfinite(designed) else designed

        own = [
            replace(limit, low=bound(limit, "min", limit.low), high=bound(limit, "max", limit.high))
            for limit in self._limits[: self._own_limits]
        ]
        return (*own, *self._limits[self._own_limits :])

    def _parameters(self) -> Iterator[Parameter]:
        for signal, output in self._problem.outputs.items():
            for key in _OUTPUT_KEYS:
                if getattr(output, "setpoint" if key == "weight" else key) is not None:
                    yield from self._named(signal, key, getattr(output, key), 0.0 if key == "weight" else -inf, inf)
        for signal, table in self._problem.inputs.items():
            bounds = -inf if table.min is None else table.min, inf if table.max is None else table.max
            ranges = {"min": bounds, "max": bounds, "max_move": (0.0, table.max_move or inf)}
            ranges |= dict.fromkeys(WEIGHTS, (0.0, inf))
            for key in _INPUT_KEYS:
                if key != "price" or table.price is not None:
                    yield from self._named(signal, key, getattr(table, key), *ranges.get(key, (-inf, inf)))
            yield Parameter(signal, signal, "manual", None, *bounds)
        for signal in self._problem.disturbances:
            yield Parameter(signal, signal, "forecast", None)

    def _named(self, signal: str, key: str, designed: float | None, low: float, high: float) -> Iterator[Parameter]:
        if f"{signal}.{key}" not in self._signals:
            yield Parameter(f"{signal}.{key}", signal, key, designed, low, high)
        elif key == "setpoint":
            yield Parameter(signal, signal, key, designed)

    def _unknown(self, name: str) -> str:
        problem = self._problem
        signal, _, key = (name, "", "setpoint") if name in self._signals else name.rpartition(".")
        if signal in problem.outputs and key in ("setpoint", "weight"):
            return _untracked(signal)
        if signal in problem.disturbances:
            return f"{quoted(name)} is not a parameter. A forecast goes by the disturbance's name, {quoted(signal)}."
        if signal in self._signals:
            keys = _OUTPUT_KEYS if signal in problem.outputs else _INPUT_KEYS
            if key in keys:
                return (
                    f"{quoted(signal)} was designed with no `{key}`. Give it one in the problem file, and design again."
                )
            return f"{quoted(name)} is not a parameter. {suggestion(key, keys, 'keys of ' + quoted(signal))}"
        remedy = suggestion(name, self._spellings, "parameters")
        return f"the design has no output {quoted(name)}, nor a parameter of that name. {remedy}"


def check_setpoints(problem: Problem, setpoints: Mapping[str, float]) -> None:
    """Raise InputError unless each name is a tracked output's, and each value is finite."""
    tracked = designed_setpoints(problem)
    for name, value in setpoints.items():
        if name not in problem.outputs:
            choice = f"Choose from {listed([quoted(name) for name in tracked])}" if tracked else "It has no set-points"
            raise InputError(f"the design has no output {quoted(str(name))}. {choice}.")
        if name not in tracked:
            raise InputError(_untracked(name))
        if not isfinite(value):
            raise InputError(f"the set-point of {quoted(name)} is {value}. Give a finite number.")


def assignments(values: Mapping[str, float | None]) -> str:
    """Spell values as `msmpc set` takes them, such as "T=50, heat=auto"."""
    return ", ".join(f"{name}={'auto' if value is None else format(value, '.10g')}" for name, value in values.items())


def _untracked(name: str) -> str:
    return f"the design does not track {quoted(name)}. Give it a `setpoint` in the problem file, and design again."
