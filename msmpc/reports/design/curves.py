"""The chart of a nonlinear model: its static curves, and how its gains and noise vary with the scheduling signal."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from controller.arrays import Vector
from controller.data.log import Log
from controller.identify.model import CHECKED_LEVEL
from controller.identify.nonlinear.tangent import tangent
from controller.identify.predictors.forecast import step_responses
from controller.synthesis.design import Design
from msmpc.reports.charts import GREY, MOST_PANELS, Chart, Panel, draw_band

_OVERHANG = 0.1  # the share of the logged range that is shown on each side of it


def curves_chart(design: Design, log: Log | None) -> Chart:
    """Chart a nonlinear design. With its log, each panel also shows where the log has its rows."""
    found, problem, model = design.identified, design.problem, design.identified.nonlinear
    assert model is not None
    names = (*problem.inputs, *problem.disturbances, *problem.outputs)
    lows, highs = np.r_[found.drives.low, found.outputs.low], np.r_[found.drives.high, found.outputs.high]

    def draw(signal: int | None, x: Vector, y: Vector, deviation: Vector, axes: Axes) -> None:
        if log is not None and signal is not None:
            values = [*log.drives.T, *log.outputs.T][signal]
            counts, edges = np.histogram(values[np.isfinite(values)], 40)
            bars = axes.stairs(0.18 * counts / counts.max(), edges, fill=True, color=GREY, alpha=0.3)
            bars.set(transform=axes.get_xaxis_transform(), label="rows of the log")
        half = draw_band(axes, x, y, deviation, CHECKED_LEVEL, "estimate")
        low, high = (y - half).min(), (y + half).max()
        first, last = x[[0, -1]] if signal is None else (lows[signal], highs[signal])
        axes.set_ylim(low - 0.25 * (high - low) if deviation.any() else 0, high + 0.08 * (high - low) + 1e-12)
        axes.set_xlim(first - _OVERHANG * (last - first), last + _OVERHANG * (last - first))

    panels = []
    for signal, (curve, deviation) in enumerate(zip(model.maps, model.map_deviations, strict=True)):
        if curve.curved:
            percent = 100 / np.ptp(curve.model) * np.array([curve.model - curve.model[0], deviation])
            panels.append(Panel(f"{names[signal]}: its curve (%)", partial(draw, signal, curve.user, *percent)))
    local = [tangent(found, knot) for knot in range(1, len(model.knots) - 1)]
    gains = np.array([step_responses(item) for item in local])[:, :, -1]  # (knots, mean or deviation, outputs, drives)
    scheduled = partial(draw, None if model.inner else model.schedule, model.knots[1:-1])
    schedule = model.schedule_name(names[model.schedule])
    for i, output in enumerate(problem.outputs):
        for j, drive in enumerate(names[: model.drives]):
            panels.append(Panel(f"{drive} → {output}: gain by {schedule}", partial(scheduled, *gains[:, :, i, j].T)))
        noise = np.array([np.sqrt(item.predictors[0].noise[i, i]) * item.outputs.std[i] for item in local])
        panels.append(Panel(f"{output}: noise by {schedule}", partial(scheduled, noise, 0 * noise)))
    return Chart(panels[:MOST_PANELS], columns=3, height=1.8)
