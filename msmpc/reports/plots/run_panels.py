"""Panels, which the page and the picture share, and those that show how a run's latency is distributed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from controller.arrays import Vector
from msmpc.reports.plots.charts import BLUE, GREEN, GREY, ORANGE, RED
from msmpc.reports.run.data import RunData
from msmpc.reports.tables import duration

PURPLE = "#7b52ab"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#17a2b8", "#8c564b", "#d662a8", GREY)

FASTEST = 1e-7  # seconds; a logarithmic axis has no place for 0


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


def histogram(latency: Vector, budget: float, round_trip: Vector | None = None) -> Panel:
    series = {"latency": (latency, BLUE)}
    if round_trip is not None and not np.isnan(round_trip).all():
        series["round trip, seen by the plant"] = (round_trip[~np.isnan(round_trip)], GREY)

    def draw(axes: Axes) -> None:
        low, high = time_range([values for values, _ in series.values()], budget)
        edges = np.geomspace(low, high, 90)
        for label, (values, colour) in series.items():
            counts = np.histogram(values.clip(FASTEST), edges)[0]
            axes.stairs(counts, edges, fill=label == "latency", color=colour, label=label)
        axes.axvline(budget, color=RED, linewidth=1, linestyle="--", label="budget")
        axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(0.7, max(len(latency), 12)), ylabel="steps")
        time_ticks(axes.xaxis)
        _count_ticks(axes.yaxis, "{:,.0f}")

    return Panel("Latency against the budget", draw)


def tails(runs: Sequence[RunData], labels: Sequence[str]) -> Panel:
    """Runs with no steps are left out."""
    return Panel("Share of steps that took at least this long", partial(_tails, runs=runs, labels=labels))


def _tails(axes: Axes, runs: Sequence[RunData], labels: Sequence[str]) -> None:
    for place, (run, label) in enumerate(zip(runs, labels, strict=True)):
        if run.steps:
            ranks = np.unique(np.geomspace(1, run.steps, 400).round().astype(int))
            ranks = np.union1d(ranks, run.steps + 1 - ranks)
            slowest = np.sort(run.seconds["latency"])[::-1].clip(FASTEST)
            colour = COLOURS[place % len(COLOURS)]
            axes.step(slowest[ranks - 1], 100 * ranks / run.steps, where="post", color=colour, label=f" {label}")
            axes.axvline(run.header.budget_s, color=colour, linewidth=0.8, linestyle="--")
    axes.set(xscale="log", yscale="log", xmargin=0.03)
    time_ticks(axes.xaxis)
    _count_ticks(axes.yaxis, "{:g} %")


def time_range(series: Sequence[Vector], budget: float) -> tuple[float, float]:
    low = min(budget, *(float(values.min()) for values in series))
    high = max(budget, FASTEST, *(float(values.max()) for values in series))
    return max(low, FASTEST) / 1.5, high * 1.5


def time_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda seconds, _: duration(seconds)))
    axis.set_minor_formatter(NullFormatter())


def _count_ticks(axis: Any, pattern: str) -> None:
    """Plain numbers: powers of ten would need the mathematical text that is switched off."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: pattern.format(value)))
    axis.set_minor_formatter(NullFormatter())
