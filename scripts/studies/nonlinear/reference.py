"""Nonlinear MPC by do-mpc, with the true model and the true state. It needs ``pip install do-mpc``."""

import hashlib
import inspect
import tempfile
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from controller.arrays import Matrix, Vector
from scripts.studies.lab.loops import Law
from scripts.studies.nonlinear.loops import TimedRun, closed_loop
from scripts.studies.nonlinear.plants import NonlinearSystem, Running

HORIZON = 20
_CACHE = Path(tempfile.gettempdir()) / "msmpc-nonlinear-references"


def true_model_law(running: Running, setpoints: Matrix) -> Law:
    """Return the MPC that reads the true state of the running plant, and follows one row of set-points a step."""
    plant = running.plant
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about extras that are not installed
        import casadi
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (len(plant.start), 1))
    u = model.set_variable("_u", "u", (len(plant.rest), 1))
    wanted = model.set_variable("_tvp", "wanted", (len(plant.outputs), 1))
    model.set_rhs("x", plant.advanced(x, u, casadi))
    model.set_expression("cost", casadi.sumsqr(casadi.vertcat(*plant.sensed(x, casadi)) - wanted))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, plant.period
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=model.aux["cost"], mterm=model.aux["cost"])
    mpc.set_rterm(u=plant.move_weight)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = plant.bounds
    preview = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: preview)
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(plant.start), np.array(plant.rest)
    mpc.set_initial_guess()
    last = np.full(len(plant.outputs), np.nan)

    def law(k: int, readings: Vector) -> Vector:
        if (setpoints[k] != last).any():
            preview["_tvp", :, "wanted"] = last[:] = setpoints[k]
        return mpc.make_step(running.state).ravel()

    return law


def reference_run(plant: NonlinearSystem, fresh: bool = False) -> TimedRun:
    """Return do-mpc's run, which is kept on disk for as long as the plant is the same."""
    equations = inspect.getsource(plant.flow) + inspect.getsource(plant.sensed)
    key = hashlib.sha256(f"{equations}{replace(plant, flow=len, sensed=len)}".encode()).hexdigest()[:16]
    file = _CACHE / f"{key}.npz"
    if fresh or not file.exists():
        _CACHE.mkdir(exist_ok=True)
        np.savez(file, **asdict(closed_loop(plant, true_model_law)))
    with np.load(file) as arrays:
        return TimedRun(**arrays)
