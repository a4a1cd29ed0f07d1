import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from msmpc.reports.run.data import load_run
from msmpc.reports.run.page import run_page
from msmpc.reports.run.plots.scale import view_range
from msmpc.reports.run.plots.timeline import TimelinePlot
from msmpc.reports.run.summary import summarise_run
from tests.runlogs import ODD_NAMES, WIDE, header, rough_steps, step, write_run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def page_of(*paths):
    runs = [load_run(path) for path in paths]
    return run_page(runs, [None] * len(runs), [summarise_run(run) for run in runs])


def words_in_images(page):
    images = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r"base64,([^\"]+)", page)]
    return {text.text for image in images for text in image.iter("{http://www.w3.org/2000/svg}text")}


def test_a_rough_run_with_odd_names_makes_a_self_contained_page(tmp_path):
    page = page_of(write_run(tmp_path / "run.jsonl", rough_steps(WIDE, 2500), header(WIDE)))
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert all(link.startswith("data:") for link in re.findall(r"(?:src|href)=\"([^\"]*)", page))
    assert words_in_images(page) >= {*ODD_NAMES[:5], "free (input)", "restart", "off the scale", "applied", "budget"}


def test_runs_with_next_to_nothing_in_them_are_compared(tmp_path):
    blind = step(0, None, latency=0.0, applied={}, setpoints={"level": -1.7e308}, margins={})
    page = page_of(write_run(tmp_path / "empty.jsonl", []), write_run(tmp_path / "_$a$ <b>.jsonl", [blind]))
    assert "The log holds no steps" in page
    assert "_$a$ &lt;b&gt;.jsonl" in page
    assert any(words.strip() == "_$a$ <b>.jsonl" for words in words_in_images(page))


def test_a_long_run_still_shows_its_one_violation(tmp_path):
    steps = [step(n, 1.2 if n == 3333 else 0.5 + 0.1 * (n % 2)) for n in range(5000)]
    axes = Figure().add_subplot()
    TimelinePlot(load_run(write_run(tmp_path / "run.jsonl", steps))).signals().panels[0].draw(axes)
    (marks,) = (line for line in axes.lines if line.get_label() == "violation")
    assert marks.get_xydata().tolist() == [[pytest.approx(3333 * 0.5 / 60), 1.2]]


def test_the_scale_holds_a_transient_but_not_a_spike():
    signal = 20 + 60 * np.exp(-np.arange(5000) / 20) + 0.3 * np.random.default_rng(0).normal(size=5000)
    signal[[100, 200, 300]] = 9999.0, -1e300, np.nan
    low, high = view_range([signal], [21.0])
    assert 10 < low < 19
    assert 80 < high < 90


@pytest.mark.parametrize("values", [[], [np.nan], [0.0], [1e-300], [5.0, 5.0], [1e15, 1e15 + 0.125], [1e308, -1e308]])
def test_the_scale_is_never_empty(values):
    low, high = view_range([np.array(values)], [])
    assert -np.inf < low < high < np.inf
