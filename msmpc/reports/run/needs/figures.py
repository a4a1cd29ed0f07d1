"""The figures that a need can name, and how each is taken from a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import nan
from typing import Literal, NamedTuple

import numpy as np

from controller.arrays import Vector
from controller.wording import counted
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.analysis.latency import DurationPercentiles, percentiles
from msmpc.reports.run.analysis.obedience import obedience
from msmpc.reports.run.analysis.quality import LimitFigures
from msmpc.reports.run.columns import PHASES
from msmpc.reports.run.data import RunData
from msmpc.reports.run.timing import SOURCES, PlantTiming

GRADES = ("poor", "caution", "good")
LEVELS = {"p50": "p50", "median": "p50", "p90": "p90", "p99": "p99", "p99.9": "p99_9", "p99_9": "p99_9", "max": "max"}
_NO_TIMING = "this needs the plant's view. Give its file with --timing"

Unit = Literal["time", "count", "number", "grade"]


class RunEvidence(NamedTuple):
    run: RunData
    timing: PlantTiming | None
    summary: RunSummary


class Measured(NamedTuple):
    """A figure of a run. Its value is NaN if the logs lack it altogether, and ``doubt`` then says why."""

    value: float
    among: int = 0  # of a count: the steps of which it is a share
    doubt: str = ""  # why the true figure may be larger
    remark: str = ""
    subject: str = ""


@dataclass(frozen=True)
class Figure:
    unit: Unit
    measure: Callable[[RunEvidence, str], list[Measured]]  # given what follows the dot; a need holds for each result
    part: Literal["", "level", "limit", "output"] = ""  # what follows the dot. Only a level cannot be left out


def _duration(of: Callable[[RunEvidence], DurationPercentiles | str]) -> Figure:
    def measure(evidence: RunEvidence, level: str) -> list[Measured]:
        found = of(evidence)
        return [Measured(nan, doubt=found) if isinstance(found, str) else Measured(getattr(found, LEVELS[level]))]

    return Figure("time", measure, "level")


def _phase(phase: str, evidence: RunEvidence) -> DurationPercentiles:
    return evidence.summary.timing.phases_s[phase]


def _jitter(evidence: RunEvidence) -> DurationPercentiles | str:
    if evidence.timing is None:
        return _NO_TIMING
    return (
        "a plant in lockstep has no ticks" if evidence.summary.lockstep else percentiles(evidence.timing.ticks.jitter)
    )


def _round_trip(evidence: RunEvidence, level: str) -> list[Measured]:
    """Measure the round trip over all the plant's steps, since those with no answer in time are the slowest."""
    run, timing, _ = evidence
    if timing is None or run.header.shadow:
        return [Measured(nan, doubt=_NO_TIMING if timing is None else "a shadow run sends no command")]
    ticks, seconds = timing.ticks, timing.ticks.round_trip.copy()
    unanswered = np.isnan(seconds) & (ticks.source != SOURCES.index("command"))
    # Such a step waits until the next answer, or the end of the run. A period is as long as the controller saw it.
    paces: Vector = (np.diff(run.seconds["received"]) / run.advance[1:])[~run.restart[1:]]
    places = np.arange(len(seconds))
    answered = np.minimum.accumulate(np.where(unanswered, len(places), places)[::-1])[::-1]
    waits = (answered - places) * (np.median(paces) if paces.size else run.period)
    seconds[unanswered] = (waits + np.nan_to_num(np.append(seconds, 0.0)[answered]))[unanswered]
    remark = f"{counted(int(unanswered.sum()), 'step')} had no answer in time, and count until the next answer"
    return [Measured(getattr(percentiles(seconds), LEVELS[level]), remark=remark * bool(unanswered.any()))]


def _count(of: Callable[[RunSummary], int]) -> Figure:
    return Figure("count", lambda evidence, _: [Measured(of(evidence.summary), evidence.summary.steps)])


def _lost_samples(evidence: RunEvidence, _: str) -> list[Measured]:
    summary = evidence.summary
    return [Measured(summary.unanswered_samples, summary.steps + summary.unanswered_samples)]


def _missed_commands(evidence: RunEvidence, _: str) -> list[Measured]:
    _run, timing, summary = evidence
    if timing is None or summary.shadow:
        return [Measured(nan, doubt=_NO_TIMING if timing is None else "a shadow run sends no command")]
    return [Measured(summary.incident_steps("outage", "late_commands"), len(timing.ticks.k))]


def _safe_steps(evidence: RunEvidence, _: str) -> list[Measured]:
    """Count the steps on either side's safe input. Without its timing, the plant must have shown that it obeyed."""
    run, timing, summary = evidence
    doubt = "a shadow run sends no command" * summary.shadow
    if timing is None and not doubt:
        unknown = ~obedience(run).known[:-1] & ~run.restart[1:] & (run.advance[1:] == 1)
        if unknown.any() or summary.incident_steps("outage", "plant_safe", "stuck_actuator", "not_followed"):
            doubt = "the run log does not show all that the plant applied. Give the plant's file with --timing"
    return [Measured(summary.incident_steps("plant_safe", "controller_safe"), int(run.advance.sum()), doubt)]


def _bad_readings(evidence: RunEvidence, output: str) -> list[Measured]:
    found = evidence.summary.diagnosis.incidents
    sensing = [one for one in found if one.kind in ("stuck_sensor", "rejected_readings", "no_readings")]
    return [
        Measured(sum(one.steps for one in sensing if one.subject == name), evidence.summary.steps, subject=name)
        for name in evidence.summary.signals
        if output in ("", name)
    ]


def _drifted(evidence: RunEvidence, _: str) -> list[Measured]:
    health, diagnosis = evidence.summary.health, evidence.summary.diagnosis
    explained = bool(health.drifted_steps) and diagnosis.drift_k is None
    remark = f"incidents explain the {counted(health.drifted_steps, 'step')} with large errors" * explained
    doubt = "too few steps were free of them to show drift" * (explained and not diagnosis.model_judged)
    return [Measured(0 if explained else health.drifted_steps, evidence.summary.steps, doubt, remark)]


def limits_named(run: RunData, name: str) -> list[str]:
    """Return all limits for no name, and otherwise the one with this name, or those on this output."""
    return [limit.name for limit in run.limits if name in ("", limit.name, *limit.coefficients)]


def _of_limits(unit: Unit, of: Callable[[LimitFigures], float]) -> Figure:
    def measure(evidence: RunEvidence, name: str) -> list[Measured]:
        run, wanted = evidence.run, limits_named(evidence.run, name)
        return [
            _by_readings(evidence, list(limit.coefficients), Measured(of(one), one.read, subject=one.name))
            for limit, one in zip(run.limits, evidence.summary.limits, strict=True)
            if one.name in wanted
        ] or [Measured(nan, doubt="the run has no such limit")]

    return Figure(unit, measure, "limit")


def _of_errors(key: str) -> Figure:
    def measure(evidence: RunEvidence, output: str) -> list[Measured]:
        return [
            _by_readings(evidence, [name], Measured(getattr(evidence.summary.signals[name], key), subject=name))
            for name in evidence.run.setpoints
            if output in ("", name)
        ] or [Measured(nan, doubt="the run has no such set-point")]

    return Figure("number", measure, "output")


def _by_readings(evidence: RunEvidence, outputs: list[str], measured: Measured) -> Measured:
    """Qualify a figure by the steps at which its outputs were not seen, or were not the controller's doing."""
    run = evidence.run
    if run.header.shadow or not run.controlled.any():
        return measured._replace(value=nan, doubt="this controller did not drive the plant")
    flags = [run.unread(name) | ~np.isnan(run.frozen[name]) | ~np.isnan(run.distrusted[name]) for name in outputs]
    unseen = int(np.sum(np.any(flags, axis=0) & run.controlled) + run.unanswered[run.controlled].sum())
    total = int(run.advance[run.controlled].sum())
    words = f"{unseen:,} of {counted(total, 'step')} had no sound reading"
    return measured._replace(doubt=words * (2 * unseen > total), remark=words * (0 < 2 * unseen <= total))


def _grade(evidence: RunEvidence, _: str) -> list[Measured]:
    verdict = evidence.summary.verdict
    if verdict.grade not in GRADES:
        return [Measured(nan, doubt=f"the run has no grade. {verdict.headline}")]
    return [Measured(GRADES.index(verdict.grade), remark=verdict.headline)]


FIGURES: dict[str, Figure] = {
    "grade": Figure("grade", _grade),
    "latency": _duration(lambda evidence: evidence.summary.timing.latency_s),
    **{phase: _duration(partial(_phase, phase)) for phase in PHASES},
    "round_trip": Figure("time", _round_trip, "level"),
    "jitter": _duration(_jitter),
    "missed": _count(lambda summary: summary.timing.missed),
    "missed_commands": Figure("count", _missed_commands),
    "lost_samples": Figure("count", _lost_samples),
    "safe_steps": Figure("count", _safe_steps),
    "fallbacks": _count(lambda summary: summary.statuses["fallback"]),
    "softened": _count(lambda summary: summary.statuses["softened"]),
    "suffering": _count(lambda summary: summary.health.suffering_steps),
    "drifted": Figure("count", _drifted),
    "bad_readings": Figure("count", _bad_readings, "output"),
    "steps": _count(lambda summary: summary.steps),
    "violations": _of_limits("count", lambda limit: limit.violated),
    "excursion": _of_limits("number", lambda limit: limit.worst_excursion),
    "rms_error": _of_errors("rms_error"),
    "largest_error": _of_errors("largest_error"),
}
