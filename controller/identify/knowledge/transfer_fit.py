"""The most probable transfers into one output, with each parameter inside its known range.

A range is a Beta(2, 2) prior. Its logarithmic barrier keeps the estimate inside, about where the mean of a posterior
that is cut off there would be, and its curvature narrows the covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.knowledge.scan import dead_time_range, first_guess, gain_range, lag_ranges
from controller.identify.knowledge.statements import Statement
from controller.identify.knowledge.transfer import OutputModel, Transfer
from controller.identify.linear import covariance_root
from controller.identify.scoring import Expansion, ScoringSettings, minimise
from controller.identify.surrogate.fitting import FIT_ROWS
from controller.identify.surrogate.likelihood import Slope, TableEntries, cost, entries_of, slope, start_cost
from controller.identify.surrogate.posterior import Posterior, with_unbiased_noise
from controller.identify.surrogate.record import SignalRecord
from controller.identify.surrogate.search import parameter_penalty

_SETTINGS = ScoringSettings(iterations=30, first_damping=1.0, least_damping=1e-6, tolerance=0.1)
_NUDGE = 1e-6  # for the derivatives of the table, which is smooth in the parameters
_TO_THE_END = 0.9  # the most that one step covers of the way to the end of a range
_DAMPING, _ZERO = (np.log(0.01), np.log(5.0)), (-3.0, 30.0)  # the ranges of a resonant pair's last two parameters
# The weights of a range's two barriers. They are weak where none is stated: a pair may well have no dead time at all.
_FIRM, _WEAK = (1.0, 1.0), (0.05, 0.05)
_OFFSET, _DRIFT_GAIN = (-1e4, 1e4, *_FIRM), (0.0, 2.0, *_FIRM)
_DRIFT_TIME = -1.0, 9.0, 5.0, 1.0  # a short log mistakes a slow drift for a quick one, so the prior leans to slow


@dataclass(frozen=True)
class TransferFit:
    """A model of the one output of a record, under what is known of each drive's effect on it."""

    model: OutputModel
    record: SignalRecord
    known: Sequence[Statement]

    @cached_property
    def _priors(self) -> Matrix:
        """Each parameter's lowest and highest value, and the weight of the barrier at each, as four rows."""
        priors: list[Sequence[float]] = []
        for drive, one in self.model.acting:
            statement = self.known[drive]
            lags = (*lag_ranges(statement, len(self.record.outputs)), _DAMPING, _ZERO)[: len(one.shape)]
            priors.append((*gain_range(statement), *_FIRM))
            priors.append((*dead_time_range(statement), *(_FIRM if statement.dead_time else _WEAK)))
            priors += [(*lag, *(_FIRM if statement.shaped else _WEAK)) for lag in lags]
        return np.array([*priors, _OFFSET, _DRIFT_TIME, _DRIFT_GAIN, (0, self.model.integrating, *_WEAK)]).T

    @property
    def ranges(self) -> Matrix:
        return self._priors[:2]

    @cached_property
    def unknown(self) -> Indices:
        return np.flatnonzero(self.ranges[0] < self.ranges[1])

    @cached_property
    def cost(self) -> float:
        """Minus twice the log-likelihood."""
        return cost(self.model.core(), self.record.stretches(self.model.taps))

    @property
    def score(self) -> float:
        """The information criterion that the search for an order uses."""
        return self.cost + parameter_penalty(self.record.rows) * len(self.unknown)

    @property
    def misfit(self) -> float:
        """The criterion, in which a form that was stated and not chosen costs one state however many it has."""
        core = self.model.core()
        stated = [
            max(len(s.time_constants) + bool(s.integrating), 1) for s in self.known if s.time_constants is not None
        ]
        more = sum(stated) - len(stated) - sum(statement.no_effect for statement in self.known)
        return self.score - more * len(self.record.spans) * start_cost(core) / core.order

    def _gaps(self) -> Matrix:
        return np.abs(self.model.values - self.ranges)[:, self.unknown]

    def _with_prior(self) -> float:
        return self.cost - 2 * float(np.sum(np.log(self._gaps()) * self._priors[2:, self.unknown]))

    def _linearised(self, weight: float = 1.0) -> tuple[TableEntries, Matrix, Slope]:
        """Return the entries of the table that vary, their derivatives, and the slope of cost and prior.

        The log's information counts with this ``weight``.
        """
        model, core, taps = self.model, self.model.core(), self.model.taps
        nudged = model.values + _NUDGE * np.eye(len(model.values))[self.unknown]
        changes = np.array([model.with_values(values).core(taps).table() for values in nudged]) - core.table()
        free = entries_of(np.asarray(changes.any(axis=0)))
        by_parameter, gaps = changes[:, *free].T / _NUDGE, self._gaps()
        with np.errstate(all="ignore"):
            local = slope(core, self.record.stretches(taps), free)
        pushes = self._priors[2:, self.unknown] / gaps
        gradient = local.gradient @ by_parameter + 2 * (pushes[1] - pushes[0])
        information = weight * by_parameter.T @ local.information @ by_parameter
        information += np.diag(np.sum(pushes / gaps, axis=0))
        return free, by_parameter, Slope(gradient, information, local.S)

    def _expansion(self, current: float) -> Expansion["TransferFit"]:
        local, (above, below) = self._linearised()[2], _TO_THE_END * self._gaps()

        def moved(step: Vector) -> tuple[TransferFit, float]:
            values = self.model.values
            values[self.unknown] += np.clip(step, -above, below)
            trial = replace(self, model=replace(self.model.with_values(values), variance=local.S.item()))
            return trial, trial._with_prior()

        return Expansion(self, current, local.gradient, local.information, moved)

    def refined(self) -> "TransferFit":
        """Return the most probable model of the same form. This one need not lie within the ranges."""
        (low, high), values = self.ranges, self.model.values
        margin = np.minimum((high - low) / 10, 0.1) * ((values <= low) | (values >= high))
        start = replace(self, model=self.model.with_values(np.clip(values, low + margin, high - margin)))
        if not np.isfinite(start.cost):
            return start
        return minimise(start, start._with_prior(), TransferFit._expansion, _SETTINGS)[0]

    def refitted(self, record: SignalRecord) -> "TransferFit":
        """Fit a model of the same form to other rows."""
        return replace(self, record=record.excerpt(FIT_ROWS)).refined()

    def posterior(self) -> Posterior:
        core = with_unbiased_noise(self.model.core(), len(self.unknown), self.record)
        # The filter is known not to overflow only at the variance that was fitted.
        free, by_parameter, local = self._linearised(self.model.variance / core.S.item())
        delays = np.array([[one.delay if one else 0 for one in self.model.transfers]])
        root = by_parameter @ covariance_root(np.asarray(np.linalg.inv(local.information), float))
        return Posterior(core, self.model.taps, free, root, delays)


def fit_transfers(
    record: SignalRecord, known: Sequence[Statement], delays: Indices, near: OutputModel | None = None
) -> TransferFit:
    """Fit the record's one output. The criterion chooses each form that is not known.

    ``delays`` suggests each drive's dead time, and ``near`` is a model to start from too, where its form suits.
    """
    guess = first_guess(record, known, delays)
    starts = [guess, _in_place_of(guess, near, known)] if near else [guess]
    best = min((TransferFit(start, record, known).refined() for start in starts), key=lambda fit: fit.score)
    for drive, one in list(best.model.acting):
        if not known[drive].shaped and len(one.shape) == 1:
            one = best.model.transfers[drive] or one
            for other in (_second_order(one), *[one._replace(shape=())] * one.integrating):
                trial = replace(best, model=best.model.with_transfer(drive, other)).refined()
                best = min(best, trial, key=lambda fit: fit.score)
    return best


def _in_place_of(guess: OutputModel, near: OutputModel, known: Sequence[Statement]) -> OutputModel:
    """Return the guess with each of another model's transfers whose form is allowed."""
    for drive, one in list(guess.acting):
        other = near.transfers[drive]
        if other is None or other.integrating != one.integrating:
            continue
        if not known[drive].shaped if other.resonant else len(other.shape) == len(one.shape):
            guess = guess.with_transfer(drive, other)
    return replace(guess, offset=near.offset, noise=near.noise, variance=near.variance)


def _second_order(one: Transfer) -> Transfer:
    """Return a transfer of the second order that is near one of the first: a part of its dead time becomes a lag."""
    first = float(np.exp(one.shape[0]))
    second = max(min(one.dead_time, first) / 2, first / 10)
    time = np.sqrt(first * second)
    shape = float(np.log(time)), float(np.log((first + second) / (2 * time))), 0.0
    return one._replace(dead_time=one.dead_time - second, shape=shape, resonant=True)
