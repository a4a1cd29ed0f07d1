"""The loops of the study: coupled lags of any size, as two processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import signal

import msmpc
from scripts.studies.lab.processes import Process, Wire


def lags_design(path: Path, inputs: int, outputs: int, period: float) -> Path:
    """Save a design for a lag of 3 to 10 periods behind each input. Each output mixes them, and has two limits."""
    rng = np.random.default_rng(0)
    poles = np.exp(-1 / rng.uniform(3, 10, inputs))
    mixing = 0.1 * rng.normal(size=(outputs, inputs)) + np.eye(inputs)[np.arange(outputs) % inputs]
    model = signal.StateSpace(np.diag(poles), np.diag(1 - poles), mixing, np.zeros((outputs, inputs)), dt=period)
    limited = {"min": -1.0, "max": 1.0, "noise": 0.02}
    problem = {
        "data": {"period": period},
        "inputs": {f"u{j + 1}": {"min": -2.0, "max": 2.0} for j in range(inputs)},
        "outputs": {f"y{i + 1}": limited | ({"setpoint": 0.5} if i < inputs else {}) for i in range(outputs)},
        "control": {"horizon": 10, "promise": "loop" if inputs < 10 else "plan"},  # which needs no long tuning
    }
    if not path.exists():
        msmpc.save_design(msmpc.design(problem, model=model), path)
    return path


@contextmanager
def running(design: Path, wire: Wire, *options: object) -> Iterator[str]:
    """Control a design's own model in real time, and give the operator endpoint. The options are those of `run`."""
    operator = f"ipc://{wire.folder}/operator"
    with Process("run", design, "--operator", operator, *options, *wire.flags, quiet=True) as controller:
        controller.ready()
        with Process("plant", design, *wire.flags, quiet=True) as plant:
            plant.ready()
            yield operator
