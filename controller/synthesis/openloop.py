"""The paper's problem: one plan from a given distribution of the initial state, which is never softened."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, Model, Predictor
from controller.identify.surrogate.kalman import filter_log, observability
from controller.solve.program import Solver
from controller.synthesis.design import Design
from controller.synthesis.formulation import Backoff, Formulation, Situation
from controller.tighten.quadratic import square_root
from controller.tighten.rows import exact_margins
from protocol.errors import MsmpcError


def open_loop_predictors(identified: Identified) -> tuple[Predictor, ...]:
    """The predictors for a start whose whole covariance is given.

    A predictor's noise includes what a settled filter does not know of the state. Where the model can tell that share
    from the process and sensor noise, it is taken out here, since the given covariance replaces it.
    """
    model, predictors = identified.model, identified.predictors
    if model.state_error is None:
        return predictors
    responses = observability(model.A, model.C, len(predictors) + 1)[1:]
    shares = responses @ model.state_error @ responses.mT
    return tuple(replace(p, noise=p.noise - share) for p, share in zip(predictors, shares, strict=True))


def filtered_start(model: Model, drives: Matrix, outputs: Matrix) -> tuple[Vector, Matrix]:
    """The mean and covariance of the state at the last row of scaled signals, in the terms that a plan takes them."""
    unit = np.eye(len(model.readout))
    filtered = filter_log(model, drives, outputs, watch=unit)
    # The filter tells only variances, and that of a sum gives away the covariance of its two terms.
    own = filtered.watched[-1]
    sums = np.array([filter_log(model, drives, outputs, watch=unit + entry).watched[-1] for entry in unit])
    root = square_root((sums - own - own[:, None]) / 2)
    return filtered.x[-1], root @ root.T + (0.0 if model.state_error is None else model.state_error)


def formulate(design: Design, first_move: bool = False) -> Formulation:
    identified = replace(design.identified, predictors=open_loop_predictors(design.identified))
    return Formulation(replace(design, identified=identified), first_move)


def backoff(formulation: Formulation, covariance: Matrix) -> Backoff:
    """The margins for an initial state of this covariance: each rule's own, since there is time for them."""
    return exact_margins(formulation.rows, covariance)


def plan(formulation: Formulation, solver: Solver, situation: Situation, margins: Backoff) -> Vector | None:
    """The best plan that keeps every limit, in scaled signals; None if there is none."""
    solver.reset()
    outcome = solver.solve(formulation.instance(situation, margins))
    if outcome not in ("optimal", "softened"):
        raise MsmpcError("the solver failed on the open-loop plan. Try another solver.")
    return solver.plan.copy() if outcome == "optimal" else None
