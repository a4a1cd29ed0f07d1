from controller.core.stepper import Stepper
from tests.designs import design_of, innovation_model


def stepper_with_levels(**keys):
    tables = {
        "inputs": {"u": {"min": 0, "max": 100, "levels": [0, 50, 100], **keys}},
        "outputs": {"y": {"setpoint": 0.0}},
        "control": {"horizon": 3},
    }
    return Stepper(design_of(innovation_model([[0.9]], [[0.01]], [[1]]), tables))


def planned(stepper):
    decision = stepper.feedback({"y": 0.0}, {"u": 0.0})
    return [decision.inputs["u"], *decision.plan["u"]]


def test_a_manual_level_gives_way_to_a_bound_that_comes_later():
    stepper = stepper_with_levels()
    stepper.set_manual("u", 0.0)
    stepper.set_parameter("u", "min", (0.0, 10.0))
    assert planned(stepper) == [0, 50, 50]


def test_a_manual_level_is_reached_within_max_move():
    stepper = stepper_with_levels(max_move=80)
    stepper.set_manual("u", 100.0)
    assert planned(stepper) == [50, 100, 100]
