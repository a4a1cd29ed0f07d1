"""Splitting each input's last move into its causes.

The twin takes the step with every constraint lifted, and that free move is split by ``Causes``. The binding
constraints are then put back one by one, and each one's part is what that changes. Where the solve
did not finish, the twin finishes it, and the fallback's part is what was sent beyond that.
"""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Vector
from controller.daemon.replay import TOLERANCE
from controller.decision import Decision
from controller.explain import sentences
from controller.explain.causes import CAUSES
from controller.explain.constraints import Constraint, constraints_of
from controller.explain.results import Move, Mover, Part
from controller.explain.twin import Twin

_SECANT = 1e-6  # scaled: a curve's slope is taken over at least this move
_PLANNERS = ("optimiser", "fallback")

Share = tuple[str, Constraint | None, Vector]  # a cause, and what it adds to each input


def explain_moves(twin: Twin) -> dict[str, Move]:
    """Return each input's move at the twin's last step."""
    step, view = twin.step, twin.view
    assert step is not None
    decision = twin.again(as_logged=True)
    before, after = view.standing.copy(), np.array([step.inputs[name] for name in decision.inputs])
    mover, repeated = _mover(decision, view.solved), _inputs(decision)
    movers: list[Mover] = [
        mover if mover not in _PLANNERS else "manual" if name in step.manual else "probe" if is_probed else mover
        for place, name in enumerate(decision.inputs)
        for is_probed in [view.probes(place, 1) or view.probes(place, -1)]
    ]
    shares: list[Share] = []
    if mover in _PLANNERS and (finished := twin.again() if mover == "fallback" else decision).cause is None:
        shares = [*_shares(twin, finished), ("fallback", None, repeated - _inputs(finished))]
        shares.append(("unexplained", None, after - repeated))
    moves = {}
    for place, (name, by) in enumerate(zip(decision.inputs, movers, strict=True)):
        start, end = float(before[place]), float(after[place])
        parts = [Part(by, None, end - start, sentences.part_label(by, None))]
        if shares and by != "manual":
            parts = _parts(shares, place, TOLERANCE * twin.ranges[place])
        text = sentences.move(name, start, end, by, parts, step, float(twin.ranges[place]))
        moves[name] = Move(start, end, end - start, by, parts, text)
    return moves


def _mover(decision: Decision, solved: bool) -> Mover:
    if decision.status == "safe" or decision.status == "fallback":
        return decision.status
    return "track" if decision.mode == "track" else "optimiser" if solved else "waiting"


def _inputs(decision: Decision) -> Vector:
    return np.array(list(decision.inputs.values()))


def _shares(twin: Twin, decision: Decision) -> Iterator[Share]:
    view, sent = twin.view, _inputs(decision)
    standing, previous, chosen = view.standing.copy(), view.previous.copy(), view.unrounded.copy()
    constraints = constraints_of(twin.controller)
    binding, lifted = view.binding(constraints), dict.fromkeys(constraints)
    estimate = view.estimate.copy()
    inputs = _inputs_without(twin, lifted, chosen)
    start, end = twin.inputs.scaled(previous), twin.inputs.scaled(inputs)
    way = np.where(np.abs(end - start) > _SECANT, end - start, _SECANT)
    wishes = twin.causes.wishes_with(view.estimate - estimate).T  # near a limit, the filter is quicker to see an upset
    wishes *= (twin.inputs.raw(start + way) - previous) / way
    yield "setpoint", None, inputs - previous - wishes.sum(axis=0)
    yield from ((cause, None, wish) for cause, wish in zip(CAUSES, wishes, strict=True))
    for one in binding:
        lifted = {other: None for other in lifted if not _comes_with(one, other)}
        earlier, inputs = inputs, _inputs_without(twin, lifted, inputs)
        yield one.cause, one, inputs - earlier
    yield "limit", None, chosen - inputs  # one that does not bind can still hurry the filter, or cut a preview short
    added = (sent - chosen) - (standing - previous)
    stepped = np.array([signal.levels is not None for signal in twin.design.problem.inputs.values()])
    yield "levels", None, added * stepped
    yield "dither", None, added * ~stepped


def _inputs_without(twin: Twin, lifted: dict[Constraint, None], otherwise: Vector) -> Vector:
    """Return the inputs before dither and rounding with these constraints lifted, or ``otherwise`` if that fails."""
    with twin.altered(lifted):
        return twin.view.unrounded.copy() if twin.view.solved else otherwise


def _comes_with(one: Constraint, other: Constraint) -> bool:
    """Return whether putting ``one`` back puts ``other`` back too.

    A manual input ramps by its `max_move`. A price may find no end without the inputs' bounds.
    """
    if one.kind == "manual" and other.kind in ("bound", "max_move"):
        return one.place == other.place
    return one == other or (one.kind == "price" and other.kind in ("bound", "facet"))


def _parts(shares: list[Share], place: int, least: float) -> list[Part]:
    """Return one input's parts, the largest first. Those below ``least`` are the solver's rounding, and join it."""
    ranked = sorted(shares, key=lambda share: -abs(share[2][place]))
    kept = max(sum(abs(amounts[place]) > least for *_, amounts in ranked), 1)
    parts = [
        Part(cause, one and one.name, float(amounts[place]), sentences.part_label(cause, one))
        for cause, one, amounts in ranked[:kept]
    ]
    parts[0].amount += float(sum(amounts[place] for *_, amounts in ranked[kept:]))
    return parts
