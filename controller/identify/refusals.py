"""Checks that refuse a fit which the log cannot support, or which would exhaust time or memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from controller.arrays import spectral_radius
from controller.data.log import Log
from controller.identify.predictors.feedback import NO_EXCITATION, Feedback
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.full_model import Surrogate, responding
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import SignalRecord
from controller.identify.surrogate.search import parameter_count
from controller.problem.size_limits import MAX_DERIVATIVES, MAX_DIRECT_BYTES, MAX_PARAMETERS, direct_bytes
from controller.wording import counted
from protocol.errors import InputError

_STABLE = 1 + 1e-7  # an integrator counts


def check_order(record: SignalRecord, order: int | None) -> None:
    """Refuse a given order that has too many parameters for the log, or for the limit on them."""
    outputs = record.outputs.shape[1]
    each = parameter_count(1, record.filled.shape[1], outputs)
    supported, affordable = max(record.rows * outputs // (2 * each), 1), MAX_PARAMETERS // each
    if order is None or order <= min(supported, affordable):
        return
    if affordable < supported:
        raise InputError(
            f"model.order: with these signals, {order} states make {order * each:,} parameters, and the limit is "
            f'{MAX_PARAMETERS:,}. Give at most {affordable}, or "auto".'
        )
    raise InputError(
        f"model.order: {order} is too high for a log of {counted(record.rows, 'usable row')}. "
        f'Give at most {supported}, or "auto", or log a longer experiment.'
    )


def check_direct_size(estimator: str, outputs: int, drives: int, states: int, horizon: int) -> None:
    """Refuse a direct estimator whose full covariances, one for each step, would take too much memory."""
    if estimator not in ("gls", "ols") or direct_bytes(outputs, drives, states, horizon) <= MAX_DIRECT_BYTES:
        return
    longest = sum(direct_bytes(outputs, drives, states, k) <= MAX_DIRECT_BYTES for k in range(1, horizon))
    shorter = f", or a control.horizon of at most {longest}" if longest else ""
    raise InputError(
        f'model.estimator: "{estimator}" would need over {MAX_DIRECT_BYTES / 1e9:g} GB of covariances for a horizon of '
        f'{horizon}. Choose "auto"{shorter}.'
    )


def check_dead_time(fitted: Fitted | Posterior) -> None:
    """Refuse dead times that make the model too large. Each step of a drive's longest one is a state."""
    core, delay = fitted.core, sum(dict(fitted.taps).values())
    parameters = parameter_count(core.order, len(fitted.taps), len(core.C))
    if parameters * (core.order + delay) ** 2 > MAX_DERIVATIVES:
        most = int(np.sqrt(MAX_DERIVATIVES / parameters)) - core.order
        raise InputError(
            f"the dead times add up to {delay} steps, and a model of this size can hold {most}. "
            "Choose a longer data.period, or split the problem."
        )


def check_excitation(log: Log, surrogate: Surrogate, feedback: Feedback) -> None:
    """Refuse a log in which only a controller moved the inputs, unless it shows a clear and stable response."""
    inputs = len(log.input_names)
    alone = (feedback.reacting & (feedback.own_share < NO_EXCITATION))[:inputs].all()
    if alone and (spectral_radius(surrogate.core.A) > _STABLE or not responding(surrogate)[:, :inputs].any()):
        raise InputError(
            "the log was taken under feedback (closed loop) and nothing else moved the inputs, so it shows the "
            "controller and not the plant. Log again with random steps added to the input or the set-point."
        )


@contextmanager
def refusing_breakdown() -> Iterator[None]:
    """Refuse a log on which the fit's linear algebra fails, as it can where the log hardly determines a model."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"the log does not determine a model: the fit broke down ({str(error).rstrip('.')}). "
            "Log a longer experiment with larger moves of each input, or give a low model.order."
        ) from error
