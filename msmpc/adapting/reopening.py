"""The problem that a design was made from, with what the design filled in left open again for a changed plant."""

from math import isclose, log10
from typing import Any

import numpy as np
from msgspec import structs

from controller.parameters.layers import Weights
from controller.problem.known import known_pairs
from controller.problem.tables import Data, Known, Problem
from controller.synthesis.defaults import fill_defaults
from controller.synthesis.design import Design

_USUAL_HORIZON, _BEYOND_DEAD_TIME = 20, 15
_GRID = 64  # the tuning multiplies a default move weight by a power of ten whose exponent is a multiple of 1 / this
_TYPED_DIGITS = 9  # a number with more was computed


def reopened(design: Design, added_delay: int, live: Weights) -> Problem:
    """Return the problem to design again from, for a plant whose dead time has grown by about so many steps.

    A design does not say which settings were given. Those that equal its own defaults are taken to be defaults, so the
    weights, the horizon and the tolerated delay follow the plant as they would in a design by hand. The ``live``
    weights will outlast the change-over, so they count as given.
    """
    problem, found = design.problem, design.identified
    own = all(
        isclose((y.weight or 0) * std**2, 1) for y, std in zip(problem.outputs.values(), found.outputs.std, strict=True)
    )
    blank = structs.replace(
        problem,
        inputs={name: structs.replace(u, move_weight=None) for name, u in problem.inputs.items()},
        tolerance=structs.replace(problem.tolerance, delay=None),
    )
    defaults = fill_defaults(blank, found)[0]
    inputs = {
        name: structs.replace(
            u, at=None, move_weight=None if _is_default(u.move_weight, default.move_weight, own) else u.move_weight
        )
        for (name, u), default in zip(problem.inputs.items(), defaults.inputs.values(), strict=True)
    }
    is_open = own and all(key != "weight" for _, key in live)
    # The sensors have not changed, so their timing is not looked for again.
    outputs = {
        name: structs.replace(
            y, at=None, weight=None if is_open else y.weight, interval=y.interval or design.period, age=y.age or 0.0
        )
        for name, y in problem.outputs.items()
    }
    for (name, key), weight in live.items():
        signals: dict[str, Any] = inputs if name in inputs else outputs
        signals[name] = structs.replace(signals[name], **{key: weight})
    dead_time = int(found.delays[:, : len(inputs)].max())
    horizon: int | None = design.horizon + added_delay * (design.horizon < dead_time + added_delay + _BEYOND_DEAD_TIME)
    if _USUAL_HORIZON <= design.horizon <= max(_USUAL_HORIZON, dead_time + _BEYOND_DEAD_TIME):
        horizon = None
    return structs.replace(
        problem,
        data=Data(period=design.period),
        inputs=inputs,
        outputs=outputs,
        disturbances={name: structs.replace(d, at=None) for name, d in problem.disturbances.items()},
        model=structs.replace(
            problem.model, estimator="propagated", nonlinear=False, schedule=None, known=_lasting_knowledge(problem)
        ),
        control=structs.replace(problem.control, horizon=horizon),
        tolerance=(
            blank if np.isclose(defaults.tolerance.delay or 0, problem.tolerance.delay or 0) else problem
        ).tolerance,
    )


def _is_default(weight: float | None, default: float | None, has_own_weights: bool) -> bool:
    """Return whether a move weight was left to the design. One from an earlier release is known by its many digits."""
    if not weight or not default:
        return weight == default
    exponent = _GRID * log10(weight / default)
    is_typed = float(f"{weight:.{_TYPED_DIGITS}g}") == weight
    return abs(exponent - round(exponent)) < 1e-6 or (has_own_weights and not is_typed)


def _lasting_knowledge(problem: Problem) -> tuple[Known, ...]:
    """Keep which pairs have no effect and which integrate. Gains and times described the plant as it was."""
    return tuple(
        Known(
            input=known.input, output=known.output, gain=0.0 if pair.no_effect else None, integrating=pair.integrating
        )
        for known, pair in zip(problem.model.known, known_pairs(problem), strict=True)
        if pair.no_effect or pair.integrating
    )
