"""A run as one picture: the verdict, the signals and the latency."""

from msmpc.reports.charts import Chart, draw_charts, png
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.data import RunData
from msmpc.reports.run.plots.latency import latency_histogram
from msmpc.reports.run.plots.timeline import TimelinePlot
from msmpc.reports.run.timing import PlantTiming
from msmpc.terminal.tables import duration


def picture(run: RunData, timing: PlantTiming | None, summary: RunSummary) -> bytes:
    """Return the picture as a PNG. The run must have at least one step."""
    verdict, latency = summary.verdict, summary.timing.latency_s
    signals = TimelinePlot(run).signals()._replace(columns=1, heading=verdict.headline, caption=verdict.reasons[0])
    title = (
        f"Latency: median {duration(latency.p50)}, p99 {duration(latency.p99)}, "
        f"max {duration(latency.max)}; budget {duration(run.header.budget_s)}"
    )
    return png(draw_charts([signals, Chart([latency_histogram(run, timing)._replace(title=title)])]))
