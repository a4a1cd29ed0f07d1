"""Small designs that use every part of the exported interface."""

from functools import cache

from tests.designs import design_of, innovation_model


def oven_model():
    return innovation_model([[0.9, 0.05], [0.0, 0.8]], [[0.2, 0.05, 0.05], [0.02, 0.3, 0.02]], [[1, 0], [0, 1]])


@cache
def oven():
    tables = {
        "inputs": {"heat": {"min": -2, "max": 2, "max_move": 0.5, "price": 0.01}, "fan": {"min": -1, "max": 1}},
        "outputs": {"T": {"setpoint": 0.5, "min": -1, "max": 0.8, "shutdown": 9}, "wall": {"max": 0.7}},
        "disturbances": {"ambient": {}},
        "limits": [{"coefficients": {"heat": 1, "fan": 1}, "max": 1.5}],
        "control": {"horizon": 8},
    }
    return design_of(oven_model(), tables)


def lag(inputs=None, outputs=None):
    """One first-order lag."""
    tables = {
        "inputs": inputs or {"u": {"min": -1, "max": 1}},
        "outputs": outputs or {"y": {"setpoint": 0.5, "max": 0.6}},
        "control": {"horizon": 3},
    }
    return design_of(innovation_model([[0.9]], [[0.2]], [[1]]), tables)
