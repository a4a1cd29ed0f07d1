"""Charts, which are grids of panels, and the one style and layout of all the reports' figures."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from controller.arrays import Vector

INK, GREY, BLUE, ORANGE = "#1c2733", "#66727f", "#1f6fb2", "#d9822b"
GREEN, RED, PURPLE = "#2b8a5f", "#c23b3b", "#7b52ab"
MOST_PANELS = 24  # in a chart of a run, or of a model's curves

# In inches. The margins are fixed, so that the time axes of all the charts line up.
_PAGE, _INDENT, _RIGHT, _BETWEEN_COLUMNS = 10.5, 0.95, 0.3, 0.75  # the width, and the margins across it
_TEXT_ROW, _TITLE_ROW, _TICK_ROW = 0.22, 0.3, 0.25
_NOTE_SIZE, _NOTE_ROW = 9, 0.17  # in points, and in inches
_LEGEND_CHARACTERS = 150  # that fit in a row
_MOST_POINTS = 2_000  # of a line; more would only make the page heavier
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser has glyphs for every script
    "svg.hashsalt": "msmpc",
    "font.family": "sans-serif",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlecolor": INK,
    "axes.labelcolor": GREY,
    "axes.edgecolor": "#c5ccd3",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.0,
    "axes.formatter.useoffset": False,
    "grid.color": "#edf0f3",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}


class Panel(NamedTuple):
    """One plot: its title, the function that fills its axes, and any short lines that stand below the title."""

    title: str
    draw: Callable[[Axes], None]
    notes: Sequence[str] = ()


class Chart(NamedTuple):
    """A grid of panels with one legend, which lists the labels of all their lines."""

    panels: Sequence[Panel]
    xlabel: str = ""
    columns: int = 1  # at most
    height: float = 1.15  # of a panel, in inches
    heading: str = ""
    caption: str = ""


def draw_charts(charts: Sequence[Chart], figure: Figure | None = None) -> Figure:
    """Draw charts one below the other, on a new figure unless an empty one is given."""
    figure = figure or Figure()
    figure.set_layout_engine("none")  # whatever the user's settings are
    depth = 0.05  # in inches from the top, since the height is known only at the end
    boxes: dict[Axes, tuple[float, float, float, float]] = {}

    def lowered(inches: float) -> Any:
        return figure.transFigure + ScaledTranslation(0, -inches, figure.dpi_scale_trans)

    with _styled():
        for chart in charts:
            for text, size, weight, colour in ((chart.heading, 15, "bold", INK), (chart.caption, 10, "normal", GREY)):
                if text:
                    depth += size / 44
                    figure.text(_INDENT / _PAGE, 1, text, size=size, weight=weight, c=colour, transform=lowered(depth))
            columns = min(chart.columns, len(chart.panels))
            notes = max((len(panel.notes) for panel in chart.panels), default=0)
            plots = [_add_panel(figure, panel, 96 // columns, notes) for panel in chart.panels]
            depth += _TEXT_ROW * _add_legend(figure, plots, lowered(depth + 0.05))
            pitch = (_PAGE - _INDENT - _RIGHT + _BETWEEN_COLUMNS) / columns
            for row in (plots[first : first + columns] for first in range(0, len(plots), columns)):
                depth += _TITLE_ROW + _TEXT_ROW * any("\n" in axes.get_title("left") for axes in row)
                depth += _NOTE_ROW * notes + chart.height
                for column, axes in enumerate(row):
                    boxes[axes] = _INDENT + column * pitch, depth, pitch - _BETWEEN_COLUMNS, chart.height
                depth += _TICK_ROW
            for axes in plots[-columns:]:
                axes.set_xlabel(chart.xlabel)
            depth += _TICK_ROW
    figure.set_size_inches(_PAGE, depth)
    for axes, (left, bottom, width, height) in boxes.items():
        axes.set_position((left / _PAGE, 1 - bottom / depth, width / _PAGE, height / depth))
    return figure


def image_source(chart: Chart) -> str:
    """Return a chart as an SVG, in the form that the ``src`` of an HTML image takes."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg(draw_charts([chart]))).decode()


def svg(figure: Figure) -> bytes:
    """Return a figure as an SVG."""
    # The resolution is that of the parts that are drawn with rasterized=True, to keep the page light.
    return _saved(figure, "svg", 170, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG."""
    return _saved(figure, "png", 130, facecolor="white")


def draw_band(axes: Axes, x: Vector, mean: Vector, deviation: Vector, level: float, label: str) -> Vector:
    """Draw a line within its normal band of probability ``level``, and return the band's half width."""
    half, band = NormalDist().inv_cdf((1 + level) / 2) * deviation, f"{100 * level:.0f} % band"
    axes.plot(x, mean, color=BLUE, label=label)
    axes.fill_between(x, mean - half, mean + half, color=BLUE, alpha=0.2, linewidth=0, label=band)
    return half


def plain_ticks(axis: Any, formatter: str | Callable[[float, int], str]) -> None:
    """Format the ticks of a logarithmic axis. Its powers of ten would need mathematical text, which is switched off."""
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter("")


def thinned(times: Vector, values: Vector) -> tuple[Vector, Vector]:
    """Reduce a long signal to the lowest and highest value of each short stretch, so that no spike is lost."""
    if len(times) <= _MOST_POINTS:
        return times, values
    starts = np.linspace(0, len(times), _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(times[starts], 2), extremes.ravel()


def time_axis(seconds: np.ndarray) -> tuple[Vector, str]:
    """Return rising times in the unit that suits their span, and the label of their axis."""
    span, units = seconds[-1] - seconds[0], ((86400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s"))
    size, name = next(((size, name) for size, name in units if span >= (5 * size if size > 1 else 1)), (1e-3, "ms"))
    return seconds / size, f"time ({name})"


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _saved(figure: Figure, kind: str, dpi: int, **options: Any) -> bytes:
    content = io.BytesIO()
    with _styled():
        figure.savefig(content, format=kind, dpi=dpi, **options)
    return content.getvalue()


def _add_panel(figure: Figure, panel: Panel, characters: int, notes: int) -> Axes:
    """Add a panel's axes, with room for so many notes. A title of more characters breaks at an arrow or a colon."""
    axes, lines = figure.add_axes((0, 0, 1, 1)), [panel.title]
    if len(panel.title) > characters:
        lines = re.split(r" (?=→ )|(?<=:) (?!.*: )", panel.title, maxsplit=1)
    title, pad = "\n".join(_elided(line, characters) for line in lines), 6 + 72 * _NOTE_ROW * notes
    axes.set_title(title, y=1.0, pad=pad)  # a given y spares a slow search
    for row, note in enumerate(panel.notes, start=1):
        above = axes.transAxes + ScaledTranslation(0, 0.07 + _NOTE_ROW * (notes - row), figure.dpi_scale_trans)
        axes.text(0, 1, note, size=_NOTE_SIZE, color=INK, transform=above)
    panel.draw(axes)
    return axes


def _add_legend(figure: Figure, plots: Sequence[Axes], transform: Any) -> int:
    """Add one legend of all the plots' labels, at the top right under ``transform``. Return its number of rows."""
    labelled = (entry for axes in plots for entry in zip(*axes.get_legend_handles_labels(), strict=True))
    if not (handles := {_elided(label, 60): handle for handle, label in labelled}):
        return 0
    widths = [len(label) + 8 for label in handles]
    columns = len(handles) if sum(widths) <= _LEGEND_CHARACTERS else _LEGEND_CHARACTERS // max(widths)
    legend = figure.legend(handles.values(), handles, loc="upper right", ncols=columns, borderaxespad=0)
    legend.set_bbox_to_anchor((1 - _RIGHT / _PAGE, 1), transform)
    return -(-len(handles) // columns)


def _elided(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
