import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import msmpc
from controller.assess.assessment import assess
from controller.assess.grading import OutputChecks, grade_design
from controller.data.load import log_from_table
from controller.identify.model import Checks
from controller.problem.findings import Finding
from msmpc.designing import as_problem
from msmpc.reports.charts import thinned
from msmpc.reports.design.page import design_page
from msmpc.reports.design.summary import summarise_design
from msmpc.reports.design.text import summary_text
from msmpc.terminal.tables import as_json
from tests.controller.data.samples import U, Y

INPUT, OUTPUT = "<script>x</script>", r"$\frac$ {{7}} & [b]"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def case():
    tables = {"inputs": {INPUT: {}}, "outputs": {OUTPUT: {"max": 3}}, "control": {"horizon": 3}}
    problem, columns = as_problem({"data": {"period": 1}, **tables}), {INPUT: U, OUTPUT: Y}
    return msmpc.design(problem, columns), log_from_table(problem, columns)


def test_the_page_stands_alone_leads_with_the_verdict_and_keeps_names_as_text(case):
    assessment, log = assess(case[0]), case[1]
    html = design_page(assessment, log, summarise_design(assessment, log))
    page = Page(html)
    assert re.findall("<h2>(.*)</h2>", html) == [
        "This design passed its checks",
        *("Findings", "Data", "Step responses", "Held-out predictions", "Fit and coverage"),
        *("Closed loop", "Tightening", "Inputs"),
    ]
    assert "script" not in page.tags and INPUT in page.text and OUTPUT in page.text
    assert len(page.links) == 5
    for link in page.links:
        picture = ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")))
        assert OUTPUT in "".join(picture.itertext())


def test_a_design_without_held_out_rows_says_so(case):
    design, log = case
    design = replace(design, identified=replace(design.identified, checks=Checks.empty(3, 1)))
    assessment = assess(design)
    summary = summarise_design(assessment, log)
    assert "No held-out row checks" in summary_text(summary) and "NaN" not in as_json(summary)
    assert "No rows could be held out" in design_page(assessment, log, summary)


@pytest.mark.parametrize(
    ("fit", "coverage", "finding", "grade", "reason"),
    [
        (80, 0.9, ("gaps", "note"), "good", "hold 90 %"),
        (80, 0.9, ("single_sine", "warning"), "caution", "a single sine"),
        (80, 0.9, ("brand_new", "warning"), "caution", "brand new"),
        (-5, 0.9, ("gaps", "note"), "caution", "no better than a constant"),
        (80, 0.7, ("gaps", "note"), "poor", "miss too often"),
        (80, 0.9, ("limits_too_close", "warning"), "poor", "too close"),
        (80, 0.9, ("horizon_within_dead_time", "warning"), "poor", "before an input takes effect"),
    ],
)
def test_the_verdict(fit, coverage, finding, grade, reason):
    checks = OutputChecks([fit], [coverage], [coverage], [1.0], [0.1], {})
    verdict = grade_design({"y": checks}, 100, 0.9, (Finding(*finding, "", ""),))
    assert verdict.grade == grade and reason in " ".join(verdict.reasons)


def test_a_long_signal_is_thinned_without_losing_a_spike_or_a_gap():
    values = np.zeros(1_000_000)
    values[123_457], values[500_000:510_000] = 9, np.nan
    times, shown = thinned(np.arange(1e6), values)
    assert len(shown) <= 2000 and times[np.nanargmax(shown)] == 123_000 and np.isnan(shown).any()
