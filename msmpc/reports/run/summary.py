"""All the figures of a run, and a verdict on them."""

from collections.abc import Iterator, Sequence
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from controller.arrays import Indices
from controller.wording import counted, listed
from msmpc.reports.run.data import CAUSES, RunData
from msmpc.reports.run.latency import LatencyFigures, latency_figures
from msmpc.reports.run.quality import (
    InputFigures,
    LimitFigures,
    SignalFigures,
    input_figures,
    limit_figures,
    signal_figures,
)
from msmpc.reports.run.timing import PlantTiming
from protocol.wire.messages import STATUSES

NOTABLE = 0.01  # the share of steps from which misses and fallbacks colour the verdict
OFTEN_SOFTENED = 0.1
FEWEST_ALLOWED = 3  # violations; a run that allows fewer could well show none although the promise is broken

Grade = Literal["good", "caution", "poor", "note"]


class Verdict(Struct):
    grade: Grade
    headline: str
    reasons: list[str]


class HealthFigures(Struct):
    drifted_steps: int
    first_drifted_k: int | None
    drifted_at_end: bool
    largest_mismatch: float


class RunSummary(Struct, kw_only=True):
    file: str
    verdict: Verdict
    started: str
    design: str
    solver: str
    tightening: str
    shadow: bool
    lockstep: bool
    period_s: float
    steps: int
    restarts: int
    unanswered_samples: int  # steps of the plant that the controller never saw
    lost_lines: int  # steps that were answered, but are not in the log
    dropped: dict[str, int]
    statuses: dict[str, int]
    causes: dict[str, int]
    health: HealthFigures
    limits: list[LimitFigures]
    signals: dict[str, SignalFigures]
    inputs: dict[str, InputFigures]
    timing: LatencyFigures


def summarise(run: RunData, timing: PlantTiming | None = None) -> RunSummary:
    header = run.header
    lost = (np.diff(run.n, prepend=run.n[:1]) - 1).clip(0)
    summary = RunSummary(
        file=run.name,
        verdict=Verdict("note", "The log holds no steps", ["No sample that fits the design had come in yet."]),
        started=header.started,
        design=header.design,
        solver=header.solver,
        tightening=header.problem.control.tightening,
        shadow=header.shadow,
        lockstep=bool(run.lockstep.any()),
        period_s=run.period,
        steps=run.steps,
        restarts=int(run.restart.sum()),
        unanswered_samples=int((run.advance - 1 - lost).clip(0).sum()),
        lost_lines=int(lost.sum()),
        dropped=run.dropped,
        statuses=_counts(run.status, STATUSES),
        causes=_counts(run.cause, CAUSES),
        health=_health(run),
        limits=[limit_figures(run, limit) for limit in run.limits],
        signals={name: signal_figures(run, name) for name in run.measured},
        inputs={name: input_figures(run, name) for name in run.inputs},
        timing=latency_figures(run, timing),
    )
    if run.steps:
        summary.verdict = _verdict(summary)
    return summary


def as_json(summaries: Sequence[RunSummary]) -> str:
    """NaN becomes null."""
    encoded = msgspec.json.encode({"runs": summaries}, enc_hook=lambda number: number.item())
    return msgspec.json.format(encoded).decode()


def percent(share: float) -> str:
    """A share that is not nothing never reads as 0."""
    if np.isnan(share):
        return "-"
    return f"{100 * share:.2g} %" if 0 < share < 0.01 else f"{100 * share:.1f} %"


def _counts(codes: Indices, names: Sequence[str | None]) -> dict[str, int]:
    return {name: int(np.sum(codes == code)) for code, name in enumerate(names) if name is not None}


def _health(run: RunData) -> HealthFigures:
    drifted = run.k[run.drifted]
    first = int(drifted[0]) if drifted.size else None
    return HealthFigures(drifted.size, first, bool(run.drifted[-1:].any()), float(run.mismatch.max(initial=0.0)))


def _verdict(summary: RunSummary) -> Verdict:
    grade, headline, reason = _promise(summary)
    concerns = list(_concerns(summary))
    outside = [name for name, figures in summary.inputs.items() if figures.outside_bounds]
    if outside:
        return Verdict("poor", "An input left its bounds", [f"That is so of {listed(outside)}.", reason, *concerns])
    if concerns and grade == "good":
        grade, headline = "caution", f"{headline}, but the run needs a look"
    return Verdict(grade, headline, [reason, *concerns])


def _promise(summary: RunSummary) -> tuple[Grade, str, str]:
    if summary.shadow:
        return "note", "A shadow run", "Nothing was sent: the outputs and their violations are not this controller's."
    if not summary.limits:
        return "good", "No limit to keep", "No output has a limit, so nothing was promised."
    read = [limit for limit in summary.limits if limit.read]
    if not read:
        return "caution", "The promise cannot be judged", "No limit had its readings at any step."
    worst = max(read, key=lambda limit: (limit.promise == "broken", limit.share / limit.promised))
    fact = f"{worst.name} was violated on {percent(worst.share)} of steps, where {percent(worst.promised)} is allowed"
    if worst.promise == "broken":
        return "poor", "The promise was broken", f"{fact}."
    if worst.promise == "close":
        return "caution", "At the edge of the promise", f"{fact}. In a run of this length, chance can explain that."
    fewest = min(read, key=lambda limit: limit.read * limit.promised)
    if fewest.read * fewest.promised < FEWEST_ALLOWED:
        return (
            "caution",
            "Too short to judge the promise",
            f"{fact}, but {fewest.name} had only {counted(fewest.read, 'reading')}.",
        )
    return "good", "The promise held", f"{'At worst, ' * (len(read) > 1)}{fact}."


def _concerns(summary: RunSummary) -> Iterator[str]:
    steps, statuses, timing = summary.steps, summary.statuses, summary.timing
    if summary.health.drifted_steps:
        since = f"The model was reported as drifted at step {summary.health.first_drifted_k}"
        remedy = "Log a new experiment and design again." if summary.health.drifted_at_end else "It has recovered."
        yield f"{since}. {remedy}"
    if statuses["safe"]:
        yield f"The controller gave the safe input on {counted(statuses['safe'], 'step')}."
    if statuses["fallback"] > NOTABLE * steps:
        yield f"{percent(statuses['fallback'] / steps)} of steps had no fresh plan, and followed the last one."
    if statuses["softened"] > OFTEN_SOFTENED * steps:
        yield f"On {percent(statuses['softened'] / steps)} of steps no plan could keep every limit."
    if timing.missed > NOTABLE * steps:
        yield f"The budget was missed on {percent(timing.missed / steps)} of steps."
    if timing.plant is not None and not summary.shadow:
        total = sum(timing.plant.sources.values())
        if (without := total - timing.plant.sources["command"]) > NOTABLE * total:
            yield f"The plant had no command in time on {percent(without / total)} of its steps."
    elif summary.unanswered_samples > NOTABLE * steps:
        yield f"{counted(summary.unanswered_samples, 'sample')} never reached the controller, or came too fast for it."
    unread = [name for name, signal in summary.signals.items() if signal.missing + signal.absurd > NOTABLE * steps]
    if unread:
        yield f"Readings of {listed(unread)} were missing or absurd on more than {100 * NOTABLE:g} % of steps."
