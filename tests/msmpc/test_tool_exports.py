"""The exports of real tools that lie beside the measured logs give their period and gain, also from `init` alone."""

import json

import numpy as np
import pytest

import msmpc
from controller.data.load import load_log
from msmpc.designing import as_problem
from msmpc.formats.problemfile import load_problem
from msmpc.formats.starter import start_problem
from tests.controller.data.reading import gain as fitted_gain
from tests.controller.data.reading import warnings as warnings_of


@pytest.fixture
def cases(real_logs):
    return cases_in(real_logs.parent / "cases")


def cases_in(folder):
    if not folder.is_dir():
        pytest.skip("the exports are not here")
    found = json.loads((folder / "index.json").read_text(encoding="utf-8"))
    for case in found:
        tables = case["problem"]
        data = tables["data"] | {"file": folder / tables["data"]["file"]}
        case["problem"] = {"data": data, "inputs": {"u": tables["inputs.u"]}, "outputs": {"y": tables["outputs.y"]}}
    return found


def test_each_gives_its_period_and_gain_with_no_false_warning(cases):
    for case in cases:
        design = msmpc.design(case["problem"] | {"control": {"horizon": 5}})
        warnings = [found.code for found in design.findings if found.level == "warning"]
        warnings = [code for code in warnings if code != "over_budget" or case["period"] > 1e-4]  # true at 200 kHz
        assert (design.period, warnings) == (case["period"], [] if case["gain"] else ["input_in_same_row"]), case[
            "form"
        ]
        if case["gain"]:
            model, drives, outputs = design.identified.model, design.identified.drives, design.identified.outputs
            gain = (model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)).item()
            in_units = (
                gain
                * (drives.scaled(np.ones(1)) - drives.scaled(np.zeros(1)))
                / (outputs.scaled(np.ones(1)) - outputs.scaled(np.zeros(1)))
            )
            assert in_units.item() == pytest.approx(case["gain"], rel=0.02), case["form"]


def test_init_alone_reads_each_as_its_problem_does(cases, tmp_path):
    for case in cases:
        (tmp_path / "p.toml").write_text(
            start_problem(case["problem"]["data"]["file"], tmp_path).text, encoding="utf-8"
        )
        own, given = load_log(load_problem(tmp_path / "p.toml")), load_log(as_problem(case["problem"]))
        assert own.period == given.period
        np.testing.assert_array_equal(np.c_[own.drives, own.outputs], np.c_[given.drives, given.outputs], case["form"])


def test_further_exports_give_their_period_and_gain_by_their_problem_and_by_init(real_logs, tmp_path):
    for case in cases_in(real_logs.parent / "exports"):
        if (file := case["problem"]["data"]["file"]).name != "slow_sensor.csv":  # which needs more than one row's past
            (tmp_path / "p.toml").write_text(start_problem(file, tmp_path).text, encoding="utf-8")
            for log in map(load_log, (as_problem(case["problem"]), load_problem(tmp_path / "p.toml"))):
                assert (log.period, warnings_of(log)) == (case["period"], []), case["form"]
                assert fitted_gain(log)[0] == pytest.approx(case["gain"], rel=0.02), case["form"]
