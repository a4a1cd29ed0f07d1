import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.errors import InputError
from protocol.wire.following import Follower
from protocol.wire.messages import Command

SAFE = -0.5


def follower(plan_steps=3, fallback=None, safe=SAFE):
    return Follower("r", {"u": safe}, {"u": (-10.0, 10.0)}, plan_steps, fallback)


def order(k, now=1.0, later=(2.0, 3.0, 4.0, 5.0), controller="c", run="r", status="optimal", **fields):
    return Command(run, k, {"u": now}, {"u": list(later)}, status, controller, **fields)


def inputs(plant, steps):
    return [plant.decide(k)[0]["u"] for k in steps]


@pytest.mark.parametrize(
    ("plan_steps", "later", "expected"),
    [(3, (2, 3, 4, 5), [1, 2, 3, 4, SAFE]), (0, (2,), [1] + [SAFE] * 4), (3, (2,), [1, 2, SAFE, SAFE, SAFE])],
)
def test_the_plan_is_followed_and_then_the_safe_input(plan_steps, later, expected):
    plant = follower(plan_steps)
    assert plant.decide(0) == ({"u": SAFE}, "safe")
    assert plant.offer(order(10, later=later), 10)
    assert inputs(plant, range(10, 15)) == expected


def test_a_late_plan_is_read_by_its_own_k_and_lives_no_longer():
    plant = follower()
    assert not plant.offer(order(10), 12)
    assert inputs(plant, (12, 13, 14)) == [3, 4, SAFE]


def test_a_repeat_or_an_older_command_changes_nothing():
    plant = follower()
    plant.offer(order(10), 10)
    plant.offer(order(10, later=(9, 9, 9)), 11)
    plant.offer(order(9, later=(8, 8, 8)), 11)
    assert inputs(plant, (11, 12, 13, 14)) == [2, 3, 4, SAFE]


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (order(5, run="earlier"), "other_run"),
        (order(6), "future"),
        (order(1), "old"),
        (Command("r", 5, {"other": 1.0}, {}, "optimal", "c"), "misfit"),
    ],
)
def test_a_command_that_is_not_for_this_step_is_counted(command, reason):
    plant = follower()
    assert not plant.offer(command, 5)
    assert plant.decide(5)[1] == "safe"
    assert plant.drops.counts == {reason: 1}


def test_one_controller_is_obeyed_until_it_falls_silent():
    plant = follower()
    plant.offer(order(0, controller="old"), 0)
    assert [plant.offer(order(k, 7.0, controller="new"), k) for k in range(1, 5)] == [False, False, False, True]
    assert not plant.offer(order(5, -7.0, controller="old"), 5)
    assert plant.offer(order(5, 7.0, controller="new"), 5)
    assert inputs(plant, [5]) == [7]


def test_inputs_and_plans_are_clipped_to_the_plants_own_limits():
    plant = follower()
    plant.offer(order(0, 1e300, (-11.0, 3.0)), 0)
    assert inputs(plant, range(3)) == [10, -10, 3]
    assert plant.clipped == 2


@pytest.mark.parametrize(
    ("safe", "limits", "cause"),
    [
        ({}, {}, "empty"),
        ({"u": math.nan}, {}, "not within"),
        ({"u": 0}, {"u": (1, 2)}, "not within"),
        ({"u": 0}, {"u": (math.nan, 2)}, "not within"),
        ({"u": 0}, {"u": (None, -1)}, r"not within \[-inf, -1\]"),
        ({"u": "hold"}, {"u": (1, 0)}, "no value is within"),
        ({"u": "off"}, {}, "wrong form"),
        ({"u": 0}, {"v": (0, 1)}, "no safe value"),
        ({"u": 0}, {"u": 100}, "wrong form"),
        (0.0, {}, "wrong form"),
    ],
)
def test_an_unsafe_set_up_is_refused(safe, limits, cause):
    with pytest.raises(InputError, match=cause):
        Follower("r", safe, limits)


NUMBERS = st.floats(-1e9, 1e9)
OFFERS = st.tuples(st.integers(-6, 2), NUMBERS, st.lists(NUMBERS, max_size=6), st.sampled_from("ab"))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(OFFERS, max_size=2), max_size=15))
def test_whatever_arrives_the_input_is_allowed_and_no_older_than_the_plan_may_be(steps):
    plant, newest = follower(), -math.inf
    for k, offers in enumerate(steps, start=6):
        for shift, *rest in offers:
            plant.offer(order(k + shift, *rest), k)
            newest = max(newest, k + shift) if shift <= 0 else newest
        (value,) = inputs(plant, [k])
        assert -10 <= value <= 10
        assert value == SAFE or k - newest <= 3


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(OFFERS, max_size=2), max_size=15))
def test_whatever_arrives_only_the_safe_input_moves_by_more_than_max_move(steps):
    plant, last = follower(), SAFE
    for k, offers in enumerate(steps, start=6):
        for shift, *rest in offers:
            plant.offer(order(k + shift, *rest, max_move={"u": 0.5}), k)
        written, source = plant.decide(k)
        assert source == "safe" or abs(written["u"] - last) <= 0.5
        last = written["u"]


@pytest.mark.parametrize(
    ("safe", "fields", "expected"),
    [(7.0, {}, 7), (7.0, {"override_hold": True}, 7), ("hold", {}, 1), ("hold", {"override_hold": True}, -9)],
)
def test_the_plants_safe_value_outranks_a_blind_controllers_and_is_exempt_from_max_move(safe, fields, expected):
    plant = follower(safe=safe)
    plant.offer(order(0), 0)
    plant.decide(0)
    plant.offer(order(1, -9, (-9, -9, -9), status="safe", max_move={"u": 1}, **fields), 1)
    assert inputs(plant, range(1, 8)) == [expected] * 7 and plant.is_safe


def test_a_guessed_safe_value_gives_way_to_the_controllers():
    plant = Follower("r", {"u": 0.0}, {}, guessed=["u"])
    assert (inputs(plant, [0]), plant.introduction) == ([0], {})
    plant.offer(order(1, 9, (), status="safe"), 1)
    assert inputs(plant, [1, 50]) == [9, 9]


@pytest.mark.parametrize(("plants", "controllers"), [("track", "track"), ("auto", "track"), ("track", "auto")])
def test_in_track_a_blind_controller_moves_nothing(plants, controllers):
    plant = follower()
    plant.actuators.observe({"u": 7.0})
    plant.offer(order(0, 0, (0, 0), status="safe", mode=controllers), 0)
    assert [plant.decide(k, plants)[0] for k in (0, 1)] == [{"u": 7}] * 2 and not plant.is_safe


def test_the_fallback_never_gets_a_rejected_reading():
    calls = []
    plant = follower(fallback=lambda measured: calls.append(measured) or {"u": 8})
    plant.actuators.observe({"u": 2.0})

    def step(k, measured, **fields):
        if fields:
            plant.offer(order(k, 2.0, mode="track", **fields), k)
        return plant.decide(k, "auto", measured)[0]["u"]

    assert step(0, {"y": 0.0}, rejected=("y",)) == 2  # the input holds while the controller still predicts
    assert step(1, {"y": 0.0, "z": 1.0}, rejected=("y",), status="safe") == SAFE
    assert step(50, {"y": 0.0, "z": 1.0}) == SAFE and not calls  # the controller has died since
    assert step(51, {"y": 0.0, "z": 1.0}, rejected=("y",)) == 8
    assert step(52, {"y": 5.0, "z": 1.0}, rejected=()) == 8
    assert calls == [pytest.approx({"y": math.nan, "z": 1.0}, nan_ok=True), {"y": 5.0, "z": 1.0}]


def test_each_new_controller_is_told_the_safe_values_and_a_mismatch_is_reported_once(caplog):
    plant, said = follower(plan_steps=0), []
    for k, controller in enumerate(["a", "a", "a", None, "b", "b"]):
        if controller:
            plant.offer(order(k, controller=controller, safe={"u": 3.0}), k)
        plant.decide(k)
        said.append((plant.obeys, bool(plant.introduction)))
    assert said == [("a", True), ("a", False), ("a", False), (None, True), ("b", True), ("b", False)]
    assert [record.message for record in caplog.records] == [
        "the safe value of 'u' is -0.5 at the plant, but 3 in the controller. The plant's is used. "
        "Give both the same `safe`."
    ]


def test_the_fallback_drives_in_track_and_when_no_controller_can_be_followed():
    plant = follower(plan_steps=1, fallback=lambda measured: {"u": 2 * measured["y"]})

    def step(k, mode="auto", y=3):
        written, source = plant.decide(k, mode, {"y": y})
        return written["u"], source, plant.mode

    assert step(0, y=99) == (10, "fallback", "auto")
    plant.offer(order(1), 1)
    assert [step(1), step(2), step(3)] == [(1, "command", "auto"), (2, "plan", "auto"), (6, "fallback", "auto")]
    plant.offer(order(4), 4)
    assert step(4, "track") == (6, "fallback", "track")
    plant.offer(order(5, mode="track"), 5)
    assert [step(5), step(6)] == [(6, "fallback", "track")] * 2


def test_in_track_a_plan_from_auto_moves_nothing():
    plant = follower()
    plant.offer(order(0), 0)
    plant.decide(0)
    plant.actuators.observe({"u": 7.0})
    assert plant.decide(1, "track") == ({"u": 7}, "plan")


@pytest.mark.parametrize("result", [lambda: 1 / 0, lambda: {"u": math.nan}, lambda: {"v": 1}, lambda: 1, lambda: None])
def test_a_fallback_that_fails_gives_the_safe_input_and_few_warnings(result, caplog):
    plant = follower(fallback=lambda _: result())
    plant.offer(order(0, mode="track"), 0)
    assert [plant.decide(k) for k in range(100)] == [({"u": SAFE}, "safe")] * 100
    assert len(caplog.records) == 7


@pytest.mark.parametrize(("safe", "expected"), [(SAFE, SAFE), ("hold", 1.0)])
@pytest.mark.parametrize("lateness", [0, 9])
def test_a_shutdown_outranks_the_fallback_until_a_command_clears_it(safe, expected, lateness):
    plant = follower(fallback=lambda _: {"u": 8}, safe=safe)
    plant.decide(0)
    plant.offer(order(1, status="safe", shutdown=True, max_move={"u": 0.1}), 1 + lateness)
    assert [plant.decide(k, "track") for k in (1 + lateness, 500)] == [({"u": expected}, "safe")] * 2
    plant.offer(order(501, 3.0, controller="restarted"), 501)
    assert inputs(plant, [501, 600]) == [3, 8]


def test_an_input_that_holds_is_not_written_until_its_place_is_known():
    plant = follower(safe="hold")
    assert plant.decide(0) == ({}, "safe")
    plant.offer(order(1, 4.0, ()), 1)
    assert inputs(plant, [1, 2, 50]) == [4, 4, 4]
