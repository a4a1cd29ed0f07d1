"""What ``msmpc`` exports."""

import math
import pkgutil
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import TransferFunction

import msmpc
from scripts.studies.lab.processes import ROOT, environment
from tests.loops import OUTPUTS, chain_design, chain_log, chain_tables, close_loop, simulated

AT_REST = dict.fromkeys(OUTPUTS, 0.0)


@pytest.fixture(scope="module")
def design():
    return chain_design(chain_tables())


def python(code, cwd):
    return subprocess.run([sys.executable, "-c", code], cwd=cwd, env=environment(), capture_output=True, text=True)


def test_every_promised_name_is_there():
    promised = "Controller Decision Design InputError MsmpcError PlantLink Problem"
    promised += " design load_design load_problem plan_open_loop save_design Run export read_run simulate verify"
    assert set(promised.split()) <= set(msmpc.__all__)
    assert all(callable(getattr(msmpc, name)) for name in msmpc.__all__)


def test_no_submodule_can_take_the_place_of_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(msmpc.__path__)} & set(msmpc.__all__)


def test_a_name_loads_only_the_libraries_that_it_needs(tmp_path):
    code = f"""
import sys, msmpc
def heavy():
    print(sorted({{"numpy", "scipy", "pandas", "matplotlib", "typer"}} & sys.modules.keys()))
msmpc.PlantLink, heavy()
msmpc.load_design({str(ROOT / "tests/formats/design-v4.npz")!r}), msmpc.read_run, heavy()
"""
    assert python(code, tmp_path).stdout.splitlines() == ["[]", "['numpy']"]


def test_a_type_checker_sees_the_public_names(tmp_path):
    """The packages are found as installed ones are, which mypy reads only if they have `py.typed`."""
    lines = ["import msmpc", *(f"reveal_type(msmpc.{name})" for name in msmpc.__all__), "msmpc.simulat"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    untyped = ["numpy", "scipy", "pandas", "matplotlib", "cvxpy", "dask", "distributed", "rich", "zmq"]
    libraries = ",".join(f"{name}.*" for name in untyped)  # reading them would take a minute
    settings = f"[mypy]\n[mypy-{libraries}]\nfollow_imports = skip\nfollow_imports_for_stubs = True\n"
    (tmp_path / "mypy.ini").write_text(settings)
    *revealed, error, _ = python("from mypy.main import main; main(args=['user.py'])", tmp_path).stdout.splitlines()
    assert len(revealed) == len(msmpc.__all__) and all('Revealed type is "def (' in line for line in revealed)
    assert 'no attribute "simulat"' in error


@pytest.mark.parametrize("name", ["controller", "protocol", "plant_sim"])
def test_a_users_module_that_shadows_a_package_is_named(name, tmp_path):
    (tmp_path / f"{name}.py").write_text("raise SystemExit('this must not run')")
    assert f"{name}.py shadows msmpc's own package" in python("import msmpc", tmp_path).stderr


def test_a_file_a_frame_and_an_array_give_one_design(design, tmp_path):
    frame = pd.DataFrame(chain_log())[["force", *OUTPUTS]]
    frame.to_csv(tmp_path / "log.csv", index=False)
    for log in (tmp_path / "log.csv", frame, frame.to_numpy()):
        gain = msmpc.design(chain_tables({"max": np.float64(2.5)}), log).identified.predictors[-1].gain
        assert gain == pytest.approx(design.identified.predictors[-1].gain, abs=1e-6)


@pytest.mark.parametrize("read", ["load_design", "read_run"])
@pytest.mark.parametrize("given", [None, 3, ["run.jsonl"]])
def test_a_reader_refuses_what_is_not_a_path(read, given):
    with pytest.raises(msmpc.InputError, match=f"{read}: {type(given).__name__} is not a path"):
        getattr(msmpc, read)(given)


def test_a_system_given_as_the_log_is_sent_to_its_keyword():
    with pytest.raises(msmpc.InputError, match="model=system"):
        msmpc.design(chain_tables(), TransferFunction([1], [1, 1]))


def test_a_log_given_as_the_problem_is_refused_by_its_type():
    with pytest.raises(msmpc.InputError, match="problem: DataFrame is not a problem"):
        msmpc.design(pd.DataFrame(chain_log()), chain_tables())


def test_an_operating_point_needs_names(design):
    with pytest.raises(msmpc.InputError, match='at: there is no signal "0"'):
        design.state_space(at={0: 1.0})


def test_a_mistyped_key_is_refused_with_the_nearest():
    with pytest.raises(msmpc.InputError, match="max_move"):
        msmpc.design(chain_tables({"maxmove": 1}), chain_log())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measured": {"x1": 0, "x2": 0}}, 'lacks "x3"'),
        ({"measured": [0, 0, 0]}, "must map names to numbers"),
        ({"measured": AT_REST | {"x1": "high"}}, "must map names to numbers"),
        ({"measured": AT_REST, "applied": {"push": 0}}, 'lacks "force"'),
        ({"measured": AT_REST, "setpoints": {"x1": 0}}, "does not track"),
        ({"measured": AT_REST, "setpoints": {"x9": 0}}, "no output"),
        ({"measured": AT_REST, "setpoints": {"x3": math.nan}}, "finite"),
        ({"measured": AT_REST, "steps": 0}, "whole number"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(design, arguments, message):
    controller = msmpc.Controller(design)
    with pytest.raises(msmpc.InputError, match=message):
        controller.step(**arguments)
    assert controller.step(AT_REST) == msmpc.Controller(design).step(AT_REST)


def test_after_a_reset_a_run_repeats_exactly(design):
    controller, runs = msmpc.Controller(design), []
    for _ in range(2):
        runs.append(close_loop(controller, simulated(1, faults=[{"kind": "noise", "factor": 3}]), 300)["force"])
        controller.reset()
    assert (runs[0] == runs[1]).all()


def test_a_budget_that_no_solve_meets_gives_the_regulators_input(design):
    decision = msmpc.Controller(design, budget=1e-9).step(AT_REST)
    assert (decision.status, decision.cause) == ("fallback", "late")
    assert decision.inputs["force"] != 0 and decision.targets


def test_the_example_in_the_manual_runs(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(), re.S)[1]
    result = python(code, tmp_path)
    assert result.returncode == 0, result.stderr
    assert 0.8 < float(result.stdout) < 1.0
