"""``simulate`` and ``read_run``, and the ``Run`` that both give."""

import json
from pathlib import Path

import control
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import msmpc
from tests.designs import design_of, innovation_model
from tests.operating import oven_design, oven_loop
from tests.runlogs import ODD_NAMES, WIDE, header, rough_steps, step, write_run

STORED = sorted((Path(__file__).parents[1] / "formats").glob("run-*.jsonl"))


class Oven:
    """The plant of ``oven_design``, without noise."""

    def __init__(self):
        self.T, self.written = 0.0, []

    def read(self):
        return {"T": self.T, "room": 0.0}

    def write(self, inputs):
        self.written.append(inputs["heat"])
        self.T = 0.8 * self.T + 0.2 * inputs["heat"]


@pytest.fixture(scope="module")
def design():
    return oven_design()


@pytest.fixture(autouse=True)
def without_windows():
    matplotlib.use("agg")


def test_a_row_has_the_readings_and_the_inputs_chosen_from_them(design):
    table = msmpc.simulate(design, oven := Oven(), steps=40).to_pandas()
    assert table["heat"].tolist() == oven.written and table["heat.applied"][1:].tolist() == oven.written[:-1]
    assert table["T"][0] == 0 and table["T"][1] == 0.2 * table["heat"][0] != 0
    assert table["time"].tolist() == [0.5 * k for k in range(40)] and set(table["status"]) == {"optimal"}


def test_a_simulation_has_the_rows_of_the_daemons_rotated_log(design, tmp_path):
    aims, oven = [0.5] * 30 + [-0.3] * 30, Oven()
    simulated = msmpc.simulate(design, Oven(), steps=60, setpoints={"T": aims}).to_pandas()
    with oven_loop(design, log=tmp_path / "run.jsonl", rotate=10_000) as loop:
        for aim in aims:
            oven.write(loop.oven.step(oven.T, setpoints={"T": aim})["inputs"])
    logged = msmpc.read_run(str(tmp_path / "run.jsonl")).to_pandas()
    assert len(list(tmp_path.glob("run*"))) > 1 and (logged["latency"] > 0).all()
    pd.testing.assert_frame_equal(simulated.drop(columns="latency"), logged.drop(columns="latency"))


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_setpoints_go_by_step_and_the_last_one_holds(design, form):
    aims = form([0.2] * 50 + [-0.4])
    for setpoints in ({"T": aims}, aims):
        table = msmpc.simulate(design, Oven(), steps=120, setpoints=setpoints).to_pandas()
        assert table["T.setpoint"].tolist() == [0.2] * 50 + [-0.4] * 70
        assert table["T"][[50, 119]].tolist() == pytest.approx([0.2, -0.4], abs=0.01)


def test_a_live_limit_is_kept_and_plotted(design):
    run = msmpc.simulate(design, Oven(), steps=100, setpoints=0.9, parameters={"T.max": [1.0] * 50 + [0.6]})
    assert run.to_pandas()["T"][40] > 0.85 and run.to_pandas()["T"][60:].max() < 0.6
    limits = [set(line.get_ydata()) for line in run.plot().axes[0].lines if line.get_label() == "limit"]
    assert {1.0, 0.6} in limits


def test_the_seed_alone_decides_a_run():
    path = STORED[0].with_name("design-v4.npz")
    cases = (path, 1), (msmpc.load_design(path), 1), (path, 2)
    first, again, other = (msmpc.simulate(design, steps=30, seed=seed).to_pandas() for design, seed in cases)
    assert first.equals(again) and not first.equals(other)


def test_a_system_is_a_plant(design):
    stronger = control.ss([[0.8]], [[0.25, 0.1]], [[1.0]], 0, 0.5)
    last = msmpc.simulate(design, stronger, steps=200).to_pandas().iloc[-1]
    assert (last["T"], last["heat"]) == pytest.approx((0.5, 0.4), abs=0.005)


def test_a_step_whose_messages_are_lost_has_a_row(design, tmp_path):
    (tmp_path / "plant.toml").write_text(
        "period = 0.5\n[model]\nA = [[0.8]]\nB = [[0.2, 0.1]]\nC = [[1.0]]\n"
        '[inputs.heat]\n[disturbances.room]\n[outputs.T]\n[[faults]]\nkind = "loss"\nrate = 0.3\n'
    )
    run = msmpc.simulate(design, tmp_path / "plant.toml", steps=100)
    table = run.to_pandas()
    assert len(run) == 100 and 20 < (table["status"] == "unanswered").sum() < 80
    assert table["heat"][:-1].tolist() == table["heat.applied"][1:].tolist() and run.plot().axes


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": 0}, "whole number"),
        ({"steps": 2.5}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"design": {}}, "takes a design"),
        ({"plant": 3}, "not a plant"),
        ({"setpoints": {"t": 1}}, 'no output "t"'),
        ({"setpoints": {"T": []}}, "empty"),
        ({"setpoints": {"T": [0, 0, np.nan]}}, "finite"),
        ({"setpoints": "warm"}, "warm"),
        ({"parameters": {"T.mx": 1}}, "max"),
        ({"parameters": [1]}, "not a dict"),
    ],
)
def test_bad_arguments_are_refused(design, arguments, words):
    with pytest.raises(msmpc.InputError, match=words):
        msmpc.simulate(**{"design": design, "steps": 5} | arguments)


def test_a_signal_keeps_its_name_whatever_it_is():
    model = innovation_model([[0.8]], [[0.2, 0.1, 0.1]], [[1.0], [2.0]])
    tables = {"inputs": {"status": {"min": -2, "max": 2}}, "disturbances": {"status_": {}, "k": {}}}
    design = design_of(model, tables | {"outputs": {"y": {"setpoint": 0.5}, "y.setpoint": {}}})
    table = msmpc.simulate(design, steps=20).to_pandas()
    assert table.columns.is_unique and table["status"].dtype == table["status_"].dtype == table["k"].dtype == float
    assert (table["y.setpoint_"] == 0.5).all() and table["k_"].tolist() == list(range(20))
    assert set(table["status__"]) == {"optimal"}


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_a_stored_log_of_any_format_is_read(path):
    lines, run = [json.loads(line) for line in path.read_text().splitlines()[1:]], msmpc.read_run(path)
    signals = pd.DataFrame([line["measured"] | line["inputs"] for line in lines], dtype=float)
    pd.testing.assert_frame_equal(run.to_pandas()[signals.columns], signals)
    assert len(run.plot().axes) >= len(signals.columns) and len(repr(run)) < 150


def test_odd_names_stay_text_in_the_plot(tmp_path):
    run = msmpc.read_run(write_run(tmp_path / "run.jsonl", rough_steps(WIDE, 200), header(WIDE)))
    figure = run.plot()
    assert [axes.get_title("left") for axes in figure.axes[:5]] == list(ODD_NAMES[:5])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_bode_plot_does_not_draw_over_the_run(tmp_path):
    figure = msmpc.read_run(write_run(tmp_path / "run.jsonl", [step(0), step(1)])).plot()
    bode = control.bode_plot(control.tf(1, [1, 1])).figure  # it takes over a current figure with two axes
    pyplot.close(bode)
    assert len(figure.axes) == 2 and bode is not figure


def test_a_backend_with_windows_gets_the_figure(tmp_path):
    matplotlib.use("module://matplotlib.backends.backend_template")
    figure = msmpc.read_run(write_run(tmp_path / "run.jsonl", [step(0)])).plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)
    matplotlib.use("agg")


def test_changing_the_table_leaves_the_run_alone(tmp_path):
    run = msmpc.read_run(write_run(tmp_path / "run.jsonl", [step(0, 0.25)]))
    table = run.to_pandas()
    table.loc[0, "level"] = 9.0
    assert run.to_pandas()["level"].tolist() == [0.25]


def test_a_log_with_no_steps_has_an_empty_table_and_no_plot(tmp_path):
    run = msmpc.read_run(write_run(tmp_path / "run.jsonl", []))
    assert run.to_pandas()[["time", "level", "pump"]].empty
    with pytest.raises(msmpc.InputError, match="no steps"):
        run.plot()
