"""The panels of a run's plots. Each draws on axes that it is given, so that the page and the picture share them."""

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from controller.arrays import Vector
from controller.limits import ChanceLimit
from msmpc.reports.charts import BLUE, GREEN, GREY, INK, ORANGE, RED, thinned, time_axis
from msmpc.reports.run_data import Flags, RunData
from msmpc.reports.run_quality import HUGE, limit_sum, violations
from msmpc.reports.run_tables import duration
from msmpc.reports.run_text import plain
from protocol.messages import STATUSES

PURPLE = "#7b52ab"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#17a2b8", "#8c564b", "#d662a8", GREY)

_MARKS = 600  # across a plot; more would lie on top of each other
_MOST_RESTARTS = 50
_FAR = 3.0  # times the usual range of a signal; what lies further out is marked at the edge
_FASTEST = 1e-7  # seconds; a logarithmic axis has no place for 0


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


class Timeline:
    """The panels over one run's time. The run has at least one step."""

    def __init__(self, run: RunData) -> None:
        self._run = run
        seconds = run.time
        unit, self.label = time_axis(seconds[-1] - seconds[0] + run.period)
        self._times, self._end = seconds / unit, (seconds[-1] + run.period) / unit

    def signals(self) -> list[Panel]:
        """Outputs, sums with a limit, inputs, disturbances."""
        run, problem, panels = self._run, self._run.header.problem, []
        for name in problem.outputs:
            own = [limit for limit in run.limits if limit.coefficients == {name: 1.0}]
            panels.append(self._panel(name, self._output, run.measured[name], own, run.setpoints.get(name)))
        for limit in run.limits:
            if list(limit.coefficients.values()) != [1.0]:
                panels.append(self._panel(limit.name, self._output, limit_sum(run, limit), [limit], None))
        role = "proposed, not sent" if run.header.shadow else "input"
        panels += [self._panel(f"{name} ({role})", self._input, name) for name in problem.inputs]
        for name in problem.disturbances:
            panels.append(self._panel(f"{name} (disturbance)", self._output, run.measured[name], [], None))
        return panels

    def errors(self) -> list[Panel]:
        return [self._panel(f"{name} minus its set-point", self._error, name) for name in self._run.setpoints]

    def promises(self) -> list[Panel]:
        return [self._panel(limit.name, self._promise, limit) for limit in self._run.limits]

    def margins(self) -> list[Panel]:
        moved = {name: values for name, values in self._run.margins.items() if np.any(values > 0)}
        return [self._panel(name, self._margin, values) for name, values in moved.items()]

    def condition(self) -> list[Panel]:
        return [self._panel("Events", self._events), self._panel("Model mismatch", self._health)]

    def latency(self) -> Panel:
        return self._panel("Latency of each step", self._latency)

    def _panel(self, title: str, draw: Callable[..., None], *arguments: Any) -> Panel:
        def framed(axes: Axes) -> None:
            draw(axes, *arguments)
            for time in self._marks(self._run.restart)[:_MOST_RESTARTS]:
                axes.axvline(time, color=PURPLE, linewidth=0.8, linestyle=":", label="restart")
            axes.set_xlim(self._times[0], self._end)

        return Panel(plain(title), framed)

    def _output(self, axes: Axes, values: Vector, limits: Sequence[ChanceLimit], setpoints: Vector | None) -> None:
        bounds = [bound for limit in limits for bound in (limit.low, limit.high) if isfinite(bound)]
        shown = self._fit(axes, values, bounds, setpoints)
        self._line(axes, shown, color=BLUE, label="measured")
        low, high = axes.get_ylim()
        if setpoints is not None:
            aims = setpoints.clip(2 * low - high, 2 * high - low)
            self._line(axes, aims, color=INK, linewidth=1.2, drawstyle="steps-post", label="set-point")
        for limit in limits:
            for side, edge in ((limit.low, low), (limit.high, high)):
                if low < side < high:
                    axes.axhline(side, color=RED, linewidth=1, linestyle="--", label="limit")
                    axes.axhspan(side, edge, color=RED, alpha=0.05, linewidth=0)
            beyond = violations(limit, values) & ~np.isnan(shown)
            if 0 < beyond.sum() <= _MARKS:
                axes.plot(self._times[beyond], shown[beyond], ".", color=RED, markersize=3, label="violation")

    def _input(self, axes: Axes, name: str) -> None:
        run = self._run
        signal, values = run.header.problem.inputs[name], run.inputs[name]
        bounds = [bound for bound in (signal.min, signal.max) if bound is not None]
        # A sample tells what acted during the step before it.
        acted = np.append(np.where(run.restart | (run.advance > 1), np.nan, run.applied[name])[1:], np.nan)
        shown = self._fit(axes, values, bounds, acted)
        low, high = axes.get_ylim()
        if np.any(np.abs(acted.clip(low, high) - shown) > 1e-3 * (high - low)):
            self._line(axes, acted.clip(low, high), color=GREY, drawstyle="steps-post", label="applied")
        self._line(axes, shown, color=ORANGE, drawstyle="steps-post", label="input")
        for bound in bounds:
            axes.axhline(bound, color=RED, linewidth=1, linestyle="--", label="limit")

    def _error(self, axes: Axes, name: str) -> None:
        errors = self._run.measured[name].clip(-HUGE, HUGE) - self._run.setpoints[name].clip(-HUGE, HUGE)
        self._line(axes, self._fit(axes, errors, [0.0]), color=BLUE)
        axes.axhline(0, color=INK, linewidth=0.8)

    def _promise(self, axes: Axes, limit: ChanceLimit) -> None:
        total, promised = limit_sum(self._run, limit), 100 * (1 - limit.probability)
        violated, read = np.cumsum(violations(limit, total)), np.cumsum(~np.isnan(total))
        window = max(self._run.steps // 20, 100)
        lately = [counts - np.append(np.zeros(window), counts)[: len(counts)] for counts in (violated, read)]
        # The first few steps give shares that say nothing, and would set the scale.
        enough = min(window, self._run.steps) / 2
        recent, overall = (np.where(n >= enough, 100 * v / n.clip(1), np.nan) for v, n in (lately, (violated, read)))
        self._line(axes, recent, color=BLUE, alpha=0.45, label=f"last {window:,} steps")
        self._line(axes, overall, color=BLUE, linewidth=1.6, label="since the start")
        axes.axhline(promised, color=RED, linewidth=1, linestyle="--", label="promise")
        top = 1.15 * np.nanmax([1.3 * promised, *np.fmax.reduce([recent, overall], axis=1)])
        axes.set(ylim=(-0.03 * top, top), ylabel="% violated")

    def _margin(self, axes: Axes, values: Vector) -> None:
        self._line(axes, values.clip(0, HUGE), color=GREEN)
        axes.set_ylabel("margin")

    def _events(self, axes: Axes) -> None:
        run = self._run
        lanes = {status: run.status == code for code, status in enumerate(STATUSES)}
        lanes |= {"budget missed": run.missed, "after a gap": run.advance > 1}
        lanes["no reading"] = np.isnan(list(run.measured.values())).any(axis=0)
        colours = (GREEN, ORANGE, PURPLE, RED, RED, GREY, GREY)
        width = (self._end - self._times[0]) / min(_MARKS, run.advance.sum())
        for place, (flags, colour) in enumerate(zip(lanes.values(), colours, strict=True)):
            bars = [(time, width) for time in self._marks(flags)]
            axes.broken_barh(bars, (place - 0.35, 0.7), color=colour, linewidth=0.4)
        axes.set_yticks(range(len(lanes)), list(lanes))
        axes.set_ylim(len(lanes) - 0.4, -0.6)

    def _health(self, axes: Axes) -> None:
        mismatch = self._run.mismatch.clip(0, HUGE)
        self._line(axes, mismatch, color=BLUE, linewidth=1.2)
        axes.axhline(1, color=RED, linewidth=1, linestyle="--", label="drifted")
        axes.set_ylim(0, 1.15 * max(mismatch.max(), 1.0))

    def _latency(self, axes: Axes) -> None:
        latency, budget = self._run.seconds["latency"].clip(_FASTEST), self._run.header.budget_s
        self._line(axes, latency, color=BLUE, linewidth=0.6, label="latency")
        axes.axhline(budget, color=RED, linewidth=1, linestyle="--", label="budget")
        axes.set(yscale="log", ylim=_time_range([latency], budget))
        _time_ticks(axes.yaxis)

    def _line(self, axes: Axes, values: Vector, **style: Any) -> None:
        marker = "." if self._run.steps < 30 else ""
        axes.plot(*thinned(self._times, values), **({"linewidth": 0.8, "marker": marker} | style))

    def _fit(self, axes: Axes, values: Vector, bounds: Sequence[float], beside: Vector | None = None) -> Vector:
        """Scale the axes to the signal's body and its bounds. Gives the values that fit, and marks the others."""
        low, high = view_range([values] if beside is None else [values, beside], bounds)
        axes.set_ylim(low, high)
        for far, height, marker in ((values > high, 1.0, "^"), (values < low, 0.0, "v")):
            if far.any():
                times, place = self._marks(far), axes.get_xaxis_transform()
                style: dict[str, Any] = {"color": RED, "markersize": 4, "clip_on": False, "label": "off the scale"}
                axes.plot(times, np.full(len(times), height), marker, transform=place, **style)
        return np.where((values >= low) & (values <= high), values, np.nan)

    def _marks(self, flags: Flags) -> Vector:
        """The times of flagged steps, one for each sliver of the axis."""
        times = self._times[flags]
        slivers = ((times - self._times[0]) / (self._end - self._times[0]) * _MARKS).astype(int)
        return times[np.unique(slivers, return_index=True)[1]]


def view_range(signals: Sequence[Vector], bounds: Sequence[float]) -> tuple[float, float]:
    """A range that holds the signals and the bounds, but for what would flatten all the rest."""
    values = [signal[np.abs(signal) < HUGE] for signal in signals]
    marks = [bound for bound in bounds if abs(bound) < HUGE]
    core = [
        *marks,
        *(float(q) for part in values if part.size for q in np.quantile(part, [0.25, 0.75], method="nearest")),
    ]
    if not core:
        return -1.0, 1.0
    low, high = min(core), max(core)
    pooled = np.sort(np.concatenate(values))
    span = high - low or 1e-3 * abs(high) or 1e-3 * float(np.ptp(pooled) if pooled.size else 0) or 1.0
    high = _reach(pooled[pooled > high], high, span)
    low = -_reach(-pooled[pooled < low][::-1], -low, span)
    pad = 0.08 * max(high - low, span * (high == low), 1e-9 * abs(high))
    return low - pad, high + pad


def _reach(beyond: Vector, edge: float, span: float) -> float:
    """How far rising values lead on from an edge before a leap that dwarfs the range so far."""
    path = np.append(edge, beyond)
    leaps = np.flatnonzero(np.diff(path) > _FAR * (span + path[:-1] - edge))
    return float(path[leaps[0] if leaps.size else -1])


def histogram(latency: Vector, budget: float, round_trip: Vector | None = None) -> Panel:
    series = {"latency": (latency, BLUE)}
    if round_trip is not None and not np.isnan(round_trip).all():
        series["round trip, seen by the plant"] = (round_trip[~np.isnan(round_trip)], GREY)

    def draw(axes: Axes) -> None:
        low, high = _time_range([values for values, _ in series.values()], budget)
        edges = np.geomspace(low, high, 90)
        for label, (values, colour) in series.items():
            counts = np.histogram(values.clip(_FASTEST), edges)[0]
            axes.stairs(counts, edges, fill=label == "latency", color=colour, label=label)
        axes.axvline(budget, color=RED, linewidth=1, linestyle="--", label="budget")
        axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(0.7, max(len(latency), 12)), ylabel="steps")
        _time_ticks(axes.xaxis)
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
            slowest = np.sort(run.seconds["latency"])[::-1].clip(_FASTEST)
            colour = COLOURS[place % len(COLOURS)]
            axes.step(slowest[ranks - 1], 100 * ranks / run.steps, where="post", color=colour, label=f" {label}")
            axes.axvline(run.header.budget_s, color=colour, linewidth=0.8, linestyle="--")
    axes.set(xscale="log", yscale="log", xmargin=0.03)
    _time_ticks(axes.xaxis)
    _count_ticks(axes.yaxis, "{:g} %")


def _time_range(series: Sequence[Vector], budget: float) -> tuple[float, float]:
    low = min(budget, *(float(values.min()) for values in series))
    high = max(budget, _FASTEST, *(float(values.max()) for values in series))
    return max(low, _FASTEST) / 1.5, high * 1.5


def _time_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda seconds, _: duration(seconds)))
    axis.set_minor_formatter(NullFormatter())


def _count_ticks(axis: Any, pattern: str) -> None:
    """Plain numbers: powers of ten would need the mathematical text that is switched off."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: pattern.format(value)))
    axis.set_minor_formatter(NullFormatter())
