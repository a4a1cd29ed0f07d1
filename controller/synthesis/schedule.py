"""Gain scheduling for a nonlinear design: the linear law at each knot, and the tables that say how to blend them.

Each law is made for the knot's tangent model. Its scaled signals are those behind the maps, and its weights are the
user's, converted by the maps' slopes at that steady state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.maps import forward
from controller.identify.model import InnerKind, Nonlinear
from controller.identify.nonlinear.friction import friction_push
from controller.identify.nonlinear.tangent import tangent
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.design import Design
from controller.synthesis.laws.law import Law
from controller.synthesis.laws.loop import LawStructure
from controller.synthesis.tables import Synthesis, Tables, synthesise
from protocol.errors import InputError

# The factors on the moves, each with the ratio of a map's steepest to its flattest slope from which it is needed.
_BOOSTS = {0.08: 16.0, 0.4: 2.0, 1.0: 0.0, 4.0: 2.0}
_NARROWEST = 0.2  # of those factors' logarithms, so that the weightings stay apart
_FAINTEST_PULL, _MOST_FACTOR = 1e-3, 2.0  # beside the strongest; a ratio of two small moves may be anything
_BAND_MARGIN, _WIDEST_BAND = 2.0, 0.99  # the filter must bear this much more damping; a share of the next knot
_FAINTEST_LOAD = 1e-2  # beside the plainest: a bias in such a direction is an error of the outputs, and no load


def boosts(model: Nonlinear, inputs: int) -> Matrix:
    """Return the factors on the moves for which each knot gets a law, as (weightings, knots). The middle row is 1.

    ``weigh_moves`` in blend.c asks for the ratio of a secant to the knot's tangent, and a secant lies between its map's
    extreme slopes. So at each knot the factors are drawn in towards 1, as far as that allows.
    """
    slopes = model.secants(np.array([np.linspace(item.user[0], item.user[-1], 9) for item in model.maps]).T)
    slope_ratio = np.max(slopes.max(axis=0) / slopes.min(axis=0))
    usual = np.log([boost for boost, needed_from in _BOOSTS.items() if slope_ratio >= needed_from])
    ratios = np.log(slopes[:, None] / model.secants(model.points))
    of_inputs, of_outputs = ratios[..., :inputs], -ratios[..., model.drives :]
    shares = [
        (sign * of_inputs).max(axis=(0, 2)) + (sign * of_outputs).max(axis=(0, 2)) for sign in np.sign(usual).tolist()
    ] / np.abs(np.where(usual < 0, usual[0], np.log(max(_BOOSTS))))[:, None]
    return np.exp(usual[:, None] * shares.clip(_NARROWEST, 1))


def local_laws(design: Design, factors: Matrix, structure: LawStructure | None) -> list[Synthesis]:
    """Build a law for each weighting and, within that, each knot. The structure defaults to the least stable's."""
    own = _along_knots(design, factors[len(factors) // 2], structure)
    for knot in range(1, len(own)):
        own[knot] = _aligned(own[knot], own[knot - 1])
    laws = [own if (row == 1).all() else _along_knots(design, row, own[0].structure) for row in factors]
    return [_aligned(law, beside) for row in laws for law, beside in zip(row, own, strict=True)]


def _along_knots(design: Design, factors: Vector, structure: LawStructure | None) -> list[Synthesis]:
    problem, model = design.problem, design.identified.nonlinear
    assert model is not None
    laws: dict[int, Synthesis] = {}
    refusal = None
    for knot in np.argsort([-spectral_radius(A) for A in model.transitions], kind="stable").tolist():
        inputs = {
            name: structs.replace(u, move_weight=(u.move_weight or 0.0) / float(factors[knot]) ** 2)
            for name, u in problem.inputs.items()
        }
        local = replace(
            design, problem=structs.replace(problem, inputs=inputs), identified=tangent(design.identified, knot)
        )
        try:
            laws[knot] = synthesise(local, structure)
            structure = laws[knot].structure
        except InputError as error:  # no feedback holds this local model, so a neighbour's serves
            refusal = error
    if refusal is not None and 2 * len(laws) < len(model.knots):
        raise refusal
    return [laws[min(laws, key=lambda other: abs(other - knot))] for knot in range(len(model.knots))]


def _aligned(made: Synthesis, neighbour: Synthesis) -> Synthesis:
    """Rotate the target's variables to match the neighbour's. They are defined up to a rotation, but are blended."""
    target, signals = made.law.target, len(made.problem.inputs) + len(made.problem.outputs)
    if not target.steady:
        return made
    left, _, right = np.linalg.svd(target.by_variable[:signals].T @ neighbour.law.target.by_variable[:signals])
    turn = left @ right
    program = target.program
    program = replace(program, slopes=program.slopes @ turn, linear_rows=program.linear_rows @ turn)
    target = replace(target, by_variable=target.by_variable @ turn, program=program)
    return replace(made, law=replace(made.law, target=target))


def with_maps(tables: Tables, made: Synthesis, model: Nonlinear) -> Tables:
    """Return a knot's tables with the nonlinear maps in place of their tangents."""
    curved = [j for j, item in enumerate(model.maps) if item.curved]
    numbers = np.array([curved.index(j) if j in curved else -1 for j in range(len(model.maps))])
    inputs, of_outputs = len(made.problem.inputs), numbers[model.drives :]
    # A signal with a map is in no limit on a sum, so such a limit has one coefficient.
    limited = [int(np.argmax(np.abs(item.normal))) for item in made.limits]
    maps = {
        "raw": [model.maps[j].user for j in curved],
        "scaled": [model.maps[j].model for j in curved],
        "of_input": numbers[:inputs],
        "of_signal": np.r_[of_outputs, numbers[inputs : model.drives]],
        "limited": [output if of_outputs[output] >= 0 else -1 for output in limited],
    }
    logged, sensors = made.identified.outputs, dict(tables["sensors"])
    for end, extreme, value in (("low", np.minimum, logged.low), ("high", np.maximum, logged.high)):
        sensors[end] = extreme(sensors[end], np.r_[forward(model.output_maps, value), sensors[end][len(value) :]])
    sizes = tables["n"] | {"maps": len(curved), "map_points": max((len(model.maps[j].user) for j in curved), default=0)}
    return tables | {"n": sizes, "maps": maps, "sensors": sensors}


def blends_linearly(tables: Tables) -> bool:
    """Return whether the first move of a mean of such laws can be the mean of their first moves, whatever is previewed.

    With several inputs it is a product of two blended tables, and so is the effect of a price.
    """
    return tables["n"]["inputs"] == 1 and tables["target"]["steady"] and not tables["target"]["priced"]


def with_linear_previews(tables: Tables) -> Tables:
    """Return a law's tables with each product multiplied out by which a preview acts on the first move.

    A distant step of a reference acts through the state and through the gradient, and the two nearly cancel. They
    still do in a mean of very different laws, but only if both are linear in the tables.
    """
    if not blends_linearly(tables):
        return tables
    n, law = tables["n"], tables["law"]
    weights, first = law["pull_weight"], np.eye(1, n["variables"])
    states, outputs = law["far_states"], law["far_outputs"] * np.repeat(weights[1:], n["leads"])
    linear = {
        "pulls": law["pulls"] * np.tile(weights, n["pushes"])[:, None],
        "pull_weight": np.ones(len(weights)),
        "far_states": np.vstack([first, states * (1 - first)]),
        "far_outputs": np.vstack([first @ states.T @ outputs, outputs]),
    }
    return tables | {"n": n | {"far_states": len(states) + 1}, "law": law | linear}


def preview_factors(laws: Sequence[Law], kept: Indices, weights: Matrix) -> Matrix:
    """Return each law's factors on the references' pulls, where its plan is the mean of the kept ones by its weights.

    A reference moves each model's steady state in its own way. The mean's gain meets the law's own step, and the pull
    that must cancel it is the mean of those for the kept laws' steps.
    """
    signals = sum(len(part[0]) for part in (laws[0].inputs, laws[0].outputs))
    steps = np.array([law.theta.by_target @ law.target.by_reference[:, :signals] for law in laws])
    gains = np.array([laws[law].inputs[0, 0, : steps.shape[1]] for law in kept])
    weights = np.resize(weights, (len(laws), len(kept)))
    own, pulled = np.einsum("it,its->is", weights @ gains, steps), weights @ np.einsum("kt,kts->ks", gains, steps[kept])
    counts = np.abs(pulled) > _FAINTEST_PULL * np.abs(pulled).max(axis=1, keepdims=True)
    return np.divide(own, pulled, out=np.ones_like(own), where=counts).clip(1 / _MOST_FACTOR, _MOST_FACTOR)


def schedule_tables(made: Synthesis, model: Nonlinear) -> Tables:
    """Return the schedule's tables, but for the boosts and the stack."""
    return {
        "signal": model.schedule,
        "immediate": model.watched < 0 and not model.delay,
        "inner": bool(model.inner),
        "rate": model.inner == InnerKind.DIRECTION,
        "offset": [0.0 if model.weights is None else model.weights[-1]],
        "knots": _running_knots(made, model),
        "weights": np.r_[tracking_weights(made.problem), [u.move_weight for u in made.problem.inputs.values()]],
        "watch": _watch(made, model),
    }


def _running_knots(made: Synthesis, model: Nonlinear) -> Vector:
    """Return the knots, with friction's band as wide as the running filter needs.

    Within the band friction acts as strong damping. The filter is tuned for sliding, and with both it would ring.
    """
    knots, middle = model.knots.copy(), len(model.knots) // 2
    if (push := friction_push(model)) is None:
        return knots
    error, sides = made.observer.error, [middle - 1, middle + 1]
    push = np.pad(push, (0, len(error) - len(push)))
    damping, room = np.outer(push, _watch(made, model)), np.diff(knots[[middle - 2, middle, middle + 2]]).min()
    bands = np.geomspace(knots[middle + 1] - knots[middle], _WIDEST_BAND * room, 12)
    quiet = (band for band in bands if spectral_radius(error + _BAND_MARGIN * damping / band) < 1)
    knots[sides] = knots[middle] + np.array([-1, 1]) * next(quiet, bands[-1])
    return knots


def _watch(made: Synthesis, model: Nonlinear) -> Vector:
    """Return the map from the filter's [s, b] to the scheduling signal: an inner one, an output or a delayed drive."""
    observer, local = made.observer, made.identified.model
    if model.weights is not None:
        # The bias stands for a load at the inputs, under which the plant's state lies beside the filter's.
        entry = local.B[:, : len(made.problem.inputs)]
        shift = np.linalg.solve(np.eye(len(local.A)) - local.A + local.K @ local.C, entry)
        by_bias = model.weights[:-1] @ shift @ np.linalg.pinv(local.C @ shift, rcond=_FAINTEST_LOAD)
        return np.r_[model.weights[:-1], by_bias][: observer.carried]
    if model.watched >= 0:
        return observer.measure[model.watched, : observer.carried]
    watch = np.zeros(observer.carried)
    if model.delay:
        first = np.flatnonzero((local.B[:, model.schedule] == 1) & ~local.A.any(axis=1))[0]
        watch[first + model.delay - 1] = 1.0
    return watch
