"""The charts of a design, for its report and for ``Design.plot``."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from controller.arrays import Vector
from controller.assess.assessment import Assessment
from controller.assess.gains import PlantResponses
from controller.assess.grading import OutputChecks
from controller.data.log import Log
from controller.synthesis.design import Design
from msmpc.reports.charts import BLUE, GREEN, GREY, INK, ORANGE, RED, Chart, Panel, draw_band, thinned, time_axis
from msmpc.reports.design.curves import curves_chart
from msmpc.reports.design.plant import pair_lines
from msmpc.reports.design.responses import loop_chart, sensitivity_chart
from msmpc.reports.design.summary import DesignSummary, LimitBackoff

MOST_RESPONSES = 36  # panels of step responses, and of limits
MOST_COLUMNS = 6  # of step responses
_FAINT = 0.1  # of an output's strongest scaled response: below it, a panel keeps that height
_CLOSE_UP_ROWS = 200
_ROLE_COLOURS = {"output": BLUE, "input": ORANGE, "disturbance": GREEN}


def design_charts(assessment: Assessment, log: Log | None, summary: DesignSummary) -> dict[str, Chart | None]:
    """Return each chart under its heading, in the report's order. One that does not apply is None."""
    design, found, loop = assessment.design, assessment.design.identified, assessment.loop
    return {
        "Data": _data_chart(log) if log else None,
        "Nonlinear model": curves_chart(design, log) if found.nonlinear else None,
        "Step responses": _step_chart(design, summary),
        "Held-out predictions": _prediction_chart(design, log) if log and found.checks.trace else None,
        "Fit and coverage": _checks_chart(summary) if summary.held_out_rows else None,
        "Closed loop": loop_chart(design, loop) if loop and loop.stable else None,
        "Sensitivity": sensitivity_chart(design, loop) if loop and loop.stable else None,
        "Tightening": _backoff_chart(summary) if summary.limits else None,
    }


def _data_chart(log: Log) -> Chart:
    times, label = time_axis(np.arange(len(log.outputs)) * log.period)
    roles = {"output": log.output_names, "input": log.input_names, "disturbance": log.disturbance_names}
    columns = dict(zip(chain(*roles.values()), (*log.outputs.T, *log.drives.T), strict=True))
    slow = {name for name, interval in zip(log.output_names, log.spacing, strict=True) if interval > 1}

    def draw(name: str, role: str, axes: Axes) -> None:
        style = "steps-post" if role == "input" else "default"
        line: dict[str, Any] = {"marker": ".", "markersize": 2.5} if name in slow else {"drawstyle": style}
        axes.plot(*thinned(times, columns[name]), color=_ROLE_COLOURS[role], linewidth=0.8, **line)
        axes.set_xlim(times[0], times[-1])

    panels = [Panel(f"{name} ({role})", partial(draw, name, role)) for role, names in roles.items() for name in names]
    return Chart(panels, label, columns=1 + (len(panels) > 5), height=0.85)


def _step_chart(design: Design, summary: DesignSummary) -> Chart:
    """Chart a row for each output and a column for each drive, or the strongest that fit."""
    responses, problem = PlantResponses.of(design.identified), design.problem
    drives, outputs = [*problem.inputs, *problem.disturbances], list(problem.outputs)
    mean, deviation = (
        np.concatenate([np.zeros_like(part[:1]), part]) * responses.units
        for part in (responses.mean, responses.deviation)
    )
    strength = np.abs(responses.mean).max(axis=0)
    columns = np.sort(np.argsort(-strength.max(axis=0), kind="stable")[:MOST_COLUMNS])
    rows = np.sort(np.argsort(-strength.max(axis=1), kind="stable")[: MOST_RESPONSES // len(columns)])
    times, label = time_axis(np.arange(len(mean)) * design.period)

    def draw(output: int, drive: int, axes: Axes) -> None:
        axes.axhline(0, color=GREY, linewidth=0.6)
        draw_band(axes, times, mean[:, output, drive], deviation[:, output, drive], summary.level, "response")
        # An effect that is faint beside the output's others must look faint.
        least = _FAINT * strength[output].max() * responses.units[output, drive]
        if np.max(np.abs(mean[:, output, drive]) + 2 * deviation[:, output, drive]) < least:
            axes.set_ylim(-least, least)

    panels = [
        Panel(
            f"{drives[j]} → {outputs[i]}", partial(draw, i, j), pair_lines(summary.plant.pairs[outputs[i]][drives[j]])
        )
        for i in rows.tolist()
        for j in columns.tolist()
    ]
    across = len(columns) if len(columns) > 1 else 3
    return Chart(panels, label, across, height=1.8 if len(panels) <= min(across, 3) else 1.15)


def _prediction_chart(design: Design, log: Log) -> Chart:
    """Chart each output's last held-out predictions, and beside them all the errors, where a narrow band shows."""
    checks = design.identified.checks
    assert checks.trace is not None
    mean, deviation = checks.trace
    rows = checks.first_row + np.arange(len(mean))
    times, label = time_axis(np.arange(len(log.outputs)) * log.period)
    close_up = slice(None)
    if len(predicted := np.flatnonzero(np.isfinite(mean).any(axis=1))):
        close_up = slice(max(predicted[0], predicted[-1] - _CLOSE_UP_ROWS), predicted[-1] + 1)

    def draw(output: int, is_error: bool, axes: Axes) -> None:
        shown = slice(None) if is_error else close_up
        x, measured, centre = times[rows[shown]], log.outputs[rows[shown], output], mean[shown, output]
        origin = centre if is_error else 0.0
        half = draw_band(axes, x, centre - origin, deviation[shown, output], checks.level, "predicted")
        y, outside = measured - origin, np.abs(measured - centre) > half
        dots: dict[str, Any] = {"marker": ".", "linestyle": "", "rasterized": len(x) > 2 * _CLOSE_UP_ROWS}
        axes.plot(x[~outside], y[~outside], color=INK, markersize=1.5 if is_error else 2.5, label="measured", **dots)
        axes.plot(x[outside], y[outside], color=RED, markersize=2.5, label="outside the band", **dots)
        axes.locator_params(axis="x", nbins=6)

    panels = [
        Panel(f"{name}: measured − predicted" if is_error else name, partial(draw, output, is_error))
        for output, name in enumerate(log.output_names)
        for is_error in (False, True)
    ]
    return Chart(panels, label, columns=2, height=1.8 if len(panels) == 2 else 1.15)


def _checks_chart(summary: DesignSummary) -> Chart:
    def draw_coverage(checks: OutputChecks, axes: Axes) -> None:
        steps, (raw, widened) = _steps_axis(axes, summary), 100 * np.array([checks.raw_coverage, checks.coverage])
        axes.axhline(100 * summary.level, color=GREY, linewidth=0.8, linestyle="--", label="promised")
        axes.plot(steps, raw, ".-", color=ORANGE, markersize=3, label="as fitted")
        axes.plot(steps, widened, ".-", color=BLUE, markersize=3, label="as the controller uses it")
        axes.set_ylim(np.nanmin([*raw, 75]) - 3, 101)

    def draw_fit(checks: OutputChecks, axes: Axes) -> None:
        axes.plot(_steps_axis(axes, summary), checks.fit, ".-", color=GREEN, markersize=3)
        axes.set_ylim(np.nanmin([*checks.fit, 0]) - 3, 103)

    panels = [
        Panel(f"{name}: {what} (%)", partial(draw, checks))
        for name, checks in summary.outputs.items()
        for what, draw in (("coverage", draw_coverage), ("fit", draw_fit))
    ]
    return Chart(panels, "steps ahead", columns=4, height=1.5 if len(panels) == 2 else 1.1)


def _backoff_chart(summary: DesignSummary) -> Chart:
    def draw(backoff: LimitBackoff, axes: Axes) -> None:
        steps = _steps_axis(axes, summary)
        axes.bar(steps, backoff.by_noise, color=BLUE, label="for noise")
        axes.bar(steps, backoff.by_model, bottom=backoff.by_noise, color=ORANGE, label="for the model's uncertainty")

    panels = [Panel(backoff.name, partial(draw, backoff)) for backoff in summary.limits[:MOST_RESPONSES]]
    return Chart(panels, "steps ahead", columns=3, height=1.4)


def _steps_axis(axes: Axes, summary: DesignSummary) -> Vector:
    """Make the horizontal axis count the steps of the horizon, and return them."""
    axes.set_xlim(0.5, summary.horizon + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return np.arange(1.0, summary.horizon + 1)
