"""What holds an output off its set-point, checked by really relaxing it, and the back-offs, by what the loop keeps."""

import pytest

from controller.explain.backoffs import explain_backoffs
from controller.explain.offsets import explain_offsets
from tests.controller.explain.loops import loop_of, oven, priced
from tests.designs import design_of, innovation_model
from tests.operating import small_design

CASES = {
    "limit": (oven, {"T": 1.4}, "T", "T.max"),
    "backoff": (oven, {"T": 0.995}, "T", "T.max"),
    "bound": (oven, {"T": 0.8, "heat.max": 0.5}, "T", "heat.max"),
    "manual": (oven, {"T": 0.8, "heat": 0.3}, "T", "heat"),
    "setpoint": (lambda promise: small_design(), {"a": 0.5, "b": -0.5}, "a", "b.setpoint"),
    "target": (lambda promise: oven(promise, weight=1.0, target=0.0), {"T": 0.8}, "T", "heat.target"),
}


@pytest.mark.parametrize(
    ("cause", "promise"), [*((cause, "loop") for cause in CASES), ("limit", "plan"), ("bound", "plan")]
)
def test_relaxing_the_hold_gains_what_was_said(cause, promise):
    design, values, output, name = CASES[cause]
    loop = loop_of(design(promise), 5)
    loop.set(values), loop.run(3)
    early = explain_offsets(loop.twin)[output]
    settled = loop.run(80)[-1, 0]
    offset = explain_offsets(loop.twin)[output]
    hold, error = offset.holds[0], abs(offset.setpoint - settled)
    assert (hold.cause, hold.name) == (cause, name) and hold.label in offset.text
    assert [early.settles_at, offset.settles_at] == pytest.approx([settled] * 2, abs=0.02 * error + 1e-3)
    loop.set({name: hold.relax_to})
    assert error - abs(offset.setpoint - loop.run(80)[-1, 0]) == pytest.approx(hold.gain, rel=0.05)
    assert hold.gain > 0.85 * error


def test_limits_that_stand_one_behind_the_other_are_named_together():
    outputs = {"a": {"setpoint": 1.5, "max": 1.0}, "b": {"max": 1.01}}
    tables = {"inputs": {"u": {"min": -2, "max": 2, "move_weight": 0.1}}, "outputs": outputs, "control": {"horizon": 6}}
    loop = loop_of(design_of(innovation_model([[0.8]], [[0.2]], [[1.0], [1.0]], 1e-5, 1e-4), tables))
    offset = explain_offsets(loop.twin)["a"]
    assert "the limit a <= 1" in offset.holds[0].label and "the limit b <= 1.01" in offset.holds[0].label
    loop.set({"a.max": 3.0, "b.max": 3.0})
    assert offset.holds[0].gain == pytest.approx(loop.run(60)[-1, 0] - offset.settles_at, rel=0.01)


def test_a_manual_input_and_another_set_point_can_hold_an_output_only_together():
    loop = loop_of(small_design(), 5)
    loop.set({"a": 0.5, "b": -0.5, "u": 0.0}), loop.run(20)
    (hold,) = explain_offsets(loop.twin)["b"].holds
    assert hold.label == "the set-point of a and u being in manual together"
    loop.set({"u": None, "a.weight": 0.0})
    assert hold.gain == pytest.approx(-loop.run(60)[-1, 1], rel=0.01)


def test_an_output_that_is_only_on_its_way_or_not_controlled():
    loop = loop_of(oven(max_move=0.05), noise=1.0)
    assert explain_offsets(loop.twin) == {}
    loop.set({"T": 0.8}), loop.run(3)
    offset = explain_offsets(loop.twin)["T"]
    assert offset.holds == [] and offset.settles_at == pytest.approx(0.8, abs=1e-3) and "on its way" in offset.text
    loop.track = True
    loop.run()
    assert "not being controlled: the mode is track" in explain_offsets(loop.twin)["T"].text
    loop.track = False
    loop.run()
    assert explain_offsets(loop.twin)["T"].holds == []


def test_a_price_holds_an_output_off():
    loop = loop_of(priced(), 80)
    (hold,) = explain_offsets(loop.twin)["T"].holds
    error = abs(loop.steps[-1].measured["T"])
    loop.set({"heat.price": 0.0})
    assert (hold.cause, hold.gain) == ("price", pytest.approx(error - abs(loop.run(80)[-1, 0]), rel=0.02))


def doubtful(promise, doubt):
    tables = {
        "inputs": {"u": {"min": -2, "max": 2, "move_weight": 0.1}},
        "outputs": {"y": {"setpoint": 1.5, "max": 1.0}},
    }
    control = {"horizon": 6, "promise": promise, "tightening": "halfspace"}
    return design_of(
        innovation_model([[0.8]], [[0.2]], [[1.0]], 1e-4, 1e-3), tables | {"control": control}, doubt=doubt
    )


@pytest.mark.parametrize("promise", ["loop", "plan"])
def test_the_back_off_is_the_distance_kept_and_the_models_part_goes_with_an_exact_model(promise):
    loop, exact = (loop_of(doubtful(promise, doubt), 150) for doubt in (0.03, 1e-9))
    (backoff,) = explain_backoffs(loop.twin).values()
    kept, kept_if_exact = (1 - one.steps[-1].measured["y"] for one in (loop, exact))
    assert backoff.active and backoff.margin == 0 and backoff.total == pytest.approx(kept, rel=0.03)
    assert backoff.model == pytest.approx(kept - kept_if_exact, rel=0.15) and backoff.model > 0.03 * kept


def test_violations_add_the_adaptive_margin():
    loop = loop_of(doubtful("loop", 0.001), 400, noise=2.5)
    margin = loop.controller.margins["y <= 1"]
    loop.run()
    (backoff,) = explain_backoffs(loop.twin).values()
    assert backoff.margin == pytest.approx(margin) and margin > 0.01 and "recent violations" in backoff.text
    assert backoff.total == pytest.approx(1 - explain_offsets(loop.twin)["y"].settles_at, rel=0.01)
