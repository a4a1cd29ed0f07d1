"""Designs of small nonlinear plants, each made once."""

from dataclasses import replace
from functools import cache

import numpy as np
from msgspec import structs

import msmpc
from scripts.studies.nonlinear.plants import VALVE
from tests.shared_designs import shared_design

ROWS = 1200
LAG = replace(VALVE, name="valve and one lag", sensed=lambda x, m: [x[0]])


@cache
@shared_design
def designed(plant):
    limits = {"min": -1e3, "max": 1e3}
    return msmpc.design(plant.problem(**limits), plant.log(ROWS))


def changed(design, signal, **keys):
    """The design with other keys for one input or output."""
    kind = "inputs" if signal in design.problem.inputs else "outputs"
    signals = getattr(design.problem, kind)
    signals = signals | {signal: structs.replace(signals[signal], **keys)}
    return replace(design, problem=structs.replace(design.problem, **{kind: signals}))


def valve_curve(opening):
    return 100 * 40 ** (np.asarray(opening) / 100 - 1)
