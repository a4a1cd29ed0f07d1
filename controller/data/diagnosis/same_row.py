"""Finding inputs that show in the outputs of their own row: direct feedthrough, or a logger that reads late."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Matrix, Vector
from controller.data.log import Log

_LAGS = 4
_MOST_ROWS = 20_000
_JUMP = 9.0  # a ratio of variances: three standard deviations, which a relay's or a deadband's trigger stays within


def jumps_with(moves: Vector, errors: Matrix) -> bool:
    """Tell whether a stepped input's moves come with prediction errors that are far larger than all others.

    A controller reacts to errors of the ordinary size, so such errors are the effect of the moves and not their cause.
    """
    moved = moves != 0
    if not 2 <= moved.sum() <= 0.8 * len(moves):
        return False
    return bool(np.any(np.median(errors[moved] ** 2, axis=0) > _JUMP * np.median(errors[~moved] ** 2, axis=0)))


def same_row_inputs(log: Log) -> dict[str, bool]:
    """Find such inputs by an ARX fit, and tell for each whether its whole response is merely one row early."""
    values = log.stacked()[:_MOST_ROWS]
    drives, count = log.drives.shape[1], values.shape[1]
    if len(values) <= _LAGS:
        return {}
    values = (values - np.nanmean(values, axis=0)) / np.maximum(np.nanstd(values, axis=0), 1e-300)
    windows = sliding_window_view(values, _LAGS + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    if len(windows) < 5 * count * _LAGS:
        return {}
    now = windows[:, :, -1]
    past = np.column_stack([np.ones(len(windows)), windows[:, :, :-1].reshape(len(windows), -1)])
    errors = now - past @ np.linalg.lstsq(past, now)[0]
    gains = np.linalg.lstsq(np.hstack([now[:, :drives], past]), now[:, drives:])[0]
    direct, last_row = gains[:drives], gains[drives + _LAGS :: _LAGS]
    second = last_row[:drives] + direct @ last_row[drives:]  # the impulse response one row later
    found = {}
    for place, name in enumerate(log.input_names):
        links = errors[:, drives:].T @ errors[:, place] / np.maximum(np.linalg.norm(errors[:, drives:], axis=0), 1e-300)
        output = int(np.argmax(np.abs(links)))
        share = links[output] ** 2 / max(np.sum(errors[:, place] ** 2), 1e-300)  # of that output's error
        # A controller's moves follow from the past as its output does; a random test signal's do not.
        is_random = errors[:, place].var() > 0.9 and errors[:, drives + output].var() < 0.7
        if share > 0.3 and (is_random or jumps_with(now[:, place] - windows[:, place, -2], errors[:, drives:])):
            found[name] = bool(share > 0.8 and second[place, output] / (direct[place, output] or np.inf) > 0.3)
    return found
