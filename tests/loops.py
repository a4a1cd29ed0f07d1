"""Closed loops without sockets: log an experiment on a simulated plant, design from it, and run the controller."""

from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np

import msmpc
from controller.runtime.closed_loop import closed_loop
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.lab.loops import experiment
from tests.shared_designs import shared_design

OUTPUTS = ("x1", "x2", "x3")


@cache
def chain_log(seed=0):
    return experiment(simulated(seed), {"force": (0.0, 2.0)}, 1000, seed)


def chain_tables(force=None, x3=None, **control):
    """Return the problem of the three-mass chain, with limits of 0.05 and a set-point for x3 alone."""
    outputs = {name: {"max": 0.05} for name in OUTPUTS}
    outputs["x3"] |= {"setpoint": 0.0, **(x3 or {})}
    inputs = {"force": {"min": -2.5, "max": 2.5, **(force or {})}}
    return {"data": {"period": 0.5}, "inputs": inputs, "outputs": outputs, "control": {"horizon": 20, **control}}


def paper_tables(**control):
    """Return that problem with the paper's cost."""
    tables = chain_tables({"weight": 0.1}, **({"offset_free": False} | control))
    tables["outputs"] = {name: {"max": 0.05, "setpoint": 0.0, "weight": 1.0} for name in OUTPUTS}
    return tables


@shared_design
def chain_design(tables, seed=0):
    return msmpc.design(tables, chain_log(seed))


@dataclass
class Run:
    signals: dict
    statuses: list
    health: list
    margins: list

    def __getitem__(self, name):
        return self.signals[name]


def close_loop(controller, plant, steps, each=None):
    """Run ``closed_loop``. ``each(k, measured)`` may change the readings or the plant, and may return set-points."""
    rows, seen, run = [], {}, Run({}, [], [], [])

    def setpoints(k):
        seen.clear()
        seen.update(plant.measured)
        return each and each(k, seen)

    for step in closed_loop(controller, plant, steps, setpoints=setpoints, readings=lambda *_: seen):
        rows.append(step.measured | step.decision.inputs)
        run.statuses.append(step.status)
        run.health.append(controller.health)
        run.margins.append(controller.margins)
    run.signals = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return run


def simulated(seed=0, **tables):
    """Return the plant that these tables of a plant file describe; with none, the three-mass chain."""
    return Simulator(msgspec.convert(tables, PlantSpec), seed)


def lag_plant(seed=0, pole=0.9, gain=2.0, dead_time=0, noise=0.02, **tables):
    """Return one first-order lag from ``u`` to ``y``, with a period of 1. A pole of 1 makes it an integrator."""
    push = gain * (1 - pole if pole < 1 else 0.05)
    model = {"A": [[pole]], "B": [[push]], "C": [[1]], "process_noise": (noise / 4) ** 2, "sensor_noise": noise**2}
    return simulated(seed, period=1, model=model, inputs={"u": {"dead_time": dead_time}}, outputs={"y": {}}, **tables)
