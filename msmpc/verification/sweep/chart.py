"""The plot of a sweep."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from msmpc.reports.charts import BLUE, GREEN, RED, Chart, Panel
from msmpc.verification.sweep.outcome import SweepPoint
from msmpc.verification.sweep.search import SweepFigures
from msmpc.verification.sweep.text import headline, reason
from msmpc.verification.verdict import MOST_SAFE

_MOST_OUTPUTS = 6


def sweep_chart(sweep: SweepFigures) -> Chart:
    """Chart the errors, the unrest, the violations and the uncontrolled steps against the amount of the fault."""
    unit, seconds = next(one for one in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if sweep.period >= one[1])
    scale, label = {
        "delay": (1 / (seconds or 1e-9), f"delay of the commands, in {unit}"),
        "gain": (1.0, "factor on the plant's gain"),
        "loss": (100.0, "commands lost, in %"),
    }[sweep.kind]
    amounts = scale * np.array([point.amount for point in sweep.points])
    holds = np.array([point.outcome == "holds" for point in sweep.points])

    def panel(title: str, figure: Callable[[SweepPoint], float], most: float | None = None) -> Panel:
        def draw(axes: Axes) -> None:
            values = np.array([figure(point) for point in sweep.points])
            known = np.isfinite(values)
            # A loop that has failed can be off by orders of magnitude, which would flatten all the rest.
            top = 1.15 * max(
                min(values[known].max(initial=0), 4 * values[holds].max(initial=0) or np.inf), 2 * (most or 0)
            )
            shown = np.where(known, values, np.inf).clip(max=top or 1.0)
            axes.plot(amounts, shown, color=BLUE, linewidth=0.8)
            for chosen, marker, colour, name in (
                (holds, "o", BLUE, "holds"),
                (~holds & (shown == values), "X", RED, "fails"),
                (~holds & (shown != values), "^", RED, "fails, off the scale"),
            ):
                if chosen.any():
                    axes.plot(amounts[chosen], shown[chosen], marker, color=colour, ms=5, clip_on=False, label=name)
            if most is not None:
                axes.axhline(most, color=RED, linewidth=1, linestyle="--", label="the most that holds")
            if sweep.holds_up_to is not None:
                span = scale * (sweep.holds_down_to or amounts[0] / scale), scale * sweep.holds_up_to
                axes.axvspan(*span, color=GREEN, alpha=0.1, linewidth=0, label="range that holds")
            if sweep.kind == "gain":
                axes.set_xscale("log")
                axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
                axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.set_ylim(0, top or 1.0)

        return Panel(title, draw)

    def errors(name: str) -> Panel:
        return panel(f"RMS error of {name}", lambda point: point.rms_errors.get(name, np.nan))

    tracked = list(next((point.rms_errors for point in sweep.points if point.rms_errors), {}))[:_MOST_OUTPUTS]
    panels = [
        *map(errors, tracked),
        panel("Unrest of the signal that settles worst", lambda point: point.unrest, 1.0),
        panel("Steps beyond a limit, in %", lambda point: 100 * point.violated),
        panel("Steps without control, in %", lambda point: 100 * point.uncontrolled, 100 * MOST_SAFE),
    ]
    return Chart(panels, label, columns=2, height=1.6, heading=headline(sweep), caption=reason(sweep))
