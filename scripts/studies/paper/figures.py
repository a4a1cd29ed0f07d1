"""The study's figures, as PNG."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scripts.studies.paper import chain
from scripts.studies.paper.bands import FORCE, Band
from scripts.studies.paper.summary import Scores

COLOURS = {
    "sequential": "#CC79A7",
    "ellipsoid": "#D55E00",
    "halfspace": "#0072B2",
    "predictive": "#009E73",
    "nominal": "#E69F00",
    "sampling": "black",
    "exact": "#555555",
}
_LINES = {"sampling": "--", "exact": ":"}
_MARKERS = {"": "o", "as_published": "s", "propagated": "^"}
_SHADED = ("sequential", "ellipsoid", "halfspace")
_LOG_TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)


def reachable_figure(bands: dict[str, Band]) -> bytes:
    """Draw the paper's Figure 1: each method's band, and its width."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    sets, widths = figure.subplots(1, 2)
    steps = np.arange(1, chain.HORIZON + 1)
    for name, band in bands.items():
        style: dict[str, Any] = {"color": COLOURS[name], "linestyle": _LINES.get(name, "-"), "linewidth": 1.3}
        edges = band.centre - band.half_width, band.centre + band.half_width
        if name in _SHADED:
            sets.fill_between(steps, *edges, color="white", linewidth=0)
            sets.fill_between(steps, *edges, color=COLOURS[name], alpha=0.2, linewidth=0)
        if name in (*_SHADED, "sampling"):
            sets.plot(steps, np.column_stack(edges), **style)
        widths.plot(steps, band.half_width, label="exact model" if name == "exact" else name, **style)
    sets.plot(steps, bands["exact"].centre, "k.", markersize=4, label="true mean")
    top = 1.5 * bands["exact"].centre.max()
    sets.set(title=f"{chain.PROBABILITY:.0%} band on the last mass, under a force of {FORCE:g}", ylabel="position")
    sets.set_ylim(-0.15 * top, top)
    widths.set_title("Half the band's width")
    _log_scale(widths)
    for axes in (sets, widths):
        axes.set(xlabel="step", xticks=[1, 5, 10, 15, 20], xlim=(1, chain.HORIZON))
        axes.grid(alpha=0.25)
    figure.legend(handles=[*widths.lines, sets.lines[-1]], loc="outside right center", frameon=False)
    return _png(figure)


def cost_figure(by_rows: dict[int, Scores]) -> bytes:
    """Draw cost against violations, with a column for each length of log.

    The lower row shows how often each rule has a plan, and is also the key.
    """
    figure = Figure(figsize=(2.6 + 2.1 * len(by_rows), 6.4), layout="constrained")
    upper, lower = figure.subplots(2, len(by_rows), sharex="row", sharey="row", squeeze=False, height_ratios=(5, 4))
    for costs, shares, rows in zip(upper, lower, sorted(by_rows), strict=True):
        costs.set_title(f"{rows:,} rows\n{by_rows[rows]['exact'].trials:,} trials", fontsize=11)
        _draw_costs(costs, by_rows[rows])
        _draw_shares(shares, by_rows[rows])
    upper[0].set(ylabel="expected cost", xlim=(0, upper[0].get_xlim()[1] + 0.5))
    _log_scale(upper[0])
    lower[0].invert_yaxis()
    return _png(figure)


def _draw_costs(axes: Axes, scores: Scores) -> None:
    axes.axvline(100 * (1 - chain.PROBABILITY), color="grey", linestyle="--", linewidth=1)
    beside: dict[str, Any] = {
        "xycoords": ("data", "axes fraction"),
        "textcoords": "offset points",
        "rotation": 90,
        "va": "top",
    }
    axes.annotate("promise", (100 * (1 - chain.PROBABILITY), 1), (3, -4), color="grey", size=9, **beside)
    axes.set_xlabel("violation %")
    axes.grid(alpha=0.25)
    for name, score in scores.items():
        if score.violation is not None and score.cost is not None:
            axes.plot(100 * score.violation, score.cost, **_mark(name))


def _draw_shares(axes: Axes, scores: Scores) -> None:
    names = sorted(scores, key=lambda name: list(COLOURS).index(name.partition("_")[0]))
    for place, name in enumerate(names):
        share, mark = 100 * scores[name].feasible, _mark(name)
        axes.plot([0, share], [place, place], color=mark["color"], linewidth=1, alpha=0.5)
        axes.plot(share, place, **mark)
    axes.set_yticks(range(len(names)), [name.replace("_", ", ", 1).replace("_", " ") for name in names])
    axes.set(xlabel="trials with a plan %", xticks=[0, 50, 100], xlim=(-8, 108))
    axes.grid(alpha=0.25, axis="x")


def _mark(name: str) -> dict[str, Any]:
    """Return a rule's marker. That of ``nominal`` is hollow and larger, since it often falls on ``predictive``."""
    rule, _, variant = name.partition("_")
    mark = {"marker": _MARKERS[variant], "color": COLOURS[rule], "linestyle": "none"}
    special: dict[str, dict[str, Any]] = {
        "exact": {"marker": "+", "color": "black", "markersize": 9, "zorder": 3},
        "nominal": {"fillstyle": "none", "markersize": 9},
    }
    return mark | special.get(rule, {})


def _log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_yticks([tick for tick in _LOG_TICKS if low <= tick <= high])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
