"""The names, checks and precedence of parameters, which need no step."""

import math
import random

import msgspec
import numpy as np
import pytest

from controller.parameters.layers import Parameters
from controller.problem.tables import Problem
from protocol.errors import InputError

TABLES = {
    "data": {"period": 1.0},
    "inputs": {
        "heat": {"min": 0, "max": 100, "max_move": 5, "move_weight": 1},
        "fan": {"min": 0, "max": 2, "levels": [0, 1, 2], "move_weight": 1, "price": 0.1},
    },
    "outputs": {"T": {"setpoint": 20, "weight": 1, "min": 10, "max": 30}, "rh": {"max": 80}},
    "disturbances": {"ambient": {}},
    "limits": [{"coefficients": {"heat": 1, "fan": 10}, "max": 100}],
}


def parameters(**tables):
    return Parameters(msgspec.convert(TABLES | tables, Problem))


def change(layers, source, given):
    layers.take(source, layers.checked(source, given, layers.now))


def value(layers, name):
    return layers.value(layers.names.find(name, "operator"))


def test_the_plant_outranks_the_operator_who_outranks_a_schedule():
    layers, seen = parameters(), []
    for source, limit in (("plant", 25), ("schedule", 27), ("operator", 26)):
        change(layers, source, {"T.max": limit})
    for source in ("plant", "operator", "schedule"):
        seen.append(value(layers, "T.max"))
        change(layers, source, {"T.max": None})
    assert [*seen, value(layers, "T.max")] == [25, 26, 27, 30]


def test_a_preview_moves_on_and_holds_but_a_forecast_runs_out():
    layers, seen = parameters(), []
    change(layers, "plant", {"T": np.array([21, 22]), "ambient": (5, 6)})
    for layers.now in range(3):
        seen.append((value(layers, "T.setpoint"), value(layers, "ambient")))
    assert seen == [(21, 5), (22, 6), (22, None)]


@pytest.mark.parametrize(
    ("source", "given", "cause"),
    [
        ("plant", {"T.mx": 1}, 'Did you mean "max"'),
        ("plant", {"Temp.max": 1}, "no output"),
        ("plant", {7: 1}, "no output"),
        ("plant", {"rh": 50}, "does not track"),
        ("plant", {"rh.weight": 1}, "does not track"),
        ("plant", {"rh.min": 5}, "no `min`"),
        ("plant", {"heat.price": 5}, "no `price`"),
        ("plant", {"ambient.max": 5}, "forecast"),
        ("plant", {"heat": 5}, "only `msmpc set`"),
        ("plant", {"T": 21, "T.setpoint": 22}, "twice"),
        ("plant", {"T": []}, "0 entries"),
        ("plant", {"T": [20.0] * 10_001}, "10,001 entries"),
        ("plant", {"T": [20, math.nan]}, 'entry 1 of "T.setpoint" is nan'),
        ("plant", {"T": [20, None]}, "list of numbers"),
        ("plant", {"T": np.zeros((2, 2))}, "list of numbers"),
        ("plant", {"T": "21"}, "Give a number"),
        ("plant", {"T": True}, "Give a number"),
        ("plant", {"T": {1: 2}}, "Give a number"),
        ("plant", {"T.max": 1e200}, "within"),
        ("plant", {"T.weight": [1, 2]}, "no list"),
        ("plant", {"heat.max_move": [1]}, "no list"),
        ("plant", {"T.weight": -1}, "negative"),
        ("plant", {"heat.max_move": 6}, "only be narrowed"),
        ("plant", {"heat.max_move": 0}, "freeze"),
        ("plant", {"heat.max": [50, 101]}, "designed bounds"),
        ("plant", {"heat.min": -1}, "designed bounds"),
        ("plant", {"T.max": 10}, "cross"),
        ("plant", {"T.min": [10, 20, 25], "T.max": [30, 24]}, "cross 2 steps ahead"),
        ("plant", {"fan.min": [0, 0.2], "fan.max": 0.8}, "no level from 0.2 to 0.8 1 step ahead"),
        ("plant", {"heat.min": 95, "fan.min": 1}, "limits"),
        ("operator", {"heat": 101}, "designed bounds"),
        ("operator", {"heat": 60, "heat.max": 50}, "outside its bounds"),
        ("operator", {"fan": 0.5}, "no level 0.5"),
        ("operator", {"heat": 95, "fan": 1}, "limits"),
    ],
)
def test_a_bad_change_is_refused_whole(source, given, cause):
    layers = parameters()
    with pytest.raises(InputError, match=cause):
        change(layers, source, {"fan.price": 2} | given)
    assert not layers.pending and value(layers, "fan.price") == 0.1


def test_bounds_may_pass_each_other_together_and_pin_an_input():
    layers = parameters()
    change(layers, "plant", {"T.min": [10, 35], "T.max": [15, 40], "heat.max": 0})
    with pytest.raises(InputError, match="cross"):
        change(layers, "plant", {"T.max": None})


@pytest.mark.parametrize("source", ["plant", "schedule"])
def test_the_operators_bound_must_fit_when_anothers_has_lapsed(source):
    layers = parameters()
    change(layers, source, {"T.min": 0})
    with pytest.raises(InputError, match="cross"):
        change(layers, "operator", {"T.max": 5})


def test_limits_over_inputs_are_checked_jointly():
    rows = [{"coefficients": {"heat": 1, "fan": -50}, "max": 0}, {"coefficients": {"heat": 1, "fan": 50}, "max": 100}]
    change(parameters(limits=rows), "plant", {"heat.min": 49})
    with pytest.raises(InputError, match="limits"):
        change(parameters(limits=rows), "plant", {"heat.min": 51})


def test_a_signals_whole_name_wins():
    outputs = {"T": {"setpoint": 1, "max": 5}, "T.max": {"setpoint": 2, "max": 9}, "T.setpoint": {"setpoint": 3}}
    names = parameters(outputs=outputs).names
    found = [names.find(name, "plant") for name in ("T", "T.max", "T.max.max", "T.setpoint")]
    keys = [(parameter.signal, parameter.key) for parameter in found]
    assert keys == [("T", "setpoint"), ("T.max", "setpoint"), ("T.max", "max"), ("T.setpoint", "setpoint")]
    assert [names.find(parameter.name, "plant") for parameter in found] == found


def test_of_values_that_nobody_can_correct_only_the_unfit_are_dropped():
    layers = parameters()
    faults = layers.take_what_fits("operator", {"gone": 1, "T.min": 35, "T.max": 40, "heat.max": 200, "T": 36}, 0)
    assert [fault.split()[0] for fault in sorted(faults)] == ['"gone"', '"heat.max"']
    assert layers.given("operator") == {"T.min": 35, "T.max": 40, "T.setpoint": 36}


def test_no_sequence_of_changes_leaves_crossed_or_widened_bounds():
    rng, layers, taken = random.Random(0), parameters(), 0
    for _ in range(1500):
        source, names = (
            rng.choice(["plant", "operator", "schedule"]),
            rng.sample(["heat.min", "heat.max", "T.min", "T.max"], 2),
        )
        draws = [None, rng.uniform(-10, 110), [rng.uniform(0, 100) for _ in range(3)]]
        try:
            change(layers, source, {name: rng.choice(draws) for name in names})
            taken += 1
        except InputError:
            pass
        if rng.random() < 0.05:  # a new run
            layers.take("plant", dict.fromkeys(layers.layers["plant"]))
        layers.now += rng.random() < 0.3
        assert 0 <= value(layers, "heat.min") <= value(layers, "heat.max") <= 100
        assert value(layers, "T.min") < value(layers, "T.max")
    assert 300 < taken < 1300
