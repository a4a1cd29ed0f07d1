"""Charts as a figure that is handed to the user, in a script or a notebook."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import matplotlib
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.figure import Figure

from msmpc.reports.charts import Chart, draw_charts, png


class _NotebookFigure(Figure):
    """A figure that a notebook can show without pyplot, and that knows whether it has been shown."""

    shown = False

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        self.shown = True  # IPython calls this on every display, whichever format it then takes
        return {}

    def _repr_png_(self) -> bytes:
        return png(self)


def user_figure(charts: Sequence[Chart]) -> Figure:
    """Draw charts on a new figure. A notebook shows it once, and ``pyplot.show`` does where it can open a window.

    pyplot gets the figure only for a window, since the next plot, such as python-control's, would draw over it.
    """
    backend = matplotlib.get_backend().lower()
    if "inline" not in backend and backend not in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        with suppress(ImportError):  # the backend needs a display or a toolkit that is not there
            from matplotlib import pyplot

            return draw_charts(charts, pyplot.figure())
    draw_charts(charts, figure := _NotebookFigure())
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(shell := ipython.get_ipython(), "kernel"):

        def show_at_end_of_cell() -> None:
            shell.events.unregister("post_execute", show_at_end_of_cell)
            if not figure.shown:
                ipython.display.display(figure)

        shell.events.register("post_execute", show_at_end_of_cell)
    return figure
