"""Closed loops without sockets: log an experiment on a simulated plant, design from it, and run the controller."""

import random
from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np

import msmpc
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.lab.loops import experiment

OUTPUTS = ("x1", "x2", "x3")


@cache
def chain_log(seed=0):
    return experiment(simulated(seed), {"force": (0.0, 2.0)}, 1000, seed)


def chain_tables(force=None, x3=None, **control):
    """The three-mass chain with limits of 0.05, and a set-point for x3 alone."""
    outputs = {name: {"max": 0.05} for name in OUTPUTS}
    outputs["x3"] |= {"setpoint": 0.0, **(x3 or {})}
    inputs = {"force": {"min": -2.5, "max": 2.5, **(force or {})}}
    return {"data": {"period": 0.5}, "inputs": inputs, "outputs": outputs, "control": {"horizon": 20, **control}}


def paper_tables(**control):
    """The paper's cost on that chain."""
    tables = chain_tables({"weight": 0.1}, **({"offset_free": False} | control))
    tables["outputs"] = {name: {"max": 0.05, "setpoint": 0.0, "weight": 1.0} for name in OUTPUTS}
    return tables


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
    """``each(k, measured)`` may change the readings or the plant, and may return set-points."""
    lines, run = [], Run({}, [], [], [])
    for k in range(steps):
        truth, measured = dict(plant.measured), dict(plant.measured)
        decision = controller.step(measured, plant.applied, each and each(k, measured))
        plant.advance(decision.inputs)
        lines.append(truth | decision.inputs)
        run.statuses.append(decision.status)
        run.health.append(controller.health)
        run.margins.append(controller.margins)
    run.signals = {name: np.array([line[name] for line in lines]) for name in lines[0]}
    return run


def simulated(seed=0, **tables):
    """The plant that these tables of a plant file describe; with none, the three-mass chain."""
    return Simulator(msgspec.convert(tables, PlantSpec), seed)


def lag_plant(seed=0, pole=0.9, gain=2.0, dead_time=0, noise=0.02, **tables):
    """One first-order lag from ``u`` to ``y``, with a period of 1. A pole of 1 makes it an integrator."""
    push = gain * (1 - pole if pole < 1 else 0.05)
    model = {"A": [[pole]], "B": [[push]], "C": [[1]], "process_noise": (noise / 4) ** 2, "sensor_noise": noise**2}
    return simulated(seed, period=1, model=model, inputs={"u": {"dead_time": dead_time}}, outputs={"y": {}}, **tables)


class Heaters:
    """The emulator of the ``tclab`` package, stepped by hand."""

    def __init__(self, period, seed=0):
        import tclab

        random.seed(seed)
        self.lab, self.period, self.time = tclab.TCLabModel(synced=False), period, 0.0
        self.lab.tlast = 0.0
        self.applied = {"Q1": 0.0, "Q2": 0.0}
        self.measured = {"T1": self.lab.T1, "T2": self.lab.T2}

    def advance(self, inputs):
        self.applied = {"Q1": self.lab.Q1(inputs["Q1"]), "Q2": self.lab.Q2(inputs["Q2"])}
        self.time += self.period
        self.lab.update(self.time)
        self.measured = {"T1": self.lab.T1, "T2": self.lab.T2}
