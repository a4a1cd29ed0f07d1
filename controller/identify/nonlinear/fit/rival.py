"""The linear design as the rival of a finished nonlinear model, which must be at least as good in every way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.integrators import integrating_outputs
from controller.identify.model import Checks, Identified, Nonlinear
from controller.identify.nonlinear.model import constant_model
from controller.identify.nonlinear.runs import Runs

MOST_LOSS = 0.03  # in the logarithm of any one output's error
_FIT_SLACK = 0.5  # percent of fit that any one step may lose
_EXACT = 1e-3  # a scaled error that is left to rounding
_FOLLOWS = 0.25  # a scaled error in a free run that no log of an unstable plant allows
_OVERDRIVE, _RUNAWAY = 1.5, 10.0  # the drives' swing over the log's, and the outputs' over the linear model's


@dataclass(frozen=True, eq=False)
class LinearRival:
    """A linear design, and the rows on which models are run beside it."""

    linear: Identified
    runs: Runs
    feedback: bool  # whether the log was taken under feedback

    @cached_property
    def _model(self) -> Nonlinear:
        return constant_model(self.linear)

    @cached_property
    def _free_run(self) -> Vector:
        return self.runs.errors(self._model)

    @property
    def exact(self) -> bool:
        """Whether the linear model leaves nothing to explain, as in a simulated log without noise."""
        return bool(self._free_run.max() < _EXACT)

    @property
    def _runs_freely(self) -> bool:
        """Whether the plant is known not to run away without feedback."""
        return not self.feedback or bool(self._free_run.max() < _FOLLOWS)

    @property
    def settles(self) -> bool:
        """Whether the plant comes to rest by itself, so that a free run's errors can be fitted."""
        model = self.linear.model
        integrates = integrating_outputs(self.linear, model.B.shape[1]).any()
        return self._runs_freely and spectral_radius(model.A) < 1 + 1e-7 and not integrates

    def _losses(self, checks: Checks) -> Matrix:
        """Return the logarithm of the held-out errors over the linear design's, as (steps, outputs)."""
        losses = np.log((100 - checks.fit + 1e-9) / (100 - self.linear.checks.fit + 1e-9))
        return np.where(np.isnan(self.linear.checks.fit), 0.0, losses)

    def error_ratio(self, checks: Checks) -> float:
        """Return the geometric mean of the held-out errors over the linear design's."""
        return float(np.exp(self._losses(checks).mean()))

    def loses_to(self, model: Nonlinear, checks: Checks, noise_only: bool) -> bool:
        """Return whether the model is no worse for any output, on held-out rows and in runs over the log.

        The checks are those of the fit. The runs are those of the model that the design keeps. A model that differs
        only in its noise need not predict better.
        """
        losses, length = self._losses(checks), 2 * len(checks.fit)
        return bool(
            losses.mean() < MOST_LOSS * noise_only
            and losses.mean(axis=0).max() < MOST_LOSS
            and not np.any(checks.fit < self.linear.checks.fit - _FIT_SLACK)
            and np.all(self.runs.errors(model, length) < np.exp(MOST_LOSS) * self.runs.errors(self._model, length))
            and (not self._runs_freely or self._keeps_up(model))
        )

    def _keeps_up(self, model: Nonlinear) -> bool:
        """Return whether a free run is no worse than the linear one, and stays bounded under larger drives.

        Where either model drifts, the size of its error in one long run is chance.
        """
        slowest = max(map(spectral_radius, [self.linear.model.A, *model.transitions]))
        drifts = slowest > 1 - 1 / max(len(drives) for drives, _ in self.runs.spans)
        allowed = np.exp(MOST_LOSS) * self._free_run + (_FOLLOWS + self._free_run) * drifts
        bounded = self.runs.reach(model, _OVERDRIVE) < _RUNAWAY * self.runs.reach(self._model, _OVERDRIVE)
        return bool(np.all(self.runs.errors(model) < allowed) and bounded)
