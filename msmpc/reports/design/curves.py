"""The design report's picture of a nonlinear model: its curves, and how it varies along the scheduling signal."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from controller.arrays import Vector
from controller.data.log import Log
from controller.identify.model import CHECKED_LEVEL, Identified
from controller.identify.nonlinear.tangent import tangent
from controller.identify.predictors.forecast import step_responses
from msmpc.reports.plots.charts import BLUE, GREY, chart

_MOST_PANELS = 24
_MARGIN = 0.1  # of the logged range, that is shown on each side of it


class Curve(NamedTuple):
    title: str
    signal: int  # on the horizontal axis
    x: Vector
    y: Vector
    deviation: Vector | None


def curves_chart(found: Identified, log: Log) -> str | None:
    """None for a linear design."""
    if found.nonlinear is None:
        return None
    names = (*log.input_names, *log.disturbance_names, *log.output_names)
    curves, logged = list(_curves(found, names))[:_MOST_PANELS], np.hstack([log.drives, log.outputs])

    def draw(axes: Axes, number: int) -> None:
        _, signal, x, y, deviation = curves[number]
        values = logged[np.isfinite(logged[:, signal]), signal]
        counts, edges = np.histogram(values, 40)
        heights, beside = 0.18 * counts / counts.max(), _MARGIN * np.ptp(values)
        axes.stairs(heights, edges, fill=True, color=GREY, alpha=0.3, label="rows of the log")
        axes.patches[-1].set_transform(axes.get_xaxis_transform())
        axes.plot(x, y, color=BLUE, label="estimate")
        half = 0.0 * y if deviation is None else NormalDist().inv_cdf((1 + CHECKED_LEVEL) / 2) * deviation
        label = f"{100 * CHECKED_LEVEL:.0f} % band"
        axes.fill_between(x, y - half, y + half, color=BLUE, alpha=0.2, linewidth=0, label=label)
        low, high = min((y - half).min(), 0 if deviation is None else np.inf), (y + half).max()
        axes.set_ylim(low - 0.25 * (high - low) * (deviation is not None), high + 0.08 * (high - low) + 1e-12)
        axes.set_xlim(values.min() - beside, values.max() + beside)

    return chart([curve.title for curve in curves], draw, "", min(len(curves), 3), height=2.2)


def _curves(found: Identified, names: tuple[str, ...]) -> Iterator[Curve]:
    model = found.nonlinear
    assert model is not None
    for j, (item, deviation) in enumerate(zip(model.maps, model.map_deviations, strict=True)):
        if item.curved:
            unit = 100 / np.ptp(item.model)
            yield Curve(
                f"{names[j]}: its curve (%)", j, item.user, unit * (item.model - item.model[0]), unit * deviation
            )
    local = [tangent(found, knot) for knot in range(1, len(model.knots) - 1)]
    mean, deviation = np.array([step_responses(item) for item in local])[:, :, -1].swapaxes(0, 1)
    knots, against = model.knots[1:-1], names[model.schedule]
    for i, name in enumerate(names[model.drives :]):
        noise = np.array([np.sqrt(item.predictors[0].noise[i, i]) * item.outputs.spread[i] for item in local])
        for j, drive in enumerate(names[: model.drives]):
            title = f"{drive} → {name}: gain by {against}"
            yield Curve(title, model.schedule, knots, mean[:, i, j], deviation[:, i, j])
        yield Curve(f"{name}: noise by {against}", model.schedule, knots, noise, None)
