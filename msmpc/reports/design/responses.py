"""The closed loop's responses, as the design report shows them."""

import numpy as np
from matplotlib.axes import Axes

from controller.assess.loop import LoopChecks
from controller.synthesis.design import Design
from msmpc.reports.plots.charts import BLUE, GREY, INK, ORANGE, chart, thinned, time_axis

MOST_ROWS = 12
_SHOWN = 3  # settling times


def loop_chart(design: Design, loop: LoopChecks) -> str:
    """A row for each set-point: its step, the input that does most for it, and the load that upsets it most."""
    assert loop.responses is not None
    outputs, inputs, found = list(design.problem.outputs), list(design.problem.inputs), loop.identified
    slowest = max(tracking.settling or len(loop.responses) for tracking in loop.tracking.values())
    responses, shown = loop.responses, max(_SHOWN * slowest, 2 * design.horizon)
    deviations = np.append(found.outputs.spread, found.drives.spread[: len(inputs)])
    panels = []
    for name in list(loop.tracking)[:MOST_ROWS]:
        i, first = outputs.index(name), len(outputs)
        used = int(np.abs(responses[:, first:, i]).max(axis=0).argmax())
        load = int(np.abs(responses[:, i, first:]).max(axis=0).argmax())
        panels += [
            (f"{name}: set-point step", i, i),
            (f"{inputs[used]}: for that step", first + used, i),
            (f"{name}: load on {inputs[load]}", i, first + load),
        ]
    unit, label = time_axis(len(responses) * design.period)
    times = np.arange(len(responses)) * design.period / unit

    def draw(axes: Axes, number: int) -> None:
        _, signal, cause = panels[number]
        values, is_input = responses[:, signal, cause] * deviations[signal] / deviations[cause], number % 3 == 1
        rows = slice(None if cause >= len(outputs) else shown)  # a load takes longer than a set-point
        axes.axhline(0, color=GREY, linewidth=0.6)
        if signal == cause:
            axes.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="set-point")
        axes.plot(
            *thinned(times[rows], values[rows]),
            color=ORANGE if is_input else BLUE,
            drawstyle="steps-post" if is_input else "default",
        )

    return chart([title for title, *_ in panels], draw, label, columns=3, height=1.9)


def sensitivity_chart(design: Design, loop: LoopChecks) -> str:
    """A panel for each input, with the other loops closed."""
    assert loop.sensitivities is not None
    names, responses = list(design.problem.inputs)[:MOST_ROWS], loop.sensitivities.responses
    hertz = loop.sensitivities.frequencies / (2 * np.pi * design.period)
    # Far below the slowest loop's bandwidth nothing more happens.
    shown = hertz >= hertz[(np.abs(1 + responses) > 0.5).argmax(axis=1)].min() / 100

    def draw(axes: Axes, number: int) -> None:
        axes.axhline(1, color=GREY, linewidth=0.6)
        axes.loglog(hertz[shown], np.abs(1 + responses[number, shown]), color=BLUE, label="sensitivity")
        axes.loglog(hertz[shown], np.abs(responses[number, shown]), color=ORANGE, label="complementary sensitivity")
        axes.set_ylim(1e-2, max(10.0, 2 * np.abs(responses[number]).max()))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")

    return chart(names, draw, "frequency (Hz)", columns=min(len(names), 3), height=2.2)
