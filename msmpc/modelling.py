"""A design with no log: from a SciPy or python-control system, or from the problem's ``[[model.known]]`` tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from msgspec import structs
from threadpoolctl import threadpool_limits

from controller.assess.assessment import Assessment, assess
from controller.identify.given.nominal import GivenPlant
from controller.identify.given.pairs import known_system, tolerance_of_ranges
from controller.identify.given.realisation import System
from controller.problem.checks import WIDEST_GAIN, check_problem
from controller.problem.findings import Finding
from controller.problem.tables import Data, Problem, Tolerance
from controller.synthesis.defaults import fill_defaults
from controller.synthesis.design import Design, tuned_design, with_limit_findings
from controller.synthesis.tolerance import in_words, tolerance_values
from msmpc.designing import ProblemLike, as_problem
from plant_sim.systems import discrete_matrices, is_system
from protocol.errors import InputError

_KNOWN_UNUSED = Finding(
    "known_unused", "note", "The system that was given takes the place of [[model.known]].", "Leave those tables out."
)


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
    problem = as_problem({"data": {}, **problem} if isinstance(problem, Mapping) else problem)
    if not is_system(model):
        raise InputError(
            f"model: {type(model).__name__} is not a linear system. Give a state-space model or a transfer function "
            "of scipy.signal or python-control."
        )
    if problem.data.period is None and (not model.dt or model.dt is True):
        raise InputError("data.period: this is missing, and the model has no sampling time. Give it in seconds.")
    period = float(problem.data.period or model.dt)
    problem, drives = _without_log(problem, period), [*problem.inputs, *problem.disturbances]
    with threadpool_limits(1):  # the matrices are small, and threads would make the rounding vary
        plant = GivenPlant(problem, System(*discrete_matrices(model, period, drives, problem.outputs, "model")))
        # The tuning tries the corners of the tolerance itself, so it gets the exact model.
        design = tuned_design(problem, plant.exact(), findings=[_KNOWN_UNUSED] if problem.model.known else [])
        design = replace(design, identified=plant.uncertain(design.identified, design.tolerance))
    return assess(with_limit_findings(design), problem).design


def design_from_known(problem: Problem) -> Assessment:
    """Design a controller for the plant that a checked problem's ``[[model.known]]`` tables give, and check its loop.

    The uncertainty is the tolerance and the ranges. A tolerance that is not stated grows to cover the ranges.
    """
    if problem.data.period is None:
        raise InputError("data.period: this is missing, and there is no log to show it. Give it in seconds.")
    problem = _without_log(problem, problem.data.period)
    with threadpool_limits(1):
        plant = GivenPlant(problem, *known_system(problem))
        exact = plant.exact()
        own = fill_defaults(problem, exact)[0]
        covering, findings = _covering(problem, own, tolerance_of_ranges(problem, plant.input_effects))
        design = tuned_design(structs.replace(problem, tolerance=covering), exact, findings=findings)
        # The ranges count once, as themselves.
        beside = structs.replace(design.tolerance, gain=min(own.tolerance.gain or 1, design.tolerance.gain or 1))
        design = replace(design, identified=plant.uncertain(design.identified, beside))
    return assess(with_limit_findings(design), problem)


def _without_log(problem: Problem, period: float) -> Problem:
    """Return the problem with nothing under ``[data]`` but the period."""
    if problem.model.nonlinear is True or problem.model.schedule is not None:
        key = "nonlinear" if problem.model.schedule is None else "schedule"
        raise InputError(f"model.{key}: a nonlinear model can only be fitted to a log. Leave the key out.")
    problem = structs.replace(problem, data=Data(period=period))
    check_problem(problem, "the problem")
    return problem


def _covering(problem: Problem, filled: Problem, ranges: Tolerance) -> tuple[Tolerance, list[Finding]]:
    """Return the tolerance to tune for, with a warning if the problem states one that is narrower than its ranges."""
    stated, (gain, _, delay) = problem.tolerance, tolerance_values(filled.tolerance)
    assert ranges.gain is not None and ranges.delay is not None
    if filled.control.promise == "plan":
        return stated, []
    gain = min(max(gain, ranges.gain), WIDEST_GAIN) if stated.gain is None else gain
    delay = max(delay, ranges.delay) if stated.delay is None else delay
    covering = structs.replace(stated, gain=gain, delay=delay)
    if round(ranges.gain / gain, 2) <= 1 and ranges.delay <= delay:
        return covering, []
    needed = in_words(structs.replace(ranges, imbalance=0.0), len(problem.inputs))
    message = f"The ranges in [[model.known]] allow for {needed}, but the loop is tuned only for [tolerance]."
    return covering, [Finding("ranges_beyond_tolerance", "warning", message, "Widen [tolerance], or leave it out.")]
