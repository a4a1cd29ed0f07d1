"""One look for all plots, and a way to put them into a page."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.arrays import Vector

INK, GREY, BLUE, ORANGE, GREEN, RED = "#1c2733", "#66727f", "#1f6fb2", "#d9822b", "#2b8a5f", "#c23b3b"

WIDTH = 10.5  # inches
_DPI = 170  # of the parts that are drawn with rasterized=True, to keep the page light
_POINTS = 2_000  # of a line; more would only make the page heavier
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


def chart(
    titles: Sequence[str], draw: Callable[[Axes, int], None], xlabel: str, columns: int = 1, height: float = 1.6
) -> str:
    """A panel for each title, filled by ``draw(axes, number)``, as the ``src`` of an image.

    The labels of the first panel's lines become the legend.
    """
    rows = -(-len(titles) // columns)
    with styled():
        figure = Figure(figsize=(WIDTH, height * rows + 0.6), layout="constrained")
        for number, title in enumerate(titles):
            axes = figure.add_subplot(rows, columns, number + 1, title=_fitted(title, 96 // columns))
            draw(axes, number)
            if number >= len(titles) - columns:
                axes.set_xlabel(xlabel)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        if handles:
            figure.legend(handles, labels, loc="outside upper right", ncols=len(labels))
        return image_source(figure)


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save a figure within this."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def image_source(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=_DPI, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def thinned(times: Vector, values: Vector) -> tuple[Vector, Vector]:
    """A long signal as the lowest and highest value of each short stretch, so that no spike is lost."""
    if len(times) <= _POINTS:
        return times, values
    starts = np.linspace(0, len(times), _POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(times[starts], 2), extremes.ravel()


def time_axis(span: float) -> tuple[float, str]:
    """The seconds in the unit that suits a span of time, and the axis' label."""
    units = ((86400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s"))
    size, name = next(((size, name) for size, name in units if span >= (5 * size if size > 1 else 1)), (1e-3, "ms"))
    return size, f"time ({name})"


def _fitted(title: str, most: int) -> str:
    """A title that is too long breaks at an arrow or a colon, and what is still too long loses its middle."""
    lines = [title] if len(title) <= most else re.split(r" (?=→ )|(?<=:) (?!.*: )", title, maxsplit=1)
    return "\n".join(shortened(line, most) for line in lines)


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
