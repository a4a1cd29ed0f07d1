"""A plant that is given only by its response to the drives. This module assumes all else that a log would show.

That is the scale of each signal, the noise, the horizon and the uncertainty. Every assumption follows from the
problem's bounds and the model's responses, so a change of units changes nothing physical.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Indices, Matrix
from controller.identify.given.assumed_noise import GIVEN_MODEL, LEAST_NOISE, noise_findings, sensor_noise, with_noise
from controller.identify.given.known import exact_jacobian, identify_exact
from controller.identify.given.pairs import DEVIATIONS
from controller.identify.given.realisation import System, check_states, exact_delays, minimal
from controller.identify.given.scales import RAMP_STEPS, early_effects, scalings, step_effects
from controller.identify.model import Identified, Scaling
from controller.identify.predictors.horizon import Aims, default_horizon
from controller.identify.predictors.propagated import Propagation
from controller.identify.surrogate.full_model import Surrogate
from controller.identify.surrogate.likelihood import Core
from controller.identify.validation.findings import horizon_findings
from controller.problem.findings import Finding
from controller.problem.tables import Problem, Tolerance
from controller.wording import listed, quoted

_HARDLY_BEGUN = 0.02  # of an output's scale: a smaller step response after RAMP_STEPS means a very short period


class GivenPlant:
    """A system in the user's units, whose signals count from their operating points, scaled and reduced for a design.

    Each of ``changes`` is the change of its matrices for one standard deviation of something that is not known exactly.
    """

    def __init__(self, problem: Problem, system: System, changes: Sequence[System] = ()) -> None:
        check_states(len(system.A))
        self._problem, self._delays = problem, exact_delays(system)
        self._drives, self._outputs = drives, outputs = scalings(problem, system, self._delays)
        self._scaled, *self._changes = minimal(
            *(System(A, B * drives.std, C / outputs.std[:, None]) for A, B, C in (system, *changes))
        )
        # An unstable mode needs an input, not a disturbance.
        minimal(self._scaled._replace(B=self._scaled.B[:, : len(problem.inputs)]))

    @property
    def input_effects(self) -> Matrix:
        """The size of each input's scaled effect on each output."""
        return step_effects(self._scaled, self._delays)[:, : len(self._problem.inputs)]

    def exact(self) -> Identified:
        """Return predictors with no uncertainty."""
        problem, drives, outputs, delays = self._problem, self._drives, self._outputs, self._delays
        noise = sensor_noise(problem, outputs.std)
        model = with_noise(self._scaled, noise / outputs.std, GIVEN_MODEL)
        core = Core(model.A, model.B, model.C, model.K, model.S, model.drift)
        taps = tuple((drive, 0) for drive in range(model.B.shape[1]))
        surrogate = Surrogate(model, exact_jacobian(model), core, taps, np.zeros((0, 1)))
        horizon = problem.control.horizon or default_horizon(surrogate, delays, len(problem.inputs), Aims.of(problem))
        found = identify_exact(drives, outputs, model, horizon, len(problem.disturbances), delays)
        findings = (
            *noise_findings(problem, noise, "No log shows the sensors' noise."),
            *_period_findings(problem, self._scaled, delays),
            *_setpoint_findings(problem, self._scaled, drives, outputs),
            *horizon_findings(surrogate, delays, horizon, [*problem.inputs], [*problem.outputs]),
        )
        constant = (replace(one, remedy="If they move much, design from a log.") for one in found.findings)
        return replace(found, findings=(*constant, *findings))

    def uncertain(self, exact: Identified, tolerance: Tolerance) -> Identified:
        """Return the predictors with the changes, and a factor on all the inputs and on each, as their uncertainty."""
        gain, imbalance, inputs = tolerance.gain or 1.0, tolerance.imbalance or 0.0, len(self._problem.inputs)
        model, own = exact.model, np.eye(inputs, exact.model.B.shape[1])
        shares = np.vstack([(1 - 1 / gain) * own.sum(axis=0), *(imbalance * own if inputs > 1 else ())]) / DEVIATIONS
        changes = [System(0 * model.A, share * model.B, 0 * model.C) for share in shares] + self._changes
        A, B, C = map(np.array, zip(*changes, strict=True))
        jacobian = replace(exact_jacobian(model, len(changes)), A=A, B=B, C=C, advance=A)
        predictors = Propagation(model, jacobian, len(exact.predictors), exact.delays).predictors()
        return replace(exact, predictors=predictors, jacobian=jacobian)


def _setpoint_findings(problem: Problem, scaled: System, drives: Scaling, outputs: Scaling) -> Iterator[Finding]:
    """Warn of each set-point of a stable plant that no input within its bounds holds. An `at` is then often missing."""
    if not scaled.settles:
        return
    count, (A, B, C) = len(problem.inputs), scaled
    gains = C @ np.linalg.solve(np.eye(len(A)) - A, B[:, :count])
    effects = gains * drives.scaled(np.array([drives.low, drives.high]))[:, None, :count]
    reach = outputs.physical(np.sort(effects, axis=0).sum(axis=2))
    for (name, y), (low, high), scale in zip(problem.outputs.items(), reach.T, outputs.std, strict=True):
        if y.setpoint is None:
            continue
        aim = np.clip(y.setpoint, -np.inf if y.min is None else y.min, y.max)  # the loop stops at a limit
        if max(low - aim, aim - high) > LEAST_NOISE * scale:
            message = (
                f"The set-point takes {quoted(name)} to {aim:.6g}, but in the model the inputs' bounds can only hold "
                f"it between {low:.4g} and {high:.4g}."
            )
            remedy = "Give each signal the `at` from which the model counts it, and check the model's units."
            yield Finding("setpoint_unreachable", "warning", message, remedy)


def _period_findings(problem: Problem, scaled: System, delays: Indices) -> Iterator[Finding]:
    """Warn where the default tuning, which goes by the first steps of the response, would saturate the inputs."""
    early = early_effects(scaled, delays)[:, : len(problem.inputs)].max(axis=1)
    slow = [quoted(name) for name, size in zip(problem.outputs, early, strict=True) if size < _HARDLY_BEGUN]
    if slow:
        message = (
            f"In {RAMP_STEPS} periods, {listed(slow)} makes under {_HARDLY_BEGUN:.0%} of its response. The loop is "
            "tuned to be far faster than the plant, so it may swing between the inputs' bounds."
        )
        yield Finding("fast_sampling", "warning", message, "Choose a longer data.period.")
