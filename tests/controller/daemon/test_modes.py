"""Modes, moves, the shutdown latch and the plant's parameters, through the daemon's sockets."""

import logging
import math
import threading

import pytest

from msmpc import Controller
from protocol.errors import InputError
from scripts.studies.lab.processes import PATIENCE, wait_until
from tests.operating import oven_design, oven_loop


def test_track_from_either_side_wins_and_is_charged_nothing():
    with oven_loop() as loop:
        oven, operator = loop.oven, loop.operator
        oven.steps(40, mode="track", drive=1.2)
        assert operator.change({}, mode="auto").status.mode_source == "plant"
        assert oven.step(mode="track", drive=1.2)["mode"] == "track"
        operator.change({}, mode="track")
        command = oven.step()
        assert (command["mode"], command["inputs"], set(command["plan"]["heat"])) == ("track", {"heat": 1.2}, {1.2})
        assert [limit.read for limit in operator.change({}, mode="auto").status.limits] == [0, 0]
        assert oven.step().get("mode", "auto") == "auto" and oven.heat < 1.1


def test_manual_outlives_a_reset_and_a_restart_and_yields_to_blindness(wire):
    with oven_loop(wire=wire) as loop:
        loop.operator.change({"heat": 0.25, "T": 0.1})
        loop.operator.reset()
    with oven_loop(wire=wire) as loop:
        assert loop.oven.steps(20)["inputs"] == {"heat": 0.25}
        assert loop.oven.steps(12, reading=math.nan)["inputs"] == {"heat": 0.0}
        loop.operator.change({"heat": None})
        loop.oven.steps(60)
        assert loop.oven.level == pytest.approx(0.5, abs=0.03)


def test_the_latch_outlives_all_but_auto_with_the_reading_inside(wire, caplog):
    design = oven_design({"safe": -0.5}, {"shutdown": 1.5})
    with oven_loop(design, wire=wire) as loop:
        oven, operator = loop.oven, loop.operator
        oven.steps(3)
        command = oven.step(reading=1.6)
        assert (command["shutdown"], command["status"], command["inputs"]) == (True, "safe", {"heat": -0.5})
        wait_until(lambda: list(wire.folder.glob("setpoints-*.json")), "the latch on disk")
        with pytest.raises(InputError, match='"T" is not back inside'):
            operator.change({"T": 0.1}, mode="auto")
        assert not operator.status().parameters
        for act in (operator.reset, operator.reload, lambda: operator.change({"heat": 1.0}), lambda: None):
            act()
            oven.run += "+"
            assert oven.step(mode="track")["shutdown"]
    assert '"T" reads 1.6, beyond its `shutdown`' in caplog.text
    with oven_loop(oven_design({"safe": -0.5}, {"shutdown": 1.4}), wire=wire) as loop:
        with pytest.raises(InputError, match="no sample has arrived"):
            loop.operator.change({}, mode="auto")
        assert loop.oven.step()["shutdown"]
        loop.operator.change({"heat": None}, mode="auto")
        assert not loop.oven.step().get("shutdown")
    with oven_loop(design, wire=wire) as loop:
        assert loop.oven.step()["status"] == "optimal"


def test_commands_carry_the_move_limit_in_force():
    with oven_loop(oven_design({"max_move": 0.2})) as loop:
        command = loop.oven.step(applied={"heat": 0.5}, held={"heat": 0.0})
        assert (command["max_move"], command["inputs"]["heat"]) == ({"heat": 0.2}, pytest.approx(0.2))
        loop.operator.change({"heat.max_move": 0.1})
        assert loop.oven.step()["max_move"] == {"heat": 0.1}
        before = loop.oven.heat
        command = loop.oven.step(parameters={"heat.max": -1.0})
        assert command["max_move"]["heat"] >= abs(command["inputs"]["heat"] - before) * (1 - 1e-9)


def test_the_plants_parameters_hold_until_nil_or_a_new_run():
    with oven_loop() as loop:
        oven, operator = loop.oven, loop.operator

        def in_force():
            return {name: (found.value, found.source) for name, found in operator.status().parameters.items()}

        operator.change({"T.max": 0.9})
        oven.step(parameters={"T.max": 0.8, "T.weight": 2, "T": [0.001 * i for i in range(400)]})
        with pytest.raises(InputError, match=r'the plant sends "T\.max"'):
            operator.change({"T.max": 0.7})
        oven.k += 199  # too far to bridge, but the same run
        oven.step(parameters={"T.weight": None})
        assert in_force() == {"T.max": (0.8, "plant"), "T.setpoint": (0.2, "plant")}
        oven.run = "next"
        oven.step()
        assert in_force() == {"T.max": (0.9, "operator")}


@pytest.mark.parametrize(
    ("bad", "cause"),
    [([0.1, math.nan], "entry 1"), ([0.1, "x"], "other than numbers"), ([], "0 entries"), ([0] * 10_001, "10,001")],
)
def test_a_bad_preview_is_named_once_and_the_last_good_one_goes_on(caplog, bad, cause):
    with oven_loop() as loop:
        loop.oven.step(parameters={"T": [0.0, 0.1, 0.2, 0.3, 0.4]})
        assert loop.oven.steps(3, parameters={"T": bad, "T.max": 0.9})["status"] == "optimal"
        assert {name: found.value for name, found in loop.operator.status().parameters.items()} == {"T.setpoint": 0.3}
    assert caplog.text.count(cause) == 1


def test_in_real_time_a_change_waits_whole_for_its_weights_and_no_step_does(monkeypatch):
    tuned, retuned = threading.Event(), Controller.retune
    monkeypatch.setattr(Controller, "retune", lambda *arguments: tuned.wait(PATIENCE) and retuned(*arguments))
    with oven_loop() as loop:
        loop.oven.step()
        loop.oven.step(lockstep=False, parameters={"heat.max": -1.0, "heat.move_weight": 1.0})
        assert loop.oven.steps(3, lockstep=False)["inputs"]["heat"] > -1
        tuned.set()
        wait_until(lambda: loop.oven.step(lockstep=False)["inputs"]["heat"] == -1)


def test_a_failed_sensor_is_named(caplog):
    caplog.set_level(logging.INFO, "msmpc")
    with oven_loop(oven_design(T={"valid": [-3, 3], "max_rate": 0.4})) as loop:
        oven = loop.oven
        oven.steps(30)
        assert oven.steps(15, reading=0.0)["status"] == "safe"
        assert "T" in loop.operator.status().rejected
        loop.operator.change({}, mode="auto")
        assert oven.step()["status"] != "safe"
        oven.steps(30)
        loop.operator.change({"T": -0.5})
        oven.steps(60, reading=oven.level)
    assert caplog.text.count('the reading 0 of "T" is not used') == 1
    assert caplog.text.count('the reading of "T" is frozen') == 1


def test_a_far_set_point_from_the_plant_gets_a_warning(caplog):
    with oven_loop(oven_design(T={"max": None})) as loop:
        loop.oven.step(setpoints={"T": 9.0})
        wait_until(lambda: "from the plant: The set-point" in caplog.text)


def test_dither_excites_and_keeps_the_limit():
    with oven_loop(oven_design(T={"setpoint": 0.9}), dither={"heat": 0.5}) as loop:
        levels = [loop.oven.step() and loop.oven.level for _ in range(300)][30:]
        assert loop.operator.change({}, dither={"heat": 0}).status.dither == {}
        calm = [loop.oven.step() and loop.oven.level for _ in range(100)][30:]
    assert max(calm) - min(calm) < 0.08
    assert max(levels) - min(levels) > 0.2 and sum(level > 1 for level in levels) < 27
