"""A design: a problem, and the predictors that were identified for it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from controller.arrays import Vector
from controller.data.log import Finding, Log
from controller.identify.model import Identified
from controller.problem.limits import ChanceLimit, chance_limits, width
from controller.problem.tables import Problem
from controller.synthesis.defaults import confidence, fill_defaults
from controller.tighten.rows import ChanceRow, Promise, chance_rows, margins, stack_constants


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """All that the controller needs, and what is known of how far it can be trusted."""

    problem: Problem  # with the defaults filled in
    identified: Identified
    log_sha256: str
    findings: tuple[Finding, ...]  # of the log, the identification and the limits

    @property
    def period(self) -> float:
        assert self.problem.data.period is not None
        return self.problem.data.period

    @property
    def horizon(self) -> int:
        return len(self.identified.predictors)

    def __repr__(self) -> str:
        signals = f"inputs {list(self.problem.inputs)}, outputs {list(self.problem.outputs)}"
        return f"<Design: {signals}, period {self.period:g} s, horizon {self.horizon}>"


@dataclass(frozen=True)
class TightenedLimit:
    """A limit over scaled outputs: ``unit * normal @ y + centre`` is its sum in the user's units."""

    limit: ChanceLimit
    normal: Vector  # of length 1
    unit: float
    centre: float
    rows: tuple[ChanceRow, ...]  # one a step


@dataclass(frozen=True)
class RoomTaken:
    """How far inside a limit the predicted mean must stay at each step, in the user's units.

    The model's share depends on the plan. This is for inputs that move as widely as they did in the log.
    """

    limit: ChanceLimit
    width: float  # between the lower and the upper limit on the same sum; infinite if one side is open
    by_noise: Vector
    by_model: Vector

    @property
    def total(self) -> Vector:
        return self.by_noise + self.by_model


def build_design(problem: Problem, log: Log, progress: Callable[[str, float], None] | None = None) -> Design:
    """Identify the predictors from a log and check the problem against them."""
    from controller.identify.pipeline import identify

    identified = identify(log, problem.control.horizon, problem.model.order, problem.model.estimator, progress)
    timed = msgspec.structs.replace(problem, data=msgspec.structs.replace(problem.data, period=float(log.period)))
    return assemble(timed, identified, log.sha256, log.findings)


def assemble(
    problem: Problem, identified: Identified, log_sha256: str = "", findings: Iterable[Finding] = ()
) -> Design:
    """A design from predictors of any origin. ``data.period`` must be set; ``findings`` are those of the log."""
    filled, notes = fill_defaults(problem, identified)
    design = Design(filled, identified, log_sha256, (*findings, *identified.findings, *notes))
    return replace(design, findings=(*design.findings, *_crowded_limits(design)))


def tightened_limits(design: Design) -> tuple[TightenedLimit, ...]:
    """The cone rows of each chance constraint."""
    problem, scaling = design.problem, design.identified.outputs
    tightened = []
    for limit in chance_limits(problem):
        coefficients = np.array([limit.coefficients.get(name, 0.0) for name in problem.outputs])
        unit = float(np.linalg.norm(coefficients * scaling.spread))
        normal = coefficients * scaling.spread / unit
        delta, epsilon = confidence(problem.control, limit.probability)
        promise = Promise(problem.control.tightening, limit.probability, delta, epsilon, limit.two_sided)
        rows = chance_rows(design.identified.predictors, normal, promise)
        tightened.append(TightenedLimit(limit, normal, unit, float(coefficients @ scaling.centre), rows))
    return tuple(tightened)


def tightening_profile(design: Design) -> tuple[RoomTaken, ...]:
    """The room that the tightening takes from each limit, with a settled filter."""
    limits, first_drive = chance_limits(design.problem), 1 + len(design.identified.model.readout)
    profile = []
    for item in tightened_limits(design):
        none = np.zeros(len(item.rows))
        floor, beside = margins(stack_constants(item.rows), np.array([row.noise for row in item.rows]), none, none)
        cone = np.array([row.cone for row in item.rows])
        spread = np.array([row.covariance[0, 0] + row.covariance.diagonal()[first_drive:].sum() for row in item.rows])
        by_noise, by_model = beside + cone * np.sqrt(floor), cone * (np.sqrt(spread + floor) - np.sqrt(floor))
        profile.append(RoomTaken(item.limit, width(item.limit, limits), item.unit * by_noise, item.unit * by_model))
    return tuple(profile)


def _crowded_limits(design: Design) -> list[Finding]:
    """A warning for each pair of limits between which the tightening leaves no room."""
    findings = []
    profile = tightening_profile(design)
    for upper in (taken for taken in profile if np.isfinite(taken.limit.high) and np.isfinite(taken.width)):
        lower = next(t for t in profile if t.limit.coefficients == upper.limit.coefficients and t.limit.low > -np.inf)
        need = upper.total + lower.total
        if need.max() < upper.width:
            continue
        step = int(np.argmax(need >= upper.width))
        names = upper.limit.name if upper is lower else f"{lower.limit.name} and {upper.limit.name}"
        message = (
            f"The limits {names} are too close for the noise: they are {upper.width:.3g} apart, and {step + 1} "
            f"step{'s' * bool(step)} ahead the promise needs {need[step]:.3g}. Most plans will be softened, "
            "and the stated probability is not assured."
        )
        remedy = "Widen the limits or lower the probability"
        if upper.by_noise[step] + lower.by_noise[step] < upper.width:
            remedy += ", or log a longer experiment"
        if step:
            remedy += f", or shorten the horizon to {step}"
        findings.append(Finding("limits_too_close", "warning", message, remedy + "."))
    return findings
