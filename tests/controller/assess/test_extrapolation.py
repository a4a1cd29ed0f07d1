from dataclasses import replace

import pytest

from controller.assess.extrapolation import extrapolations
from tests.designs import design_of, innovation_model


def design(limits=(), **output):
    """Its log covered -1 to 1."""
    tables = {"inputs": {"u": {}}, "outputs": {"y": output, "z": {}}, "limits": limits, "control": {"horizon": 2}}
    return design_of(innovation_model([[0.8]], [[0.2]], [[1.0], [0.5]]), tables)


def codes(*arguments):
    return [finding.code.removesuffix("_extrapolated") for finding in extrapolations(*arguments)]


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ({"setpoint": 1.9, "min": -2.9, "max": 2.9}, []),
        ({"setpoint": -2.1}, ["setpoint"]),
        ({"setpoint": 0, "max": 3.1}, ["limit"]),
        ({"setpoint": 7, "max": 8}, ["setpoint", "limit"]),
        ({"setpoint": 50, "max": 1}, []),
        ({"min": 2.1}, ["setpoint"]),
    ],
)
def test_far_values_of_a_design_are_named(output, expected):
    assert codes(design(**output)) == expected


def test_a_limit_on_a_sum_is_held_to_the_range_of_the_sum():
    near, far = ([{"coefficients": {"y": 1, "z": -2}, "max": bound}] for bound in (8.9, 9.1))
    assert (codes(design(near)), codes(design(far))) == ([], ["limit"])


def test_of_a_change_only_what_it_sets_is_judged():
    far_limit = design(setpoint=0, max=9)
    assert codes(far_limit, {("y", "setpoint"): 1.0, ("u", "max"): 99.0, ("y", "max"): None}) == []
    (finding,) = extrapolations(far_limit, {("y", "setpoint"): [0.0, 5.0, 1.0]})
    assert '"y" to 5, far outside the range of -1 to 1' in finding.message


def test_no_value_is_far_for_an_output_that_integrates():
    outputs = {"position": {"setpoint": 40, "max": 50}, "speed": {"max": 9}}
    tables = {"inputs": {"u": {}}, "outputs": outputs, "control": {"horizon": 2}}
    axis = design_of(innovation_model([[1.0, 0.1], [0.0, 0.8]], [[0.0], [0.2]], [[1.0, 0.0], [0.0, 1.0]]), tables)
    (finding,) = extrapolations(axis)
    assert '"speed"' in finding.message and codes(axis, {("position", "setpoint"): -70.0}) == []


def test_no_value_is_far_without_a_log():
    logged = design(setpoint=7)
    assert codes(logged) and not codes(replace(logged, identified=replace(logged.identified, estimator="known")))
