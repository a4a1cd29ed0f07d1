"""A run's panels laid out: as images for the page, and as one picture."""

import io
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msmpc.reports.plots.charts import GREY, INK, WIDTH, image_source, shortened, styled
from msmpc.reports.plots.run_panels import Panel, histogram
from msmpc.reports.plots.run_timeline import TimelinePlot
from msmpc.reports.run.analysis.figures import RunSummary
from msmpc.reports.run.data import RunData
from msmpc.reports.run.timing import PlantTiming
from msmpc.reports.tables import duration

MOST_PANELS = 24  # in one image

# In inches:
_LEFT, _RIGHT, _BELOW, _LEGEND_ROW = 0.95, 0.3, 0.5, 0.22
_BETWEEN_ROWS, _BETWEEN_COLUMNS = 0.55, 0.75
_APART = 0.3  # between the picture's signals and its histogram
_LEGEND_CHARACTERS = 150


def image(panels: Sequence[Panel], xlabel: str, columns: int = 1, height: float = 1.15) -> str | None:
    """The ``src`` of an image. The margins are fixed, so that the time axes of a page's images line up."""
    panels = panels[:MOST_PANELS]
    if not panels:
        return None
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    with styled():
        figure = Figure()
        grid = figure.add_gridspec(rows, columns)
        for place, panel in enumerate(panels):
            _fill(figure.add_subplot(grid[place]), panel, xlabel if place >= len(panels) - columns else "", columns)
        above = 0.3 + _LEGEND_ROW * _legend(figure, 1.0)
        _arrange(figure, rows, columns, height, above)
        return image_source(figure)


def picture(run: RunData, timing: PlantTiming | None, summary: RunSummary) -> bytes:
    """A PNG of the signals and the latency. The run has at least one step."""
    timeline, times = TimelinePlot(run), summary.timing
    panels = timeline.signals()[:MOST_PANELS]
    latency = (
        f"Latency: median {duration(times.latency_s.p50)}, p99 {duration(times.latency_s.p99)}, "
        f"max {duration(times.latency_s.max)}; budget {duration(times.budget_s)}"
    )
    distribution = histogram(run.seconds["latency"], times.budget_s, None if timing is None else timing.round_trip)
    with styled():
        figure = Figure()
        *over_time, last = figure.subplots(len(panels) + 1, squeeze=False)[:, 0]
        for axes, panel in zip(over_time, panels, strict=True):
            _fill(axes, panel, "", 1)
        over_time[-1].set_xlabel(timeline.label)
        _arrange(figure, len(panels) + 1, 1, 1.15, 1.2, below=_BELOW + _APART)
        width, height = figure.get_size_inches()
        last.set_position(last.get_position().translated(0, -_APART / height))
        figure.text(_LEFT / width, 1 - 0.35 / height, summary.verdict.headline, color=INK, size=15, weight="bold")
        figure.text(_LEFT / width, 1 - 0.6 / height, summary.verdict.reasons[0], color=GREY, size=10)
        _legend(figure, 1 - 0.72 / height)
        _fill(last, Panel(latency, distribution.draw), "", 1)
        last.legend(loc="upper right", bbox_to_anchor=(1.0, -0.17), ncols=3, borderaxespad=0)
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=130, facecolor="white")
    return content.getvalue()


def _fill(axes: Axes, panel: Panel, xlabel: str, columns: int) -> None:
    axes.set_title(shortened(panel.title, 100 // columns), y=1.0)  # a given height spares a search for one
    axes.set_xlabel(xlabel)
    panel.draw(axes)


def _legend(figure: Figure, top: float) -> int:
    """One legend of all the panels' labels. Gives the number of its rows."""
    entries = {
        shortened(label, 60): handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return 0
    fits = sum(len(label) + 8 for label in entries) <= _LEGEND_CHARACTERS
    columns = len(entries) if fits else _LEGEND_CHARACTERS // (max(map(len, entries)) + 8)
    anchor = (1 - _RIGHT / WIDTH, top)
    figure.legend(entries.values(), entries, loc="upper right", bbox_to_anchor=anchor, ncols=columns, borderaxespad=0)
    return -(-len(entries) // columns)


def _arrange(figure: Figure, rows: int, columns: int, height: float, above: float, below: float = _BELOW) -> None:
    total = above + rows * height + (rows - 1) * _BETWEEN_ROWS + below
    width = (WIDTH - _LEFT - _RIGHT - (columns - 1) * _BETWEEN_COLUMNS) / columns
    figure.set_size_inches(WIDTH, total)
    edges = (_LEFT / WIDTH, below / total, 1 - _RIGHT / WIDTH, 1 - above / total)
    figure.subplots_adjust(*edges, wspace=_BETWEEN_COLUMNS / width, hspace=_BETWEEN_ROWS / height)
