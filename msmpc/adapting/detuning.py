"""First aid for a loop on a changed plant: heavier move weights, or else inputs in other scales."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.assess.loop import GROWING
from controller.assess.stability import ClosedLoop
from controller.identify.model import Model
from controller.problem.tables import designed_setpoints
from controller.synthesis.defaults import calm_move_weights, tracking_weights
from controller.synthesis.design import Design
from controller.synthesis.linear import linear_loop
from msmpc.adapting.judging import DEAD, PlantChange, Reference
from protocol.errors import InputError

_FACTORS = 10 ** np.arange(0.0, 7.1, 0.5)  # on the move weights
_HELPS = 0.7  # of the present cost, below which detuning is worth it
_RESERVE = 1.25  # on the gains, at which a detuned loop should still be stable, since they are only estimates


def by_input(reference: Reference, change: PlantChange) -> tuple[Vector, Indices]:
    """Return each input's change of gain and of delay, as the changed output that it moves most shows them."""
    strengths = reference.responses(0, 0).strengths
    shares = strengths / (strengths.max(axis=1, keepdims=True) + 1e-300) + change.beyond.any(axis=1, keepdims=True)
    pairs = shares.argmax(axis=0), np.arange(reference.inputs)
    return change.gains[pairs], change.delays[pairs].clip(min=0)


def gentler_moves(reference: Reference, change: PlantChange, place: int) -> dict[str, float]:
    """Return move weights by input that control the changed plant much better or more safely, or none.

    The loop must stay stable on the model too. That bounds the detuning of an unstable plant.
    """
    design = replace(reference.design, identified=reference.models[place])
    if not designed_setpoints(design.problem):
        return {}
    (gains, delays), model = by_input(reference, change), design.identified.model
    changed, worse = _changed(model, gains, delays), _changed(model, _RESERVE * gains, delays + (delays > 0))
    base, scores = _move_weights(design), []
    for factor in _FACTORS:
        try:
            controller = linear_loop(_with_moves(design, factor * base))
        except (InputError, np.linalg.LinAlgError):
            break
        loop, *others = (ClosedLoop.of(controller, plant) for plant in (changed, worse, model))
        on_changed, on_worse, on_model = (spectral_radius(one.A) for one in (loop, *others))
        if on_model > GROWING:
            break
        cost = np.inf if on_changed > GROWING else _cost(design, loop, 6 * reference.settling)
        scores.append((cost == np.inf, on_worse > GROWING, cost, factor))
        if not on_worse > GROWING and scores[-1] > min(scores):
            break
    if not scores or (best := min(scores))[0] or (best[1] == scores[0][1] and best[2] > _HELPS * scores[0][2]):
        return {}
    return dict(zip(design.problem.inputs, (best[3] * base).tolist(), strict=True))


def needs_rescaling(reference: Reference, change: PlantChange) -> bool:
    """Return whether the changed plant's loop is unstable or nearly so, and would be stable with the model's gains."""
    design, (gains, delays) = reference.design, by_input(reference, change)
    if design.identified.nonlinear is not None or not designed_setpoints(design.problem) or gains.min() < DEAD:
        return False
    controller, model = linear_loop(design), design.identified.model
    worse, undone = (
        spectral_radius(ClosedLoop.of(controller, _changed(model, factors, delays)).A)
        for factors in (gains * _RESERVE ** np.sign(gains - 1), np.ones(len(gains)))
    )
    return undone <= GROWING < worse


def rescaled(reference: Reference, change: PlantChange) -> Design:
    """Return the design with each input's effect multiplied by its change of gain, which restores its first loop."""
    design, found, gains = reference.design, reference.design.identified, by_input(reference, change)[0]
    scales = found.drives.std / np.pad(gains, (0, len(found.drives.std) - len(gains)), constant_values=1.0)
    found = replace(found, drives=replace(found.drives, std=scales))
    return replace(_with_moves(design, _move_weights(design) * gains**2), identified=found)


def _move_weights(design: Design) -> Vector:
    """Return the design's move weights, with the default in place of any that is zero."""
    found, given = design.identified, np.array([u.move_weight or 0.0 for u in design.problem.inputs.values()])
    on_outputs = np.diag(tracking_weights(design.problem) * found.outputs.std**2)
    defaults = calm_move_weights(found, on_outputs, len(given)) / found.drives.std[: len(given)] ** 2
    return np.where(given > 0, given, defaults)


def _with_moves(design: Design, weights: Vector) -> Design:
    signals = zip(design.problem.inputs.items(), weights.tolist(), strict=True)
    inputs = {name: structs.replace(signal, move_weight=weight) for (name, signal), weight in signals}
    return replace(design, problem=structs.replace(design.problem, inputs=inputs))


def _changed(model: Model, gains: Vector, delays: Indices) -> Model:
    """Return the model with a gain and a chain of delays in front of each input. Only A, B and C are kept up."""
    order, size = len(model.A), len(model.A) + int(delays.sum())
    A, B = np.zeros((size, size)), np.zeros((size, len(gains)))
    A[:order, :order] = model.A
    for j, (gain, delay, start) in enumerate(zip(gains, delays, order + np.cumsum(delays) - delays, strict=True)):
        chain = np.arange(start, start + delay)
        if delay:
            A[:order, start], A[chain[:-1], chain[1:]], B[chain[-1], j] = gain * model.B[:, j], 1.0, 1.0
        else:
            B[:order, j] = gain * model.B[:, j]
    return replace(model, A=A, B=B, C=np.pad(model.C, ((0, 0), (0, size - order))))


def tracking_errors(design: Design, loop: ClosedLoop, steps: int) -> Matrix:
    """Return the weighted errors after a step of each set-point, as (steps, outputs, set-points)."""
    weights = np.sqrt(tracking_weights(design.problem)) * design.identified.outputs.std
    errors = loop.step_responses(steps)[:, : loop.outputs, : loop.outputs] - np.eye(loop.outputs)
    return (weights[:, None] * errors)[..., weights > 0]


def _cost(design: Design, loop: ClosedLoop, steps: int) -> float:
    return float(np.sum(tracking_errors(design, loop, steps) ** 2))
