"""Splitting the distance that is kept from each limit into noise, model uncertainty and the adaptive margin."""

import numpy as np

from controller.explain import sentences
from controller.explain.constraints import Constraint, constraints_of
from controller.explain.results import Backoff
from controller.explain.twin import Twin


def explain_backoffs(twin: Twin) -> dict[str, Backoff]:
    """Return each limit's back-off at the twin's last step. There is none while no plan is made."""
    twin.again()
    view, stepper, made = twin.view, twin.controller.stepper, twin.view.local
    if not view.solved:
        return {}
    constraints = [one for one in constraints_of(twin.controller) if one.kind == "limit"]
    binding, sides = view.binding(constraints), made.sides
    backoffs = {}
    for place, item in enumerate(made.limits):
        own = [one for one in constraints if sides[one.place].limit == place]
        side = next((one for one in own if one in binding), own[0])
        noise, model = view.backoff(place)
        margin = stepper.margins[item.limit.name] / item.unit
        unit = _unit(twin, side, noise + model + margin)
        noise, model, margin = unit * noise, unit * model, unit * margin
        if made.law.target.steady:  # its tables hold the two as one variance
            designed = twin.designed_backoffs()[place]
            model = float(designed.by_model[0] * min(noise / designed.total[0], 1.0)) if designed.total[0] else 0.0
            noise -= model
        backoff = Backoff(noise + model + margin, noise, model, margin, side in binding, "")
        backoff.text = sentences.backoff(side, backoff, twin.design.has_log)
        backoffs[item.limit.name] = backoff
    return backoffs


def _unit(twin: Twin, side: Constraint, distance: float) -> float:
    """Return the user's units in one scaled unit of a limit's sum, over this scaled distance inside the limit."""
    made = twin.view.local
    item = made.limits[made.sides[side.place].limit]
    if len(item.limit.coefficients) > 1 or not distance > 0:  # no signal of a sum has a curve
        return item.unit
    (coefficient,), place = item.limit.coefficients.values(), int(np.argmax(np.abs(item.normal)))
    at_limit = np.full(len(item.normal), side.value / coefficient)
    inside = twin.outputs.raw(twin.outputs.scaled(at_limit) - side.sign * item.normal * distance)
    return float(abs(coefficient * (at_limit - inside)[place]) / distance)
