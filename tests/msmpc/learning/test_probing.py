"""The experiment before there is a model, judged by what simulated plants do under it."""

from dataclasses import replace

import numpy as np
import pytest

from msmpc.learning.detection import responses
from scripts.studies.learning.awkward import CASES, AwkwardPlant, drawn
from scripts.studies.learning.session import learn


class FitAsked(Exception):
    pass


class NoFits:
    def submit(self, *_, **__):
        raise FitAsked


def probed(spec, seed=0, problem=None):
    """Return the plant once the probe has asked for a fit, and whatever its dead time still hid has shown."""
    plant = AwkwardPlant(spec, seed)
    with pytest.raises(FitAsked):
        learn(problem or spec.problem(), plant, 600, jobs=NoFits())
    plant.probed_steps = len(plant.moves)
    for _ in range(100):
        plant.advance(dict.fromkeys(plant.applied, spec.start))
    return plant


@pytest.mark.parametrize("name", ["strong", "very_late", "late_level", "noiseless", "gaps", "analyser", "uneven"])
def test_the_probe_brings_out_a_response_and_keeps_the_limits(name):
    plant = probed(CASES[name])
    assert 3 * CASES[name].noise < np.abs(np.array(plant.truth) - 50).max() < 5


@pytest.mark.parametrize("seed", range(100, 110))
def test_the_probe_keeps_the_limits_of_a_random_plant(seed):
    plant = probed(drawn(seed), seed)
    assert np.abs(np.array(plant.truth)[: plant.probed_steps + 60] - 50).max() < 5


@pytest.mark.parametrize(("gain", "noise", "seed"), [(15.0, 0.3, 23), (6.0, 0.005, 9)])
def test_a_strong_and_very_late_plant_is_safe_in_noise_and_after_a_false_alarm(gain, noise, seed):
    spec = replace(CASES["very_late"], channels=[[(gain, (25.0,), 80.0)]], noise=noise)
    assert np.abs(np.array(probed(spec, seed).truth) - 50).max() < 5


def test_the_probe_keeps_to_max_move_and_to_levels_and_their_minimum_times():
    assert 0.4 < np.abs(np.diff(probed(CASES["slew"]).moves[:-100], axis=0)).max() <= 0.5 + 1e-9
    moves = np.ravel(probed(CASES["compressor"]).moves[:-100])
    switches = np.flatnonzero(np.diff(moves)) + 1
    assert set(moves) == {0, 100} and len(switches) > 1
    assert all(np.diff(switches) >= np.where(moves[switches[:-1]] > 0, 6, 10))


def test_a_known_dead_time_slows_the_probe_enough_for_it():
    spec = replace(CASES["very_late"], channels=[[(6.0, (10.0,), 150.0)]], noise=0.005)
    problem = spec.problem([{"input": "u0", "output": "y0", "dead_time": 150}])
    assert np.abs(np.array(probed(spec, problem=problem).truth) - 50).max() < 5


def test_a_plant_that_ramps_towards_its_limit_is_probed_in_time():
    plant = probed(CASES["filling"])
    assert 52 < plant.truth[plant.probed_steps] < 58


def test_a_known_gain_shortens_the_probe():
    spec = CASES["gaps"]
    problem = spec.problem([{"input": "u0", "output": "y0", "gain": [0.2, 0.8]}])
    assert probed(spec, problem=problem).probed_steps < 0.75 * probed(spec).probed_steps


def test_neither_drift_nor_a_measured_disturbance_passes_for_a_response():
    chance = np.random.default_rng(0)
    inputs, load = chance.choice([-1.0, 1.0], (25, 1)).repeat(8, axis=0), chance.normal(size=(200, 1)).cumsum(axis=0)
    settling = 30 * np.exp(-np.arange(200) / 40)[:, None]
    idle = np.hstack([chance.normal(size=(200, 1)).cumsum(axis=0), 5 * np.roll(load, 1), settling])
    outputs = np.hstack([idle, np.roll(inputs, 31)]) + chance.normal(size=(200, 4))
    clarity, dead_times = responses(inputs, outputs, load, 8.0)
    assert clarity[:3].max() < 4.5 < 6 < clarity[3, 0] and abs(dead_times[3, 0] - 30) <= 2


def test_one_flicker_of_a_coarse_sensor_is_no_response():
    inputs, outputs = np.zeros((40, 1)), np.full((40, 1), 20.9)
    inputs[20], outputs[26] = 1.0, 21.2
    assert not responses(inputs, outputs, np.zeros((40, 0)), 2.0)[0].any()
