"""The loop law's two regulators: the one that tracks the set-points, and the indirect one that keeps limits."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.defaults import calm_move_weights
from controller.synthesis.effects import marked, model_step_responses, span, without_gains
from controller.synthesis.laws.law import CostWeights
from controller.synthesis.laws.regulator import Regulator
from controller.synthesis.laws.steady import cheapest_equilibrium, drifting_modes
from controller.synthesis.pace import paced
from controller.synthesis.tuning import Reliance

_OFF = 0.05  # of an input's range, or of the largest effect: less counts as none


class Feedbacks:
    """The builder of both regulators. Its ``identified`` has a model without the steady gains that may be noise.

    With ``firm`` set-points, the target gives every other cost only the small share ``economy`` of its weight.
    """

    def __init__(self, problem: Problem, identified: Identified, reliance: Reliance) -> None:
        self.unclear = marked(reliance.unclear, identified.delays.shape)
        gainless = self.unclear | marked(reliance.fading, identified.delays.shape)
        identified = replace(identified, model=without_gains(identified.model, gainless))
        self._problem, self.identified, self._count = problem, identified, len(problem.inputs)
        self.weights = weights = CostWeights.of(problem, identified)
        self._drifting = drifting_modes(identified.model, self._count)
        self.economy = constants.ECONOMY if reliance.firm and weights.outputs.any() and weights.price_share else 1.0
        # The target is slower to change an input whose moves cost more. An output resists only if it integrates.
        moves = weights.moves + constants.MOVE_REGULARISER
        self._inertia = np.r_[moves / moves.max(), np.full(len(weights.outputs), constants.OUTPUT_INERTIA)]
        responses = model_step_responses(identified.model, span(identified))[..., : self._count]
        self._off = _opposed_inputs(problem, identified, np.sqrt(weights.outputs)[:, None] * responses[-1])
        self._doubt = weights.outputs @ (np.abs(responses).max(axis=0) * self.unclear[:, : self._count])

    def tracking(self, factors: Vector | float = 1.0) -> Regulator:
        """Return the LQR of the problem's own cost, with these factors on its move weights."""
        weights, model, count = self.weights, self.identified.model, self._count
        inertia = constants.TARGET_REGULARISER + constants.PRICE_REGULARISER * weights.price_share * self.economy
        steady_weight = np.diag(np.r_[self.economy * weights.inputs, weights.steady_outputs])
        steady = cheapest_equilibrium(model, count, self._drifting, steady_weight, inertia * self._inertia)
        weight, moves = np.diag(np.r_[weights.inputs, weights.outputs]), factors * weights.moves
        if weights.outputs.any() and (self.economy < 1 or not weights.price_share):
            # No other cost takes the inputs that the set-points leave free to their target, or keeps them from
            # chasing an error with an effect that is only noise.
            spare = steady.by_last[:count, :count]
            on_spare = moves / constants.SPARE_STEPS**2 + constants.DOUBT * self._doubt
            weight[:count, :count] += spare.T * on_spare @ spare
        return Regulator(model, self._drifting, steady.with_rest(self._off), weight, moves)

    def indirect(self, normals: Matrix, factor: float) -> Regulator:
        """Return the LQR that weighs these limits as much as the tracked outputs, with ``factor`` on its moves."""
        outputs, model, count = self.weights.steady_outputs, self.identified.model, self._count
        limited = normals.T @ normals
        on_outputs = limited / np.trace(limited) + np.diag(outputs) / (outputs.sum() or 1.0)
        weight, inertia = np.pad(on_outputs, (count, 0)), constants.TARGET_REGULARISER * self._inertia
        steady = cheapest_equilibrium(model, count, self._drifting, weight, inertia)
        shares, slower = paced(self._problem, self.identified, on_outputs.diagonal())
        on_outputs = on_outputs * np.sqrt(np.outer(shares, shares))
        moves = factor * slower * calm_move_weights(self.identified, on_outputs, count)
        return Regulator(model, self._drifting, steady, np.pad(on_outputs, (count, 0)), moves)


def _opposed_inputs(problem: Problem, identified: Identified, gains: Matrix) -> dict[int, float]:
    """Find the inputs that can work against each other, as a heater and a cooler, and return where each is off.

    Such an input has a bound at 0, which the log has reached. With no more inputs than set-points there is no choice.
    """
    count, logged = len(problem.inputs), identified.drives
    low, high = input_bounds(problem)
    on = (low == 0) * 1.0 - (high == 0)
    on *= np.minimum(np.abs(logged.low), np.abs(logged.high))[:count] <= _OFF * (high - low)
    effects = gains * on
    sizes = np.linalg.norm(effects, axis=0)
    effects *= (sizes > _OFF * sizes.max()) / (sizes + 1e-300)
    opposed = (effects.T @ effects < -0.5).any(axis=0) & (count > gains.any(axis=1).sum())
    return {j: float(-logged.centre[j] / logged.std[j]) for j in np.flatnonzero(opposed).tolist()}
