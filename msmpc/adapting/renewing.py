"""A new design from a dithered loop's rows, like one from the first design's experiment on the plant as it is now."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from controller.arrays import Matrix, spectral_radius
from controller.assess.assessment import assess
from controller.data.diagnosis.diagnose import diagnosed
from controller.data.diagnosis.slow_sensors import with_slow_sensors
from controller.data.log import Log
from controller.identify.given.clean_logs import with_usable_noise
from controller.identify.linear import observability, unit_steps
from controller.identify.model import Identified, NoiseSample, Scaling, with_wider_noise
from controller.identify.pipeline import identify
from controller.identify.predictors.disturbances import with_holding_error
from controller.identify.predictors.horizon import Aims
from controller.identify.predictors.propagated import Propagation
from controller.identify.slow.age import Dated, dated, moved_back
from controller.parameters.layers import Weights
from controller.synthesis.design import Design, assemble
from msmpc.adapting.judging import EVIDENCE, Reference
from msmpc.adapting.reopening import reopened
from msmpc.adapting.rows import LoopRows
from msmpc.adapting.unloading import UpsetEffects, upsets_in

_QUIET = 0.2  # of its scale: a disturbance that moved less has not shown its effect
_LONG_SATURATION = 8  # rows, from which the readings are left out as well as the inputs


def renewed(reference: Reference, rows: LoopRows, added_delay: int, live: Weights) -> Design:
    """Design from the rows, for the problem of the ``reference``. Raise InputError if they allow no design."""
    problem, old = reopened(reference.design, added_delay, live), reference.models[reference.nearest(rows)]

    def fitted(upsets: UpsetEffects) -> tuple[Log, Dated, Identified]:
        log = _log(reference, old, LoopRows(rows.drives, rows.outputs - upsets.effects, rows.saturated))
        log = diagnosed(with_slow_sensors(problem, log), lambda row: f"row {row + 1}")
        known, horizon, order = dated(problem, log), problem.control.horizon, problem.model.order
        found = identify(known.log, horizon, order, "propagated", aims=Aims.of(problem), known=known.pairs([]))
        return log, known, known.as_logged(found)

    log, known, found = fitted(first := upsets_in(rows, old, reference, added_delay))
    # If more has changed than gains and dead times, the old model has taken some of its own errors for upsets.
    second = upsets_in(rows, found, reference, added_delay)
    if second.cost < first.cost - EVIDENCE and (first.effects.any() or second.effects.any()):
        log, known, found = fitted(second)
    found = with_usable_noise(known.problem, _in_first_scales(found, old, reference))
    design = assemble(known.problem, found, hashlib.sha256(log.stacked().tobytes()).hexdigest(), known.log.findings)
    return assess(replace(design, found_ages=reference.design.found_ages)).design


def _log(reference: Reference, old: Identified, rows: LoopRows) -> Log:
    """Return the rows as a log: without the saturated ones, and with each reading as late as it usually arrives."""
    problem, inputs = reference.design.problem, reference.inputs
    drives, outputs = _with_known_disturbances(old, rows, inputs)
    drives[rows.saturated, :inputs] = np.nan
    run = np.ones(_LONG_SATURATION)
    lasting = np.convolve(np.convolve(rows.saturated, run, "valid") == len(run), run) > 0
    drives[lasting], outputs[lasting] = np.nan, np.nan
    ages = [-round((y.age or 0.0) / reference.design.period) for y in problem.outputs.values()]
    names = tuple(problem.inputs), tuple(problem.disturbances), tuple(problem.outputs)
    return Log(reference.design.period, drives, moved_back(outputs, ages), *names)


def _with_known_disturbances(old: Identified, rows: LoopRows, inputs: int) -> tuple[Matrix, Matrix]:
    """Add moves to each measured disturbance that was quiet, and the old model's response to them to the outputs.

    Nothing can dither a disturbance. This way the new model keeps the old one's feed-forward, and does not fit noise.
    """
    drives, outputs, model, count = rows.drives.copy(), rows.outputs.copy(), old.model, len(rows.drives)
    if spectral_radius(model.A) ** count > 1e3:
        return drives, outputs
    for j in range(inputs, drives.shape[1]):
        if not np.nanstd(drives[:, j]) > _QUIET * old.drives.std[j]:
            logged = np.zeros(0) if old.sample is None else old.sample.disturbances[:, j - inputs]
            if not len(logged := logged[np.isfinite(logged)]) or not np.ptp(logged[:count]):
                logged = np.repeat(np.random.default_rng(j).standard_normal(count), len(old.predictors))
            moves = np.resize(np.r_[logged, logged[::-1]], count) - logged[0]
            impulses = observability(model.A, model.C, count) @ model.B[:, j]
            drives[:, j] += moves * old.drives.std[j]
            outputs[1:] += fftconvolve(moves[:, None], impulses, axes=0)[: count - 1] * old.outputs.std
    return drives, outputs


def _in_first_scales(found: Identified, old: Identified, reference: Reference) -> Identified:
    """Return the fit in the scales that the first experiment would have now.

    Scales say what counts as an ordinary set-point step or a plausible reading, and a gentle dither's are too small.
    """
    steps, inputs = reference.settling + reference.latest, reference.inputs

    def reach(one: Identified) -> Matrix:
        responses = unit_steps(one.model.A, one.model.B[:, :inputs], one.model.C, steps)
        responses /= max(spectral_radius(one.model.A), 1.0) ** np.arange(steps)[:, None, None]
        moved = responses * (old.drives.std / one.drives.std)[:inputs]
        return np.linalg.norm(moved, axis=2).max(axis=0) * one.outputs.std + 1e-300

    first = reference.design.identified  # a tangent of a nonlinear model has other scales
    drives = _widened(found.drives, first.drives, np.ones(len(first.drives.std)))
    outputs = _widened(found.outputs, first.outputs, np.clip(reach(found) / reach(old), 0.1, 10.0))
    by_drive, by_output = drives.std / found.drives.std, found.outputs.std / outputs.std
    model, jacobian, sample = found.model, found.jacobian, found.sample
    assert jacobian is not None and sample is not None
    model = replace(
        model,
        B=model.B * by_drive,
        C=by_output[:, None] * model.C,
        K=model.K / by_output,
        S=model.S * np.outer(by_output, by_output),
        readout=model.readout / np.r_[np.ones(len(model.A)), by_output],
    )
    jacobian = replace(jacobian, B=jacobian.B * by_drive, C=by_output[:, None] * jacobian.C)
    predictors = Propagation(model, jacobian, len(found.predictors), found.delays).predictors()
    predictors, changes = with_wider_noise(predictors, found.checks.widening), found.disturbance_changes
    if changes is not None:
        factors = np.tile(by_drive[inputs:], len(predictors))
        changes = changes / np.outer(factors, factors)
        predictors = with_holding_error(predictors, np.zeros((0, len(by_drive))), inputs, changes)
    return replace(
        found,
        drives=drives,
        outputs=outputs,
        model=model,
        jacobian=jacobian,
        predictors=predictors,
        sample=NoiseSample(sample.innovations * by_output, sample.disturbances / by_drive[inputs:]),
        disturbance_changes=changes,
        reason="The rows were taken under feedback, while the loop was adapting.",
    )


def _widened(own: Scaling, first: Scaling, factors: Matrix) -> Scaling:
    half = factors * (first.high - first.low) / 2
    low, high = np.minimum(own.low, own.centre - half), np.maximum(own.high, own.centre + half)
    return Scaling(own.centre, factors * first.std, np.minimum(low, first.low), np.maximum(high, first.high))
