"""The memory that the shortcut's kernels touch."""

from typing import NamedTuple

from controller.arrays import Indices, Matrix, Vector


class Workspace(NamedTuple):
    outputs: int
    inputs: int
    signals: int  # outputs, applied inputs and disturbances
    horizon: int
    settings: Vector  # the length of the scaled readings from which they need a closer look

    raw: Vector  # by signal, in the user's units
    centre: Vector
    spread: Vector
    low: Vector  # by input
    high: Vector
    reach: Vector
    last: Vector  # where the first move counts from

    # Views of the frame
    values: Vector
    readings: Vector
    premises: Vector
    conclusions: Vector
    previous: Vector

    gain: Matrix  # (premises, conclusions)
    premise_count: int
    conclusion_count: int
    outlook: Matrix  # (used, instance)
    used: Indices  # the frame's values that an instance depends on
    used_count: int
    instance: Vector
    instance_count: int
    spare: Vector

    solved: Vector
    plan: Matrix  # (inputs, horizon), in the user's units
