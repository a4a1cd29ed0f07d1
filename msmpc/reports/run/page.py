"""The run report as an HTML page or as one picture: the verdict, then the evidence."""

from collections.abc import Sequence
from typing import Any

from controller.wording import duration
from msmpc.reports.charts import MOST_PANELS, Chart, draw_charts, png
from msmpc.reports.page import render_page
from msmpc.reports.run import tables, timing_tables
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.analysis.incidents import find_incidents
from msmpc.reports.run.data import RunData
from msmpc.reports.run.needs.checking import NeedResult
from msmpc.reports.run.plots.latency import delay_bars, latency_histogram, latency_tails
from msmpc.reports.run.plots.timeline import TimelinePlot
from msmpc.reports.run.text import run_labels
from msmpc.reports.run.timing import PlantTiming


def run_page(
    runs: Sequence[RunData],
    timings: Sequence[PlantTiming | None],
    summaries: Sequence[RunSummary],
    needs: Sequence[NeedResult] = (),
) -> str:
    """Return the page of one run, or one that compares several. All but ``needs`` have an entry for each run."""
    labels, compared = run_labels(summaries), len(runs) > 1
    return render_page(
        "run.html",
        runs=[_run_context(*each) for each in zip(runs, timings, summaries, labels, strict=True)],
        comparison=tables.comparison_rows(summaries, labels) if compared else None,
        tails=latency_tails(runs, labels) if compared and any(run.steps for run in runs) else None,
        needs=needs,
        tables=tables,
        timing_tables=timing_tables,
        delay_bars=delay_bars,
        most=MOST_PANELS,
    )


def picture(run: RunData, timing: PlantTiming | None, summary: RunSummary) -> bytes:
    """Return the verdict, the signals and the latency as one PNG. The run must have at least one step."""
    verdict, latency = summary.verdict, summary.timing.latency_s
    signals = (
        TimelinePlot(run, incidents=find_incidents(run, timing))
        .signals()
        ._replace(columns=1, heading=verdict.headline, caption=verdict.reasons[0])
    )
    title = (
        f"Latency: median {duration(latency.p50)}, p99 {duration(latency.p99)}, "
        f"max {duration(latency.max)}; budget {duration(run.header.budget_s)}"
    )
    return png(draw_charts([signals, Chart([latency_histogram(run, timing)._replace(title=title)])]))


def _run_context(run: RunData, timing: PlantTiming | None, summary: RunSummary, label: str) -> dict[str, Any]:
    context = {"label": label, "summary": summary, "version": run.header.msmpc}
    if run.steps:
        context |= {
            "timeline": TimelinePlot(run, incidents=find_incidents(run, timing)),
            "histogram": Chart([latency_histogram(run, timing)], height=1.9),
        }
    return context
