import msgspec
import numpy as np
import pytest

from plant_sim.rig import Rig
from plant_sim.spec import PlantSpec
from protocol.wire.messages import Command

PID = {"output": "y", "setpoint": 10, "gain": 0.8, "integral_time": 5, "derivative_time": 0.3}


def tank(pid=PID, **link):
    model = {"A": [[0.8]], "B": [[0.2]], "C": [[1]]}
    inputs = {"u": {"min": 0, "max": 30, "pid": pid}}
    tables = {"period": 1, "model": model, "inputs": inputs, "outputs": {"y": {}}, "link": link}
    return Rig(msgspec.convert(tables, PlantSpec))


def run(rig, steps, answer=lambda sample: None):
    rows = []
    for _ in range(steps):
        reading = rig.measured["y"]
        rig.step(answer)
        rows.append((reading, rig.held["u"]))
    return np.array(rows).T


def constant(value, **fields):
    return lambda sample: Command(sample.run, sample.k, {"u": value}, {}, "optimal", "c", **fields)


def test_the_plants_pid_is_the_textbook_one():
    y, u = run(tank(), 80)
    error = 10 - y
    assert u == pytest.approx(0.8 * (error - error[0] + np.cumsum(error) / 5 - 0.3 * np.diff(y, prepend=0)))
    assert y[-1] == pytest.approx(10, abs=1e-3)


def test_the_pid_takes_over_without_a_bump_and_does_not_wind_up():
    rig = tank(mode=[[0, "auto"], [100, "track"]])
    _, u = run(rig, 200, constant(25.0))
    assert u[99] == 25 and u[100] == pytest.approx(25 + 0.8 / 5 * (10 - 25))  # one step of the integral term
    assert u[-1] == pytest.approx(10, abs=1e-3) and rig.sources == {"command": 100, "fallback": 100}
    assert rig.sample(lockstep=True).mode == "track"
    _, u = run(tank(PID | {"setpoint": [[0, 1000], [100, 29]]}), 102)
    assert u[99] == 30 > u[100]


def test_a_command_that_comes_within_the_period_is_reported_as_held_and_kept_to_max_move():
    rig = tank(None, true_arrival=True)
    rig.follower.offer(constant(20.0, max_move={"u": 4.0})(rig.sample(lockstep=False)), 0)
    rig.finish(arrival=0.25)
    sample = rig.sample(lockstep=False)
    assert (sample.applied, sample.held) == ({"u": 3.0}, {"u": 4.0})
