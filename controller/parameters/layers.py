"""Who decides a parameter: the plant over the operator, the operator over a schedule, a schedule over the design."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from controller.parameters.consistency import Consistency
from controller.parameters.names import WEIGHTS, Names, Parameter, Source
from controller.parameters.previews import Preview, Value, entries
from controller.problem.tables import Problem
from controller.wording import quoted
from protocol.errors import InputError

Layer = dict[str, Value]  # one source's values, by the parameter's own name
Changes = dict[str, Value | None]  # to one layer; None withdraws the source's value
Weights = dict[tuple[str, str], float]  # those that differ from the design's, by signal and key
Updates = dict[str, tuple[Value | None, Source]]  # new values in force, and whose they are

_BOUNDS = ("min", "max", "manual")


class Parameters:
    """The live parameters of one controller, in a layer for each source.

    A change goes through ``checked`` and ``take``. It is then pending until the controller's next step.
    """

    def __init__(self, problem: Problem) -> None:
        self.names, self._consistency = Names(problem), Consistency(problem)
        # The highest comes first. Adaptation only ever sets move weights.
        self.layers: dict[Source, Layer] = {"plant": {}, "operator": {}, "schedule": {}, "adaptation": {}}
        self.now = 0  # the present step, from which previews are counted
        self.pending: set[str] = set()  # names whose change has not yet reached the core
        self.weight_names = frozenset(name for name, p in self.names.by_name.items() if p.key in WEIGHTS)
        self._bound_names = frozenset(name for name, p in self.names.by_name.items() if p.key in _BOUNDS)

    def checked(self, source: Source, given: Mapping[str, Any], now: int) -> Changes:
        """Return what is new in ``given``, whose previews begin at step ``now``, or raise InputError."""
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
        if not self._bound_names.isdisjoint(changes):
            self._check_bounds(source, changes, now)
        return changes

    def take(self, source: Source, changes: Changes) -> None:
        """Store checked changes in the source's layer."""
        layer = self.layers[source]
        for name, value in changes.items():
            if value is None:
                layer.pop(name, None)
            else:
                layer[name] = value
        self.pending.update(changes)

    def take_setpoints(self, source: Source, setpoints: Mapping[str, float]) -> bool:
        """Store the finite set-points of those outputs that have one. Return whether there was no other name."""
        layer, names, all_known = self.layers[source], self.names.setpoints, True
        for output, value in setpoints.items():
            if (name := names.get(output)) is None:
                all_known = False
            elif value != layer.get(name):
                layer[name] = value
                self.pending.add(name)
        return all_known

    def withdraw(self, source: Source) -> None:
        """Remove all of a source's values."""
        self.take(source, dict.fromkeys(self.layers[source]))

    def take_what_fits(self, source: Source, given: Mapping[str, Any], now: int) -> list[str]:
        """Store each value that passes the checks, and return why the others were dropped.

        This is for values that nobody is there to correct, such as a schedule's.
        """
        try:
            self.take(source, self.checked(source, given, now))
        except InputError as error:
            if len(given) == 1:
                return [f"{quoted(next(iter(given)))} is dropped: {error}"]
            groups: dict[str, dict[str, Any]] = {}  # a signal's bounds may fit only together
            for name, value in given.items():
                signal = self.names.by_name[name].signal if name in self._bound_names else ""
                groups.setdefault(signal, {})[name] = value
            parts = list(groups.values()) if len(groups) > 1 else [{name: value} for name, value in given.items()]
            return [fault for part in parts for fault in self.take_what_fits(source, part, now)]
        return []

    def repeat(self) -> None:
        """Make every value pending again. The core needs that when it has lost count of the steps."""
        self.pending.update(*self.layers.values())

    def given(self, source: Source) -> dict[str, float | tuple[float, ...]]:
        """Return a source's values from this step on, in the form that ``checked`` takes."""
        layer = self.layers[source].items()
        values = {name: value.ahead(self.now) if isinstance(value, Preview) else value for name, value in layer}
        return {name: value for name, value in values.items() if value != ()}

    def in_force(self, name: str) -> tuple[Value | None, Source]:
        """Return the highest layer's value and its source. None stands for the design's value."""
        for source, layer in self.layers.items():
            if name in layer:
                return layer[name], source
        return None, "design"

    def value(self, parameter: Parameter) -> float | None:
        """Return the number that is in force at this step."""
        value = _highest(list(self.layers.values()), parameter)
        return None if value is None else next(iter(entries(value, self.now, 1)), None)

    def weights(self, source: Source = "plant", changes: Changes | None = None) -> Weights:
        """Return the weights that differ from the design's, as they would be after these changes."""
        layers, weights = self._layers_after(source, changes or {}), {}
        for parameter in map(self.names.by_name.__getitem__, self.weight_names):
            value = _highest(layers, parameter)
            if isinstance(value, float) and value != parameter.designed:
                weights[parameter.signal, parameter.key] = value
        return weights

    def _check_bounds(self, source: Source, changes: Changes, now: int) -> None:
        """Raise InputError unless the bounds fit together, in each stack of layers that can come to be in force."""

        def lookup(stack: list[Layer], signal: str, key: str) -> tuple[float, ...]:
            parameter = self.names.by_key.get((signal, key))
            if parameter is None or (key == "manual" and source != "operator"):  # a bound outranks manual
                return ()
            value = _highest(stack, parameter)
            return () if value is None else entries(value, now)

        signals = {self.names.by_name[name].signal: None for name in changes if name in self._bound_names}
        plant, operator, schedule, _ = self._layers_after(source, changes)
        self._consistency.check(signals, partial(lookup, [plant, operator, schedule]))
        if source != "plant" and plant:  # the plant's values may lapse at any step
            self._consistency.check(signals, partial(lookup, [operator, schedule]))
        if source == "operator" and schedule:  # after a restart, the operator's values are restored alone
            self._consistency.check(signals, partial(lookup, [operator]))

    def _layers_after(self, source: Source, changes: Changes) -> list[Layer]:
        changed = {name: value for name, value in (self.layers[source] | changes).items() if value is not None}
        return [changed if owner == source else layer for owner, layer in self.layers.items()]


def _highest(layers: list[Layer], parameter: Parameter) -> Value | None:
    for layer in layers:
        if parameter.name in layer:
            return layer[parameter.name]
    return parameter.designed
