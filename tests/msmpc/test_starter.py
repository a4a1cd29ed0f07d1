"""What `init` writes is a problem that reads its log as it stands."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import msmpc
from controller.data.load import advised, load_log
from msmpc.formats.problemfile import load_problem, read_problem
from msmpc.formats.starter import start_problem
from protocol.errors import InputError
from tests.controller.data.samples import ROWS, T, U, Y, assert_clean, codes, response, steps
from tests.controller.data.test_delimited import VARIANTS


def started(log, folder, edit=str):
    starter = start_problem(log, folder)
    (folder / "p.toml").write_text(edit(starter.text), encoding="utf-8")
    return load_problem(folder / "p.toml"), starter


def from_frame(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "log.csv", index=False)
    return started(folder / "log.csv", folder, **options)


def columns(signals):
    return [signal.column for signal in signals.values()]


@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "a column without a name"])
def test_any_variant_of_a_log(tmp_path, name):
    content = VARIANTS[name]
    (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_clean(load_log(started(tmp_path / "log.csv", tmp_path)[0]))


@pytest.mark.parametrize("header", ['say "hi" \\ #', "=1+1", "温度", "a\tb\x1b[0m", "x" * 99, "%", "u.1", "[model]"])
def test_any_header_gives_a_valid_name_and_column(tmp_path, header):
    assert_clean(load_log(from_frame(tmp_path, {"t": T, "u 1": U, header: Y})[0]))


def test_roles_follow_from_the_values_where_names_say_nothing(tmp_path):
    rng = np.random.default_rng(0)
    u, weather = np.sign(steps(800)), response(rng.normal(size=800), 1)
    frame = {"n": np.arange(800), "a": response(u + 5 * weather), "b": weather, "c": u, "k": 7, "note": "ok"}
    problem, starter = from_frame(tmp_path, frame)
    assert [columns(part) for part in (problem.inputs, problem.disturbances, problem.outputs)] == [["c"], ["b"], ["a"]]
    assert "placeholder" in starter.warnings[0]


def test_a_time_without_a_unit_is_pointed_out(tmp_path):
    assert "taken for seconds" in from_frame(tmp_path, {"t": T, "u": U, "y": Y})[1].warnings[0]
    assert from_frame(tmp_path, {"t (min)": T, "u": U, "y": Y})[1].warnings == ()


def test_each_setting_that_is_offered_is_valid(tmp_path):
    def uncommented(text):
        return re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", text)

    problem, _ = from_frame(tmp_path, {"t": T, "u": U * 1e-9, "y": Y + 1e5}, edit=uncommented)
    assert problem.limits and len(load_log(problem).outputs) == ROWS
    assert problem.inputs["u"].max == pytest.approx(U.max() * 1e-9, rel=1e-3)


def test_the_sensors_checks_are_offered_and_pass_the_log_itself(tmp_path):
    problem, _ = from_frame(
        tmp_path, {"t": T, "u": U, "y": Y}, edit=lambda text: re.sub("# (?=valid|max_rate)", "", text)
    )
    (low, high), rate = problem.outputs["y"].valid, problem.outputs["y"].max_rate
    assert low < Y.min() < Y.max() < high and np.abs(np.diff(Y)).max() < rate < 5 * np.ptp(Y)


def test_levels_are_offered_and_suggested_for_an_input_that_shows_them(tmp_path):
    u = 100.0 * (U > 1300)
    columns = {"t": T, "u": u, "y": response(u)}
    problem, _ = from_frame(tmp_path, columns)
    assert "levels = [0, 100]" in advised(problem, load_log(problem)).findings[-1].remedy
    problem, _ = from_frame(tmp_path, columns, edit=lambda text: re.sub("# (?=levels|max_move|safe)", "", text))
    assert problem.inputs["u"].levels == (0, 100) and not advised(problem, load_log(problem)).findings


@pytest.mark.parametrize(("time", "old", "new"), [({}, "= 1.0 ", "= 2.0 "), ({"time": 1000 * T}, '= "s" ', '= "ms" ')])
def test_a_guess_about_time_is_a_warning_until_the_user_settles_it(tmp_path, time, old, new):
    for edit, count in (
        (str, 1),
        (lambda text: text.replace(old, new, 1), 0),
        (lambda text: text.replace("SET THIS", ""), 0),
    ):
        from_frame(tmp_path, time | {"u": U, "y": Y}, edit=edit)
        assert [found.level for found in read_problem(tmp_path / "p.toml")[1]] == ["warning"] * count


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_design_warns_of_the_placeholder_in_a_problem_file_of_any_encoding(tmp_path, encoding):
    _, starter = from_frame(tmp_path, {"u": U, "y": Y})
    (tmp_path / "p.toml").write_text(starter.text, encoding=encoding, newline="\r\n")
    assert "time_placeholder" in codes(msmpc.design(tmp_path / "p.toml"))


@pytest.mark.parametrize("hold", [1, 6])
def test_an_input_that_is_logged_a_row_late_gets_its_shift_and_a_controllers_does_not(tmp_path, hold):
    u = steps(600, hold=hold)
    assert from_frame(tmp_path, {"u": np.roll(u, 1), "y": response(u)})[0].inputs["u"].shift == -1
    y, noise = np.zeros(601), np.random.default_rng(0).normal(size=600)
    for k in range(600):
        u[k] = -y[k] if k % hold == 0 else u[k - 1]
        y[k + 1] = 0.8 * y[k] + 0.1 * u[k] + noise[k]
    assert "own row" not in str(from_frame(tmp_path, {"u": u, "y": y[:-1]})[1].warnings)


def test_several_logs(tmp_path):
    for name, scale in (("a.csv", 1), ("b.csv", 2)):
        pd.DataFrame({"t": T, "u": scale * U, "y": scale * Y}).to_csv(tmp_path / name)
    problem, _ = started([tmp_path / "a.csv", tmp_path / "b*.csv"], tmp_path)
    assert np.isfinite(load_log(problem).outputs).sum() == 2 * ROWS


def test_the_log_is_found_from_another_folder(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    pd.DataFrame({"t": T, "u": U, "y": Y}).to_excel(tmp_path / "my log.xlsx")
    assert_clean(load_log(started(tmp_path / "my log.xlsx", tmp_path / "elsewhere")[0]))


def test_more_columns_than_a_problem_may_have(tmp_path):
    problem, _ = from_frame(tmp_path, {"u": U} | {f"y{k}": response(U, k) for k in range(80)})
    assert len(load_log(problem).output_names) == 30


def test_a_log_in_which_nothing_moves(tmp_path):
    with pytest.raises(InputError, match=r'fewer than two columns .* "u" \(it is constant at 3\)'):
        from_frame(tmp_path, {"t": T, "u": 3, "y": Y})


def test_the_real_logs_get_their_signals(real_logs, tmp_path):
    for entry in json.loads((real_logs / "index.json").read_text(encoding="utf-8")):
        problem, _ = started(real_logs / entry["file"], tmp_path)
        assert len(load_log(problem).outputs) >= 0.9 * entry["rows"]
        for kind in ("inputs", "disturbances", "outputs"):
            found = [re.sub(r"^data\.", "", str(column)) for column in columns(getattr(problem, kind))]
            # The tanks' file holds a second experiment beside the first.
            assert [name for name in found if not name.endswith("Val")] == list(map(str, entry[kind])), entry["file"]
