"""A design, and how it is built from a problem and an identified model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from controller.arrays import Vector
from controller.data.log import Log
from controller.identify.model import Identified, Nonlinear
from controller.identify.nonlinear.tangent import tangent
from controller.problem.findings import Finding
from controller.problem.limits import ChanceLimit, chance_limits
from controller.problem.tables import Problem, Tolerance
from controller.synthesis import constants
from controller.synthesis.defaults import fill_defaults
from controller.synthesis.laws.backoff import LoopBackoff
from controller.synthesis.limits import TightenedLimit, coefficient_vector, tightened_limits
from controller.synthesis.switching import cycle_findings
from controller.synthesis.tolerance import filled_tolerance, in_words
from controller.synthesis.tuning import LoopTuning
from controller.tighten.rows import margins


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A problem with its identified model and its tuning: everything that a controller needs."""

    problem: Problem  # with the defaults filled in
    identified: Identified
    log_sha256: str
    findings: tuple[Finding, ...]  # of the log, the identification and the limits
    tuning: LoopTuning | None = None  # the loop law's; the plan law has none
    found_ages: tuple[str, ...] = ()  # outputs whose ``age`` comes from the log, and so may be partly dead time

    @property
    def period(self) -> float:
        assert self.problem.data.period is not None
        return self.problem.data.period

    @property
    def has_log(self) -> bool:
        """Whether the model was fitted to a log. If it was given instead, nothing may cite a log or held-out rows."""
        return self.identified.estimator != "known"

    @property
    def horizon(self) -> int:
        return len(self.identified.predictors)

    @property
    def lookahead(self) -> int:
        """The furthest step ahead at which the controller reads a preview."""
        return self.horizon + constants.LONGEST_PREVIEW * (self.tuning is not None)

    @property
    def tolerance(self) -> Tolerance:
        """How far the plant may differ from the model. The loop law is tuned for all of it."""
        return self.tuning.tolerance if self.tuning else filled_tolerance(self.problem, self.identified)

    def __repr__(self) -> str:
        signals = f"inputs {list(self.problem.inputs)}, outputs {list(self.problem.outputs)}"
        return f"<Design: {signals}, period {self.period:g} s, horizon {self.horizon}>"


@dataclass(frozen=True)
class BackoffProfile:
    """The back-off from one limit: how far inside it the predicted mean must stay at each step, in the user's units.

    In the loop law it is the same at every step. In the plan law the model's share depends on the plan, and is given
    for inputs that move as widely as they did in the log.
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
    from controller.identify.given.clean_logs import with_usable_noise
    from controller.identify.nonlinear.request import NonlinearRequest
    from controller.identify.pipeline import identify
    from controller.identify.predictors.horizon import Aims
    from controller.identify.slow.age import dated

    model, horizon, nonlinear = problem.model, problem.control.horizon, NonlinearRequest.of(problem)
    timed = msgspec.structs.replace(problem, data=msgspec.structs.replace(problem.data, period=float(log.period)))
    known = dated(timed, log)
    found = [name for name, y in problem.outputs.items() if y.age is None and known.problem.outputs[name].age]
    aims, pairs = Aims.of(known.problem), known.pairs(found)
    identified = identify(known.log, horizon, model.order, model.estimator, progress, nonlinear, aims, pairs)
    identified = with_usable_noise(known.problem, known.as_logged(identified))
    design = assemble(known.problem, identified, log.sha256, known.log.findings)
    return replace(design, found_ages=tuple(found))


def assemble(
    problem: Problem, identified: Identified, log_sha256: str = "", findings: Iterable[Finding] = ()
) -> Design:
    """Build a design from any identified model. ``data.period`` must be set; ``findings`` are those of the log."""
    return with_limit_findings(tuned_design(problem, identified, log_sha256, findings))


def tuned_design(
    problem: Problem, identified: Identified, log_sha256: str = "", findings: Iterable[Finding] = ()
) -> Design:
    """Fill in the problem's defaults and tune the loop, as ``assemble`` does, but do not check the limits yet."""
    filled, notes = fill_defaults(problem, identified)
    design = Design(filled, identified, log_sha256, (*findings, *identified.findings, *notes))
    free = [signal.move_weight is None and not signal.weight for signal in problem.inputs.values()]
    return tuned(design, free, all(output.weight is None for output in problem.outputs.values()))


def tuned(design: Design, free: Sequence[bool], firm: bool) -> Design:
    """Return the design with its loop tuned for its tolerance.

    ``free`` says which move weights may be changed, and ``firm`` that set-points come before prices.
    """
    if design.problem.control.promise != "loop":
        return design
    from controller.synthesis.search import tune_loop  # it loads SciPy, which a stored design does not need

    problem, tuning = tune_loop(design.problem, design.identified, free, firm)
    findings = (*design.findings, *_reduced_tolerance(tuning, len(free)))
    return replace(design, problem=problem, tuning=tuning, findings=findings)


def _reduced_tolerance(tuning: LoopTuning, inputs: int) -> list[Finding]:
    if tuning.tolerance == tuning.wanted:
        return []
    message = (
        f"This plant allows no loop that tolerates {in_words(tuning.wanted, inputs)}. "
        f"It is tuned for the most that it does allow: {in_words(tuning.tolerance, inputs)}."
    )
    remedy = "Sample faster, or leave out any move_weight. If that is enough for your plant, state it in [tolerance]."
    return [Finding("tolerance_reduced", "warning", message, remedy)]


def tightening_profile(design: Design) -> tuple[BackoffProfile, ...]:
    """Return the back-off from each limit with a settled filter. A nonlinear design gives that near the limit."""
    problem, identified = design.problem, design.identified
    if identified.nonlinear is not None:
        knots = [_knot_at(limit, problem, identified.nonlinear) for limit in chance_limits(problem)]
        local = {knot: tightening_profile(replace(design, identified=tangent(identified, knot))) for knot in set(knots)}
        return tuple(local[knot][place] for place, knot in enumerate(knots))
    limits = tightened_limits(problem, identified)
    if design.tuning is not None:
        noises, steps = LoopBackoff(problem, identified, limits, design.tuning).limit_noise, np.ones(design.horizon)
        parts = [(steps * noise.backoff(False), steps * (noise.backoff() - noise.backoff(False))) for noise in noises]
    else:
        parts = [_open_loop_backoff(item, 1 + len(identified.model.readout)) for item in limits]
    return tuple(
        BackoffProfile(item.limit, item.unit * item.width, item.unit * by_noise, item.unit * by_model)
        for item, (by_noise, by_model) in zip(limits, parts, strict=True)
    )


def _knot_at(limit: ChanceLimit, problem: Problem, model: Nonlinear) -> int:
    """Return the knot within the logged range whose steady state is nearest to the limit."""
    sums = model.points[1:-1, model.drives :] @ coefficient_vector(limit.coefficients, problem)
    return 1 + int(np.argmin(np.min([np.abs(sign * sums - bound) for sign, bound in limit.sides], axis=0)))


def _open_loop_backoff(item: TightenedLimit, first_drive: int) -> tuple[Vector, Vector]:
    cone = np.array([row.cone for row in item.rows])
    floor, beside = margins(item.rows, np.array([row.noise for row in item.rows]))
    variance = np.array([np.sum(row.root[:, 0] ** 2) + np.sum(row.root[:, first_drive:] ** 2) for row in item.rows])
    return beside + cone * np.sqrt(floor), cone * (np.sqrt(variance + floor) - np.sqrt(floor))


def with_limit_findings(design: Design) -> Design:
    """Return the design with a warning for each pair of limits that are too close for the noise or for a cycle."""
    findings = cycle_findings(design.problem, design.identified)
    profile = tightening_profile(design)
    for upper in (taken for taken in profile if np.isfinite(taken.limit.high) and np.isfinite(taken.width)):
        lower = next(t for t in profile if t.limit.coefficients == upper.limit.coefficients and t.limit.low > -np.inf)
        need = upper.total + lower.total
        if need.max() < upper.width:
            continue
        step = int(np.argmax(need >= upper.width))
        names = upper.limit.name if upper is lower else f"{lower.limit.name} and {upper.limit.name}"
        when = "" if design.problem.control.promise == "loop" else f"{step + 1} step{'s' * bool(step)} ahead "
        message = (
            f"The limits {names} are too close for the noise: they are {upper.width:.3g} apart, and {when}the "
            f"promise needs {need[step]:.3g}. Most plans will be softened, and the stated probability is not assured."
        )
        remedy = "Widen the limits or lower the probability"
        if upper.by_noise[step] + lower.by_noise[step] < upper.width:
            remedy += ", or log a longer experiment" if design.has_log else ", or narrow [tolerance]"
        if step:
            remedy += f", or shorten the horizon to {step}"
        findings.append(Finding("limits_too_close", "warning", message, remedy + "."))
    return replace(design, findings=(*design.findings, *findings))
