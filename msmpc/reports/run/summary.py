"""Collecting the figures of a run."""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from controller.arrays import Indices
from msmpc.reports.run.analysis.actuators import input_figures
from msmpc.reports.run.analysis.diagnosis import diagnose
from msmpc.reports.run.analysis.figures import HealthFigures, Prediction, RunGrade, RunSummary
from msmpc.reports.run.analysis.incidents import find_incidents
from msmpc.reports.run.analysis.latency import latency_figures
from msmpc.reports.run.analysis.quality import limit_figures, signal_figures
from msmpc.reports.run.analysis.verdict import grade_run
from msmpc.reports.run.columns import CAUSES
from msmpc.reports.run.data import RunData
from msmpc.reports.run.timing import PlantTiming
from protocol.wire.messages import STATUSES


def summarise_run(
    run: RunData, timing: PlantTiming | None = None, predictions: Sequence[Prediction] = ()
) -> RunSummary:
    """Work out all the figures of a run, and the verdict on them."""
    header = run.header
    limits = [limit_figures(run, limit) for limit in run.limits]
    inputs = {name: input_figures(run, name) for name in run.inputs}
    bills = [figures.bill for figures in inputs.values() if isfinite(figures.bill)]
    summary = RunSummary(
        file=run.name,
        verdict=RunGrade("note", "", []),
        started=header.started,
        design=header.design,
        designs=run.designs,
        solver=header.solver,
        tightening=header.problem.control.tightening,
        shadow=header.shadow,
        lockstep=bool(run.lockstep.any()),
        period_s=run.period,
        steps=run.steps,
        last_k=int(run.k[-1]) if run.steps else None,
        track_steps=int(run.track.sum()),
        shutdown_k=_first(run.k[run.shutdown]),
        restarts=int(run.restart.sum()),
        reloads=int(run.reloaded.sum()),
        changes=run.changes,
        events=run.events,
        unanswered_samples=int(run.unanswered.sum()),
        lost_lines=run.lost,
        lost_at_end=run.lost_tail,
        earlier_steps=run.earlier,
        closed=run.ended,
        dropped=run.dropped,
        statuses=_counts(run.status[~run.track], STATUSES),
        causes=_counts(run.cause[~run.track], CAUSES),
        health=_health(run),
        diagnosis=diagnose(run, find_incidents(run, timing), limits),
        limits=limits,
        signals={name: signal_figures(run, name) for name in run.measured},
        inputs=inputs,
        bill=sum(bills) if bills else None,
        predictions=list(predictions),
        timing=latency_figures(run, timing),
    )
    summary.verdict = grade_run(summary)
    return summary


def _counts(codes: Indices, names: Sequence[str | None]) -> dict[str, int]:
    return {name: int(np.sum(codes == code)) for code, name in enumerate(names) if name is not None}


def _first(steps: Indices) -> int | None:
    return int(steps[0]) if steps.size else None


def _health(run: RunData) -> HealthFigures:
    drifted, suffering = run.k[run.drifted], run.k[run.suffering & ~run.track]
    mismatch = float(run.mismatch.max(initial=0.0))
    return HealthFigures(
        drifted.size, _first(drifted), bool(run.drifted[-1:].any()), mismatch, suffering.size, _first(suffering)
    )
