"""All that can keep the inputs from what the set-points ask for, as one list."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from controller.problem.input_set import is_input_limit
from controller.problem.limits import spell_limit
from controller.runtime.controller import Controller
from controller.synthesis.monitoring import own_sides

Kind = Literal["limit", "bound", "facet", "max_move", "manual", "probe", "price"]
_SIGNS = {"max": 1.0, "min": -1.0}


class Constraint(NamedTuple):
    """A one-sided limit, something that restricts the inputs, or a price."""

    kind: Kind
    place: int  # among the one-sided limits, the facets of the inputs' polytope, or the inputs
    sign: float  # 1 for an upper limit or bound, -1 for a lower one, and otherwise 0
    subject: str  # the signal, or the sum as it was designed
    parameter: str | None  # its name for `set`, if it has one
    value: float  # in force

    @property
    def name(self) -> str:
        return self.parameter or self.subject

    @property
    def cause(self) -> str:
        """Its kind, as the explanations give it."""
        return "bound" if self.kind == "facet" else self.kind


def constraints_of(controller: Controller) -> list[Constraint]:
    """Return the constraints in force, in the order in which a move's parts are taken: the limits come last."""
    return [*_of_inputs(controller), *_facets(controller), *_prices(controller), *_limits(controller)]


def _own(controller: Controller, kind: Kind, place: int, signal: str, key: str) -> Iterator[Constraint]:
    """Yield the constraint that a signal's parameter states, if it is set."""
    parameter = controller.parameters.names.by_key.get((signal, key))
    if parameter is not None and (value := controller.parameters.value(parameter)) is not None:
        yield Constraint(kind, place, _SIGNS.get(key, 0.0), signal, parameter.name, value)


def _of_inputs(controller: Controller) -> Iterator[Constraint]:
    keys: dict[str, Kind] = {"manual": "manual", "min": "bound", "max": "bound", "max_move": "max_move"}
    for key, kind in keys.items():
        for place, name in enumerate(controller.design.problem.inputs):
            yield from _own(controller, kind, place, name, key)
    if probed := controller.stepper.sensors.probed:
        yield Constraint("probe", 0, 0.0, probed, None, 0.0)


def _facets(controller: Controller) -> Iterator[Constraint]:
    problem = controller.design.problem
    limits = (limit for limit in problem.limits if is_input_limit(problem, limit))
    ends = ((one, sign, end) for one in limits for sign, end in ((1.0, one.max), (-1.0, one.min)) if end is not None)
    for place, (limit, sign, end) in enumerate(ends):
        low, high = (-float("inf"), end) if sign > 0 else (end, float("inf"))
        yield Constraint("facet", place, sign, spell_limit(limit.coefficients, low, high), None, end)


def _prices(controller: Controller) -> Iterator[Constraint]:
    for place, name in enumerate(controller.design.problem.inputs):
        yield from _own(controller, "price", place, name, "price")


def _limits(controller: Controller) -> Iterator[Constraint]:
    made = controller.stepper.tuning.made
    owners = {place: key for key, place in own_sides(made.problem, made.limits).items()}
    for place, side in enumerate(made.sides):
        own = list(_own(controller, "limit", place, *owners[place])) if place in owners else []
        yield from own or [Constraint("limit", place, side.sign, made.limits[side.limit].limit.name, None, side.raw)]
