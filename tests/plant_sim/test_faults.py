"""Faults of sensors, actuators and the network, on a plant whose output is its last input."""

import gc
import math
from itertools import groupby

import msgspec
import numpy as np
import pytest

from plant_sim.rig import Rig
from plant_sim.spec import PlantSpec
from protocol.wire.messages import Command

SAFE = -1.0


def rig_with(*faults, seed=0, **link):
    tables = {
        "period": 1.0,
        "model": {"A": [[0]], "B": [[1]], "C": [[1]]},
        "inputs": {"u": {"min": -5, "max": 1e6, "safe": SAFE}},
        "outputs": {"y": {}},
    }
    return Rig(msgspec.convert(tables | {"faults": faults, "link": link}, PlantSpec), seed)


def counting(sample):
    """Asks for k now. Its plan has a half added, so that it can be told from a command."""
    plan = [sample.k + ahead + 0.5 for ahead in range(1, 9)]
    return Command(sample.run, sample.k, {"u": float(sample.k)}, {"u": plan}, "optimal", "c")


def run(rig, steps=8):
    """What was read, what acted, and the steps that the controller was asked about."""
    read, acted, asked = [], [], []
    for _ in range(steps):
        rig.step(lambda sample: asked.append(sample.k) or counting(sample))
        read.append(rig.measured["y"])
        acted.append(rig.applied["u"])
    return read, acted, asked


@pytest.mark.parametrize(
    ("fault", "during"),
    [
        ({"kind": "dropout"}, [math.nan] * 3),
        ({"kind": "bias", "size": 10}, [12, 13, 14]),
        ({"kind": "stuck_sensor"}, [1, 1, 1]),
        ({"kind": "stuck_sensor", "value": math.pi}, [math.pi] * 3),
        ({"kind": "quantisation", "size": 1.7}, [1.7, 3.4, 3.4]),
    ],
)
def test_a_sensor_fault_spoils_the_reading_while_it_lasts(fault, during):
    rig = rig_with(fault | {"start": 3, "end": 6})
    read, acted, _ = run(rig)
    assert read == pytest.approx([0, 1, *during, 5, 6, 7], nan_ok=True)
    assert acted == list(range(8))


@pytest.mark.parametrize(
    ("fault", "applied", "effect"),
    [
        ({"kind": "saturation", "max": 3.5}, [3, 3.5, 3.5], [3, 3.5, 3.5]),
        ({"kind": "stuck_actuator"}, [2, 2, 2], [2, 2, 2]),
        ({"kind": "stuck_actuator", "value": 0}, [0, 0, 0], [0, 0, 0]),
        ({"kind": "gain", "factor": 2}, [3, 4, 5], [6, 8, 10]),
        ({"kind": "force", "size": 10}, [3, 4, 5], [13, 14, 15]),
    ],
)
def test_an_actuator_fault_shows_in_applied_only_if_the_plant_could_know(fault, applied, effect):
    read, acted, _ = run(rig_with(fault | {"start": 3, "duration": 3}))
    assert (acted, read) == ([0, 1, 2, *applied, 6, 7], [0, 1, 2, *effect, 6, 7])


def test_a_fault_at_a_rate_comes_that_often_with_either_sign():
    read, acted, _ = run(rig_with({"kind": "spike", "size": 7, "rate": 0.1}), 3000)
    errors = np.subtract(read, acted)
    assert set(errors) == {-7, 0, 7}
    assert np.mean(errors != 0) == pytest.approx(0.1, abs=0.02)


def test_episodes_last_their_duration_and_follow_the_seed():
    fault = {"kind": "dropout", "rate": 0.02, "duration": 4}
    gaps = [np.isnan(run(rig_with(fault, seed=seed), 500)[0]).tolist() for seed in (1, 1, 2)]
    lengths = [len(list(steps)) for gap, steps in groupby(gaps[0]) if gap]
    assert gaps[0] == gaps[1] != gaps[2]
    assert len(lengths) > 3 and all(length % 4 == 0 for length in lengths[1:-1])


@pytest.mark.parametrize("messages", ["samples", "commands", "both"])
def test_through_a_loss_the_plan_is_followed_and_then_the_safe_input(messages):
    rig = rig_with({"kind": "loss", "messages": messages, "start": 2, "end": 7})
    _, acted, asked = run(rig)
    assert acted == [0, 1, 2.5, 3.5, 4.5, SAFE, SAFE, 7]
    assert asked == (list(range(8)) if messages == "commands" else [0, 1, 7])
    assert rig.sources == {"command": 3, "plan": 3, "safe": 2}


@pytest.mark.parametrize(
    ("seconds", "acted"),
    [(0.7, [0, 1, 2, 3, 4]), (0.9, [SAFE, 1.5, 2.5, 3.5, 4.5]), (2.0, [SAFE, SAFE, 2.5, 3.5, 4.5]), (4.0, [SAFE] * 5)],
)
def test_a_command_after_the_cut_off_counts_only_by_its_plan(seconds, acted):
    assert run(rig_with({"kind": "delay", "seconds": seconds}), 5)[1] == acted


def test_the_cut_off_and_the_plans_life_can_be_set():
    assert run(rig_with({"kind": "delay", "seconds": 0.3}, cutoff=0.2, plan_steps=0), 3)[1] == [SAFE] * 3


def test_at_its_true_arrival_a_command_acts_for_the_rest_of_the_period():
    _, acted, _ = run(rig_with({"kind": "delay", "seconds": 0.25}, true_arrival=True), 4)
    assert acted == [0, 0.75, 1.75, 2.75]


def test_jitter_spreads_arrivals_evenly():
    _, acted, _ = run(rig_with({"kind": "jitter", "seconds": 0.5}, true_arrival=True), 1000)
    delays = (np.arange(1000) - acted)[1:]
    assert np.quantile(delays, [0, 0.5, 1]) == pytest.approx([0, 0.25, 0.5], abs=0.03)


@pytest.mark.parametrize(("kind", "order"), [("reorder", [0, 2, 1, 3]), ("duplicate", [0, 1, 1, 2, 3])])
def test_a_sample_can_be_overtaken_or_repeated(kind, order):
    rig, delivered = rig_with({"kind": kind, "messages": "samples", "start": 1, "duration": 1}), []
    for _ in range(4):
        rig.finish(rig.exchange(lambda sample: delivered.append(sample.k), lambda sample: delivered.append(sample.k)))
    assert delivered == order


def test_steps_leave_nothing_for_the_cycle_collector():
    """The plant runs with the collector off."""
    faults = [{"kind": "jitter", "seconds": 0.3}, {"kind": "stiffening", "size": 9, "rate": 0.2}]
    rig = Rig(msgspec.convert({"faults": faults, "link": {"true_arrival": True}}, PlantSpec))
    while gc.collect():  # a finaliser may leave more for the next pass
        pass
    gc.disable()
    try:
        for _ in range(100):
            rig.step(lambda sample: Command(sample.run, sample.k, {"force": sample.k % 2}, {}, "optimal", "c"))
        assert gc.collect() == 0
    finally:
        gc.enable()
