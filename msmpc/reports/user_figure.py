"""Charts as a figure that is handed to the user, in a script or a notebook."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure

from msmpc.reports.charts import Chart, draw_charts, png


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not it is the last value of its cell."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # The inline backend shows every open figure at the end of a cell, which would be the second time.
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)
        return {}

    def _repr_png_(self) -> bytes:
        """Serve a notebook whose backend, such as Agg, shows nothing by itself."""
        return png(self)


def user_figure(charts: Sequence[Chart]) -> Figure:
    """Draw charts on a new pyplot figure, which ``pyplot.show`` therefore shows."""
    try:
        figure = pyplot.figure(FigureClass=NotebookFigure, layout="none")
    except ImportError:  # the chosen backend needs a display or a toolkit that is not there
        figure = NotebookFigure(layout="none")
    return draw_charts(charts, figure)
