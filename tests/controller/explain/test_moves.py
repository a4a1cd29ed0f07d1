"""The parts of a move, beside loops in which only one thing happens."""

import msgspec
import numpy as np
import pytest

from controller.explain import sentences
from controller.explain.moves import explain_moves
from controller.explain.results import Part, Why
from controller.explain.why import why
from scripts.studies.explain.recorded import RecordedLoop
from tests.controller.explain.loops import Named, amounts, guarded, loop_of, oven, pair, priced
from tests.designs import random_design
from tests.operating import oven_design

LAWS = pytest.mark.parametrize("promise", ["loop", "plan"])
EVENTS = {
    "setpoint": lambda loop: loop.set({"a": 0.1, "b": 0.05}),
    "disturbance": lambda loop: loop.plant.disturbances.update(d=0.2),
    "load": lambda loop: setattr(loop.plant, "load", np.array([0.02, -0.03])),
}


@LAWS
def test_each_part_is_the_move_of_a_loop_in_which_only_that_happens(promise):
    together, alone = loop_of(pair(promise)), {cause: loop_of(pair(promise)) for cause in EVENTS}
    for cause, event in EVENTS.items():
        event(together), event(alone[cause])
    largest = dict.fromkeys(EVENTS, 0.0)
    for _ in range(8):
        together.run()
        parts = amounts(together)
        for cause, loop in alone.items():
            loop.run()
            for name, value in loop.steps[-1].inputs.items():
                move = value - loop.steps[-1].applied[name]
                assert parts[name].get(cause, 0.0) == pytest.approx(move, abs=1e-4), (cause, name)
                largest[cause] = max(largest[cause], abs(move))
    assert min(largest.values()) > 2e-3


@pytest.mark.parametrize(("promise", "load", "bound"), [("plan", -2.4, "heat.max"), ("loop", -1.0, "heat.max_move")])
def test_a_load_stays_the_cause_while_a_bound_holds_the_answer_back(promise, load, bound):
    loop, seen = loop_of(oven(promise, **({"max_move": 0.05} if "move" in bound else {}))), []
    loop.set({"T.min": -50.0})
    loop.plant.load = load
    for _ in range(12):
        loop.run(3)
        seen.append(parts := amounts(loop)["heat"])
        assert abs(parts.get("setpoint", 0.0)) <= 0.05 * max(abs(one.get("load", 0.0)) for one in seen) + 1e-4
    assert any(parts.get(bound, 0.0) < -0.05 and parts["load"] > 0.05 for parts in seen)


@LAWS
def test_a_limits_part_is_what_the_move_would_differ_by_without_it(promise):
    limited, free = loop_of(pair(promise)), loop_of(pair(promise))
    limited.set({"a": 0.1, "a.max": -0.05}), free.set({"a": 0.1})
    difference = (limited.run() - free.run())[0, 2:]
    parts = amounts(limited)
    assert [parts[name]["a.max"] for name in "uv"] == pytest.approx(difference, abs=1e-4)
    assert [parts[name]["setpoint"] for name in "uv"] == pytest.approx([*free.steps[-1].inputs.values()], abs=1e-4)
    assert abs(difference[0]) > 0.1


def test_a_limit_alone_makes_the_whole_move():
    loop = loop_of(oven())
    loop.set({"T.max": -0.1})
    assert amounts(loop) and (move := loop.run()[0, 1]) < -0.1
    assert amounts(loop) == {"heat": {"T.max": pytest.approx(move)}}
    assert "for the limit T <= -0.1" in explain_moves(loop.twin)["heat"].text


def test_limits_on_sums_are_named():
    loop = loop_of(pair("loop", 1.0))
    loop.set({"a": 0.9, "b": 0.9}), loop.run(20)
    assert amounts(loop)["u"]["u + v <= 1"] < -0.1
    loop.set({"a": -0.6, "b": 0.3}), loop.run(20)
    assert "a - b >= -0.6" in amounts(loop)["u"]


@LAWS
def test_a_preview_and_a_forecast_act_before_their_time(promise):
    for values, cause in (({"T": [0.0] * 4 + [0.3]}, "setpoint"), ({"room": [0.0] * 3 + [0.5] * 20}, "disturbance")):
        loop = loop_of(oven(promise))
        loop.set(values, "plant")
        for _ in range(2):
            loop.run()
            assert list(amounts(loop)["heat"]) == [cause] and abs(loop.steps[-1].inputs["heat"]) > 1e-3


def test_a_price_pulls_against_the_set_point():
    loop = loop_of(priced(), 60)
    parts = amounts(loop)["heat"]
    assert parts["heat.price"] < -0.05 and parts["setpoint"] > 0.05


def test_moves_that_are_not_the_optimisers_say_so():
    def said(loop, **more):
        loop.run(**more), amounts(loop)
        move = explain_moves(loop.twin)["heat"]
        return move.by, [part.cause for part in move.parts], move.text

    loop = loop_of(guarded())
    loop.set({"T": 0.2}), loop.run()
    by, _, text = said(loop, discard="late")
    assert by == "fallback" and text.endswith("This is the regulator's input, since the solver ran out of time.")
    loop.set({"heat": 0.25})
    assert said(loop)[:2] == ("manual", ["manual"]) and "manual at 0.25" in said(loop)[2]
    loop.track = True
    assert said(loop)[:2] == ("track", ["track"])
    loop.track, loop.plant.outputs = False, np.array([1.6])
    assert said(loop) == (
        "safe",
        ["safe"],
        "heat fell by 0.75 to -0.5: that is its safe value, since a shutdown is latched.",
    )


@LAWS
def test_the_regulators_moves_have_the_optimisers_causes_and_a_part_where_the_two_differ(promise):
    loops = [loop_of(oven(promise)) for _ in range(2)]
    for loop, discard in zip(loops, (None, "late"), strict=True):
        loop.plant.load = 0.1
        loop.run(4, discard=discard)
    solved, late = (amounts(loop)["heat"] for loop in loops)
    assert late == pytest.approx(solved, abs=1e-6) and abs(late["load"]) > 1e-3

    for loop, discard in zip(loops, (None, "late"), strict=True):
        loop.set({"T": 3.0}), loop.run(discard=discard)
    solved, late = (amounts(loop)["heat"] for loop in loops)
    assert abs(late.pop("fallback")) > 1e-3 and late == pytest.approx(solved)


def test_the_sentence_names_a_small_part_that_decides_the_move():
    parts = [Part("", None, amount, label) for amount, label in [(-1.36, "a"), (1.35, "b"), (0.06, "c"), (0.001, "d")]]
    text = sentences.move("u", 0.0, 0.051, "optimiser", parts, None, 5.0)
    assert text == "u rose by 0.051 to 0.051: -1.36 for a, +1.35 for b and +0.06 for c."


def test_dither_and_what_follows_from_it():
    loop = loop_of(oven())
    loop.controller.stepper.dither({"heat": 0.1}), loop.run()
    assert amounts(loop) == {"heat": {"dither": pytest.approx(0.1)}}
    loop.run(2)
    assert list(amounts(loop)["heat"]) == ["state"]


def test_an_input_with_levels_switches():
    loop, switches = loop_of(oven_design({"levels": [-2, 0, 2]})), 0
    for _ in range(15):
        loop.run()
        parts, step = amounts(loop)["heat"], loop.steps[-1]
        if abs(move := step.inputs["heat"] - step.applied["heat"]) > 1:
            switches += 1
            assert parts["levels"] / move > 0.6
    assert switches > 2


def test_a_probe_is_named():
    loop = loop_of(oven(), 60, noise=1.0)
    loop.plant.__class__ = type("Stuck", (Named,), {"measured": {"T": 0.003, "room": 0.0}})
    loop.set({"T": 0.8})
    for _ in range(80):
        if loop.run() is not None and loop.steps[-2].probed:
            break
    move = explain_moves(loop.twin)["heat"]
    assert amounts(loop) and move.by == "probe" and "the test of the sensor of T" in move.text


def test_a_slow_sensors_reading_is_news_of_the_load():
    design = oven_design(T={"setpoint": 0.0, "interval": 2.0, "age": 1.0})
    loop, history = RecordedLoop(design, Named(design)), [0.0] * 2

    class Slow(Named):
        @property
        def measured(self):
            history.append(float(self.outputs[0]))
            return {"T": history[-3] + 1e-9 * len(history) if len(history) % 4 == 3 else np.nan, "room": 0.0}

    loop.plant = Slow(design)
    loop.run(40)
    loop.plant.load = 0.3
    for _ in range(20):
        loop.run()
        assert list(amounts(loop)["heat"]) == ["load"] or abs(loop.steps[-1].inputs["heat"]) < 1e-3
    assert loop.steps[-1].inputs["heat"] < -0.1


@pytest.mark.parametrize("seed", [1, 2])
def test_on_random_designs_the_parts_add_up_and_none_runs_away(seed):
    design, random = random_design(seed), np.random.default_rng(seed)
    loop = loop_of(design, 5, noise=1.0, seed=seed)
    for _ in range(5):
        loop.set({"y0": random.uniform(-1.5, 1.5), "u0": random.choice([None, None, 0.1])})
        loop.plant.load = random.normal(0, 0.3)
        loop.run(int(random.integers(1, 15)))
        for parts in amounts(loop).values():
            assert max(map(abs, parts.values())) < 100, parts
        assert msgspec.json.decode(msgspec.json.encode(found := why(loop.twin)), type=Why) == found
