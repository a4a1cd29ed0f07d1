"""Plants on which a verdict can easily say more than is true, each with a design from its own log."""

from functools import cache

import numpy as np

import msmpc
from scripts.studies.lab.loops import VectorPlant, log_of, trace
from scripts.studies.plants.case import Case
from scripts.studies.plants.experiment import random_steps
from tests.shared_designs import shared_design


@cache
@shared_design
def benchmark_design(kind, promise):
    return _case(kind).design(promise=promise)


@cache
def _case(kind):
    return Case(kind, 0)


class Oven(VectorPlant):
    """Two lags, and either a measured ``load`` that comes and goes, or rare ``kicks`` that nothing measures."""

    def __init__(self, seed, lag=30, load=0.0, kicks=0.0):
        super().__init__(["heat"], ["T", "load"] if load else ["T"], 50.0)
        self._rng, self._lag, self._load, self._kicks = np.random.default_rng(seed), lag, load, kicks
        self._element, self._air, self._loaded = 200.0, 200.0, 0.0

    def read(self):
        return np.array([self._air + 0.1 * self._rng.normal(), self._loaded])[: len(self.output_names)]

    def write(self, inputs):
        rng, (heat,) = self._rng, inputs
        self._air += (self._element - self._air) / self._lag + 0.02 * rng.normal() - self._load * self._loaded
        self._element += (20 + 3.6 * heat - self._element) / 4
        if self._kicks:
            self._air += self._kicks * (rng.random() < 0.004)
        elif rng.random() < 0.015:
            self._loaded = 1 - self._loaded


def oven_design(rows, **kind):
    """Design for an oven whose set-point is at its limit."""
    log = log_of(Oven(0, **kind), 50 + 5 * random_steps(np.random.default_rng(0), rows, 1, 30))
    tables = {
        "data": {"period": 10.0},
        "inputs": {"heat": {"min": 0, "max": 100}},
        "disturbances": {"load": {}} if "load" in kind else {},
        "outputs": {"T": {"setpoint": 200, "max": 200}},
        "model": {"nonlinear": False},
    }
    return msmpc.design(tables, log)


def oven_readings(design, steps, **kind):
    return trace(msmpc.Controller(design), Oven(1, **kind), steps).readings[:, 0]


class Reactor:
    """The exothermic stirred tank of Henson and Seborg, read every 3 s. It is unstable from about 335 K on."""

    period, inputs = 3.0, ("coolant",)

    def __init__(self, seed):
        self._rng, self._concentration, self._temperature = np.random.default_rng(seed), 0.908, 320.4

    def read(self):
        return {"T": self._temperature + 0.1 * self._rng.normal()}

    def write(self, inputs):
        feed, step = 350 + 0.5 * self._rng.normal(), 0.05 / 10  # minutes
        for _ in range(10):
            rate = 7.2e10 * np.exp(-8750 / self._temperature)
            self._concentration = (self._concentration + step) / (1 + step * (1 + rate))
            cooling = 2.092 * (inputs["coolant"] - self._temperature)
            self._temperature += step * (feed - self._temperature + 209.2 * rate * self._concentration + cooling)


@cache
@shared_design
def reactor_design(setpoint=355.0):
    """Design from a log between 316 and 325 K."""
    reactor, log = (
        Reactor(0),
        {"T": [], "coolant": 297.5 + 2.7 * random_steps(np.random.default_rng(0), 1000, 1, 40)[:, 0]},
    )
    for coolant in log["coolant"]:
        log["T"].append(reactor.read()["T"])
        reactor.write({"coolant": coolant})
    tables = {
        "data": {"period": 3.0},
        "inputs": {"coolant": {"min": 280, "max": 330, "safe": 280}},
        "outputs": {"T": {"setpoint": setpoint, "max": 360}},
    }
    return msmpc.design(tables, log)


plant = Reactor  # so that this file serves as a MODEL.py
