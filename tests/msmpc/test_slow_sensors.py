"""Slow and late sensors in simulation, verification, the daemon, its log and its reports."""

import logging
import math
from collections import deque
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.data.load import load_log
from controller.problem.tables import Output, Problem
from controller.runtime.closed_loop import closed_loop
from msmpc.experiment.excitation import Excitation
from msmpc.experiment.trips import Trips
from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from msmpc.verification.plants import open_plant, plant_source
from plant_sim.spec import PlantSpec
from scripts.studies.lab.processes import wait_until
from tests.designs import design_of, innovation_model
from tests.operating import lines_of, oven_design, oven_loop, replayed
from tests.runlogs import TANK, header, step, write_run

LAG = innovation_model([[0.95]], [[0.05]], [[1.0]], 2e-5, 4e-4)


@cache
def lag_design(**output):
    tables = {"inputs": {"u": {"min": -3, "max": 3}}, "outputs": {"y": {"setpoint": 0.5, "max": 1.0, **output}}}
    return design_of(LAG, tables)


def slow_design():
    return lag_design(interval=10.0, age=4.0)  # 20 and 8 steps


def plant_file(dead_time=0.0, **output):
    model = {"A": [[0.95]], "B": [[0.05]], "C": [[1.0]], "sensor_noise": 4e-4}
    return msgspec.convert(
        {"model": model, "inputs": {"u": {"dead_time": dead_time}}, "outputs": {"y": output}}, PlantSpec
    )


def test_a_drawn_plant_is_read_as_the_design_expects():
    plant, truth, readings = open_plant(slow_design()), [], []
    truth.append(plant.outputs["y"])
    for one in closed_loop(msmpc.Controller(slow_design()), plant, 100):
        readings.append(one.measured["y"])
        truth.append(plant.outputs["y"])
    assert np.flatnonzero(np.isfinite(readings)).tolist() == [0, 20, 40, 60, 80] and readings[20::20] == truth[12:80:20]


@pytest.mark.parametrize(
    ("plant", "timing"),
    [
        (plant_file(), (10, 4)),
        (plant_file(dead_time=1.5), (10, 2.5)),
        (signal.dlti([0.05], [1, -0.95, 0, 0], dt=0.5), (10, 3)),
        (plant_file(interval=2.0), (2, None)),
    ],
    ids=["silent", "dead time", "system", "its own"],
)
def test_a_plant_that_says_nothing_of_its_sensor_gets_the_designs_total_delay(plant, timing, caplog):
    with caplog.at_level(logging.WARNING, "msmpc"):
        output = plant_source(replace(slow_design(), found_ages=("y",)), plant).outputs["y"]
    assert (output.interval, output.age) == timing and ("gives no timing" in caplog.text) == (timing[1] is not None)
    assert plant_source(slow_design(), plant).outputs["y"].age == (timing[1] and 4)  # a given age is the sensor's own


@pytest.mark.parametrize("every", [1, 7])
def test_a_users_simulator_is_slowed_only_if_it_is_fast(every):
    class Counter:
        k = 0

        def read(self):
            return {"y": None if self.k % every else self.k / 1000}

        def write(self, inputs):
            self.k += 1

    readings = msmpc.simulate(slow_design(), Counter(), steps=45).to_pandas()["y"].to_numpy()[2:]
    assert (1000 * readings[np.isfinite(readings)]).round().tolist() == ([12, 32] if every == 1 else [*range(7, 45, 7)])


def test_verify_passes_a_design_for_the_slow_sensor_and_fails_one_that_it_blinds():
    passed = msmpc.verify(slow_design(), trials=8, jobs=1)
    assert passed.verdict == passed.stress.verdict == "pass" and passed.safe_share == 0
    blinded = msmpc.verify(lag_design(), plant_file(interval=7.0), trials=2, setpoints={"y": 0}, stress=False, jobs=1)
    assert blinded.verdict == "fail" and blinded.safe_share > 0.1 and "`interval`" in repr(blinded)


def test_the_daemon_uses_logs_and_replays_ages_and_shows_the_last_reading(tmp_path):
    design, log = oven_design(T={"interval": 2.5}), tmp_path / "run.jsonl"
    with oven_loop(design, log=log) as loop:
        past, sent, twin = deque([0.0] * 4, 4), [], msmpc.Controller(design)
        for k in range(44):
            past.append(loop.oven.level + 1e-3 * math.sin(k))
            reading, age = (math.nan, {}) if k % 5 else (past[0], {"T": 1.5})
            expected = twin.step({"T": reading, "room": 0.0}, {"heat": loop.oven.heat}, age=age).inputs
            assert loop.oven.step(reading, age=age)["inputs"] == pytest.approx(expected)
            sent.append(reading)
        status = wait_until(lambda: (found := loop.operator.status()).steps == 44 and found, "the last step")
    assert status.last.measured["T"] == sent[40] and not status.rejected
    assert [line.get("age") for line in lines_of(log)[1:7]] == [{"T": 1.5}, None, None, None, None, {"T": 1.5}]
    summary, faults = replayed(design, log)
    assert summary.startswith("44 steps replayed") and not faults


@pytest.mark.parametrize("held", [False, True])
def test_a_report_counts_a_slow_sensors_readings_and_only_an_outage_as_missing(tmp_path, held):
    tables = TANK | {"outputs": {"level": {"max": 1.0, "setpoint": 0.5, "interval": 10.0, "age": 5.0}}}
    levels = np.repeat(0.85 + 0.1 * np.random.default_rng(0).normal(size=100), 20)
    levels[(np.arange(2000) % 20 > 0) & (not held)] = np.nan

    def summary(name):
        return summarise_run(load_run(write_run(tmp_path / name, map(step, range(2000), levels), header(tables))))

    sound = summary("sound.jsonl")
    assert sound.verdict.grade == "good" and sound.limits[0].read == 100 and sound.signals["level"].missing == 0
    assert sound.limits[0].violated > 0
    levels[1001:1200] = np.nan
    assert summary("outage.jsonl").signals["level"].missing == 169


def test_a_run_log_gives_each_dated_reading_the_same_delay(tmp_path):
    ages = np.random.default_rng(0).integers(5, 15, 100)
    steps = [step(k, None, applied={"pump": k // 7 % 2}) for k in range(2000)]
    for k, age in zip(range(20, 2000, 20), ages, strict=False):
        steps[k].measured, steps[k].age = {"level": (k - age) / 2000}, {"level": age * 0.5}
    data = {"file": str(write_run(tmp_path / "run.jsonl", steps))}
    readings = load_log(msgspec.convert(TANK | {"data": data}, Problem)).outputs[:, 0]
    rows = np.flatnonzero(np.isfinite(readings))
    assert len(rows) == 99 and rows - 2000 * readings[rows] == pytest.approx(5)


def test_an_experiment_waits_for_a_slow_sensor_and_holds_its_levels_for_longer():
    trips = Trips({"y": Output(trip=5.0, interval=15.0)}, 0.5)
    stops = [trips.check({"y": math.nan}) for _ in range(70)]
    assert not any(stops[:65]) and "no reading for 66 steps" in stops[65].cause
    assert Excitation(slow_design().problem, {}, {}, {}, 0).swings["u"].holds[-1] == 160
    assert Excitation(lag_design().problem, {}, {}, {}, 0).swings["u"].holds[-1] == 32
