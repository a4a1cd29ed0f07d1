"""`init`, `design` and `predict` as a user meets them."""

import io
import json
import sys
import tomllib
from collections import namedtuple
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from msmpc import cli
from scripts.studies.lab.processes import msmpc
from tests.controller.data.samples import steps

Result = namedtuple("Result", "code out err")
ROWS = 600
PROCESS, SENSOR = 0.15, 0.1  # the noise's standard deviations


def experiment(rows, seed):
    rng, heater, wind = np.random.default_rng(seed), 50 + 40 * steps(rows, seed), steps(rows, seed + 1, 9)
    state = lfilter([0, 1], [1, -0.8], 0.06 * (heater - 50 - 20 * wind) + rng.normal(0, PROCESS, rows))
    temperature = 20 + state + rng.normal(0, SENSOR, rows)
    return pd.DataFrame({"Time (s)": 0.5 * np.arange(rows), "Heater": heater, "Wind": wind, "Temp (°C)": temperature})


LOG = experiment(ROWS, 0)
PROBLEM = """\
[data]
file = "log.csv"
time = 1
[inputs.heat]
column = 2
[disturbances.wind]
column = 3
[outputs.temp]
column = 4
max = 30
[control]
horizon = 6
"""


def run(*arguments):
    """The command in this process, which saves the imports' time."""
    out, err = io.StringIO(), io.StringIO()
    command_line = patch.object(sys, "argv", ["msmpc", *map(str, arguments)])
    with command_line, redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as end:
        cli.main()
    return Result(end.value.code or 0, out.getvalue(), err.getvalue())


def design(folder, *flags, log=LOG, problem=PROBLEM):
    log.to_csv(folder / "log.csv", index=False)
    (folder / "p.toml").write_text(problem)
    return run("design", folder / "p.toml", "-o", folder / "d.npz", *flags)


def predict(folder, log=None, ahead=3, *flags):
    if log is not None:
        log.to_csv(folder / "other.csv", index=False)
    done = run(
        "predict", folder / "d.npz", folder / ("log.csv" if log is None else "other.csv"), "--ahead", ahead, *flags
    )
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out), index_col="row")


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("designed")
    done = design(folder, "--json")
    assert done.code == 0, done.err
    return folder, json.loads(done.out)


def test_from_a_log_to_predictions_in_real_processes(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    assert msmpc("init", "log.csv", "-o", "p.toml", cwd=tmp_path).returncode == 0
    done = msmpc("design", "p.toml", "-o", "d.npz", "--report", "r.html", cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("This design passed its checks"), done.stderr
    assert "This design passed its checks" in (tmp_path / "r.html").read_text(encoding="utf-8")
    lines = msmpc("predict", "d.npz", "log.csv", "--ahead", 10, cwd=tmp_path).stdout.splitlines()
    assert lines[0] == "row,output,measured,predicted,low,high" and lines[-1].startswith(f"{ROWS - 1},Temp,")


def test_the_summary_as_json(designed):
    summary = designed[1]
    assert (summary["verdict"]["grade"], summary["rows"], summary["period"]) == ("good", ROWS, 0.5)
    checks = summary["outputs"]["temp"]
    assert len(checks["fit"]) == 6 and min(checks["fit"]) > 85 and 0.85 < np.mean(checks["coverage"]) < 0.95
    assert checks["band"][-1] == pytest.approx(1.645 * np.hypot(PROCESS / 0.6, SENSOR), rel=0.15)
    assert summary["limits"][0]["name"] == "temp <= 30"


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_the_band_holds_its_level_on_a_fresh_log(designed, level):
    fresh = experiment(3000, 5)
    table = predict(designed[0], fresh, 3, "--level", level)
    np.testing.assert_allclose(table.measured, fresh["Temp (°C)"][table.index], rtol=1e-13)
    assert table.measured.between(table.low, table.high).mean() == pytest.approx(level, abs=0.06)


@pytest.mark.parametrize(("column", "first"), [("Temp (°C)", 303), ("Heater", 301), ("Wind", 301)])
def test_a_prediction_uses_only_what_it_may(designed, column, first):
    changed = LOG.copy()
    changed.loc[300:, column] += 1
    moved = (predict(designed[0], changed).predicted - predict(designed[0]).predicted).abs() > 1e-9
    assert moved.idxmax() == first


def test_rows_keep_their_numbers_behind_a_gap_and_none_is_predicted_across_it(designed):
    kept = LOG.drop(index=range(200, 210))
    table = predict(designed[0], kept)
    assert table.index.tolist() == [*range(3, 200), *range(203, ROWS - 10)]
    np.testing.assert_allclose(table.measured, kept["Temp (°C)"].to_numpy()[table.index], rtol=1e-13)


def test_a_plants_own_log_is_read_by_the_signals_names(designed):
    own = LOG.set_axis(["time", "heat", "wind", "temp"], axis=1)[["time", "heat", "temp", "wind"]]
    pd.testing.assert_frame_equal(predict(designed[0], own), predict(designed[0]))


@pytest.mark.parametrize("column", LOG.columns[1:])
@pytest.mark.parametrize(("scale", "offset"), [(1e3, 0), (1e-3, 0), (1, 1e4)])
def test_units_change_no_prediction(designed, tmp_path, column, scale, offset):
    problem = PROBLEM.replace("max = 30", "max = 1e5")  # which the safe input keeps in all of these units
    assert design(tmp_path, log=LOG.assign(**{column: LOG[column] * scale + offset}), problem=problem).code == 0
    found, plain = (predict(folder)[["predicted", "low", "high"]] for folder in (tmp_path, designed[0]))
    found = (found - offset) / scale if column == "Temp (°C)" else found
    np.testing.assert_allclose(found, plain, rtol=0, atol=1e-3 * np.ptp(LOG["Temp (°C)"]))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--ahead", 7], "steps 1 to 6"),
        (["--ahead", 0], "--ahead"),
        (["--ahead", 1, "--level", 90], "--level: 90"),
        (["--ahead", 1, "--level", "nan"], "--level: nan"),
    ],
)
def test_bad_options_of_predict(designed, flags, cause):
    done = run("predict", designed[0] / "d.npz", designed[0] / "log.csv", *flags)
    assert (done.code, done.out) == (2, "") and cause in done.err


def test_a_log_too_short_to_predict(designed, tmp_path):
    LOG[:3].to_csv(tmp_path / "short.csv", index=False)
    done = run("predict", designed[0] / "d.npz", tmp_path / "short.csv", "--ahead", 5)
    assert done.code == 2 and "Give a longer log" in done.err


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"log": LOG.assign(Heater=1)}, '"heat" is constant'),
        ({"problem": PROBLEM.replace("log.csv", "lost.csv")}, "lost.csv: no such file"),
        ({"problem": PROBLEM.replace('file = "log.csv"', "")}, "p.toml: data.file"),
        ({"problem": PROBLEM + "[model]\norder = 60\n", "log": LOG[:50]}, "p.toml: model.order"),
    ],
)
def test_a_refusal_is_one_message_and_replaces_nothing(tmp_path, case, cause):
    for name in ("d.npz", "r.html"):
        (tmp_path / name).write_text("old")
    done = design(tmp_path, "--report", tmp_path / "r.html", **case)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1) and cause in done.err
    assert (tmp_path / "d.npz").read_text() == (tmp_path / "r.html").read_text() == "old"


@pytest.mark.parametrize("name", ["log.csv", "p.toml", "d.npz", "absent/r.html"])
def test_the_report_replaces_none_of_the_commands_files(tmp_path, name):
    assert design(tmp_path, "--report", tmp_path / name).code == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "p.toml"]
    assert (tmp_path / "p.toml").read_text() == PROBLEM and (tmp_path / "log.csv").read_text().startswith("Time")


def test_limits_too_close_for_the_noise_spoil_the_verdict(tmp_path):
    done = design(tmp_path, problem=PROBLEM.replace("max = 30", "min = 20\nmax = 20.1"))
    assert done.code == 0 and done.out.startswith("Do not rely") and "too close for the noise" in done.err


def test_init_keeps_what_it_would_replace(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "p.toml").write_text("# an hour's work")
    assert run("init", tmp_path / "log.csv", "-o", tmp_path / "p.toml").code == 0
    assert (tmp_path / "p.toml.bak").read_text() == "# an hour's work"
    assert tomllib.loads((tmp_path / "p.toml").read_text(encoding="utf-8"))["data"]["file"] == "log.csv"
    assert run("init", tmp_path / "log.csv", "-o", tmp_path / "log.csv").code == 2
