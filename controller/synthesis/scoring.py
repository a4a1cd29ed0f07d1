"""The score of a filter and move weights on the plants within a tolerance.

A candidate counts only if its loop is stable at the corners of a wider tolerance. Its score is a weighted sum of the
logarithms of what set-point steps, loads and noise cost. So neither the units nor the log's amplitude matter: one
percent of one cost is always worth so many of another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.problem.tables import Problem, Tolerance, designed_setpoints
from controller.synthesis import constants
from controller.synthesis.frequency import FilterResponse, RegulatorResponse, Response, Spectrum
from controller.synthesis.laws.feedbacks import Feedbacks
from controller.synthesis.laws.regulator import Regulator
from controller.synthesis.limits import limit_normals
from controller.synthesis.observer import FilterGain, NoiseShapes, make_observer
from controller.synthesis.pace import paced, textbook_reach
from controller.synthesis.sampling import Sampling
from controller.synthesis.tolerance import corners, tolerance_values, widened
from controller.synthesis.tuning import NoiseModel, Reliance
from protocol.errors import InputError

# The decimal logarithms of the noise model's variances, and then of the factor on the move weights.
Candidate = tuple[float, ...]

_LASTING = 1 - 5e-4  # steps and loads fade this slowly, so that a cost is finite even with an offset
_COSTED_CORNERS = 10  # many inputs have more, at which the loop need only be stable
_EXTREME = (InputError, np.linalg.LinAlgError)  # the weights or the noises differ by more than doubles hold


def noise_model(exponents: Candidate) -> NoiseModel:
    return NoiseModel(*(10.0**exponent for exponent in exponents))


@dataclass(frozen=True)
class Costs:
    """The costs of one loop. Moves count with the weights as they were given, except in the noise's costs."""

    setpoints: float  # of a step of each, on average over the corners
    loads: float  # of a step at each input, likewise
    shifts: float  # of a step on each output, on the model
    misses: float  # the squared innovations after a step that no input explains, in any direction
    innovations: float  # their variance under noise alone, over the least
    doubt: float  # the largest relative standard deviation of the return difference, from the model's uncertainty
    noise: Vector  # at one step on the model: what the errors cost, and the moves
    least_noise: Vector  # the same under the LQG controller with these weights
    restlessness: float  # the squared travel from noise, over that controller's or, with only slow sensors, a PI's


class Loops:
    """The loops around one linear model, with the responses of each filter and regulator that has been tried."""

    def __init__(self, problem: Problem, identified: Identified, reliance: Reliance, free: Sequence[bool]) -> None:
        self._feedbacks, self._free = Feedbacks(problem, identified, reliance), np.array(free, float)
        identified, self.tracks = self._feedbacks.identified, bool(self._feedbacks.weights.outputs.any())
        model, normals = identified.model, limit_normals(problem, identified)
        self.spectrum = spectrum = Spectrum(model, len(problem.inputs))
        self._shapes = NoiseShapes(problem, identified)
        self._normals = normals if len(normals) else np.eye(len(model.C))
        self.regulator, self._regulated = cache(self._regulator), cache(self._regulate)
        self._filtered, self._least_noise = cache(self._filter), cache(self._noise_under_lqg)
        self._model, self._sampling = model, Sampling(problem, model)
        self._cost, folded = self.regulator(0.0), np.diag(self._sampling.folded)
        self._whitening = np.linalg.inv(np.linalg.cholesky(model.S + folded))
        self._logged = self._response(FilterGain(model.K, 0 * model.S))
        weights = self._feedbacks.weights  # an error counts in full, however slow its sensor
        self._weights = self._cost.weight.diagonal() + np.pad(weights.steady_outputs - weights.outputs, (len(free), 0))
        self._reach = textbook_reach(problem, identified)
        self._is_quick = paced(problem, identified, weights.outputs)[1] == 1
        self._folded = np.sqrt(folded)[:, self._sampling.intervals > 1]
        self._steps = spectrum.widths / np.abs(spectrum.z.ravel() - _LASTING) ** 2
        self._shifts = np.linalg.inv(spectrum.noise)
        self._fast, self._errors = spectrum.frequencies > constants.FAST, None
        if identified.jacobian is not None:
            errors = spectrum.model_errors(identified.jacobian)[self._fast]
            self._errors = errors.mT.reshape(*errors.shape[:2], -1)

    def commands(self, candidate: Candidate, indirect: bool = False) -> Response:
        return self.spectrum.commands(self._filtered(candidate[:-1]), self._regulated(candidate[-1], indirect))

    def costs(self, candidate: Candidate, commands: Response, changes: Response) -> Costs:
        """Return a candidate's costs over the corners' ``changes``, of which the first is the model itself."""
        inputs, errors = self.spectrum.closed(commands, changes)
        cost, outputs = self._cost, len(self._whitening)
        on_inputs, on_outputs = np.split(self._weights, [cost.count])
        steps, moving = slice(-outputs), np.abs(self.spectrum.z[:, 0] - 1) ** 2
        density = _power(errors[..., steps], on_outputs) + _power(inputs[..., steps], on_inputs)
        density += moving * _power(inputs[..., steps], cost.on_moves)
        setpoints, loads = np.split(self._steps @ density.mean(axis=0), [outputs])
        innovations = self._whitening @ self._filtered(candidate[:-1]).innovations[..., -outputs:]
        surprise = _power(innovations, np.ones(outputs)).sum(axis=1)
        noise, least = self._noise(candidate[-1], errors[0], inputs[0]), self._least_noise(candidate[-1])
        return Costs(
            setpoints=setpoints[cost.tracked].sum(),
            loads=loads.sum(),
            shifts=np.sum(self._steps @ _power(errors[0, ..., -outputs:] @ self._shifts, on_outputs)),
            misses=self._steps @ surprise,
            innovations=self.spectrum.widths @ surprise / outputs,
            doubt=self._doubt(changes[..., None] * inputs[..., -outputs:]),
            noise=noise,
            least_noise=least,
            restlessness=noise[1] / (least[1] + 1e-12 * least.sum()) if self._is_quick else self._kicks(inputs[0]),
        )

    def _kicks(self, inputs: Response) -> float:
        """Return the squared travel that a slow sensor's noise causes, over a textbook PI's.

        That PI moves by its gain times the difference of two readings, once in each interval.
        """
        slow = self._sampling.intervals > 1
        moves = (self.spectrum.z - 1) * inputs[..., -len(self._whitening) :] @ self._shifts
        variances = np.tensordot(self.spectrum.widths, np.abs(moves[..., slow]) ** 2, 1)
        return float(np.max(np.sum(self._reach**2 * variances.T, axis=1) * self._sampling.intervals[slow] ** 3 / 2))

    def overdrive(self, exponent: float) -> float:
        """Return the inputs' peak after a set-point step over a textbook PI's first move; 0 with a quick sensor."""
        return 0.0 if self._is_quick else float(np.max(self._reach * self.regulator(exponent).peak_inputs()))

    def _doubt(self, by_noise: Response) -> float:
        """Return ``Costs.doubt``.

        To first order, an error E of the plant changes the return difference's determinant by the share trace(E Q),
        where Q takes a disturbance of the outputs to the inputs that act.
        """
        if self._errors is None:
            return 0.0
        feedback = by_noise[:, self._fast] @ self._shifts[self._fast]
        shares = self._errors @ feedback.reshape(*feedback.shape[:2], -1).transpose(1, 2, 0)
        return float(np.sqrt(_power(shares, np.ones(shares.shape[1])).max()))

    def _noise(self, exponent: float, errors: Response, inputs: Response) -> Vector:
        regulator, noise = self.regulator(exponent), slice(-len(self._whitening), None)
        inputs, errors = inputs[..., noise], errors[..., noise]
        if self._folded.size:  # that noise is in the readings, but not in the outputs
            as_noise = self._shifts @ self._folded
            inputs = np.concatenate([inputs, inputs @ as_noise], axis=2)
            errors = np.concatenate([errors, errors @ as_noise - self._folded], axis=2)
        levels = _power(np.concatenate([inputs, errors], axis=1), self._weights)
        moves = _power((self.spectrum.z - 1) * inputs, regulator.on_moves)
        return np.sum(self.spectrum.widths @ np.array([levels, moves]), axis=1)

    def _noise_under_lqg(self, exponent: float) -> Vector:
        commands = self.spectrum.commands(self._logged, self._regulated(exponent, False))
        inputs, errors = self.spectrum.closed(commands, np.ones((1, len(commands), self._cost.count)))
        return self._noise(exponent, errors[0], inputs[0])

    def _regulator(self, exponent: float, indirect: bool = False) -> Regulator:
        """Return the tracking regulator or the indirect one. Without a set-point there is only the second."""
        if indirect or not self.tracks:
            return self._feedbacks.indirect(self._normals, 10**exponent)
        return self._feedbacks.tracking(10 ** (exponent * self._free))

    def _regulate(self, exponent: float, indirect: bool) -> RegulatorResponse:
        return self.spectrum.of_regulator(self.regulator(exponent, True) if indirect else self.regulator(exponent))

    def _filter(self, exponents: Candidate) -> FilterResponse:
        return self._response(self._shapes.filter_gain(noise_model(exponents)))

    def _response(self, gain: FilterGain) -> FilterResponse:
        if not self._sampling.sampled.any():
            return self.spectrum.of_filter(gain)
        return self.spectrum.of_sampled(self._sampling.equivalent(make_observer(self._model, gain)))


def _power(response: Response, weights: Vector) -> Matrix:
    """Return the weighted sum of squares of each column."""
    squares = weights @ np.square(np.ascontiguousarray(response, complex).view(float))
    return squares[..., ::2] + squares[..., 1::2]


class Judge:
    """The scorer of candidates against one tolerance, on average over a nonlinear model's operating points.

    ``calm`` asks for an input that noise moves little more than the LQG controller's, unless that costs much.
    """

    def __init__(self, loops: Sequence[Loops], problem: Problem, tolerance: Tolerance, calm: bool) -> None:
        count, period = len(problem.inputs), problem.data.period or 1.0
        gain, imbalance, delay = tolerance_values(widened(tolerance, constants.WIDER))
        gain, late = max(gain, constants.LEAST_GAIN), round(delay / period, 6)
        late = float(np.ceil(late)) if late >= 1 else late
        # Around a resonance a shorter delay may be worse than a longer one.
        wide = corners(Tolerance(gain=gain, imbalance=imbalance, delay=late), count, 1.0)
        wide += [one for one in corners(Tolerance(gain=gain, imbalance=0, delay=late // 2), count, 1.0) if one.delay]
        own = corners(tolerance, count, period)[:_COSTED_CORNERS]
        self._loops = [(one, one.spectrum.changes(wide), one.spectrum.changes(own)) for one in loops]
        # A plant that may change more also meets larger loads, and may move its input more to reject them.
        width = min(np.log(tolerance_values(tolerance)[0]) / np.log(constants.GAIN), 1.0)
        self._load_weight = np.interp(width, (0, 1), constants.LOAD_WEIGHTS)
        self._calm = np.interp(width, (0, 1), constants.CALM_TRAVELS) ** 2 if calm else np.inf
        self._negligible = np.exp(np.interp(width, (0, 1), np.log(constants.NEGLIGIBLE_NOISES)))
        # What disturbs an output without a set-point must not pass for a load, and move the inputs.
        tracked = len(designed_setpoints(problem))
        self._aside = 0 < tracked < len(problem.outputs)
        # But a target on such an output's limit follows its estimate, and with no spare input so do the other outputs.
        self._jitter_weight = self._aside * constants.JITTER_WEIGHTS[count > tracked]
        self.score = cache(self._score)

    def is_stable_with_indirect(self, candidate: Candidate) -> bool:
        """Whether the loop is stable under the indirect feedback, which acts near a limit."""
        try:
            return all(one.spectrum.is_stable(one.commands(candidate, True), wide) for one, wide, _ in self._loops)
        except _EXTREME:
            return False

    def _score(self, candidate: Candidate) -> float:
        """Return a candidate's score. Lower is better, and one that does not count gets infinity."""
        total = 0.0
        try:
            for loops, wide, own in self._loops:
                commands = loops.commands(candidate)
                if not loops.spectrum.is_stable(commands, wide):
                    return np.inf
                total += self._weighed(loops.costs(candidate, commands, own))
        except _EXTREME:
            return np.inf
        return total / len(self._loops) if np.isfinite(total) else np.inf

    def _weighed(self, costs: Costs) -> float:
        noise, least = costs.noise.sum(), costs.least_noise.sum()
        if costs.noise[1] > constants.NOISIEST * least + self._negligible * costs.setpoints:
            return np.inf
        variance, travel = costs.noise / (costs.least_noise + 1e-12 * least)
        loads = np.log([costs.loads, costs.shifts, costs.misses]) @ [1.0, self._aside, constants.MISS_SHARE]
        quietness = 1 + (constants.QUIET * costs.setpoints / least) ** 2
        return float(
            constants.SETPOINT_WEIGHT * np.log(costs.setpoints + constants.NOISE_STEPS * noise)
            + self._load_weight * loads
            + np.log(costs.noise[0])
            + constants.UNSTEADY * np.tanh((max(variance, 1.0) - 1) ** 2 / constants.UNSTEADY)
            + (max(costs.doubt - constants.SURE, 0.0) / (constants.UNSURE - constants.SURE)) ** 2
            + self._jitter_weight * costs.innovations
            + constants.TRAVEL_WEIGHT * np.log1p(travel)
            + constants.BUSY * max(1 - self._calm / max(costs.restlessness, 1e-300), 0.0) / quietness
        )
