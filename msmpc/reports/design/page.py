"""The design report as HTML: the verdict, then the evidence."""

from controller.assess.assessment import Assessment
from controller.assess.running import tried_inputs
from controller.data.log import Log
from msmpc.reports.design import plant, text
from msmpc.reports.design.plots import MOST_RESPONSES, design_charts
from msmpc.reports.design.summary import DesignSummary
from msmpc.reports.page import render_page


def design_page(assessment: Assessment, log: Log | None, summary: DesignSummary, embedded: bool = False) -> str:
    """Return the report as a page, or, if ``embedded``, as an element for another page such as a notebook."""
    context = {"design": assessment.design, "summary": summary, "charts": design_charts(assessment, log, summary)}
    context["tried"] = tried_inputs(assessment.design)
    return render_page("design.html", embedded, text=text, plant=plant, most=MOST_RESPONSES, **context)
