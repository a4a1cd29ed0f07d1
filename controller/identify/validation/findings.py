"""The notes and warnings that a linear fit gives about its log, each with its remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Indices, Matrix
from controller.data.log import Log
from controller.identify.model import Checks, Identified
from controller.identify.predictors.feedback import NO_EXCITATION, Feedback
from controller.identify.predictors.horizon import Aims, dead_steps, default_horizon, inverse_steps
from controller.identify.surrogate.full_model import Surrogate, responding
from controller.problem.findings import Finding
from controller.wording import counted, listed, quoted

_EXACT = 1e-7  # a pole that the fit has set to 1 is this near to it
_FAINT = 0.9  # an own share above which a link to the same row does little harm
_WIDE = 1.5


def _named(names: tuple[str, ...], chosen: ArrayLike) -> str:
    return listed(quoted(name) for name, wanted in zip(names, np.ravel(chosen), strict=False) if wanted)


def feedback_findings(log: Log, feedback: Feedback) -> Iterator[Finding]:
    inputs = len(log.input_names)
    own, reacting = feedback.own_share[:inputs], feedback.reacting[:inputs]
    same_row = reacting & feedback.same_row[:inputs]
    if (followed := reacting & ~same_row).any():
        names = _named(log.input_names, followed)
        message = f"The log was taken under feedback (closed loop): {names} followed the outputs."
        if own[followed].min() < NO_EXCITATION:
            message += " Next to nothing else moved it, so the fit may describe that controller and not the plant."
        remedy = "Log open loop if you can, or with larger random steps added to the input or the set-point."
        yield Finding("feedback", "warning", message, remedy)
    if same_row.any():
        message = (
            f"Moves of {_named(log.input_names, same_row)} show in the outputs of the same row, before they can have "
            "acted. The logger may read the outputs after it writes the inputs; or else there was feedback."
        )
        remedy = "If a row holds the input that led up to its outputs, or the input acts at once, give it shift = -1."
        yield Finding("input_in_same_row", "warning" if own[same_row].min() < _FAINT else "note", message, remedy)


def invalid_estimator(estimator: str, cause: str) -> Finding:
    message = f'The estimator "{estimator}" is likely to be overconfident here: {cause}.'
    return Finding("estimator_invalid", "warning", message, 'Set model.estimator to "auto".')


def unused_knowledge(found: Identified) -> Iterator[Finding]:
    """Warn where the result of a problem with known pairs does not come from the model that keeps to them."""
    if found.nonlinear is None and found.estimator != "propagated":
        message = f'Of [[model.known]], the estimator "{found.estimator}" keeps only to the dead times.'
        yield Finding("known_unused", "warning", message, 'Set model.estimator to "auto".')


def pole_findings(surrogate: Surrogate, log: Log) -> Iterator[Finding]:
    poles, left = np.linalg.eig(surrogate.model.A.T)
    if (radius := np.abs(poles).max()) > 1 + _EXACT:
        doubling = np.log(2) / np.log(radius) * log.period
        message = f"The fitted model is unstable: left alone, it doubles every {doubling:.3g} s (pole {radius:.6g})."
        remedy = (
            "If the plant is stable, log for longer, from rest and without drift, or set a lower model.order. "
            "If it is not, its safe input will not hold it: guard it by other means."
        )
        yield Finding("unstable_fit", "warning", message, remedy)
    modes = left[:, np.abs(poles - 1) <= _EXACT]
    if not modes.size:
        return
    driven = np.abs(modes.T @ surrogate.model.B).max() > _EXACT * np.abs(modes).max()
    if driven:
        message = "The plant integrates, or settles too slowly for this log to show it: a held input gives a ramp."
        remedy = "Give each input a safe value at which the plant stands still. If it does settle, log for longer."
        yield Finding("integrating", "note", message, remedy)
    else:
        message = "The outputs drift in a way that no logged signal explains; the model follows that as a random walk."
        yield Finding("drift", "note", message, "If the cause can be measured, log it as a disturbance.")


def response_findings(surrogate: Surrogate, log: Log) -> Iterator[Finding]:
    shown = responding(surrogate)[:, : len(log.input_names)]
    remedy = "Check the columns, and log larger or longer moves."
    if (idle := ~shown.any(axis=0)).any():
        message = f"The log shows no clear effect of {_named(log.input_names, idle)} on any output."
        yield Finding("no_effect", "warning", message, remedy)
    if shown.any() and (unmoved := ~shown.any(axis=1)).any():
        message = f"No input has a clear effect on {_named(log.output_names, unmoved)}, so control may not reach there."
        yield Finding("no_response", "warning", message, remedy)


def horizon_findings(
    surrogate: Surrogate, delays: Indices, horizon: int, input_names: Sequence[str], output_names: Sequence[str]
) -> Iterator[Finding]:
    inputs = len(input_names)
    dead = dead_steps(surrogate, delays, inputs)
    output, drive = divmod(int(dead.argmax()), inputs)
    if horizon <= dead.max():
        code = "horizon_within_dead_time"
        pair = f"{quoted(input_names[drive])} to {quoted(output_names[output])}"
        message = (
            f"The horizon of {counted(horizon, 'step')} is too short for the dead time of "
            f"{counted(int(dead.max()), 'step')} from {pair}, so the controller never sees that effect."
        )
    elif horizon <= (wrong := inverse_steps(surrogate, inputs)):
        code = "horizon_within_inverse_response"
        message = (
            f"An output first moves the wrong way, and needs {counted(wrong, 'step')} to make up for it. "
            f"With a horizon of {horizon} the controller may push it away from its set-point."
        )
    else:
        return
    better = default_horizon(surrogate, delays, inputs, Aims())
    longer = f"Set control.horizon to {better} or more" if better > horizon else "Lengthen control.horizon"
    yield Finding(code, "warning", message, f"{longer}, or choose a longer data.period.")


def outlier_findings(log: Log, kept: Matrix) -> Iterator[Finding]:
    outliers = np.isfinite(log.outputs) & ~np.isfinite(kept)
    if outliers.any():
        message = (
            f"The fit leaves out {counted(int(outliers.sum()), 'outlier')} of "
            f"{_named(log.output_names, outliers.any(axis=0))} that the model and the neighbouring readings contradict."
        )
        yield Finding("stray_readings", "note", message, "Check the sensor: the running controller will meet them too.")


def widening_findings(log: Log, checks: Checks) -> Iterator[Finding]:
    most = checks.widening.max(axis=0)
    factors = [f"{quoted(n)} by up to {w:.2f} times" for n, w in zip(log.output_names, most, strict=True) if w > 1]
    if factors:
        least = np.nanmin(checks.raw_coverage)
        held = f"as little as {least:.0%} of the readings"
        if round(least, 2) >= checks.level:
            held = "too few readings in a part of the log"
        message = (
            f"On held-out rows the model's {checks.level:.0%} bands held {held}, "
            f"so the noise is widened: {listed(factors)}."
        )
        remedy = "Drift and nonlinearity cause this. A longer log near the operating point gives narrower bands."
        yield Finding("widened", "warning" if most.max() > _WIDE else "note", message, remedy)
