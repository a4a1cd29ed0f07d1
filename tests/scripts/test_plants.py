"""The closed-loop benchmark's plants and rival, against closed forms."""

import numpy as np
import pytest

from scripts.studies.plants.experiment import logged
from scripts.studies.plants.kinds import KINDS, make_plant
from scripts.studies.plants.plant import from_channels
from scripts.studies.plants.rival import Lqg


def test_a_channel_has_its_gain_lag_and_dead_time():
    a, b, _, c = from_channels([[([2.0], [10, 1], 3)]], 1.0)
    pulse = [(c @ np.linalg.matrix_power(a, k) @ b).item() for k in range(20)]
    assert np.cumsum(pulse) == pytest.approx(2 * (1 - np.exp(-np.maximum(np.arange(20) - 2, 0) / 10)))


@pytest.mark.parametrize("kind", KINDS)
def test_every_plant_can_be_logged_and_the_rival_reaches_its_setpoints(kind):
    plant = make_plant(kind, 1)
    readings, inputs = logged(plant, 1)
    assert np.isfinite(readings).all() and abs(inputs).max() < plant.bound
    size = readings[:, : plant.tracked].std(axis=0)
    rival = Lqg(plant, size**-2, inputs.std(axis=0) ** -2)
    setpoints = np.tile(0.1 * size, (5 * plant.settling, 1))
    settled = plant.simulate(rival.law(setpoints), *(0 * part for part in plant.noise(len(setpoints), 0)))[0][-1]
    assert settled[: plant.tracked] == pytest.approx(0.1 * size, rel=1e-3)


def test_no_other_weights_beat_the_rival_at_its_own_cost():
    plant, still = make_plant("inverse", 0), np.zeros((5000, 1))
    rivals = [Lqg(plant, np.ones(1), np.full(1, move)) for move in (0.1, 0.01, 1.0)]
    costs = [rivals[0].cost(*plant.simulate(r.law(still), *plant.noise(len(still), 0)), still) for r in rivals]
    assert costs[0] == min(costs)
