"""A design from a SciPy or python-control system, with no log."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from msgspec import structs
from threadpoolctl import threadpool_limits

from controller.assess.assessment import assess
from controller.identify.given.nominal import identify_nominal, with_uncertain_gains
from controller.identify.given.realisation import System
from controller.problem.checks import check_problem
from controller.problem.tables import Data, Problem
from controller.synthesis.design import Design, tuned_design, with_limit_findings
from msmpc.designing import ProblemLike, as_problem
from plant_sim.systems import discrete_matrices, is_system
from protocol.errors import InputError


def design_from_system(problem: ProblemLike, model: Any) -> Design:
    """Design a controller for a linear system, and check its loop. The problem's tolerance is the uncertainty.

    Args:
        problem: A problem file, its tables as nested dicts, or a ``Problem``. Each input needs ``min`` and ``max``.
            ``at`` gives a signal's operating point, and ``noise`` a sensor's standard deviation. No log is read.
        model: A SciPy or python-control system from the inputs, then the disturbances, to the outputs, in the
            problem's order and units. Its signals count from the operating point. A continuous one is sampled at
            ``data.period``, which a discrete one may leave out.

    Returns:
        An ordinary design. Its ``findings`` say what had to be assumed.
    """
    problem = _without_log(as_problem({"data": {}, **problem} if isinstance(problem, Mapping) else problem), model)
    assert problem.data.period is not None
    drives = [*problem.inputs, *problem.disturbances]
    with threadpool_limits(1):  # the matrices are small, and threads would make the rounding vary
        system = System(*discrete_matrices(model, problem.data.period, drives, problem.outputs, "model"))
        # The tuning tries the corners of the tolerance itself, so it gets the exact model.
        design = tuned_design(problem, identify_nominal(problem, system))
        identified = with_uncertain_gains(design.identified, len(problem.inputs), design.tolerance)
    return assess(with_limit_findings(replace(design, identified=identified)), problem).design


def _without_log(problem: Problem, model: Any) -> Problem:
    """Return the problem with nothing under ``[data]`` but the period, which is the model's unless it is given."""
    if not is_system(model):
        raise InputError(
            f"model: {type(model).__name__} is not a linear system. Give a state-space model or a transfer function "
            "of scipy.signal or python-control."
        )
    if problem.model.nonlinear is True or problem.model.schedule is not None:
        key = "nonlinear" if problem.model.schedule is None else "schedule"
        raise InputError(f"model.{key}: a nonlinear model can only be fitted to a log. Leave the key out.")
    if problem.data.period is None and (not model.dt or model.dt is True):
        raise InputError("data.period: this is missing, and the model has no sampling time. Give it in seconds.")
    problem = structs.replace(problem, data=Data(period=float(problem.data.period or model.dt)))
    check_problem(problem, "the problem")
    return problem
