"""The design report as HTML: the verdict, then the evidence."""

from controller.assess.loop import LoopChecks, check_loop
from controller.data.log import Log
from controller.synthesis.design import Design
from msmpc.reports.design import text
from msmpc.reports.design.plots import MOST_RESPONSES, design_charts
from msmpc.reports.design.summary import DesignSummary
from msmpc.reports.page import render_page


def design_page(
    design: Design, log: Log | None, summary: DesignSummary, loop: LoopChecks | None = None, *, embedded: bool = False
) -> str:
    """Return the report as a page, or, if ``embedded``, as an element for another page such as a notebook."""
    charts = design_charts(design, log, summary, loop or check_loop(design))
    return render_page(
        "design.html", embedded, design=design, summary=summary, text=text, charts=charts, most=MOST_RESPONSES
    )
