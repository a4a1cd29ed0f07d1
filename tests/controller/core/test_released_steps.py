"""Designs of format 1 control as they did. The runs were recorded from that release's step, which was in NumPy.

Each has missing readings, outliers, a lasting jump, lost samples, late solves, a push, more noise and new set-points.
"""

from pathlib import Path

import numpy as np
import pytest

import msmpc
from controller.core.stepper import Stepper

FOLDER = Path(__file__).parents[2] / "formats" / "released-steps"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("design-*.npz")), ids=lambda path: path.stem)
def test_the_core_gives_the_recorded_inputs_statuses_and_margins(path):
    stepper, run = Stepper(msmpc.load_design(path)), dict(np.load(FOLDER / path.name.replace("design", "run")))
    problem = stepper.design.problem
    assert {"optimal", "fallback", "safe"} <= set(run["status"])
    for k, steps in enumerate(run["steps"].tolist()):
        stepper.set_parameter("y0", "setpoint", float(run["setpoint"][k]))
        measured = dict(zip([*problem.outputs, *problem.disturbances], run["measured"][k], strict=True))
        applied = dict(zip(problem.inputs, run["applied"][k], strict=True))
        decision = stepper.feedback(measured, applied, steps, discard="late" if run["late"][k] else None)
        stepper.prepare()
        if run["late"][k] and decision.cause == "late":  # that release followed its last plan, and then went safe
            assert decision.status == "fallback", k
        else:
            assert decision.status == run["status"][k], k
            assert list(decision.inputs.values()) == pytest.approx(run["inputs"][k], abs=2e-5), k
        assert list(stepper.margins.values()) == pytest.approx(run["margins"][k], abs=1e-9), k
