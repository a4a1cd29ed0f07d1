"""Who decides a parameter: the plant over the operator, the operator over a schedule, a schedule over the design."""

from collections.abc import Mapping
from math import hypot
from typing import Any

from numpy import ndarray

from controller.core.stepper import Stepper
from controller.parameters.consistency import Consistency
from controller.parameters.names import LARGEST, WEIGHTS, Names, Parameter, Source
from controller.parameters.previews import Preview, Value, entries
from controller.problem.tables import Problem
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.parameters import MAX_PREVIEW

Changes = dict[str, Value | None]  # by the parameter's own name; None withdraws the source's value
Weights = dict[tuple[str, str], float]  # by signal and key: those that differ from the design's
Applied = dict[str, tuple[Value | None, Source]]

_BOUNDS = ("min", "max", "manual")


class Parameters:
    """A change goes through ``read``, ``check`` and ``take``, and reaches the step at the next ``apply``."""

    def __init__(self, problem: Problem) -> None:
        self.names, self._consistency = Names(problem), Consistency(problem)
        self.layers: dict[Source, dict[str, Value]] = {"plant": {}, "operator": {}, "schedule": {}}  # highest first
        self.now = 0  # the step that previews are counted from
        self.pending: set[str] = set()  # names whose change the step has yet to hear of
        self.weight_names = frozenset(name for name, p in self.names.by_name.items() if p.key in WEIGHTS)
        self._bound_names = frozenset(name for name, p in self.names.by_name.items() if p.key in _BOUNDS)

    def read(self, source: Source, given: Mapping[str, Any], now: int) -> Changes:
        """What is new in ``given``, whose previews begin at step ``now``."""
        changes: Changes = {}
        layer, seen = self.layers[source], set()
        for spelling, item in given.items():
            parameter = self.names.find(spelling, source)
            if parameter.name in seen:
                raise InputError(f"{quoted(parameter.name)} is given twice. Give each parameter once.")
            seen.add(parameter.name)
            value = None if item is None else parameter.read(item, now)
            if value != layer.get(parameter.name):
                changes[parameter.name] = value
        return changes

    def check(self, source: Source, changes: Changes, now: int) -> None:
        """The plant's values may lapse at any step, and the operator's are restored alone: each must also fit so."""
        if self._bound_names.isdisjoint(changes):
            return
        signals = {self.names.by_name[name].signal: None for name in changes if name in self._bound_names}
        layers = self._with(source, changes)
        stacks = [layers, *[layers[1:]] * bool(source != "plant" and layers[0])]
        for stack in stacks + [layers[1:2]] * bool(source == "operator" and layers[2]):

            def lookup(signal: str, key: str, stack: list[dict[str, Value]] = stack) -> tuple[float, ...]:
                parameter = self.names.by_key.get((signal, key))
                if parameter is None or (key == "manual" and source != "operator"):  # a bound outranks manual
                    return ()
                value = _top(stack, parameter)
                return () if value is None else entries(value, now)

            self._consistency.check(signals, lookup)

    def take(self, source: Source, changes: Changes) -> None:
        layer = self.layers[source]
        for name, value in changes.items():
            if value is None:
                layer.pop(name, None)
            else:
                layer[name] = value
        self.pending.update(changes)

    def slide(self, stepper: Stepper, given: Any, now: int) -> bool:
        """A short cut from ``read`` to ``apply``, for sound previews that a plant renews at every step.

        For anything else it changes nothing, and returns False.
        """
        previews, independent = {}, self.names.independent
        try:
            for name, item in given.items():
                parameter, values = independent[name], item.tolist() if type(item) is ndarray else item
                if type(values) is not list or not 0 < len(values) <= MAX_PREVIEW or not hypot(*values) <= LARGEST:
                    return False
                previews[parameter.name] = parameter, tuple(values)
        except (AttributeError, KeyError, TypeError, OverflowError):
            return False
        if len(previews) < len(given):
            return False
        for name, (parameter, ahead) in previews.items():
            self.layers["plant"][name] = Preview(now, ahead, parameter.key != "forecast")
            stepper.set_parameter(parameter.signal, parameter.key, ahead)
        return True

    def take_what_fits(self, source: Source, given: Mapping[str, Any]) -> list[str]:
        """For values that nobody is there to correct. Returns why any were left out."""
        try:
            changes = self.read(source, given, self.now)
            self.check(source, changes, self.now)
        except InputError as error:
            if len(given) == 1:
                return [f"{quoted(next(iter(given)))} is dropped: {error}"]
            groups: dict[str, dict[str, Any]] = {}  # a signal's bounds may fit only together
            for name, value in given.items():
                groups.setdefault(self.names.by_name[name].signal if name in self._bound_names else "", {})[name] = (
                    value
                )
            smaller = list(groups.values()) if len(groups) > 1 else [{name: value} for name, value in given.items()]
            return [fault for part in smaller for fault in self.take_what_fits(source, part)]
        self.take(source, changes)
        return []

    def given(self, source: Source) -> dict[str, float | tuple[float, ...]]:
        """A source's values from this step on, as ``read`` takes them."""
        layer = self.layers[source].items()
        values = {name: value.ahead(self.now) if isinstance(value, Preview) else value for name, value in layer}
        return {name: value for name, value in values.items() if value != ()}

    def in_force(self, name: str) -> tuple[Value | None, Source]:
        for source, layer in self.layers.items():
            if name in layer:
                return layer[name], source
        return None, "design"

    def value(self, parameter: Parameter) -> float | None:
        """At this step."""
        value = _top(list(self.layers.values()), parameter)
        return None if value is None else next(iter(entries(value, self.now, 1)), None)

    def weights(self, source: Source = "plant", changes: Changes | None = None) -> Weights:
        """As they would be after these changes."""
        layers, weights = self._with(source, changes or {}), {}
        for parameter in map(self.names.by_name.__getitem__, self.weight_names):
            value = _top(layers, parameter)
            if isinstance(value, float) and value != parameter.designed:
                weights[parameter.signal, parameter.key] = value
        return weights

    def repeat(self) -> None:
        """Have ``apply`` give the step all values again, as it must when steps could not be counted."""
        self.pending.update(*self.layers.values())

    def apply(self, stepper: Stepper, tuned: Weights) -> Applied:
        """Call it just before ``feedback``. ``tuned`` are the weights that the step has; others stay pending."""
        applied: Applied = {}
        pending, self.pending = self.pending, set()
        for name in pending:
            parameter = self.names.by_name[name]
            value, _ = applied[name] = self.in_force(name)
            if parameter.key not in WEIGHTS:
                give(stepper, parameter, value, self.now)
            elif (weight := tuned.get((parameter.signal, parameter.key), parameter.designed)) != self.value(parameter):
                applied[name] = weight, applied[name][1]
                self.pending.add(name)
        return applied

    def _with(self, source: Source, changes: Changes) -> list[dict[str, Value]]:
        changed = {name: value for name, value in (self.layers[source] | changes).items() if value is not None}
        return [changed if owner == source else layer for owner, layer in self.layers.items()]


def give(stepper: Stepper, parameter: Parameter, value: Value | None, now: int) -> None:
    """Hand the step any parameter but a weight."""
    if isinstance(value, Preview):
        stepper.set_parameter(parameter.signal, parameter.key, value.ahead(now) or None)
    elif parameter.key == "manual":
        stepper.set_manual(parameter.signal, value)
    else:
        stepper.set_parameter(parameter.signal, parameter.key, value)


def retuned(stepper: Stepper, weights: Weights) -> Any:
    """The tables for other weights. It takes tens of milliseconds, and may run in any thread."""
    try:
        return stepper.retune(weights)
    except InputError:
        raise
    except (ArithmeticError, ValueError, RuntimeError) as error:  # NumPy's LinAlgError is a ValueError
        raise InputError(f"no controller has these weights ({error}). Choose ones nearer the designed.") from None


def _top(layers: list[dict[str, Value]], parameter: Parameter) -> Value | None:
    for layer in layers:
        if parameter.name in layer:
            return layer[parameter.name]
    return parameter.designed
