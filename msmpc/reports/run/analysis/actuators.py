"""What a run did to its actuators, and what that cost."""

from math import nan

import numpy as np
from msgspec import Struct

from controller.arrays import Vector
from msmpc.reports.run.analysis.quality import HUGE, extremes
from msmpc.reports.run.data import RunData
from protocol.wire.messages import STATUSES

_HAIR = 1e-6  # of an input's range
_READBACK = 1.01  # times max_move, since a device reports its position in steps of its own


class InputFigures(Struct):
    min: float
    max: float
    share_at_bound: float
    outside_bounds: int
    largest_move: float  # as the device made it, by its own reports
    largest_commanded_move: float  # from where the actuator stood
    over_max_move: int  # moves of the device; those to the safe input are exempt
    manual_steps: int
    bill: float  # NaN without a price


def input_figures(run: RunData, name: str) -> InputFigures:
    """But for the bill, steps in track are left out."""
    values, manual = np.where(run.track, nan, run.inputs[name]), ~np.isnan(run.manual[name])
    # The safe input and a manual one heed only the designed bounds.
    exempt = manual | (run.status == STATUSES.index("safe"))
    low, high = (
        np.nan_to_num(np.where(exempt, run.in_force[f"designed_{key}", name], run.in_force[key, name]), nan=missing)
        for key, missing in (("min", -HUGE), ("max", HUGE))
    )
    least, most = extremes(values)
    hair = _HAIR * np.where(high - low < HUGE, high - low, min(most - least, HUGE))
    at_bound = (values <= low + hair) | (values >= high - hair)
    stood = np.where(np.isnan(run.held[name]), run.applied[name], run.held[name]).clip(-HUGE, HUGE)
    commanded = np.abs(values.clip(-HUGE, HUGE) - stood)
    moves, limited = _device_moves(run, name, stood, hair)
    acted = run.following(run.applied[name])
    charges = run.in_force["price", name] * np.where(np.isnan(acted), run.inputs[name], acted).clip(-HUGE, HUGE)
    return InputFigures(
        min=least,
        max=most,
        share_at_bound=float(at_bound[~run.track].mean()) if not run.track.all() else nan,
        outside_bounds=int(np.sum((values < low) | (values > high))),
        largest_move=extremes(commanded if run.header.shadow or np.isnan(moves).all() else moves)[1],
        largest_commanded_move=extremes(commanded)[1],
        over_max_move=0 if run.header.shadow else int(np.sum(limited > _READBACK * run.in_force["max_move", name])),
        manual_steps=int(manual.sum()),
        bill=nan if np.isnan(charges).all() else float(np.nansum(charges)),
    )


def _device_moves(run: RunData, name: str, stood: Vector, hair: Vector) -> tuple[Vector, Vector]:
    """The move after each step, and the same where ``max_move`` applies to it.

    Across steps that the log lacks, it is the least that the largest of them was. The safe input comes in one move.
    """
    after, gap = np.append(np.where(run.restart, nan, stood)[1:], nan), np.append(run.advance[1:], 1)
    after, gap = after[: run.steps], gap[: run.steps]
    to_safe = np.abs(after - run.in_force["designed_safe", name]) <= hair
    moves = np.where(run.track, nan, np.abs(after - stood) / np.where(to_safe, 1, gap))
    # Bounds outrank max_move, and an input in manual goes where it is put.
    forced = (stood < run.in_force["min", name]) | (stood > run.in_force["max", name]) | ~np.isnan(run.manual[name])
    return moves, np.where(to_safe | forced | (run.status == STATUSES.index("safe")), nan, moves)
