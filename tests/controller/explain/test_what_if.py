"""What-ifs, beside what the loop then does."""

import numpy as np
import pytest

from controller.explain import what_if as module
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from protocol.errors import InputError
from tests.controller.explain.loops import guarded, loop_of, oven, pair


@pytest.fixture(autouse=True)
def fewest_runs(monkeypatch):
    monkeypatch.setattr(module, "SECONDS", 0.0)


def rows(course):
    return np.array(list(course.values())).T[1:]


@pytest.mark.parametrize(
    ("promise", "values", "mode"),
    [
        ("loop", {"a": 1.2}, None),
        ("plan", {"a.max": -0.1}, None),
        ("loop", {"u": 0.4}, None),
        ("loop", {"u.move_weight": 5.0, "b": 0.3}, None),
        ("plan", {}, "track"),
    ],
)
def test_on_the_model_itself_both_courses_come_true(promise, values, mode):
    loop, left_alone = (loop_of(pair(promise), 5) for _ in range(2))
    for one in (loop, left_alone):
        one.plant.load, one.plant.disturbances = 0.01, {"d": 0.2}
        one.run(100 if promise == "loop" else 300), one.set({"b": 0.1}), one.run(2)
    before, result = why(loop.twin), what_if(loop.twin, as_request(values, mode), 20)
    assert [move.text for move in why(loop.twin).moves.values()] == [move.text for move in before.moves.values()]
    loop.set(values)
    loop.track = mode == "track"
    assert rows(result.changed) == pytest.approx(loop.run(20), abs=2e-3)
    assert rows(result.present) == pytest.approx(left_alone.run(20), abs=2e-3)
    assert np.abs(rows(result.changed) - rows(result.present)).max() > 0.02
    assert not any(part.cause == "unexplained" for move in why(loop.twin).moves.values() for part in move.parts)


def test_the_band_holds_nine_tenths_of_what_then_happens():
    loop, inside = loop_of(oven(), 100, noise=1.0), []
    for aim in [0.5, -0.5, 1.2, 0.0] * 4:
        result = what_if(loop.twin, as_request({"T": aim}, None), 25)
        loop.set({"T": aim})
        happened = loop.run(25)
        inside.append((rows(result.low) <= happened) & (happened <= rows(result.high)))
    of_output, of_input = np.mean(inside, axis=(0, 1))
    assert 0.84 < of_output < 0.96 and of_input > 0.84  # an input at its bound is always inside


def test_by_default_it_runs_until_the_loop_has_settled_and_says_what_comes_of_it():
    result = what_if(loop_of(oven(max_move=0.05)).twin, as_request({"T": 0.8, "T.min": 0.4}, None))
    assert 20 < len(result.times) < 100 and "T would be 0.8 instead of 0 and" in result.text
    assert any("beyond its limit of 0.4" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("values", "mode", "steps", "reason"),
    [
        ({"T": 0.1}, None, None, "the plant sends"),
        ({"heat": 5.0}, None, None, "outside the input's designed bounds"),
        ({"T.max": -2.0}, None, None, "would cross"),
        ({"Z": 1.0}, None, None, "no output"),
        ({"T.max": float("nan")}, None, None, "finite"),
        ({"T.max": "high"}, None, None, "no change"),
        ({}, "manual", None, "no change"),
        ({}, None, None, "changes nothing"),
        ({"heat": 0.0}, None, 10**9, "steps"),
    ],
)
def test_it_refuses_what_set_refuses(values, mode, steps, reason):
    loop = loop_of(oven(), 2)
    loop.set({"T": 0.2}, "plant"), loop.run()
    with pytest.raises(InputError, match=reason):
        what_if(loop.twin, as_request(values, mode), steps)


def test_clearing_a_shutdown_can_be_tried_once_the_reading_is_back():
    loop = loop_of(guarded())
    loop.plant.outputs = np.array([1.6])
    loop.run()
    with pytest.raises(InputError, match="the shutdown stays"):
        what_if(loop.twin, as_request({}, "auto"), 30)
    loop.run(20)
    result = what_if(loop.twin, as_request({}, "auto"), 30)
    assert (result.present["heat"][-1], result.changed["T"][-1]) == (-0.5, pytest.approx(0.5, abs=0.02))
    assert loop.controller.shutdown
