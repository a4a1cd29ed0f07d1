import math

import msgspec
import numpy as np
import pytest

from msmpc.formats.plant_checks import check_plant
from plant_sim.rig import Rig
from plant_sim.spec import PlantSpec
from protocol.errors import InputError


def counter(pid=None, **output):
    """A plant whose output is its step's number, or with a PID a lag."""
    model = (
        {"A": [[0.9]], "B": [[0.1]], "C": [[1.0]]} if pid else {"A": [[1.0]], "B": [[0.0]], "C": [[1.0]], "drift": [1]}
    )
    tables = {"period": 0.1, "model": model, "inputs": {"u": {"pid": pid}}, "outputs": {"y": output}}
    return msgspec.convert(tables, PlantSpec)


def samples(spec, steps):
    rig, seen = Rig(spec), []
    for _ in range(steps):
        rig.step(lambda sample: seen.append(sample))
    return seen, rig


@pytest.mark.parametrize("hold", [False, True])
def test_a_slow_sensor_reports_the_past_at_its_interval_and_dates_only_new_readings(hold):
    seen, rig = samples(counter(interval=0.3, age=0.4, hold=hold), 10)
    held = [0, 0, 0, 0, 0, 0, 2, 2, 2, 5]
    expected = [value if hold or k % 3 == 0 else math.nan for k, value in enumerate(held)]
    np.testing.assert_array_equal([sample.measured["y"] for sample in seen], expected)
    assert [sample.age for sample in seen] == [{} if k % 3 else {"y": 0.4} for k in range(10)]
    assert rig.outputs == {"y": 10}


def test_an_interval_need_not_be_whole_periods_but_an_age_must():
    assert [sample.k for sample in samples(counter(interval=0.25), 11)[0] if sample.age] == [0, 3, 5, 8, 10]
    with pytest.raises(InputError, match=r"outputs\.y\.age: 0\.25 s is not a whole number"):
        check_plant(counter(age=0.25), "plant.toml")


def test_the_plants_own_pid_goes_by_the_last_reading():
    pid = {"output": "y", "setpoint": 1.0, "gain": 0.3, "integral_time": 1.0}
    assert samples(counter(pid, interval=1.0, age=0.5), 200)[1].outputs["y"] == pytest.approx(1, abs=0.02)
