"""One trial: log an experiment, design by every rule, plan once, and judge each plan on the true plant."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix
from controller.core.solvers import make_solver
from controller.identify.given.known import identify_known
from controller.identify.given.structured import StructuredFit, identify_structured
from controller.identify.model import Identified
from controller.problem.tables import Estimator, RuleName
from controller.synthesis import openloop
from controller.synthesis.design import assemble
from controller.synthesis.openloop import Formulation, RowMargins, Situation
from controller.tighten.promise import radius
from controller.tighten.rows import exact_margins
from protocol.errors import MsmpcError
from scripts.studies.paper import chain, sequential

T = TypeVar("T")

# What is tried on each estimator's predictors: a name in the results, and its rule.
RULES: dict[Estimator, dict[str, RuleName]] = {
    "gls": {"ellipsoid": "ellipsoid", "halfspace": "halfspace", "predictive": "predictive", "nominal": "nominal"},
    "propagated": {
        "ellipsoid_propagated": "ellipsoid",
        "halfspace_propagated": "halfspace",
        "predictive_propagated": "predictive",
        "nominal_propagated": "nominal",
    },
}
PUBLISHED = {"ellipsoid": "ellipsoid_as_published", "halfspace": "halfspace_as_published"}
NAMES = ("exact", "sequential", *PUBLISHED.values(), *RULES["gls"], *RULES["propagated"])


@dataclass(frozen=True)
class Attempt:
    """One rule in one trial. Times are the processor's, so that other work on the machine does not count."""

    result: chain.PlanResult | None = None  # None where there is no plan
    design_seconds: float | None = None
    solve_seconds: float | None = None
    failed: bool = False  # the fit or the solver gave no answer


Attempts = dict[str, Attempt]


@dataclass(frozen=True)
class Trial:
    """Every rule's attempt on one log."""

    attempts: Attempts
    seconds: float  # for the log and all its attempts but the sequential one


def random_stream(seed: int, rows: int, index: int) -> np.random.Generator:
    """Return a trial's own generator, so that no result depends on the number of trials or workers."""
    return np.random.default_rng([seed, rows, index])


def run_trial(seed: int, rows: int, index: int, with_sequential: bool, solver: str = "native") -> Trial:
    """Log the chain for so many rows, and try every rule on that log."""
    with threadpool_limits(1):
        began = time.process_time()
        log = chain.experiment(rows, random_stream(seed, rows, index))
        attempts = {name: Attempt(failed=True) for name in NAMES if with_sequential or name != "sequential"}
        known, seconds = _timed(identify_known, chain.PLANT, np.array([chain.EXCITATION]), chain.HORIZON)
        attempts |= _attempts("exact", "nominal", known, seconds, solver)
        try:
            fit, fit_seconds = _timed(chain.fit, log)
        except MsmpcError:  # no model, so no plan: the trial counts against every rule
            return Trial(attempts, time.process_time() - began)
        for estimator, rules in RULES.items():
            identified, seconds = _timed(identify_structured, fit, log, chain.HORIZON, estimator)
            for name, rule in rules.items():
                attempts |= _attempts(name, rule, identified, fit_seconds + seconds, solver)
        seconds = time.process_time() - began
        if with_sequential:
            attempts["sequential"] = _sequential(fit, fit_seconds)
        return Trial(attempts, seconds)


def as_published(formulation: Formulation, margins: RowMargins) -> RowMargins:
    """Shift the back-offs as the authors' code does: step k gets step k-1's constant, and step 1 that of the initial
    outputs.

    Theorem 1 does not cover this; it is here only to repeat the published tables.
    """
    inside, beside = margins
    plant = chain.PLANT
    deviations = np.sqrt(np.diag(plant.C @ chain.INITIAL_COVARIANCE @ plant.C.T + plant.sensor_noise))
    first = formulation.rows[0].promise.quantile(chain.PROBABILITY) * deviations / [x.unit for x in formulation.limits]
    return inside, np.column_stack([first, beside.reshape(-1, chain.HORIZON)[:, :-1]]).ravel()


def uncertain_model(fit: StructuredFit) -> sequential.UncertainModel:
    """Return the fitted one-step model with its confidence ellipsoid."""
    count = chain.PARAMETERS
    ellipsoid = radius(count, chain.DELTA) ** 2 * fit.covariance[:count, :count]
    return sequential.UncertainModel(fit.plant, chain.NEWEST, ellipsoid)


def noise_factor(two_sided: bool) -> float:
    """Return the standard deviations of noise that every robust rule allows for."""
    return chain.promise("ellipsoid", two_sided).quantile(chain.PROBABILITY / chain.DELTA)


def _attempts(name: str, rule: RuleName, identified: Identified, seconds: float, solver_name: str) -> Attempts:
    """Plan by the rule, and by its published form if it has one. ``seconds`` is what the predictors took."""
    began = time.process_time()
    formulation = Formulation(assemble(chain.problem(rule), identified))
    margins = exact_margins(formulation.rows, chain.INITIAL_COVARIANCE)
    seconds += time.process_time() - began
    solver = make_solver(solver_name, formulation.program)
    situation = Situation(chain.INITIAL_MEAN, np.zeros(0), np.zeros(1), np.zeros(chain.MASSES))
    backoffs = {name: margins} | ({PUBLISHED[name]: as_published(formulation, margins)} if name in PUBLISHED else {})
    attempts = {}
    for variant, backoff in backoffs.items():
        try:
            plan, solve_seconds = _timed(openloop.plan, formulation, solver, situation, backoff)
        except MsmpcError:
            attempts[variant] = Attempt(failed=True)
            continue
        attempts[variant] = _judged(None if plan is None else plan[0], seconds, solve_seconds)
    return attempts


def _sequential(fit: StructuredFit, fit_seconds: float) -> Attempt:
    tube, seconds = _timed(sequential.design_tube, uncertain_model(fit), chain.INITIAL_COVARIANCE, chain.HORIZON)
    if tube is None:
        return Attempt(design_seconds=fit_seconds + seconds)
    limits = chain.INPUT_LIMIT, chain.OUTPUT_LIMIT, chain.INPUT_WEIGHT
    inputs, solve_seconds = _timed(sequential.plan, tube, chain.INITIAL_MEAN, noise_factor(False), *limits)
    return _judged(inputs, fit_seconds + seconds, solve_seconds)


def _judged(inputs: Matrix | None, design_seconds: float, solve_seconds: float) -> Attempt:
    return Attempt(None if inputs is None else chain.evaluate(inputs), design_seconds, solve_seconds)


def _timed(function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began
