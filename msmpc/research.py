"""The paper's methods from Python: designs from a given model or form, open-loop plans and reachable sets.

Signals are in the user's units and in the problem's order. The state is the model's own where a ``LinearModel`` gives
one; a design made from a log alone has a state of its own, which ``estimate_state`` finds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix, Vector
from controller.core.solvers import make_solver
from controller.identify.given.known import LinearModel, identify_known
from controller.identify.given.structured import fit_structure, identify_structured
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed
from controller.problem.tables import Problem, RuleName
from controller.synthesis import openloop, reachable
from controller.synthesis.defaults import confidence
from controller.synthesis.design import Design, assemble
from controller.synthesis.openloop import Situation
from controller.tighten.rows import RULES, Promise, exact_margins
from controller.wording import counted, quoted, suggestion, toml_key
from msmpc import designs
from msmpc import research_checks as checks
from msmpc.designing import ProblemLike, as_problem, with_log
from protocol.errors import InputError

__all__ = [
    "LinearModel",
    "OpenLoopPlan",
    "ReachableSets",
    "design_from_model",
    "design_from_structure",
    "estimate_state",
    "plan_open_loop",
    "reachable_sets",
]

_HORIZON = 20  # unless the problem gives one
_SAMPLES = range(100, 10_000_001)


@dataclass(frozen=True, eq=False)
class OpenLoopPlan:
    """The result of ``plan_open_loop``. Both arrays are None where no plan keeps every limit."""

    inputs: Matrix | None  # (horizon, inputs): u[0] onwards
    outputs: Matrix | None  # (horizon, outputs): the predicted mean of y[1] onwards

    @property
    def feasible(self) -> bool:
        return self.inputs is not None


@dataclass(frozen=True, eq=False)
class ReachableSets:
    """A band for each step and output on its own. Arrays are (steps, outputs), from y[1] onwards."""

    centre: Matrix
    low: Matrix
    high: Matrix


def design_from_model(problem: ProblemLike, model: LinearModel) -> designs.Design:
    """Design a controller that takes a state-space model as exact.

    Args:
        problem: A problem, its file, or its tables as nested dicts. It needs ``data.period`` and each input's bounds.
        model: The plant in discrete time, with its noise.
    """
    problem = as_problem(problem)
    if problem.data.period is None:
        raise InputError("data.period: this is missing. Give the seconds that one step of the model takes.")
    low, high = input_bounds(problem)
    for name, width in zip(problem.inputs, high - low, strict=True):
        if not np.isfinite(width):
            raise InputError(f"{toml_key('inputs', name)}: with no log to show its range, give both min and max.")
    scales = np.r_[(high - low) / 4, np.ones(len(problem.disturbances))]
    plant = checks.checked_model("model", model, problem)
    identified = identify_known(plant, scales, problem.control.horizon or _HORIZON, len(problem.disturbances))
    return designs.public_design(assemble(problem, identified))


def design_from_structure(
    problem: ProblemLike, structure: Callable[[Vector], LinearModel], guess: ArrayLike, log: Any = None
) -> designs.Design:
    """Design a controller from a log of a plant whose form is known, by maximum likelihood.

    Args:
        problem: A problem, its file, or its tables as nested dicts.
        structure: A function from a vector of parameters to a model. A factor on each of its two noises is fitted too.
        guess: The parameters from which the fit starts.
        log: The log, in place of the problem's ``data.file``, as in ``msmpc.design``.
    """
    problem, start = as_problem(problem), np.atleast_1d(checks.real_array("guess", guess))
    if start.ndim != 1 or not len(start):
        raise InputError(f"guess: the shape is {start.shape}. Give a vector, with a first value for each parameter.")
    if not callable(structure):
        raise InputError("structure: this is not a function. Give one from the parameters to a LinearModel.")
    problem, log = with_log(problem, log)
    with threadpool_limits(1):
        fit = fit_structure(log, lambda p: checks.checked_model("structure(parameters)", structure(p), problem), start)
        identified = identify_structured(fit, log, problem.control.horizon or _HORIZON, problem.model.estimator)
    timed = replace(problem, data=replace(problem.data, period=float(log.period)))
    return designs.public_design(assemble(timed, identified, log.sha256, log.findings), log)


def estimate_state(design: Design, inputs: ArrayLike, outputs: ArrayLike) -> tuple[Vector, Matrix]:
    """Return the mean and covariance of the state once the last row of ``outputs`` has been read.

    ``inputs`` has a column for each input, then for each disturbance. Its last row has not acted yet, and may be left
    out. NaN marks a value that is not known.
    """
    found = _design(design).identified
    drives = checks.signals("inputs", inputs, len(found.drives.std), "input", missing=True)
    readings = checks.signals("outputs", outputs, len(found.outputs.std), "output", missing=True)
    if len(readings) - len(drives) not in (0, 1):
        cause = f"there are {len(drives):,} rows, and {len(readings):,} of outputs"
        raise InputError(f"inputs: {cause}. Give as many, or one fewer.")
    if not np.isfinite(readings[-1:]).any():
        raise InputError("outputs: the last row has no reading. End the rows where there is one.")
    drives = np.vstack([drives[: len(readings) - 1], found.drives.centre])
    return openloop.filtered_start(found.model, found.drives.scaled(drives), found.outputs.scaled(readings))


def plan_open_loop(
    design: Design,
    mean: ArrayLike,
    covariance: ArrayLike = 0.0,
    *,
    previous: ArrayLike | None = None,
    disturbances: ArrayLike | None = None,
    solver: str = "native",
) -> OpenLoopPlan:
    """Return the best plan that keeps every limit, from an initial state of this mean and covariance.

    The plan is never softened. ``previous`` is the input before it; without that, the first step is free of
    ``move_weight`` and ``max_move``. ``disturbances`` are constant over the horizon.
    """
    state, uncertainty = _start(design, mean, covariance)
    problem, scaling = design.problem, design.identified.outputs
    formulation = openloop.Formulation(design, first_move=previous is not None)
    setpoints = np.array([output.setpoint or 0.0 for output in problem.outputs.values()])
    before = formulation.scaled_inputs(_allowed(problem, 0.0 if previous is None else previous))
    situation = Situation(state, _scaled_disturbances(design, disturbances), before, scaling.scaled(setpoints))
    margins = exact_margins(formulation.rows, uncertainty)
    plan = openloop.plan(formulation, make_solver(solver, formulation.program), situation, margins)
    if plan is None:
        return OpenLoopPlan(None, None)
    return OpenLoopPlan(np.clip(plan[0], *input_bounds(problem)), plan[1])  # a solver's tolerance may overstep them


def reachable_sets(
    design: Design,
    inputs: ArrayLike,
    mean: ArrayLike,
    covariance: ArrayLike = 0.0,
    *,
    rule: RuleName | Literal["sampling"] | None = None,
    disturbances: ArrayLike | None = None,
    samples: int = 100_000,
    seed: int = 0,
) -> ReachableSets:
    """Return two-sided bands, at the problem's probability, on the outputs that ``inputs`` cause from a state.

    ``rule`` is the design's unless given. ``"sampling"`` draws ``samples`` predictors from their distribution, and
    gives the band that ``halfspace`` and ``ellipsoid`` are bounds on.
    """
    state, uncertainty = _start(design, mean, covariance)
    found, control = design.identified, design.problem.control
    drives = _drives(design, inputs, disturbances)
    rule, rules = rule or control.tightening, [*RULES, "sampling"]
    if rule not in rules:
        raise InputError(f"rule: {quoted(str(rule))} is unknown. {suggestion(str(rule), rules, 'rules')}")
    levels = control.probability, *confidence(control, control.probability)
    promise = Promise("halfspace" if rule == "sampling" else rule, *levels, two_sided=True)
    predictors = openloop.open_loop_predictors(found)[: len(drives)]
    if rule == "sampling":
        half = reachable.sampled_half_widths(predictors, state, uncertainty, drives, promise, *_draws(samples, seed))
    else:
        half = reachable.half_widths(predictors, state, uncertainty, drives, promise)
    centre = reachable.centres(predictors, state, drives)
    return ReachableSets(*(found.outputs.physical(edge) for edge in (centre, centre - half, centre + half)))


def _design(design: object) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"design: this is of type {type(design).__name__}. Give a design; load_design reads a file.")
    return design


def _start(design: Design, mean: ArrayLike, covariance: ArrayLike) -> tuple[Vector, Matrix]:
    size = len(_design(design).identified.model.readout)
    return checks.vector("mean", mean, size, "state"), checks.covariance_matrix("covariance", covariance, size, "state")


def _allowed(problem: Problem, previous: ArrayLike) -> Vector:
    """Return the allowed input nearest ``previous``. As in the daemon, the input limits outrank ``max_move``."""
    given = checks.vector("previous", previous, len(problem.inputs), "input")
    allowed = nearest_allowed(given, *input_bounds(problem), *input_polytope(problem))
    if allowed is None:
        raise InputError("previous: this is too far from the inputs that the limits allow. Give one within them.")
    return allowed


def _scaled_disturbances(design: Design, disturbances: ArrayLike | None) -> Vector:
    count, first = len(design.problem.disturbances), len(design.problem.inputs)
    if disturbances is None and count:
        raise InputError(f"disturbances: the design has {counted(count, 'disturbance')}. Give a reading of each.")
    readings = checks.vector("disturbances", () if disturbances is None else disturbances, count, "disturbance")
    return design.identified.drives.scaled(np.r_[np.zeros(first), readings])[first:]


def _drives(design: Design, inputs: ArrayLike, disturbances: ArrayLike | None) -> Matrix:
    """Return a scaled row of inputs and constant disturbances for each step."""
    chosen, scaling = checks.signals("inputs", inputs, len(design.problem.inputs), "input"), design.identified.drives
    steps, count = chosen.shape
    if not 1 <= steps <= design.horizon:
        raise InputError(f"inputs: there are {steps:,} steps. Give 1 to {design.horizon}, the design's horizon.")
    scaled = (chosen - scaling.centre[:count]) / scaling.std[:count]
    return np.hstack([scaled, np.tile(_scaled_disturbances(design, disturbances), (steps, 1))])


def _draws(samples: int, seed: int) -> tuple[int, np.random.Generator]:
    if not isinstance(samples, int | np.integer) or int(samples) not in _SAMPLES:
        raise InputError(
            f"samples: {samples!r} is not allowed. Give a whole number, {_SAMPLES[0]} to {_SAMPLES[-1]:,}."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: {seed!r} is not allowed. Give a whole number of 0 or more.")
    return int(samples), np.random.default_rng(seed)
