"""The charts of a design's closed loop: its step responses and its sensitivities."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from controller.assess.loop import LoopChecks
from controller.synthesis.design import Design
from msmpc.reports.charts import BLUE, GREY, INK, ORANGE, Chart, Panel, plain_ticks, thinned, time_axis

_MOST_LOOPS = 12
_SETTLING_TIMES = 3  # for which a set-point step is shown


def loop_chart(design: Design, loop: LoopChecks) -> Chart:
    """Chart a row for each set-point: its step, the input that does most for it, and the load that upsets it most."""
    assert loop.responses is not None
    outputs, inputs, found = list(design.problem.outputs), list(design.problem.inputs), loop.identified
    slowest = max(tracking.settling or len(loop.responses) for tracking in loop.tracking.values())
    responses, shown = loop.responses, max(_SETTLING_TIMES * slowest, 2 * design.horizon)
    scales, first_input = np.append(found.outputs.std, found.drives.std[: len(inputs)]), len(outputs)
    times, label = time_axis(np.arange(len(responses)) * design.period)

    def draw(signal: int, cause: int, axes: Axes) -> None:
        values = responses[:, signal, cause] * scales[signal] / scales[cause]
        rows = slice(None if cause >= first_input else shown)  # a load takes longer than a set-point
        colour, style = (ORANGE, "steps-post") if signal >= first_input else (BLUE, "default")
        axes.axhline(0, color=GREY, linewidth=0.6)
        if signal == cause:
            axes.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="set-point")
        axes.plot(*thinned(times[rows], values[rows]), color=colour, drawstyle=style)

    panels = []
    for name in list(loop.tracking)[:_MOST_LOOPS]:
        i = outputs.index(name)
        used = int(np.abs(responses[:, first_input:, i]).max(axis=0).argmax())
        load = int(np.abs(responses[:, i, first_input:]).max(axis=0).argmax())
        panels += [
            Panel(f"{name}: set-point step", partial(draw, i, i)),
            Panel(f"{inputs[used]}: for that step", partial(draw, first_input + used, i)),
            Panel(f"{name}: load on {inputs[load]}", partial(draw, i, first_input + load)),
        ]
    return Chart(panels, label, columns=3, height=1.4)


def sensitivity_chart(design: Design, loop: LoopChecks) -> Chart:
    """Chart the sensitivity and the complementary sensitivity at each input, with the other loops closed."""
    assert loop.sensitivities is not None
    names, responses = list(design.problem.inputs)[:_MOST_LOOPS], loop.sensitivities.responses
    hertz = loop.sensitivities.frequencies / (2 * np.pi * design.period)
    # Far below the slowest loop's bandwidth nothing more happens.
    shown = hertz >= hertz[(np.abs(1 + responses) > 0.5).argmax(axis=1)].min() / 100

    def draw(number: int, axes: Axes) -> None:
        axes.axhline(1, color=GREY, linewidth=0.6)
        axes.loglog(hertz[shown], np.abs(1 + responses[number, shown]), color=BLUE, label="sensitivity")
        axes.loglog(hertz[shown], np.abs(responses[number, shown]), color=ORANGE, label="complementary sensitivity")
        axes.set_ylim(1e-2, max(10.0, 2 * np.abs(responses[number]).max()))
        plain_ticks(axes.xaxis, "{x:g}")
        plain_ticks(axes.yaxis, "{x:g}")

    panels = [Panel(name, partial(draw, number)) for number, name in enumerate(names)]
    return Chart(panels, "frequency (Hz)", columns=3, height=1.8)
