"""The closed loop between a ``Controller`` and any simulated plant, in lockstep and without sockets."""

import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import count
from typing import Any, Literal, Protocol, runtime_checkable

from msgspec import Struct

from controller.decision import Decision, Status
from controller.parameters.names import Names, check_setpoints
from controller.runtime.commands import command_for
from controller.runtime.controller import NOTHING, Controller
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.messages import Command, Sample
from protocol.wire.values import as_floats

ByStep = Callable[[int], Mapping[str, Any] | None]  # from a step's number to the values that change at it
Values = Mapping[str, Any] | ByStep | None  # in a mapping, each name has a number or a list with an entry a step
SeenReadings = Callable[[int, dict[str, float]], Mapping[str, float]]


class Plant(Protocol):
    """A plant that is stepped by hand. Signals go by name, in the user's units, and each step gives new mappings.

    One whose sensors date their readings also has ``age``, as ``Controller.step`` takes it.
    """

    @property
    def measured(self) -> Mapping[str, float]:
        """The present readings of the outputs and disturbances, with NaN for no reading."""

    @property
    def applied(self) -> Mapping[str, float]:
        """The inputs that acted over the last period."""

    def advance(self, inputs: Mapping[str, float]) -> None:
        """Hold the inputs for one period."""


@runtime_checkable
class WiredPlant(Plant, Protocol):
    """A plant behind a simulated wire. Messages may be lost or late, and the plant decides which inputs it applies."""

    source: str  # of the last inputs: "command", "plan", "fallback" or "safe"
    setpoints: dict[str, float]  # those that the plant sends at this step

    def step(self, ask: Callable[[Sample], Command | None]) -> None:
        """Go on by one period, and pass each new sample that gets through to ``ask``."""


class LoopStep(Struct, gc=False):
    """One period of a closed loop."""

    k: int
    measured: Mapping[str, float]  # the plant's readings at the start of the period
    setpoints: dict[str, float]  # in force, whether or not the controller has heard of them
    decision: Decision | None  # the controller's latest, or None if no sample has reached it yet
    status: Status | Literal["unanswered"]  # the decision's, unless the plant did not apply this step's command
    applied: Mapping[str, float]  # the inputs that acted over the period
    age: Mapping[str, float]  # in seconds, of the readings that came with one


def closed_loop(
    controller: Controller,
    plant: Plant,
    steps: int | None = None,
    *,
    setpoints: Values = None,
    parameters: Values = None,
    readings: SeenReadings | None = None,
) -> Iterator[LoopStep]:
    """Run the loop for ``steps`` periods, or without end, and yield each step once the plant has advanced.

    Stop early by leaving the iteration. Between two steps, the caller may inspect or change the controller and the
    plant.

    ``setpoints`` and ``parameters`` map each name to a number, or to a list with an entry for each step whose last
    entry holds. The controller foresees the lists of ``parameters``, but not those of ``setpoints``. Either may also
    be a function from the step's number to what ``Controller.step`` takes. The function of ``parameters`` is skipped
    at a step whose sample is lost. A set-point that the plant sends outranks one in ``setpoints``.

    ``readings(k, measured)`` gets a copy of the readings, and returns those that the controller is to see.
    """
    answerer = _Answerer(controller, _parameters_by_step(controller, parameters), readings)
    setpoints_at, wired = _setpoints_by_step(setpoints), plant if isinstance(plant, WiredPlant) else None
    for k in count() if steps is None else range(steps):
        if changes := setpoints_at(k):
            check_setpoints(controller.design.problem, changes := as_floats(changes, "setpoints"))
            answerer.setpoints = answerer.setpoints | changes
        measured, aims = plant.measured, answerer.setpoints if wired is None else answerer.aims(wired.setpoints)
        age = getattr(plant, "age", NOTHING)
        if wired is None:
            plant.advance(answerer.decide(k, measured, plant.applied, aims, age).inputs)
        else:
            wired.step(answerer.command)
        decision, obeyed = answerer.decision, wired is None or wired.source == "command"
        status = decision.status if decision is not None and obeyed else "unanswered"
        yield LoopStep(k, measured, controller.setpoints | aims, decision, status, plant.applied, age)


class _Answerer:
    """The controller's end of the loop. It passes on a set-point only when that changes."""

    def __init__(self, controller: Controller, parameters_at: ByStep, readings: SeenReadings | None) -> None:
        self._controller, self._parameters_at, self._readings = controller, parameters_at, readings
        self.setpoints: dict[str, float] = {}  # the caller's
        self.decision: Decision | None = None
        self._sent: dict[str, float] = {}
        self._last_k = 0

    @property
    def _outputs(self) -> Collection[str]:
        return self._controller.design.problem.outputs

    def decide(
        self,
        k: int,
        measured: Mapping[str, float],
        applied: Mapping[str, float],
        aims: dict[str, float],
        age: Mapping[str, float],
        **more: Any,
    ) -> Decision:
        changed = None if aims == self._sent else {n: aim for n, aim in aims.items() if self._sent.get(n) != aim}
        if self._readings is not None:
            measured = self._readings(k, dict(measured))
        if age:  # a plant may have outputs that the design lacks
            more["age"] = {name: seconds for name, seconds in age.items() if name in self._outputs}
        self.decision = self._controller.step(measured, applied, changed, parameters=self._parameters_at(k), **more)
        self._sent = aims
        return self.decision

    def aims(self, from_plant: Mapping[str, float]) -> dict[str, float]:
        tracked = self._controller.setpoints
        return self.setpoints | {name: value for name, value in from_plant.items() if name in tracked}

    def command(self, sample: Sample) -> Command:
        aims, steps = self.aims(sample.setpoints), 1 if self.decision is None else sample.k - self._last_k
        decision = self.decide(
            sample.k,
            sample.measured,
            sample.applied,
            aims,
            sample.age,
            steps=steps,
            held=sample.held or None,
            mode=sample.mode,
        )
        self._last_k = sample.k
        return command_for(self._controller, sample, decision, "simulation")


def series_by_name(values: Mapping[str, Any] | None, argument: str) -> dict[str, list[Any]]:
    """Return each name's values as a list with an entry a step. A number becomes a list of one entry."""
    if values is not None and not hasattr(values, "items"):
        raise InputError(f"{argument}: {reprlib.repr(values)} is not a dict. Give a number or a list for each name.")
    series = {}
    for name, given in () if values is None else values.items():
        given = given.tolist() if hasattr(given, "tolist") else given
        series[name] = list(given) if isinstance(given, list | tuple | range) else [given]
        if not series[name]:
            raise InputError(f"{argument}: {quoted(str(name))} is empty. Give a number, or one for each step.")
    return series


def _setpoints_by_step(setpoints: Values) -> ByStep:
    if callable(setpoints):
        return setpoints
    series = series_by_name(setpoints, "setpoints")
    longest = max(map(len, series.values()), default=0)
    return lambda k: {name: values[k] for name, values in series.items() if k < len(values)} if k < longest else None


def _parameters_by_step(controller: Controller, parameters: Values) -> ByStep:
    if callable(parameters):
        return parameters
    if not (series := series_by_name(parameters, "parameters")):
        return lambda k: None
    names, length = Names(controller.design.problem), controller.design.lookahead + 1
    previewed = {name for name, values in series.items() if names.find(name, "plant").takes_preview and values[1:]}
    padded = {name: values + values[-1:] * length for name, values in series.items()}

    def at(k: int) -> dict[str, Any]:
        now = {name: min(k, len(values) - 1) for name, values in series.items()}
        return {name: padded[name][i : i + length] if name in previewed else padded[name][i] for name, i in now.items()}

    return at
