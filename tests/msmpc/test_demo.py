import os
import signal
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from controller.runlog import find_runs
from msmpc.demo import chain
from msmpc.demo.folder import FILES, claim_folder
from msmpc.demo.pace import fitting_pace
from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from protocol.errors import InputError
from scripts.studies.lab.processes import MSMPC, ROOT, Process, msmpc, refusal, wait_until

SCENARIOS = ROOT / "examples" / "scenarios"


def living():
    """Each process's parent and command line."""
    listing = subprocess.check_output(["ps", "-A", "-ww", "-o", "pid=,ppid=,stat=,args="], text=True, errors="replace")
    rows = [line.split(None, 3) for line in listing.splitlines()]
    return {int(row[0]): (int(row[1]), row[3]) for row in rows if len(row) == 4 and not row[2].startswith("Z")}


def children_once(demo, command):
    """The demo's children, from the moment that one of them is that command."""

    def found():
        assert demo.alive, demo.stderr
        children = {pid: line for pid, (parent, line) in living().items() if parent == demo.popen.pid}
        return children if any(f"-m msmpc {command} " in line for line in children.values()) else None

    return wait_until(found, command)


def looping(demo, folder):
    log = folder / "run.jsonl"
    wait_until(lambda: not demo.alive or (log.exists() and log.read_bytes().count(b"\n") > 5), "the loop")
    return children_once(demo, "plant")


def socket_folder(children):
    return Path(next(line for line in children.values() if "guard.py" in line).rpartition("guard.py ")[2])


needs_ps = pytest.mark.skipif(not any(Path(folder, "ps").exists() for folder in os.get_exec_path()), reason="no ps")


def test_two_demos_at_once_in_a_folder_that_holds_a_users_files(tmp_path):
    out, own = tmp_path / "msmpc-demo", {"problem.toml": "mine", "run.jsonl": "mine too"}
    out.mkdir()
    for name, text in own.items():
        (out / name).write_text(text)
    scenario = ("--solver", "osqp", "--lockstep", "--steps", 40, "--plant", tmp_path / "blind.toml")
    scenario[-1].write_text('[[faults]]\nkind = "dropout"\nstart = 5\nend = 15\n')
    with Process("demo", "--steps", 150, cwd=tmp_path) as first, Process("demo", *scenario, cwd=tmp_path) as second:
        assert (first.wait(), second.wait()) == (0, 0)
        printed = first.stdout
    assert {name: (out / name).read_text() for name in own} == own
    runs = {(run := load_run(path)).header.solver: run for path in out.glob("demo-[23]/run.jsonl")}

    native, folder = summarise_run(runs["native"]), Path(runs["native"].name).parent
    assert not native.lockstep
    assert all(limit.promise != "broken" and limit.name in printed for limit in native.limits)
    assert all(words in printed for words in ("p99.9", "Budget", "<= 10.0 %", "round trip", folder.name))
    assert (
        runs["native"].measured["x3"][runs["native"].setpoints["x3"] < 0].mean() < -0.08
    )  # the plant at rest would be at 0
    assert sorted(path.name for path in folder.iterdir()) == sorted(FILES)
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert native.verdict.headline in (folder / "report.html").read_text()
    assert msmpc("replay", "design.npz", "run.jsonl", cwd=folder).returncode == 0

    osqp = summarise_run(runs["osqp"])
    assert (osqp.steps, osqp.tightening, osqp.signals["x1"].missing) == (40, "nominal", 20)
    assert min(osqp.statuses["safe"], osqp.statuses["optimal"]) > 0


@needs_ps
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_design_leaves_no_process(tmp_path, number):
    with Process("demo", "--out", tmp_path) as demo:
        children = children_once(demo, "design")
        assert demo.stop(number) == 128 + number
        assert "Traceback" not in demo.stderr
    assert living().keys().isdisjoint(children)
    assert not socket_folder(children).exists()


@needs_ps
def test_killing_the_demo_ends_its_loop_and_keeps_the_log(tmp_path):
    (tmp_path / "controller.py").write_text("raise SystemExit('shadowed')")
    program = (MSMPC[0], "-P", *MSMPC[1:])  # as the installed command starts
    with Process("demo", "--steps", 10**6, "--out", "out", program=program, cwd=tmp_path) as demo:
        children = looping(demo, tmp_path / "out")
        demo.stop(signal.SIGKILL)
    wait_until(lambda: living().keys().isdisjoint(children), "the children's end", timeout=20)
    assert not socket_folder(children).exists()
    assert len(list(find_runs([tmp_path / "out" / "run.jsonl"])[0].steps())) >= 5


@needs_ps
def test_a_controller_that_dies_ends_a_lockstep_demo(tmp_path):
    with Process("demo", "--steps", 10**6, "--lockstep", "--out", tmp_path) as demo:
        children = looping(demo, tmp_path)
        os.kill(next(pid for pid, line in children.items() if "-m msmpc run " in line), signal.SIGKILL)
        assert demo.wait() == 1
        assert "`run` process was killed by signal 9" in demo.stderr
    assert living().keys().isdisjoint(children)


def test_bad_options_are_refused_before_any_file_is_made(tmp_path):
    (tmp_path / "two.toml").write_text("[chain]\nmasses = 2\n")
    assert "native, ecos" in refusal(msmpc("demo", "--solver", "magic", cwd=tmp_path))
    assert "two.toml: the demo controls" in refusal(msmpc("demo", "--plant", "two.toml", cwd=tmp_path))
    assert not (tmp_path / "msmpc-demo").exists()


def test_a_scenario_of_another_period_is_refused(tmp_path):
    (tmp_path / "fast.toml").write_text("period = 0.1\n")
    with pytest.raises(InputError, match="period"):
        chain.load_scenario(tmp_path / "fast.toml")


def test_every_shipped_scenario_fits_the_demo():
    covers = {path.stem: chain.steps_to_cover(chain.load_scenario(path)) for path in SCENARIOS.glob("*.toml")}
    assert covers["sensors"] > (150 + 15) / 0.5


@pytest.mark.parametrize("steps", [1, 2, 1000])
def test_the_set_points_rise_in_time_for_any_length(steps):
    times = [time for time, _ in tomllib.loads(chain.plant_text(steps))["outputs"]["x3"]["setpoint"]]
    assert times[0] == 0 < times[1] < times[2]


def test_each_claim_gets_a_folder_of_its_own(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        folders = set(pool.map(claim_folder, [tmp_path / "new" / "out"] * 8))
    assert len(folders) == 8
    assert tmp_path / "new" / "out" in folders


def test_a_dangling_link_is_not_written_through(tmp_path):
    (tmp_path / "report.html").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "demo-2").write_text("a file")
    assert claim_folder(tmp_path) == tmp_path / "demo-3"
    for path in (tmp_path / "demo-2", tmp_path / "demo-2" / "below"):
        with pytest.raises(InputError, match="--out"):
            claim_folder(path)


@pytest.mark.parametrize("needed", [1e-4, 4e-3, 0.06, 0.3, 2.0])
def test_the_budget_fits_both_the_solver_and_the_period(needed):
    pace = fitting_pace(0.5, needed)
    assert needed <= pace.budget < 0.8 * 0.5 / pace.speed
    assert pace.speed == 100 or pace.budget <= 2.5 * needed
