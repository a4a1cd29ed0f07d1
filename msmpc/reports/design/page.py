"""The design report: the verdict, then the evidence."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from controller.arrays import Vector
from controller.assess.loop import LoopChecks, check_loop
from controller.data.log import Log
from controller.identify.nonlinear.tangent import tangent
from controller.identify.predictors.forecast import step_responses
from controller.synthesis.design import Design
from msmpc.reports.design import text as design_text
from msmpc.reports.design.curves import curves_chart
from msmpc.reports.design.responses import loop_chart, sensitivity_chart
from msmpc.reports.design.summary import DesignSummary
from msmpc.reports.page import render
from msmpc.reports.plots.charts import BLUE, GREEN, GREY, INK, ORANGE, RED, chart, thinned, time_axis

_MOST_PANELS = 36  # of step responses or of limits
_CLOSE_ROWS = 200


def design_page(design: Design, log: Log, summary: DesignSummary, loop: LoopChecks | None = None) -> str:
    loop = loop or check_loop(design)
    checked = design.identified.checks.trace is not None
    return render(
        "design.html",
        summary=summary,
        facts=design_text.design_facts(summary),
        check_rows=design_text.check_rows(summary),
        limit_rows=design_text.limit_rows(summary),
        input_rows=_input_rows(design),
        shown_step=design.identified.checks.shown_step,
        most_panels=_MOST_PANELS,
        pairs=design.identified.delays.size,
        data=_data_chart(design, log),
        curves=curves_chart(design.identified, log),
        steps=_step_chart(design, log),
        predictions=_prediction_chart(design, log) if checked else None,
        checks=_checks_chart(summary) if summary.held_out_rows else None,
        tracking_rows=design_text.tracking_rows(summary),
        margin_rows=design_text.margin_rows(summary),
        responses=loop_chart(design, loop) if loop and loop.stable else None,
        sensitivities=sensitivity_chart(design, loop) if loop and loop.stable else None,
        backoffs=_backoff_chart(summary) if summary.limits else None,
    )


def _input_rows(design: Design) -> design_text.Rows:
    keys = ("min", "max", "safe", "max_move", "weight", "target", "move_weight")
    rows = [["Input", *keys]]
    for name, signal in design.problem.inputs.items():
        rows.append([name, *("-" if (value := getattr(signal, key)) is None else f"{value:.6g}" for key in keys)])
    return rows


def _data_chart(design: Design, log: Log) -> str:
    groups = (
        ("output", log.output_names, BLUE),
        ("input", log.input_names, ORANGE),
        ("disturbance", log.disturbance_names, GREEN),
    )
    panels = [(f"{name} ({role})", colour) for role, names, colour in groups for name in names]
    signals = [*log.outputs.T, *log.drives.T]
    unit, label = time_axis(len(log.outputs) * log.period)
    times = np.arange(len(log.outputs)) * log.period / unit

    def draw(axes: Axes, number: int) -> None:
        colour = panels[number][1]
        style = "steps-post" if colour == ORANGE else "default"
        axes.plot(*thinned(times, signals[number]), color=colour, linewidth=0.8, drawstyle=style)
        axes.set_xlim(times[0], times[-1])

    return chart([title for title, _ in panels], draw, label, columns=1 + (len(panels) > 5), height=1.25)


def _band(axes: Axes, x: Vector, mean: Vector, deviation: Vector, level: float, label: str) -> Vector:
    """Draws a line with its band, and gives the band's half width."""
    half = NormalDist().inv_cdf((1 + level) / 2) * deviation
    axes.plot(x, mean, color=BLUE, label=label)
    axes.fill_between(
        x, mean - half, mean + half, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:.0f} % band"
    )
    return half


def _step_chart(design: Design, log: Log) -> str:
    found, drives = design.identified, (*log.input_names, *log.disturbance_names)
    local = found if found.nonlinear is None else tangent(found, len(found.nonlinear.knots) // 2)
    mean, deviation = (np.concatenate([np.zeros_like(part[:1]), part]) for part in step_responses(local))
    strength = np.abs(mean).max(axis=0) * found.drives.spread / found.outputs.spread[:, None]
    pairs = [divmod(int(pair), len(drives)) for pair in np.sort(np.argsort(-strength, axis=None)[:_MOST_PANELS])]
    unit, label = time_axis(design.horizon * design.period)
    times = np.arange(design.horizon + 1) * design.period / unit

    def draw(axes: Axes, number: int) -> None:
        output, drive = pairs[number]
        axes.axhline(0, color=GREY, linewidth=0.6)
        _band(axes, times, mean[:, output, drive], deviation[:, output, drive], found.checks.level, "response")

    titles = [f"{drives[drive]} → {log.output_names[output]}" for output, drive in pairs]
    columns = len(drives) if 1 < len(drives) <= 4 else min(len(pairs), 3)
    return chart(titles, draw, label, columns, height=2.2 if len(pairs) <= columns else 1.6)


def _prediction_chart(design: Design, log: Log) -> str:
    """For each output a close look at the predictions, and beside it the errors, where a narrow band still shows."""
    checks = design.identified.checks
    assert checks.trace is not None
    mean, deviation = checks.trace
    rows = checks.first_row + np.arange(len(mean))
    measured = log.outputs[rows]
    unit, label = time_axis(len(log.outputs) * log.period)
    times = rows * log.period / unit
    close = slice(0, len(rows))
    if len(known := np.flatnonzero(np.isfinite(mean).any(axis=1))):
        close = slice(max(known[0], known[-1] - _CLOSE_ROWS), known[-1] + 1)

    def draw(axes: Axes, number: int) -> None:
        output, is_error = divmod(number, 2)
        shown = slice(None) if is_error else close
        x, centre, deviations = times[shown], mean[shown, output], deviation[shown, output]
        origin = centre if is_error else 0.0
        half = _band(axes, x, centre - origin, deviations, checks.level, "predicted")
        y, outside = measured[shown, output] - origin, np.abs(measured[shown, output] - centre) > half
        dots: dict[str, Any] = {"marker": ".", "linestyle": "", "rasterized": len(x) > 2 * _CLOSE_ROWS}
        axes.plot(x[~outside], y[~outside], color=INK, markersize=1.5 if is_error else 2.5, label="measured", **dots)
        axes.plot(x[outside], y[outside], color=RED, markersize=2.5, label="outside the band", **dots)
        axes.locator_params(axis="x", nbins=6)

    titles = [title for name in log.output_names for title in (name, f"{name}: measured − predicted")]
    return chart(titles, draw, label, columns=2, height=2.2 if len(titles) == 2 else 1.6)


def _checks_chart(summary: DesignSummary) -> str:
    outputs, steps = list(summary.outputs.values()), np.arange(1, summary.horizon + 1)

    def draw(axes: Axes, number: int) -> None:
        checks = outputs[number // 2]
        if number % 2:
            axes.plot(steps, checks.fit, ".-", color=GREEN, markersize=3)
            axes.set_ylim(np.nanmin([*checks.fit, 0]) - 3, 103)
        else:
            raw, widened = 100 * np.array([checks.raw_coverage, checks.coverage])
            axes.axhline(100 * summary.level, color=GREY, linewidth=0.8, linestyle="--", label="promised")
            axes.plot(steps, raw, ".-", color=ORANGE, markersize=3, label="as fitted")
            axes.plot(steps, widened, ".-", color=BLUE, markersize=3, label="as the controller uses it")
            axes.set_ylim(np.nanmin([*raw, 75]) - 3, 101)
        axes.set_xlim(0.5, summary.horizon + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))

    titles = [f"{name}: {what} (%)" for name in summary.outputs for what in ("coverage", "fit")]
    return chart(titles, draw, "steps ahead", *((2, 1.9) if len(outputs) == 1 else (4, 1.5)))


def _backoff_chart(summary: DesignSummary) -> str:
    limits, steps = summary.limits[:_MOST_PANELS], np.arange(1, summary.horizon + 1)

    def draw(axes: Axes, number: int) -> None:
        backoff = limits[number]
        axes.bar(steps, backoff.by_noise, color=BLUE, label="for noise")
        axes.bar(steps, backoff.by_model, bottom=backoff.by_noise, color=ORANGE, label="for the model's uncertainty")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))

    return chart([backoff.name for backoff in limits], draw, "steps ahead", columns=min(len(limits), 3), height=1.9)
