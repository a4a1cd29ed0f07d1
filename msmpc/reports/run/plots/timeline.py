"""The charts that show a run over time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from controller.arrays import Indices, Vector
from controller.problem.limits import ChanceLimit
from msmpc.reports.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MOST_PANELS,
    ORANGE,
    PURPLE,
    RED,
    Chart,
    Panel,
    thinned,
    time_axis,
)
from msmpc.reports.run.analysis.incidents import Incident
from msmpc.reports.run.analysis.quality import HUGE, excess, extremes, limit_sum
from msmpc.reports.run.data import Flags, RunData
from msmpc.reports.run.plots.latency import FASTEST, time_range, time_ticks
from msmpc.reports.run.plots.scale import view_range
from protocol.wire.messages import STATUSES

_BINS = 600  # across the time axis, with at most one mark in each; more would lie on top of each other
_MOST_LINE_STEPS = 2000  # a longer noisy signal is drawn as its local mean and range
_MOST_RESTARTS = 50
_MOST_INCIDENTS = 16


class TimelinePlot:
    """The charts of a run of at least one step, on one time axis. A chart with nothing to show has no panels."""

    def __init__(self, run: RunData, most_panels: int | None = MOST_PANELS, incidents: Sequence[Incident] = ()) -> None:
        self._incidents = incidents
        times, self._label = time_axis(np.append(run.time, run.time[-1] + run.period))
        self._run, self._times, self._end, self._most_panels = run, times[:-1], times[-1], most_panels

    def signals(self) -> Chart:
        """Chart the outputs, the sums of outputs that have a limit, the inputs and the disturbances."""
        run, problem, panels = self._run, self._run.problem, []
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
        return self._chart(panels, columns=1 + (len(panels) > 6))

    def errors(self) -> Chart:
        panels = [self._panel(f"{name} minus its set-point", self._error, name) for name in self._run.setpoints]
        return self._chart(panels, columns=1 + (len(panels) > 2))

    def promises(self) -> Chart:
        """Chart each limit's share of violations, so far and lately, against the share that is allowed."""
        return self._chart([self._panel(limit.name, self._promise, limit) for limit in self._run.limits], columns=3)

    def margins(self) -> Chart:
        """Chart each adaptive margin that ever rose above 0."""
        moved = [self._panel(name, self._margin, row) for name, row in self._run.margins.items() if np.any(row > 0)]
        return self._chart(moved, columns=3, height=0.9)

    def condition(self) -> Chart:
        panels = [self._panel("Events", self._events), self._panel("Model mismatch", self._health)]
        return self._chart(panels, height=1.25)

    def incidents(self) -> Chart:
        shown = self._incidents[:_MOST_INCIDENTS]
        return self._chart([self._panel("Incidents", self._bars, shown)] * bool(shown), height=0.1 + 0.32 * len(shown))

    def latency(self) -> Chart:
        return self._chart([self._panel("Latency of each step", self._latency)], height=1.4)

    def _chart(self, panels: list[Panel], **layout: Any) -> Chart:
        return Chart(panels[: self._most_panels], self._label, **layout)

    def _panel(self, title: str, draw: Callable[..., None], *arguments: Any) -> Panel:
        """Return a panel that ``draw`` fills, with the restarts, the reloads, the outages and track marked."""

        def framed(axes: Axes) -> None:
            draw(axes, *arguments)
            for time in self._marks(self._run.restart)[:_MOST_RESTARTS]:
                axes.axvline(time, color=PURPLE, linewidth=0.8, linestyle=":", label="restart")
            for time in self._marks(self._run.reloaded)[:_MOST_RESTARTS]:
                axes.axvline(time, color=GREEN, linewidth=0.8, linestyle=":", label="reload")
            for start, length in self._stretches(self._run.track):
                axes.axvspan(start, start + length, color=GREY, alpha=0.12, linewidth=0, label="track")
            for outage in (incident for incident in self._incidents if incident.kind == "outage"):
                for start, length in self._episodes(outage)[:_MOST_RESTARTS]:
                    axes.axvspan(start, start + length, color=ORANGE, alpha=0.25, linewidth=0, label="outage")
            axes.set_xlim(self._times[0], self._end)

        return Panel(title, framed)

    def _output(self, axes: Axes, values: Vector, limits: Sequence[ChanceLimit], setpoints: Vector | None) -> None:
        sides = [(self._run.in_force[side, limit.name], side) for limit in limits for side in ("low", "high")]
        shown = self._fit(axes, values, [end for bounds, _ in sides for end in extremes(bounds)], setpoints)
        self._noisy(axes, shown, label="measured")
        low, high = axes.get_ylim()
        if setpoints is not None:
            aims = setpoints.clip(2 * low - high, 2 * high - low)
            self._line(axes, aims, color=INK, linewidth=1.2, drawstyle="steps-post", label="set-point")
        for bounds, side in sides:
            self._limit(axes, bounds, low if side == "low" else high)
        for limit in limits:
            self._violations(axes, limit, shown)

    def _limit(self, axes: Axes, bounds: Vector, edge: float | None = None) -> None:
        """Draw a limit as it was in force, and shade from there to an ``edge`` of the plot."""
        low, high = axes.get_ylim()
        times, values = thinned(self._times, np.where((low < bounds) & (bounds < high), bounds, np.nan))
        corners = np.append(True, values[1:] != values[:-1])  # a line of many short pieces would lose its dashes
        times, values = np.append(times[corners], self._end), np.append(values[corners], values[-1])
        times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
        if not np.isnan(values).all():
            axes.plot(times, values, color=RED, linewidth=1, linestyle="--", label="limit")
            if edge is not None:
                axes.fill_between(times, values, edge, color=RED, alpha=0.05, linewidth=0)

    def _violations(self, axes: Axes, limit: ChanceLimit, values: Vector) -> None:
        """Mark the worst violation in each bin."""
        distance = excess(self._run, limit)
        places = np.flatnonzero((distance > 0) & ~np.isnan(values))
        places = places[np.argsort(-distance[places])]
        places = places[np.unique(self._bins(self._times[places]), return_index=True)[1]]
        if places.size:
            axes.plot(self._times[places], values[places], ".", color=RED, markersize=3, label="violation")

    def _input(self, axes: Axes, name: str) -> None:
        run = self._run
        sides, acted = [run.in_force[key, name] for key in ("min", "max")], run.following(run.applied[name])
        shown = self._fit(axes, run.inputs[name], [end for bounds in sides for end in extremes(bounds)], acted)
        low, high = axes.get_ylim()
        if np.any(np.abs(acted.clip(low, high) - shown) > 1e-3 * (high - low)):
            self._line(axes, acted.clip(low, high), color=GREY, drawstyle="steps-post", label="applied")
        self._line(axes, shown, color=ORANGE, drawstyle="steps-post", label="input")
        for bounds in sides:
            self._limit(axes, bounds)

    def _error(self, axes: Axes, name: str) -> None:
        errors = self._run.measured[name].clip(-HUGE, HUGE) - self._run.setpoints[name].clip(-HUGE, HUGE)
        self._noisy(axes, self._fit(axes, errors, [0.0]))
        axes.axhline(0, color=INK, linewidth=0.8)

    def _promise(self, axes: Axes, limit: ChanceLimit) -> None:
        distance, promised = excess(self._run, limit), 100 * (1 - limit.probability)
        violated, read = np.cumsum(distance > 0), np.cumsum(~np.isnan(distance))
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
        rows = {status: (run.status == code) & ~run.track for code, status in enumerate(STATUSES)}
        rows |= {"over budget": run.missed, "after a gap": run.advance > 1}
        rows["no reading"] = np.any([run.unread(name) for name in run.measured], axis=0)
        rows |= {name: flags for name in ("suffering", "shutdown") if (flags := getattr(run, name)).any()}
        colours = (GREEN, ORANGE, PURPLE, RED, RED, GREY, GREY, RED, RED)
        for place, (flags, colour) in enumerate(zip(rows.values(), colours, strict=False)):
            axes.broken_barh(self._stretches(flags), (place - 0.35, 0.7), color=colour, linewidth=0.4)
        axes.set_yticks(range(len(rows)), list(rows))
        axes.set_ylim(len(rows) - 0.4, -0.6)

    def _bars(self, axes: Axes, incidents: Sequence[Incident]) -> None:
        for place, incident in enumerate(incidents):
            axes.broken_barh(self._episodes(incident), (place + 0.1, 0.3), color=PURPLE, linewidth=0.4)
            words = incident.clause.partition(", as ")[0]
            axes.text(0.004, place, words, transform=axes.get_yaxis_transform(), color=INK, size=8, clip_on=True)
        axes.set(yticks=[], ylim=(len(incidents) - 0.45, -0.45))

    def _health(self, axes: Axes) -> None:
        mismatch = self._run.mismatch.clip(0, HUGE)
        self._line(axes, mismatch, color=BLUE, linewidth=1.2)
        axes.axhline(1, color=RED, linewidth=1, linestyle="--", label="threshold")
        axes.set_ylim(0, 1.15 * max(mismatch.max(), 1.0))

    def _latency(self, axes: Axes) -> None:
        latency, budget = self._run.seconds["latency"].clip(FASTEST), self._run.header.budget_s
        self._noisy(axes, latency, label="latency")
        axes.axhline(budget, color=RED, linewidth=1, linestyle="--", label="budget")
        axes.set(yscale="log", ylim=time_range([latency], budget))
        time_ticks(axes.yaxis)

    def _line(self, axes: Axes, values: Vector, linewidth: float = 0.8, **style: Any) -> None:
        marker = "." if self._run.steps < 30 else ""
        axes.plot(*thinned(self._times, values), linewidth=linewidth, marker=marker, **style)

    def _noisy(self, axes: Axes, values: Vector, label: str = "") -> None:
        """Draw a noisy signal. A long one would be a solid block of ink, so it becomes its local mean and range."""
        read = ~np.isnan(values)
        if read.sum() <= _MOST_LINE_STEPS and 2 * np.sum(read[1:] & read[:-1]) < read.sum() - 1:  # no line would show
            axes.plot(self._times[read], values[read], ".", color=BLUE, markersize=3, label=label)
            return
        if len(values) <= _MOST_LINE_STEPS:
            self._line(axes, values, color=BLUE, label=label)
            return
        starts = np.linspace(0, len(values), _BINS, endpoint=False).astype(int)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        counts = np.add.reduceat(~np.isnan(values), starts, dtype=int)
        mean = np.where(counts, np.add.reduceat(np.nan_to_num(values), starts) / counts.clip(1), np.nan)
        times = self._times[starts]
        axes.fill_between(times, low, high, color=BLUE, alpha=0.3, linewidth=0, step="post", label=label)
        axes.plot(times, mean, color=BLUE, linewidth=0.9, label="its local mean" if label else "")

    def _fit(self, axes: Axes, values: Vector, bounds: Sequence[float], beside: Vector | None = None) -> Vector:
        """Scale the axes to a signal and its bounds, mark the values that are off the scale, and return the rest."""
        low, high = view_range([values] if beside is None else [values, beside], bounds)
        axes.set_ylim(low, high)
        for far, height, marker in ((values > high, 1.0, "^"), (values < low, 0.0, "v")):
            if far.any():
                times, place = self._marks(far), axes.get_xaxis_transform()
                style: dict[str, Any] = {"color": RED, "markersize": 4, "clip_on": False, "label": "off the scale"}
                axes.plot(times, np.full(len(times), height), marker, transform=place, **style)
        return np.where((values >= low) & (values <= high), values, np.nan)

    def _marks(self, flags: Flags) -> Vector:
        """Return the time of the first flagged step in each bin."""
        times = self._times[flags]
        return times[np.unique(self._bins(times), return_index=True)[1]]

    def _bins(self, times: Vector) -> Indices:
        return ((times - self._times[0]) / (self._end - self._times[0]) * _BINS).astype(np.int64)

    def _episodes(self, incident: Incident) -> list[tuple[float, float]]:
        """Return an incident as bars of (start, length), at least a bin wide, with the longest in each bin."""
        span, episodes = self._end - self._times[0], incident.episodes
        starts, lengths = (span / self._run.advance.sum() * periods for periods in (episodes.start, episodes.lengths))
        order = np.argsort(-lengths, kind="stable")
        order = order[np.unique(self._bins(self._times[0] + starts[order]), return_index=True)[1]]
        return [(self._times[0] + starts[place], max(lengths[place], span / _BINS)) for place in order]

    def _stretches(self, flags: Flags) -> list[tuple[float, float]]:
        """Return the flagged steps as bars of (start, length), with neighbours joined."""
        times, width = self._marks(flags), (self._end - self._times[0]) / min(_BINS, self._run.advance.sum())
        groups = np.split(times, np.flatnonzero(np.diff(times) > 1.99 * width) + 1)
        return [(group[0], group[-1] - group[0] + width) for group in groups if group.size]
