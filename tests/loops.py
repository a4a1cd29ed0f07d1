"""Closed loops without sockets: log an experiment on a simulated plant, design from it, and run the controller."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import msmpc
from msmpc.plantfile import load_plant
from plant_sim.simulator import Simulator

OUTPUTS = ("x1", "x2", "x3")


def experiment(plant, inputs, rows, seed=0, hold=1):
    """A log of random inputs. ``inputs`` maps each name to its mean and deviation."""
    rng, lines = np.random.default_rng(seed), []
    for row in range(rows):
        if row % hold == 0:
            chosen = {name: mean + deviation * rng.normal() for name, (mean, deviation) in inputs.items()}
        measured = dict(plant.measured)
        plant.advance(chosen)
        lines.append(measured | plant.applied)
    return {name: np.array([line[name] for line in lines]) for name in lines[0]}


@cache
def chain_log(seed=0):
    return experiment(Simulator(load_plant(None), seed), {"force": (0.0, 2.0)}, 1000, seed)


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
