"""Mending a linear fit whose log hides what a loop will meet: its noise, or the size of its moves.

A simulated log has no noise, so the fitted filter follows rounding errors. A plant that never settles may wander so far
in open loop that its noise, and every step that a loop will make, are lost beside the log's standard deviation.
"""

from dataclasses import replace

import numpy as np

from controller.arrays import Vector
from controller.identify.given.assumed_noise import FITTED_MODEL, LEAST_NOISE, noise_findings, sensor_noise, with_noise
from controller.identify.given.realisation import System
from controller.identify.given.scales import early_effects
from controller.identify.model import Identified, Model, NoiseSample, with_wider_noise
from controller.identify.predictors.propagated import Propagation
from controller.identify.statespace import ModelJacobian
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.wording import listed, quoted, toml_key

_NOISE_FREE = LEAST_NOISE / 10  # of an output's standard deviation: smaller innovations are the fit's own rounding
_WANDERED = 20.0  # times the inputs' early effect, beyond which an output's standard deviation is no scale for a loop
_FAINT = 1e-6  # of the fitted noise, which is kept so that the filter follows a mode that no drive moves
_NOISIER = 2.0  # times the log's noise, from which a stated noise that is not used gets a warning


def with_usable_noise(problem: Problem, found: Identified) -> Identified:
    """Return a fit with the scales and the noise that its loop will meet, and say which stated values are not used."""
    if found.sample is None or found.jacobian is None:
        return found
    logged = np.sqrt(np.nanmean(found.sample.innovations**2, axis=0))
    noise_free = found.nonlinear is None and bool((logged < _NOISE_FREE).all())
    notes = _unused_keys(problem, None if noise_free else logged * found.outputs.std)
    if found.nonlinear is None and (noise_free or logged.max() < 2 * LEAST_NOISE):
        factor = _wandering(found, len(problem.inputs))
        if noise_free or (factor > 1).all():
            found = _rescaled(found, factor, logged)
        if noise_free:
            found = _with_assumed_noise(problem, found)
    return replace(found, findings=(*found.findings, *notes))


def _wandering(found: Identified, inputs: int) -> Vector:
    """Return the factor by which each output's scale is too large for a loop. It is 1 unless the log wandered far."""
    system = System(found.model.A, found.model.B, found.model.C)
    reach = np.linalg.norm(early_effects(system, found.delays)[:, :inputs], axis=1)
    wandered = (not system.settles) & (reach > LEAST_NOISE) & (_WANDERED * reach < 1)
    return 1 / np.where(wandered, reach, 1.0)


def _rescaled(found: Identified, factor: Vector, logged: Vector) -> Identified:
    """Return the fit with each output's scale divided by ``factor``, and with the noise that its floor had hidden."""
    model, jacobian, sample = found.model, found.jacobian, found.sample
    assert jacobian is not None and sample is not None
    shrink = np.clip(logged * factor, LEAST_NOISE, None) / np.sqrt(model.S.diagonal())
    readout = model.readout / np.r_[np.ones(len(model.A)), factor]
    S = model.S * np.outer(shrink, shrink)
    model = replace(model, C=factor[:, None] * model.C, K=model.K / factor, S=S, readout=readout)
    predictors = tuple(replace(p, forecast=p.forecast * np.outer(factor, factor)) for p in found.predictors)
    found = replace(
        found,
        outputs=replace(found.outputs, std=found.outputs.std / factor),
        predictors=predictors,
        sample=NoiseSample(sample.innovations * factor, sample.disturbances),
        reason="The plant wandered far in the log, so the predictors come from the state-space model.",
    )
    found = _with_model(found, model, replace(jacobian, C=factor[:, None] * jacobian.C))
    return replace(found, predictors=with_wider_noise(found.predictors, found.checks.widening))


def _with_assumed_noise(problem: Problem, found: Identified) -> Identified:
    fitted, jacobian, noise = found.model, found.jacobian, sensor_noise(problem, found.outputs.std)
    assert jacobian is not None
    system, faint = System(fitted.A, fitted.B, fitted.C), _FAINT * fitted.K @ fitted.S @ fitted.K.T
    model = with_noise(system, noise / found.outputs.std, FITTED_MODEL, faint)
    jacobian = replace(jacobian, advance=jacobian.A, offset=0 * jacobian.offset)  # x is now the filtered state
    found = _with_model(found, replace(model, drift=fitted.drift), jacobian)
    findings = (
        *(finding for finding in found.findings if finding.code != "widened"),
        *noise_findings(problem, noise, "The log shows no noise, as if it were simulated."),
    )
    reason = "The log has no noise, so the predictors come from the state-space model."
    return replace(found, sample=None, findings=findings, reason=reason)


def _with_model(found: Identified, model: Model, jacobian: ModelJacobian) -> Identified:
    """Return the fit with another model's predictors. The error of forecasting the disturbances stays."""
    fresh = Propagation(model, jacobian, len(found.predictors), found.delays).predictors()
    predictors = tuple(replace(new, forecast=old.forecast) for new, old in zip(fresh, found.predictors, strict=True))
    return replace(found, model=model, jacobian=jacobian, predictors=predictors, estimator="propagated")


def _unused_keys(problem: Problem, logged: Vector | None) -> list[Finding]:
    """Say that the log takes the place of each ``at``, and of each ``noise`` if it shows the ``logged`` noise."""
    tables = {kind: getattr(problem, kind) for kind in ("inputs", "disturbances", "outputs")}
    keys = [toml_key(kind, name, "at") for kind in tables for name, one in tables[kind].items() if one.at is not None]
    findings = []
    if keys:
        message = f"The log gives the operating point, so {listed(keys)} {'is' if len(keys) == 1 else 'are'} not used."
        findings.append(Finding("at_unused", "note", message, "Leave `at` out, unless you design with no log."))
    for (name, output), shown in zip(problem.outputs.items(), () if logged is None else logged, strict=False):
        if output.noise is not None:
            message = f"{quoted(name)} has noise = {output.noise:g}, but the log's own noise of {shown:.3g} is used."
            if output.noise > _NOISIER * shown:
                remedy = "If the sensor is that noisy, log its unfiltered readings: the back-off is too small for it."
                findings.append(Finding("noise_unused", "warning", message, remedy))
            else:
                findings.append(Finding("noise_unused", "note", message, "Leave `noise` out."))
    return findings
