import io
import math

import pytest
from msgspec.structs import replace
from rich.console import Console

from controller.daemon.operator.messages import SignalStatus
from msmpc.operating.client import OperatorClient
from msmpc.operating.lines import plain_line
from msmpc.operating.view import dashboard, sparkline
from scripts.studies.lab.processes import PATIENCE
from tests.operating import served_loop, small_design, small_sample
from tests.peers import BarePlant

NAME = "[red]T :smile:"


@pytest.fixture(scope="module")
def statuses():
    """Before the first sample, and after one of four has broken the limit."""
    with served_loop(small_design(NAME)) as loop, BarePlant(loop.wire) as plant, OperatorClient(loop.address) as client:
        before = client.status(PATIENCE)
        for k, value in enumerate([0.0, 0.5, 0.9, 1.25]):
            plant.ask(small_sample(k, measured={NAME: value, "b": None, "c": -value}))
        return before, client.change({NAME: 0.75}, PATIENCE).status


def shown(status, width=100, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(file=file, width=width)
    console.print(dashboard(status, console))
    return file.buffer.getvalue().decode(encoding)


def test_the_view_shows_signals_limits_and_names_as_they_are(statuses):
    rows = [" ".join(line.split()) for line in shown(statuses[1]).splitlines()]
    for start in (
        f"{NAME} 1.25 0.75 (operator)",
        "b none 0",
        f"{NAME} <= 1 10% 25.0% 25.0%",
        "latency median",
        "model",
        "mode auto",
        "predicted in 0.5 s",
    ):
        assert any(row.startswith(start) for row in rows), start


def test_the_view_shows_targets_and_the_prediction_with_its_band(statuses):
    status = replace(statuses[1], targets={"u": 0.4321}, predicted={"b": [1.0, 2.0, 3.0]}, band={"b": [0.1, 0.2, 0.4]})
    rows = [" ".join(line.split()) for line in shown(status).splitlines()]
    assert "b 1 ±0.16 2 ±0.33 3 ±0.66 ▁▅█" in rows
    assert any(row.startswith("u (in)") and "0.4321" in row for row in rows)


def test_a_plain_line_says_the_same(statuses):
    line = plain_line(statuses[1])
    assert f"{NAME}=1.25 (set-point 0.75) b=none" in line and "violated 25.0% of 10.0% allowed" in line


@pytest.mark.parametrize("show", [shown, plain_line])
def test_trouble_is_named(statuses, show):
    before, after = statuses
    assert "waiting for the plant" in show(before)
    assert "do not fit the design" in show(replace(before, dropped={"misfit": 3}))
    assert "no sample from the plant for 9 s" in show(replace(after, age_s=9.0))
    assert "no sample" not in show(replace(after, age_s=9.0, period_s=10.0))
    assert "shadow" in show(replace(after, shadow=True)).lower()
    assert "track" in show(replace(after, mode="track", mode_source="plant"))
    assert "SHUTDOWN" in show(replace(after, shutdown=True))
    assert "manual" in show(replace(after, manual={"u": 1.0}))
    assert "b is frozen" in show(replace(after, last=replace(after.last, frozen=("b",))))
    assert "c is not used: it jumped" in show(replace(after, rejected={"c": "it jumped"}))
    assert "suffering" in show(replace(after, last=replace(after.last, suffering=True)))
    moved = replace(after.limits[0], max=0.4, changed=True, active=True)
    assert all(text in show(replace(after, limits=[moved])) for text in ("(now 0.4)", "active"))
    assert "drifted" in show(replace(after, last=replace(after.last, health="drifted")))


@pytest.mark.parametrize(("width", "encoding"), [(45, "ascii"), (60, "utf-8"), (80, "latin-1"), (200, "utf-8")])
def test_it_fits_any_terminal(statuses, width, encoding):
    text = shown(statuses[1], width, encoding)
    assert max(map(len, text.splitlines())) <= width
    assert "1.25" in text


def test_a_trend_spans_its_range_and_marks_what_is_beyond_the_limit():
    line = sparkline([-1e308, math.nan, math.inf, 1e308], SignalStatus("y", "output", None, 1.0))
    assert line.plain == "▁  █"
    assert [span.style for span in line.spans] == ["cyan", "red"]
