import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.errors import InputError
from protocol.wire.following import Follower
from protocol.wire.messages import Command

SAFE = -0.5


def follower(plan_steps=3):
    return Follower("r", {"u": SAFE}, {"u": (-10.0, 10.0)}, plan_steps)


def order(k, now=1.0, later=(2.0, 3.0, 4.0, 5.0), controller="c", run="r"):
    return Command(run, k, {"u": now}, {"u": list(later)}, "optimal", controller)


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
