"""What a run did to its actuators, and what that cost."""

from math import nan

import numpy as np
from msgspec import Struct

from controller.arrays import Vector
from controller.assess.cycling import cut_short, is_on
from msmpc.reports.run.analysis.quality import HUGE, extremes
from msmpc.reports.run.data import Flags, RunData
from protocol.wire.messages import STATUSES

_AT_BOUND = 1e-6  # of an input's range: this near counts as at the bound
_MOVE_SLACK = 1.01  # times max_move, since a device reports its position in steps of its own


class InputFigures(Struct):
    """How one input was used."""

    min: float
    max: float
    share_at_bound: float
    outside_bounds: int
    largest_move: float  # as the device made it, by its own reports
    largest_commanded_move: float  # from where the actuator stood
    over_max_move: int  # moves of the device; those to the safe input are exempt
    starts: int  # of a device with levels, from the lowest
    cut_short: int  # its times on or off below min_on or min_off; the safe input and a bound may end one
    manual_steps: int
    bill: float  # NaN without a price


def at_bounds(run: RunData, name: str) -> Flags:
    """Flag the steps at which an input was commanded to a bound."""
    values, low, high, tolerance = _within_bounds(run, name)
    return (values <= low + tolerance) | (values >= high - tolerance)


def _within_bounds(run: RunData, name: str) -> tuple[Vector, Vector, Vector, Vector]:
    """Return an input's commands, with NaN in track, its two bounds, and the distance that counts as at a bound."""
    values = np.where(run.track, nan, run.inputs[name])
    # The safe input and a manual one heed only the designed bounds.
    exempt = ~np.isnan(run.manual[name]) | (run.status == STATUSES.index("safe"))
    low, high = (
        np.nan_to_num(np.where(exempt, run.in_force[f"designed_{key}", name], run.in_force[key, name]), nan=missing)
        for key, missing in (("min", -HUGE), ("max", HUGE))
    )
    least, most = extremes(values)
    return values, low, high, _AT_BOUND * np.where(high - low < HUGE, high - low, min(most - least, HUGE))


def input_figures(run: RunData, name: str) -> InputFigures:
    """Work out an input's figures. Steps in track count only towards the bill."""
    values, low, high, tolerance = _within_bounds(run, name)
    (least, most), at_bound, manual = extremes(values), at_bounds(run, name), ~np.isnan(run.manual[name])
    position = np.where(np.isnan(run.held[name]), run.applied[name], run.held[name]).clip(-HUGE, HUGE)
    commanded = np.abs(values.clip(-HUGE, HUGE) - position)
    moves, limited = _device_moves(run, name, position, tolerance)
    acted = run.following(run.applied[name])
    charges = run.in_force["price", name] * np.where(np.isnan(acted), run.inputs[name], acted).clip(-HUGE, HUGE)
    starts, short = _cycles(run, name, position)
    return InputFigures(
        min=least,
        max=most,
        share_at_bound=float(at_bound[~run.track].mean()) if not run.track.all() else nan,
        outside_bounds=int(np.sum((values < low) | (values > high))),
        largest_move=extremes(commanded if run.header.shadow or np.isnan(moves).all() else moves)[1],
        largest_commanded_move=extremes(commanded)[1],
        over_max_move=0 if run.header.shadow else int(np.sum(limited > _MOVE_SLACK * run.in_force["max_move", name])),
        starts=starts,
        cut_short=short,
        manual_steps=int(manual.sum()),
        bill=nan if np.isnan(charges).all() else float(np.nansum(charges)),
    )


def _cycles(run: RunData, name: str, position: Vector) -> tuple[int, int]:
    """Count the device's starts, and the minimum times that it cut short outside track. Its own reports tell."""
    lowest, lowest_on = run.in_force["designed_min", name], run.in_force["lowest_on", name]
    reported = np.where(np.isnan(position).all() and not run.header.shadow, run.inputs[name], run.following(position))
    on = is_on(reported, lowest, lowest_on)
    # A sample shows what the step before it did, so a gap after a step may hide the plant's own safe input.
    uncontrolled = (run.status == STATUSES.index("safe")) | (np.append(run.advance[1:], 1)[: run.steps] > 1)
    to_safe = on == (run.in_force["designed_safe", name] > lowest)
    exempt = run.track | run.header.shadow | (uncontrolled & to_safe) | (run.in_force["max", name] < lowest_on)
    min_on, min_off = (run.in_force[key, name] / run.period * (1 - 1e-9) for key in ("min_on", "min_off"))
    return int(np.sum(np.diff(on) > 0)), cut_short(on, min_on, min_off, exempt, np.cumsum(run.advance))


def _device_moves(run: RunData, name: str, position: Vector, tolerance: Vector) -> tuple[Vector, Vector]:
    """Return the device's move after each step, and the same with NaN where ``max_move`` does not apply.

    A move across steps that the log lacks is shared evenly among them, unless it ends at the safe input.
    """
    after, gap = np.append(np.where(run.restart, nan, position)[1:], nan), np.append(run.advance[1:], 1)
    after, gap = after[: run.steps], gap[: run.steps]
    to_safe = np.abs(after - run.in_force["designed_safe", name]) <= tolerance
    moves = np.where(run.track, nan, np.abs(after - position) / np.where(to_safe, 1, gap))
    # Bounds outrank max_move, and an input in manual goes where it is put.
    outside = (position < run.in_force["min", name]) | (position > run.in_force["max", name])
    forced = outside | ~np.isnan(run.manual[name])
    return moves, np.where(to_safe | forced | (run.status == STATUSES.index("safe")), nan, moves)
