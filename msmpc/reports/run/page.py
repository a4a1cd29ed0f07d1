"""The run report as a page: the verdict, then the evidence."""

from collections.abc import Sequence
from typing import Any

from msmpc.reports.page import render
from msmpc.reports.plots.run_figures import MOST_PANELS, image
from msmpc.reports.plots.run_panels import histogram, tails
from msmpc.reports.plots.run_timeline import TimelinePlot
from msmpc.reports.run import tables
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.data import RunData
from msmpc.reports.run.text import run_labels
from msmpc.reports.run.timing import PlantTiming


def run_page(runs: Sequence[RunData], timings: Sequence[PlantTiming | None], summaries: Sequence[RunSummary]) -> str:
    labels = run_labels(summaries)
    compared = len(runs) > 1
    drawn = compared and any(run.steps for run in runs)
    return render(
        "run.html",
        runs=[_run(*each) for each in zip(runs, timings, summaries, labels, strict=True)],
        comparison=_unbroken(tables.comparison_rows(summaries, labels)) if compared else None,
        tails=image([tails(runs, labels)], "latency; each run's budget is dashed", height=2.6) if drawn else None,
        most_panels=MOST_PANELS,
    )


def _run(run: RunData, timing: PlantTiming | None, summary: RunSummary, label: str) -> dict[str, Any]:
    origin = f"{label}: started {summary.started} by msmpc {run.header.msmpc}, with design {summary.design}"
    context = {"label": label, "summary": summary, "verdict": summary.verdict, "origin": origin}
    return context | _evidence(run, timing, summary) if run.steps else context


def _evidence(run: RunData, timing: PlantTiming | None, summary: RunSummary) -> dict[str, Any]:
    timeline = TimelinePlot(run)
    signals, errors, time = timeline.signals(), timeline.errors(), timeline.label
    distribution = histogram(run.seconds["latency"], run.header.budget_s, None if timing is None else timing.round_trip)
    return {
        "facts": tables.run_facts(summary),
        "timing_facts": tables.timing_facts(summary),
        "limit_rows": _unbroken(tables.limit_rows(summary)),
        "signal_rows": _unbroken(tables.signal_rows(summary)),
        "input_rows": _unbroken(tables.input_rows(summary)),
        "event_rows": _unbroken(tables.event_rows(summary)),
        "prediction_rows": _unbroken(tables.prediction_rows(summary)),
        "latency_rows": _unbroken(tables.latency_rows(summary)),
        "worst_rows": _unbroken(tables.worst_rows(summary)),
        "crowded": max(len(signals), len(run.limits)) > MOST_PANELS,
        "signals": image(signals, time, columns=1 + (len(signals) > 6)),
        "errors": image(errors, time, columns=1 + (len(errors) > 2)),
        "promises": image(timeline.promises(), time, columns=3),
        "margins": image(timeline.margins(), time, columns=3, height=0.9),
        "condition": image(timeline.condition(), time, height=1.25),
        "histogram": image([distribution], "", height=1.9),
        "latency": image([timeline.latency()], time, height=1.4),
    }


def _unbroken(rows: tables.Rows) -> tables.Rows:
    """Beside a long name, a figure must not part from its unit."""
    return [
        rows[0],
        *([name, *(cell.replace(" ", "\N{NO-BREAK SPACE}") for cell in cells)] for name, *cells in rows[1:]),
    ]
