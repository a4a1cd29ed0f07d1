"""``Controller.step`` with modes, moves and parameters, judged by a plant."""

import math

import numpy as np
import pytest

from msmpc import Controller, InputError
from tests.operating import oven_design

AT_REST = {"T": 0.0, "room": 0.0}


def drive(controller, steps, level=0.0, **first):
    """The plant's levels and inputs. The keywords go to the first step."""
    rows = []
    for step in range(steps):
        heat = controller.step({"T": level, "room": 0.0}, **({} if step else first)).inputs["heat"]
        rows.append((level, heat))
        level = 0.8 * level + 0.2 * heat
    return np.array(rows).T


def test_numpys_numbers_are_numbers():
    design = oven_design()
    plain = Controller(design).step({"T": 0.25, "room": 0}, {"heat": 0.5}, {"T": 0.75}, steps=2, held={"heat": 1.0})
    for wrap in (lambda x: np.array([x]), lambda x: np.array([[x]]), np.array, np.float32):
        numbers = {"T": wrap(0.25), "room": wrap(0)}, {"heat": wrap(0.5)}, {"T": wrap(0.75)}
        assert Controller(design, budget=wrap(99)).step(*numbers, steps=wrap(2), held={"heat": wrap(1)}) == plain


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"measured": AT_REST | {"T": np.zeros(2)}}, '"T" is array'),
        ({"measured": AT_REST | {"T": 1j}}, '"T" is 1j'),
        ({"measured": np.zeros(2)}, "must map names"),
        ({"measured": None}, "must map names"),
        ({"steps": "one"}, "steps"),
        ({"steps": math.nan}, "steps"),
        ({"mode": "manual"}, "auto"),
        ({"held": {"hat": 1}}, 'Did you mean "heat"'),
        ({"held": 1.0}, "dict"),
        ({"parameters": [1]}, "dict"),
        ({"parameters": {"room": [1.0], "T": [0.0, math.nan]}}, "finite"),
        ({"parameters": {"T": [0.0], "T.setpoint": [1.0]}}, "twice"),
        ({"parameters": {"T": np.zeros((2, 2))}}, "list of numbers"),
        ({"parameters": {"T": [0.0] * 10_001}}, "entries"),
        ({"setpoints": np.zeros(2)}, "dict"),
        ({"parameters": {"T": -0.5, "T.max": [1, math.inf]}}, "finite"),
        ({"setpoints": {"T": -0.5}, "parameters": {"T.weight": 9, "T.max": -2}}, "cross"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(arguments, cause):
    design = oven_design()
    controller, twin = Controller(design), Controller(design)
    for each in (controller, twin):
        each.step(AT_REST, parameters={"T": [0.1, 0.2, 0.3]})
    with pytest.raises(InputError, match=cause):
        controller.step(**{"measured": AT_REST} | arguments)
    assert controller.step(AT_REST) == twin.step(AT_REST)


def test_a_live_limit_holds_until_it_is_withdrawn():
    controller = Controller(oven_design())
    levels, _ = drive(controller, 60, parameters={"T.max": 0.3})
    assert 0.2 < levels[-1] < 0.3 and levels.max() < 0.33
    levels, _ = drive(controller, 60, levels[-1], parameters={"T.max": None})
    assert levels[-1] == pytest.approx(0.5, abs=0.01)


def test_live_bounds_moves_and_weights_act():
    design = oven_design()
    _, usual = drive(Controller(design), 10)
    _, bounded = drive(Controller(design), 10, parameters={"heat.max": 0.2, "heat.max_move": 0.05})
    _, calm = drive(Controller(design), 10, parameters={"heat.move_weight": 10})
    assert bounded == pytest.approx([0.05, 0.1, 0.15, *[0.2] * 7])
    assert 0 < calm[0] < usual[0] / 2


def test_a_preview_is_met_ahead_and_counts_lost_steps():
    controller = Controller(oven_design())
    levels, heat = drive(controller, 30, parameters={"T.setpoint": [0.0] * 20 + [0.5]})
    assert abs(heat[:10]).max() < 0.01 and levels[20] > 0.25
    for steps in (3, 150):
        controller.step(AT_REST, parameters={"T": np.arange(200) / 1000})
        controller.step(AT_REST, steps=steps)
        assert controller.setpoints == {"T": steps / 1000}


def test_a_preview_acts_alike_as_a_list_and_as_a_tuple():
    design = oven_design()
    runs = [
        drive(Controller(design), 9, parameters={"T": kind([0, 1]), "room": kind([0, 2])}) for kind in (list, tuple)
    ]
    assert (runs[0] == runs[1]).all()


def test_moves_count_from_where_the_actuator_stands():
    controller = Controller(oven_design({"max_move": 0.1}))
    assert controller.step(AT_REST, {"heat": 0.5}, held={"heat": 0.0}).inputs["heat"] == pytest.approx(0.1)


def test_in_track_it_holds_still_and_winds_nothing_up():
    controller = Controller(oven_design())
    for _ in range(300):
        decision = controller.step({"T": 1.1, "room": 0.0}, {"heat": 1.1}, mode="track")
    assert (decision.mode, decision.inputs) == ("track", {"heat": 1.1})
    assert not any(controller.margins.values())


def test_only_reset_clears_a_shutdown():
    controller = Controller(oven_design(T={"shutdown": 1.5}))
    assert controller.step(AT_REST | {"T": 1.6}).cause == "shutdown"
    assert controller.step(AT_REST, steps=500, mode="track").cause == "shutdown"
    controller.step(AT_REST | {"T": 1.6})
    controller.reset()
    assert controller.step(AT_REST).status == "optimal"
