import math
from itertools import groupby

import msgspec
import numpy as np
import pytest

from controller.problem.tables import Output, Problem
from msmpc.experiment.excitation import Excitation
from msmpc.experiment.trips import MAX_BLIND_STEPS, Trips
from msmpc.operating.assignments import parse_by_input, parse_ranges
from protocol.errors import InputError


def excitation(inputs, centres=(), amplitudes=(), holds=(), limits=(), ranges=()):
    tables = {"data": {"period": 1}, "inputs": inputs, "outputs": {"y": {}}, "limits": limits}
    problem = msgspec.convert(tables, Problem)
    return Excitation(problem, dict(centres), dict(amplitudes), dict(holds), 0, parse_ranges(ranges, inputs))


def levels(source, steps=1000):
    rows, applied = [], {}
    for _ in range(steps):
        rows.append(applied := source.next_inputs(applied))
    return np.array([list(row.values()) for row in rows])


def test_by_default_inputs_swing_about_their_middle_and_apart_from_each_other():
    u = levels(excitation({"a": {"min": 0, "max": 100}, "b": {"min": 0, "max": 100}}), 3000)
    assert 10 <= u.min() < 12 and 88 < u.max() <= 90
    assert abs(np.corrcoef(u.T)[0, 1]) < 0.15


def test_centre_amplitude_and_hold_are_obeyed():
    u = levels(excitation({"u": {}}, {"u": 5}, {"u": 2}, {"u": 4}))[:, 0]
    assert 3 <= u.min() < 3.1 and 6.9 < u.max() <= 7
    assert {len(list(steps)) for _, steps in groupby(u)} == {4}


def test_a_range_is_covered_evenly_and_slowly_enough_for_a_lag_to_follow():
    inputs = {"a": {"min": 0, "max": 100}, "b": {}}
    u = levels(excitation(inputs, ranges=["b=-1:1", "10:90"]), 3000)
    assert u.min(axis=0).tolist() == [10, -1] and u.max(axis=0).tolist() == [90, 1]
    assert np.histogram(u[:, 0], 8)[0].min() > 200
    lagged = np.convolve(u[:, 0], np.full(80, 1 / 80), "valid")
    assert lagged.min() < 16 and lagged.max() > 84
    assert abs(np.corrcoef(u.T)[0, 1]) < 0.5


@pytest.mark.parametrize(
    ("text", "centres", "cause"),
    [("5", {}, "LOW:HIGH"), ("2:1", {}, "LOW:HIGH"), ("0:nan", {}, "LOW:HIGH"), ("v=0:1", {}, "not an input"),
     ("0:11", {}, "passes the bounds"), ("0:1", {"u": 1}, "one of the two")],
)  # fmt: skip
def test_a_bad_range_is_refused(text, centres, cause):
    with pytest.raises(InputError, match=cause):
        excitation({"u": {"max": 10}}, centres, ranges=[text])


def test_an_input_with_levels_takes_only_those_and_no_faster_than_it_may():
    inputs = {
        "a": {"levels": [0, 100]},
        "b": {"levels": [0, 1, 2], "min": 0, "max": 2, "max_move": 1},
    }
    u = levels(excitation(inputs))
    assert set(u[:, 0]) == {0, 100} and set(u[:, 1]) == {0, 1, 2} and np.abs(np.diff(u[:, 1])).max() == 1


def test_bounds_moves_and_polytopes_hold():
    inputs = {"a": {"min": 0, "max": 10, "max_move": 1.5}, "b": {"min": 0, "max": 10}}
    u = levels(excitation(inputs, amplitudes={"b": 20}, limits=[{"coefficients": {"a": 1, "b": 1}, "max": 12}]), 400)
    assert u.min() >= 0 and u.max() <= 10
    assert u.sum(axis=1).max() == pytest.approx(12) and np.abs(np.diff(u[:, 0], prepend=0)).max() == pytest.approx(1.5)


def test_a_move_counts_from_the_input_that_really_acts():
    source = excitation({"u": {"min": 0, "max": 100, "max_move": 1}})
    assert all(abs(source.next_inputs({"u": 70.0})["u"] - 70) <= 1 for _ in range(50))


@pytest.mark.parametrize(
    ("signal", "centres", "cause"), [({}, {}, "--amplitude is missing"), ({"max": 1}, {"u": 2}, "--centre")]
)
def test_a_swing_that_the_bounds_do_not_allow_or_define_is_refused(signal, centres, cause):
    with pytest.raises(InputError, match=cause):
        excitation({"u": signal}, centres)


@pytest.mark.parametrize(
    ("output", "readings"),
    [
        (Output(trip=80), [20, -500, 79, 80]),
        (Output(trip=80), [90]),
        (Output(trip=-2), [0, 500, -2.5]),
        (Output(trip=5, min=10), [20, 500, 4]),
        (Output(trip=-2, max=-3), [-9, -500, -1]),
        (Output(trip=(1, 3)), [2, math.nan, 2.9, 0.9]),
        (Output(trip=(1, 3)), [2, math.inf]),
        (Output(trip=80), [20] + [math.nan] * (MAX_BLIND_STEPS + 1)),
    ],
)
def test_a_trip_fires_at_the_last_of_these_readings(output, readings):
    trips = Trips({"y": output, "free": Output()})
    fired = [trips.check({"y": value, "free": math.nan}) is not None for value in readings]
    assert fired == [False] * (len(readings) - 1) + [True]


def test_a_value_with_a_name_overrides_one_without_and_must_be_one_allowed_number():
    assert parse_by_input("--centre", ["a=-1", "5", "2"], ["a", "b"], positive=False) == {"a": -1, "b": 2}
    for word in ("0", "a=-1", "1:2", "nan", "inf", "a="):
        with pytest.raises(InputError, match=r"--hold: .* a number above 0"):
            parse_by_input("--hold", [word], ["a", "b"], positive=True)
