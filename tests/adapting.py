"""A lag behind a dead time, its design, and rows of its loop."""

from functools import cache

import numpy as np
from scipy import signal

import msmpc
from msmpc.adapting.rows import LoopRows
from scripts.studies.adapting.plants import ChangingPlant, tables_of
from scripts.studies.plants.plant import LinearSystem, from_channels

LAG = LinearSystem(*from_channels([[([2.0], [8.0, 1.0], 4)]], 1.0), 1.0, 0.01, np.array([0.02]), 1.0, 5.0, 40, 4)


def model_design(tables=None, system=LAG):
    model = signal.StateSpace(system.A, system.B, system.C, 0 * system.C @ system.B, dt=1.0)
    return msmpc.design(tables or tables_of(system), model=model)


@cache
def lag_design():
    tables = tables_of(LAG)
    tables["outputs"]["y1"]["noise"] = 0.02
    return model_design(tables)


def setpoints(k):
    return {"y1": 0.5 * (-1) ** (k // 60)}


def loop_rows(steps=300, aims=setpoints, design=None, system=LAG, **changes):
    """The rows of a loop on a ``ChangingPlant`` with these arguments."""
    plant, controller, readings = (
        ChangingPlant(system, steps, 0, **changes),
        msmpc.Controller(design or lag_design()),
        [],
    )
    for k in range(steps):
        readings.append(list(plant.measured.values()))
        plant.advance(controller.step(plant.measured, plant.applied, aims(k)).inputs)
    return LoopRows(plant.acted, np.array(readings), np.zeros(steps, dtype=bool))
