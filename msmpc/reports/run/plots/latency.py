"""The plots of how a run's latency is distributed."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from controller.arrays import Vector
from controller.wording import duration
from msmpc.reports.charts import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Chart, Panel, plain_ticks
from msmpc.reports.run.analysis.delays import StepDelay
from msmpc.reports.run.data import RunData
from msmpc.reports.run.timing import PlantTiming

FASTEST = 1e-7  # seconds; a logarithmic axis has no place for 0
_VISIBLE = 0.01  # of the longest bar
_RUN_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#17a2b8", "#8c564b", "#d662a8", GREY)


def latency_histogram(run: RunData, timing: PlantTiming | None) -> Panel:
    """Plot the latency, and the plant's round trip if it is known, against the budget."""
    latency, budget = run.seconds["latency"], run.header.budget_s
    series = {"latency": (latency, BLUE)}
    if timing is not None and (answered := ~np.isnan(timing.round_trip)).any():
        series["round trip, seen by the plant"] = (timing.round_trip[answered], GREY)

    def draw(axes: Axes) -> None:
        low, high = time_range([values for values, _ in series.values()], budget)
        edges = np.geomspace(low, high, 90)
        for label, (values, colour) in series.items():
            counts = np.histogram(values.clip(FASTEST), edges)[0]
            axes.stairs(counts, edges, fill=label == "latency", color=colour, label=label)
        axes.axvline(budget, color=RED, linewidth=1, linestyle="--", label="budget")
        axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(0.7, max(len(latency), 12)), ylabel="steps")
        time_ticks(axes.xaxis)
        plain_ticks(axes.yaxis, "{x:,.0f}")

    return Panel("Latency against the budget", draw)


def latency_tails(runs: Sequence[RunData], labels: Sequence[str]) -> Chart:
    """Chart the share of each run's steps that took at least a given time. Runs with no steps are left out."""

    def draw(axes: Axes) -> None:
        for place, (run, label) in enumerate(zip(runs, labels, strict=True)):
            if run.steps:
                ranks = np.unique(np.geomspace(1, run.steps, 400).round().astype(int))
                ranks = np.union1d(ranks, run.steps + 1 - ranks)
                slowest = np.sort(run.seconds["latency"])[::-1].clip(FASTEST)
                colour = _RUN_COLOURS[place % len(_RUN_COLOURS)]
                # The space keeps in the legend a label that starts with an underscore.
                axes.step(slowest[ranks - 1], 100 * ranks / run.steps, where="post", color=colour, label=f" {label}")
                axes.axvline(run.header.budget_s, color=colour, linewidth=0.8, linestyle="--")
        axes.set(xscale="log", yscale="log", xmargin=0.03)
        time_ticks(axes.xaxis)
        plain_ticks(axes.yaxis, "{x:g} %")

    panel = Panel("Share of steps that took at least this long", draw)
    return Chart([panel], "latency; each run's budget is dashed", height=2.6)


def delay_bars(delays: Sequence[StepDelay]) -> Chart:
    """Chart each delay as a bar that is split by cause. A cause too small to see is left out of the legend."""
    longest = max((delay.delay_s for delay in delays), default=0.0)
    seen = {name: None for delay in delays for name, part in delay.causes_s.items() if part > _VISIBLE * longest}

    def draw(axes: Axes) -> None:
        rows, left = np.arange(len(delays)), np.zeros(len(delays))
        axes.barh(rows, [delay.delay_s for delay in delays], 0.7, color="#d5dae0")
        for name, colour in zip(seen, cycle(_RUN_COLOURS)):
            widths = np.array([delay.causes_s.get(name, 0.0) for delay in delays])
            axes.barh(rows, widths, 0.7, left, color=colour, label=name.replace(".", ": ").replace("_", " "))
            left = left + widths
        axes.set_yticks(rows, [f"k = {delay.k}" for delay in delays])
        axes.invert_yaxis()
        plain_ticks(axes.xaxis, lambda seconds, _: duration(seconds))

    return Chart([Panel("The longest delays, by cause", draw)] * bool(seen), height=0.2 + 0.25 * len(delays))


def time_range(series: Sequence[Vector], budget: float) -> tuple[float, float]:
    """Return the ends of a logarithmic axis that holds these durations and the budget."""
    low = min(budget, *(float(values.min()) for values in series))
    high = max(budget, FASTEST, *(float(values.max()) for values in series))
    return max(low, FASTEST) / 1.5, high * 1.5


def time_ticks(axis: Any) -> None:
    """Label a logarithmic axis with durations."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 5)))
    plain_ticks(axis, lambda seconds, _: duration(seconds))
