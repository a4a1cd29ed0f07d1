"""The study's figures, as PNG."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scripts.study import chain
from scripts.study.bands import FORCE, Band
from scripts.study.summary import Scores

COLOURS = {
    "sequential": "#CC79A7",
    "ellipsoid": "#D55E00",
    "halfspace": "#0072B2",
    "predictive": "#009E73",
    "nominal": "#E69F00",
    "sampling": "black",
    "exact": "black",
}
MARKERS = {"": ("o", "gls"), "as_published": ("s", "gls, as published"), "propagated": ("^", "propagated")}


def reachable_figure(bands: dict[str, Band]) -> bytes:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    sets, widths = figure.subplots(1, 2)
    steps = np.arange(1, chain.HORIZON + 1)
    for name, band in bands.items():
        style = {"color": COLOURS[name], "linestyle": "--" if name == "sampling" else "-", "linewidth": 1.2}
        edges = band.centre - band.half_width, band.centre + band.half_width
        sets.fill_between(steps, *edges, color=COLOURS[name], alpha=0.1, linewidth=0)
        sets.plot(steps, np.column_stack(edges), **style)
        widths.plot(steps, band.half_width, label=name, **style)
    top = 1.6 * bands["sampling"].centre.max()
    sets.set(title=f"{chain.PROBABILITY:.0%} band under a force of {FORCE:g}", ylabel="x3", ylim=(-0.25 * top, top))
    widths.set(title="Half its width", yscale="log")
    widths.yaxis.set_major_formatter("{x:g}")
    for axes in (sets, widths):
        axes.set(xlabel="step", xticks=[1, 5, 10, 15, 20], xlim=(1, chain.HORIZON))
        axes.grid(alpha=0.25, which="both")
    figure.legend(loc="outside right upper", frameon=False)
    return _png(figure)


def cost_figure(by_rows: dict[int, Scores]) -> bytes:
    figure = Figure(figsize=(3.5 + 2.2 * len(by_rows), 4.4), layout="constrained")
    panels = figure.subplots(1, len(by_rows), sharex=True, sharey=True, squeeze=False)[0]
    for axes, rows in zip(panels, sorted(by_rows), strict=True):
        _draw_scores(axes, by_rows[rows])
        axes.set_title(f"{rows:,} rows, {by_rows[rows]['exact'].trials:,} trials", fontsize=11)
    panels[0].set(ylabel="expected cost", yscale="log", yticks=[0.5, 1, 2, 5], xlim=(0, None))
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[0].yaxis.set_minor_formatter("")
    keys = [_key(name, "o", COLOURS[name]) for name in COLOURS if name not in ("sampling", "exact")]
    keys += [_key("exact model", "+", "black"), *(_key(label, marker, "grey") for marker, label in MARKERS.values())]
    figure.legend(handles=keys, loc="outside right upper", frameon=False)
    figure.supxlabel(
        "violation % (dashed: the promise). A hollow mark had a plan in only the share of trials beside it; "
        "a rule with none is absent.",
        fontsize=10,
    )
    return _png(figure)


def _draw_scores(axes: Axes, scores: Scores) -> None:
    axes.axvline(100 * (1 - chain.PROBABILITY), color="grey", linestyle="--", linewidth=1)
    axes.grid(alpha=0.25)
    for name, score in scores.items():
        if score.violation is None or score.cost is None:
            continue
        rule, _, variant = name.partition("_")
        place, always = (100 * score.violation, score.cost), score.feasible == 1
        marker = "+" if name == "exact" else MARKERS[variant][0]
        fill = "full" if always else "none"
        axes.plot(*place, marker=marker, color=COLOURS[rule], fillstyle=fill, zorder=2 + (name == "exact"))
        if not always:
            share = f"{100 * score.feasible:.3g}%"
            axes.annotate(share, place, (6, 0), textcoords="offset points", va="center", size=8, color=COLOURS[rule])


def _key(label: str, marker: str, colour: str) -> Line2D:
    return Line2D([], [], label=label, marker=marker, color=colour, linestyle="none")


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
