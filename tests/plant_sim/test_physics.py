"""The simulator against closed forms and against an integrator of Newton's law."""

import math

import msgspec
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_lyapunov

from plant_sim.body import Diverged
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec

QUIET = {"process_noise": 0, "sensor_noise": 0}


def plant(seed=0, **tables):
    return Simulator(msgspec.convert(tables, PlantSpec), seed)


def lag(period=1.0, **tables):
    """y' = -y + u."""
    model = {"A": [[-1]], "B": [[1]], "C": [[1]], "continuous": True}
    return plant(**{"period": period, "model": model, "inputs": {"u": {}}, "outputs": {"y": {}}} | tables)


def record(simulator, inputs):
    """Row k has the readings before input k."""
    rows = []
    for value in inputs:
        rows.append(list(simulator.measured.values()))
        simulator.advance(dict.fromkeys(simulator.applied, value))
    return np.array(rows)


def newton(forces, mass, spring, damping, cubic=0.0, push=0.0, period=0.5):
    def slope(_, state, force):
        stretch, speed = (np.diff(part, prepend=0.0) for part in np.split(state, 2))
        tension = np.multiply(spring, stretch) + np.multiply(damping, speed) + np.multiply(cubic, stretch**3)
        return np.concatenate([state[len(mass) :], (np.diff(tension, append=force) + push) / mass])

    states = [np.zeros(2 * len(mass))]
    for force in forces[:-1]:
        states.append(
            solve_ivp(slope, (0, period), states[-1], "DOP853", args=(force,), rtol=1e-11, atol=1e-13).y[:, -1]
        )
    return np.array(states)[:, : len(mass)]


def test_one_mass_follows_the_closed_form_of_its_step_response():
    mass, spring, damping, force = 2.0, 10.0, 1.5, 3.0
    chain = {"masses": 1, "mass": mass, "spring": spring, "damping": damping, **QUIET}
    t = 0.3 * np.arange(60)
    decay = damping / (2 * mass)
    omega = math.sqrt(spring / mass - decay**2)
    exact = force / spring * (1 - np.exp(-decay * t) * (np.cos(omega * t) + decay / omega * np.sin(omega * t)))
    assert record(plant(period=0.3, chain=chain), [force] * 60)[:, 0] == pytest.approx(exact, abs=1e-13)


FORCES = np.random.default_rng(0).normal(0, 2, 12)
UNEVEN = {"mass": [1, 2, 0.5, 3], "spring": [10, 4, 7, 20], "damping": [2, 0, 1, 0.3]}
DEFAULT = {"mass": [1, 1, 1], "spring": 10, "damping": 2}


@pytest.mark.parametrize(
    ("chain", "fault", "truth"),
    [
        ({}, None, DEFAULT),
        ({"masses": 4, **UNEVEN}, None, UNEVEN),
        ({}, {"kind": "mass", "signal": "x2", "factor": 3}, DEFAULT | {"mass": [1, 3, 1]}),
        ({}, {"kind": "spring", "signal": "x1", "factor": 0.5}, DEFAULT | {"spring": [5, 10, 10]}),
        ({}, {"kind": "damping", "factor": 0.1}, DEFAULT | {"damping": 0.2}),
        ({}, {"kind": "stiffening", "signal": "x3", "size": 300}, DEFAULT | {"cubic": [0, 0, 300]}),
        ({}, {"kind": "force", "signal": "x1", "size": 2}, DEFAULT | {"push": np.array([2, 0, 0])}),
        ({}, {"kind": "force", "size": 2}, DEFAULT | {"push": np.array([0, 0, 2])}),
    ],
)
def test_a_chain_obeys_newton(chain, fault, truth):
    simulated = record(plant(chain=chain | QUIET, faults=[fault] if fault else []), FORCES)
    assert simulated == pytest.approx(newton(FORCES, **truth), abs=1e-5 if "cubic" in truth else 1e-9)


@pytest.mark.parametrize("factor", [1, 3])
def test_the_default_chains_noise_has_the_covariance_that_lyapunov_gives(factor):
    coupling = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = expm(0.5 * np.block([[np.zeros((3, 3)), np.eye(3)], [-10 * coupling, -2 * coupling]]))
    expected = solve_discrete_lyapunov(A, np.diag([0, 0, 0, 1e-3, 1e-3, 1e-3]))[:3, :3] + 1e-3 * np.eye(3)
    readings = record(plant(faults=[{"kind": "noise", "factor": factor}]), [0] * 8000)
    assert np.cov(readings.T) == pytest.approx(factor**2 * expected, abs=factor**2 * 8e-5)


def test_a_covariance_may_be_a_singular_matrix_of_unlike_units():
    model = {"A": [[0]], "B": [[0]], "C": [[0], [0]], "sensor_noise": [[1e12, 1], [1, 1e-12]]}
    readings = record(plant(model=model, inputs={"u": {}}, outputs={"a": {}, "b": {}}), [0] * 1000)
    assert readings[:, 0] == pytest.approx(1e12 * readings[:, 1], rel=1e-4, abs=1)
    assert readings[:, 0].std() == pytest.approx(1e6, rel=0.1)


def test_an_input_that_changes_within_the_period_acts_from_then_on():
    simulator = lag()
    simulator.advance({"u": 2.0}, after=0.3)
    assert simulator.measured["y"] == pytest.approx(2 * (1 - math.exp(-0.7)), abs=1e-14)
    assert simulator.applied["u"] == pytest.approx(1.4)


def test_offsets_dead_time_and_a_disturbance():
    simulator = plant(
        period=2,
        model={"A": [[0]], "B": [[1, 10]], "C": [[1]]},
        inputs={"u": {"offset": 50, "dead_time": 4}},
        outputs={"y": {"offset": 20}},
        disturbances={"w": {"offset": 5, "value": [[8, 6]]}},
    )
    assert record(simulator, [51] * 6).T.tolist() == [[20, 20, 20, 21, 21, 31], [5, 5, 5, 5, 6, 6]]


def test_a_disturbance_wanders_with_its_spread_and_time_constant():
    model, wander = {"A": [[0]], "B": [[0, 0]], "C": [[1]]}, {"w": {"spread": 2, "time_constant": 3}}
    w = record(lag(model=model, disturbances=wander), [0] * 6000)[:, 1]
    assert w.std() == pytest.approx(2, rel=0.06)
    assert np.corrcoef(w[1:], w[:-1])[0, 1] == pytest.approx(math.exp(-1 / 3), abs=0.03)


def test_set_points_follow_their_schedule_despite_rounding():
    simulator, seen = lag(0.1, outputs={"y": {"setpoint": [[0.1, 1], [0.3, 2]]}}), []
    for _ in range(4):
        seen.append(simulator.setpoints.get("y"))
        simulator.advance({"u": 0})
    assert seen == [None, 1, 1, 2]


def test_the_seed_decides_the_noise_and_a_fault_does_not_shift_it():
    plain = record(plant(5), [1] * 50)
    spiked = record(plant(5, faults=[{"kind": "spike", "signal": "x1", "size": 1, "rate": 0.5}]), [1] * 50)
    assert np.array_equal(plain[:, 1:], spiked[:, 1:]) and not np.array_equal(plain, spiked)
    assert not np.isclose(plain, record(plant(6), [1] * 50), atol=1e-9).any()


def test_a_plant_that_runs_away_says_so():
    with pytest.raises(Diverged, match="unstable"):
        record(lag(model={"A": [[1e10]], "B": [[1]], "C": [[1]]}), [1] * 40)
