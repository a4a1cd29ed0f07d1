"""The console's trends, against the steps that went into them."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from controller.daemon.operator.messages import SignalStatus
from controller.runlog import Change, Checkpoint, encode_line, find_runs
from msmpc.console.trends import chunks, logged
from msmpc.console.trends.chart import chart_data
from msmpc.console.trends.envelope import History
from msmpc.console.trends.live import LiveTrends
from msmpc.console.trends.logged import LoggedTrends
from msmpc.reports.run.data import load_run
from protocol.errors import InputError
from tests.runlogs import ODD_NAMES, TANK, WIDE, header, rough_steps, step, write_run

LEVEL = [("value", "level")]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 20_000)
    monkeypatch.setattr(logged, "CHUNK_BYTES", 20_000)


def read(path, capacity=4096, jobs=1):
    trends = LoggedTrends(find_runs([path])[0], capacity)
    for _ in trends.read_on(jobs):
        pass
    return trends


def status(controller="c", **fields):
    signals = [SignalStatus("level", "output", None, 1.0), SignalStatus("pump", "input", 0.0, 2.0)]
    usual = {"controller": controller, "fingerprint": "d", "signals": signals, "setpoints": {}, "parameters": {}}
    return SimpleNamespace(**usual | fields)


@pytest.mark.parametrize("seed", range(5))
def test_each_row_of_a_history_has_the_extremes_of_its_steps_in_bounded_memory(seed):
    rng = np.random.default_rng(seed)
    values, history = rng.standard_cauchy(20_000), History(64)
    for start, end in pairwise([0, *np.unique(rng.integers(1, len(values), 300)), len(values)]):
        history.add(np.arange(start, end), np.arange(start, end), {LEVEL[0]: values[start:end]})
    rows = history.window(0, len(values), LEVEL)
    assert len(rows.last) <= 6 * 64
    assert history.extent == (0, len(values) - 1) and np.array_equal(rows.first[1:], rows.last[:-1] + 1)
    for first, last, low, high in zip(*rows, strict=True):
        assert (low[0], high[0]) == (values[first : last + 1].min(), values[first : last + 1].max())
    assert np.array_equal(rows.high[-32:, 0], values[-32:])


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_log_gives_the_columns_that_the_report_reads(tmp_path, jobs):
    steps = list(rough_steps(WIDE, 900))
    name = ODD_NAMES[0]
    steps[200].parameters = {f"{name}.max": Change(0.7, "operator")}
    steps[400].parameters = {"u0.min": Change((-0.5, -0.4, -0.3), "schedule")}
    steps[700].parameters = {f"{name}.max": Change(None, "design")}
    path = write_run(tmp_path / "run.jsonl", steps, header(WIDE))
    run, trends = load_run(path), read(path, jobs=jobs)
    rows = trends.window(0, 10**6, [("value", name), ("value", "u1"), ("setpoint", name), ("max", name), ("min", "u0")])
    expected = [run.measured[name], run.inputs["u1"], run.setpoints[name]]
    expected += [run.in_force["high", f"{name} <= 1"], run.in_force["min", "u0"]]
    np.testing.assert_array_equal(rows.high.T, expected)
    np.testing.assert_allclose(rows.last * run.period, run.time)
    texts = [event.text for event in trends.events]
    assert texts.count("The plant restarted") == 2
    assert {f"{name}.max = 0.7", f"{name}.max back to its default", "No readings: safe input"} <= set(texts)


def test_a_reload_may_add_a_signal_of_any_name(tmp_path):
    name = 'a "quoted\\ name'
    problem = header(TANK | {"disturbances": {name: {}}}).problem
    steps = [step(n, measured={"level": 0.5} | ({name: n} if n >= 60 else {})) for n in range(200)]
    steps[60].checkpoint = Checkpoint(design="new", problem=problem, reloaded=True)
    trends = read(write_run(tmp_path / "run.jsonl", steps))
    np.testing.assert_array_equal(
        trends.window(0, 200, [("value", name)]).high[:, 0], [np.nan] * 60 + [*range(60, 200)]
    )
    assert [(event.tick, event.text) for event in trends.events] == [(60, "A new design took over")]


def test_a_spike_shows_at_every_zoom_and_an_old_stretch_comes_back_step_by_step(tmp_path, monkeypatch):
    monkeypatch.setattr(logged, "MOST_BOOKMARKS", 8)
    levels = np.random.default_rng(0).normal(size=5000)
    levels[777], levels[3001] = 50.0, -60.0
    trends = read(write_run(tmp_path / "run.jsonl", [step(n, level) for n, level in enumerate(levels)]), capacity=64)
    for budget in (0, 2**25):  # the outline alone, and then the file
        monkeypatch.setattr(logged, "DETAIL_BYTES", budget)
        whole = chart_data(trends, 0.5, ["level"], None, None, 100)
        values = whole["signals"][0]["value"]
        assert (max(values), min(values)) == (50.0, -60.0) and len(values) <= 210
        assert whole["signals"][0]["max"] == 1.0
    assert whole["t"][values.index(50.0)] == pytest.approx(777 * 0.5, abs=25)
    near = chart_data(trends, 0.5, ["level"], 20.0, 400.0, 100)
    assert near["signals"][0]["value"] == levels[760:801].tolist()
    (tmp_path / "run.jsonl").unlink()
    assert min(chart_data(trends, 0.5, ["level"], 20.0, 1510.0, 100)["signals"][0]["value"]) == -60.0


def test_a_log_is_followed_as_it_grows_rotates_and_loses_parts(tmp_path):
    path = write_run(tmp_path / "run.jsonl", map(step, range(10)), header(end=None))
    trends = read(path)

    def read_on():
        list(trends.read_on())
        return trends.window(0, 100, LEVEL).last.tolist()

    line = encode_line(step(10)) + b"\n"
    with path.open("ab", buffering=0) as file:
        file.write(line[:50])
        assert read_on() == [*range(10)]
        file.write(line[50:])
    path.rename(tmp_path / "run.000001.jsonl")
    assert read_on() == [*range(10)]
    write_run(path, map(step, range(11, 20)), header(part=2, first=11))
    assert read_on() == [*range(20)]
    write_run(path, map(step, range(40, 45)), header(part=4, first=40))
    assert read_on() == [*range(20), *range(40, 45)]
    shown = chart_data(trends, 0.5, ["level"], None, None, 500)["signals"][0]["value"]
    assert np.flatnonzero(np.isnan(shown)).tolist() == [20]  # the line breaks at the gap


@pytest.mark.parametrize("line", [b"{not json}", b'{"k": 1}', encode_line(step(5, k=-1)), b"[" * 100_000])
def test_a_damaged_line_is_refused_with_its_number(tmp_path, line):
    path = write_run(tmp_path / "run.jsonl", map(step, range(100)))
    path.write_bytes(path.read_bytes() + b"\r\n" + line + b"\n" + encode_line(step(101)) + b"\n")
    with pytest.raises(InputError, match=r"run\.jsonl: line 103: this is not a step"):
        read(path, jobs=2 if len(line) > 10_000 else 1)


def test_a_log_as_an_editor_saves_it_reads_the_same(tmp_path):
    path = write_run(tmp_path / "run.jsonl", map(step, range(100)))
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n").rstrip())
    assert read(path).extent == (0, 99)


def test_live_trends_reach_back_through_the_log_and_run_on_through_restarts(tmp_path):
    earlier = [step(n, level=n, run="a") for n in range(30)] + [
        step(30 + k, level=100 + k, k=k, run="b") for k in range(20)
    ]
    live = LiveTrends()
    live.take([earlier[45]], status())  # the console starts late, and never saw the plant's first run
    live.take([step(60, level=130, k=30, run="b")], status())
    live.attach(read(write_run(tmp_path / "run.jsonl", earlier)))
    live.take([step(0, level=150, k=50, run="b")], status("restarted"))
    rows = live.window(-100, 100, LEVEL)
    assert rows.high[:, 0].tolist() == [*range(30), *range(100, 120), 130, 150]
    assert rows.last.tolist() == [*range(-30, 20), 30, 50] and live.extent == (-30, 50)
    assert [(event.tick, event.text) for event in live.events] == [
        (0, "The plant restarted"),
        (31, "The controller restarted"),
    ]
    shown = chart_data(live, 0.5, ["level"], None, None, 500)["signals"][0]["value"]
    assert np.flatnonzero(np.isnan(shown)).tolist() == [51]  # no controller saw the steps before the last
