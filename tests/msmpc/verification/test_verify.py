import json
import signal
import socket
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest

from controller.runtime.controller import Controller
from controller.storage.designfile import save_design
from msmpc.verification import workers
from msmpc.verification.campaign import plan_campaign
from msmpc.verification.text import result_text
from msmpc.verification.verdict import judge
from msmpc.verification.workers import run_trials
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from protocol.errors import InputError, MsmpcError
from scripts.studies.lab.processes import Process, free_port, msmpc, refusal, wait_until
from tests.designs import design_of, innovation_model

MODEL = {"A": [[0.8]], "B": [[0.2]], "C": [[1.0]], "process_noise": 1e-3, "sensor_noise": 1e-3}


@cache
def lag_design(rule="halfspace", doubt=0.005):
    """Its set-point lies beyond its limit, so the output rides the limit."""
    tables = {
        "inputs": {"u": {"min": -3, "max": 3, "weight": 0.01, "target": 0.5, "move_weight": 0.02}},
        "outputs": {"y": {"setpoint": 2.0, "max": 1.0, "weight": 3.0}},
        "control": {"horizon": 4, "tightening": rule, "adapt_margin": False, "offset_free": False},
    }
    return design_of(innovation_model(MODEL["A"], MODEL["B"], MODEL["C"]), tables, doubt=doubt)


def plant(*faults, tables=None, **model):
    usual = {"model": MODEL | model, "inputs": {"u": {}}, "outputs": {"y": {}}, "faults": faults}
    return msgspec.convert(usual | (tables or {}), PlantSpec)


def verified(spec, design=None, trials=6, steps=200, seed=0, setpoints=None, schedule=None, stress=False, **where):
    campaign = plan_campaign(design or lag_design(), spec, setpoints or {}, steps, seed, schedule, stress)
    return judge(campaign, run_trials(campaign, trials, **({"jobs": 1} | where)), spec and "plant.toml")


def test_the_figures_are_those_of_a_loop_closed_by_hand():
    spec, design = plant(), lag_design("nominal")
    loop, controller = Simulator(spec, plan_campaign(design, spec, {}, 300, 0).seed_of(0)), Controller(design)
    inputs, outputs = [0.0], []
    for _ in range(300):
        loop.advance(controller.step(loop.measured, loop.applied).inputs)
        inputs.append(loop.applied["u"])
        outputs.append(loop.outputs["y"])
    u, y = np.array(inputs), np.array(outputs)
    result = verified(spec, design, trials=1, steps=300)
    assert result.limits[0].rate == pytest.approx(np.mean(y > 1))
    assert result.limits[0].worst_tenth == pytest.approx((y > 1).reshape(10, -1).mean(axis=1).max())
    assert result.cost.mean == pytest.approx(
        np.mean(3 * (y - 2) ** 2 + 0.01 * (u[1:] - 0.5) ** 2 + 0.02 * np.diff(u) ** 2)
    )
    assert result.rms_errors == pytest.approx({"y": np.sqrt(np.mean((y - 2) ** 2))})
    assert result.verdict == "undecided" and "Raise --trials" in result_text(result)


def test_the_exact_model_violates_as_often_as_allowed():
    limit = verified(plant(), lag_design("nominal"), trials=10, steps=400).limits[0]
    assert limit.low < 0.1 < limit.high < 0.125


def test_drawn_plants_tell_a_rule_that_ignores_uncertainty_from_one_that_does_not():
    ignoring, heeding = (verified(None, lag_design(rule, 0.08), 60, 40) for rule in ("nominal", "halfspace"))
    assert (ignoring.verdict, heeding.verdict) == ("fail", "pass")


@pytest.mark.parametrize(
    "fault",
    [{"kind": "noise", "factor": 3}, {"kind": "force", "size": 0.3}, {"kind": "bias", "size": -0.3}],
    ids=lambda fault: fault["kind"],
)
def test_a_plant_that_breaks_the_promise_fails(fault):
    result = verified(plant(fault))
    assert result.verdict == "fail" and result.limits[0].low > 0.11
    assert "promise is broken for y <= 1" in result_text(result)


@pytest.mark.parametrize("model", [{"A": [[1.5]]}, {"A": [[1e140]]}, {"A": [[1.0]], "B": [[-0.2]]}], ids=str)
def test_divergence_fails_even_away_from_the_limit(model):
    result = verified(plant(**model, initial=[-5.0]), trials=2)
    assert (result.verdict, result.diverged, result.cost) == ("fail", 2, None)
    assert "ran away" in result_text(result)


def test_a_plant_left_where_its_sensor_is_no_longer_believed_has_diverged():
    shoved = plant({"kind": "force", "size": -100, "start": 0.5, "end": 1.5}, A=[[1.0]])
    result = verified(shoved, trials=2)
    assert result.statuses["safe"] > 0.9 and result.limits[0].rate < 0.01
    assert (result.verdict, result.diverged) == ("fail", 2)


def test_a_start_beyond_the_limit_is_not_counted():
    result = verified(plant(initial=[10.0]))
    assert result.verdict == "pass" and 3 <= result.longest_lead_in <= 8


def test_message_and_sensor_faults_act():
    lost = {"kind": "loss", "rate": 0.2, "messages": "samples"}
    result = verified(plant(lost, {"kind": "dropout", "start": 50, "end": 75}))
    assert result.statuses["unanswered"] == pytest.approx(0.2, abs=0.04)
    assert result.statuses["safe"] == pytest.approx(0.8 * 0.2, abs=0.04)
    assert "no fresh plan" in result_text(result)


def test_set_points_come_from_the_flag_or_the_plant():
    scheduled = plant(tables={"outputs": {"y": {"setpoint": [[0, 0.5], [50, -0.5]]}}})
    assert verified(plant(), trials=1, setpoints={"y": -0.5}).rms_errors["y"] < 0.1
    assert verified(scheduled, trials=1).rms_errors["y"] < 0.1
    with pytest.raises(InputError, match="the plant sends"):
        verified(scheduled, setpoints={"y": 0.0})


def test_a_trial_outlasts_the_plants_schedule_or_says_so(caplog):
    late = plant({"kind": "force", "size": 1, "start": 900})
    assert plan_campaign(lag_design(), late, {}, None, 0).steps > 1800 and not caplog.text
    plan_campaign(lag_design(), late, {}, 100, 0)
    assert "Raise --steps" in caplog.text


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"period": 1}, "period"),
        ({"outputs": {"z": {}}}, 'no output "y"'),
        ({"inputs": {"v": {}}}, 'no input "u"'),
        ({"inputs": {"u": {}, "v": {}}}, 'does not move the plant\'s input "v"'),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        verified(plant(tables=tables))


@pytest.fixture
def design_file(tmp_path):
    save_design(lag_design(), tmp_path / "lag.npz")
    return tmp_path / "lag.npz"


def test_the_command_gives_the_same_result_on_one_core_on_two_and_on_a_cluster(design_file, monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    port = free_port()
    address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        scheduler = stack.enter_context(Process("scheduler", "--port", port, *local, program=dask))
        cluster = [
            stack.enter_context(Process("worker", address, *local, "--no-nanny", "--nthreads", 2, program=dask))
            for _ in range(2)
        ]
        alone = verified(None, trials=8, seed=5)
        options = "--trials", 8, "--steps", 200, "--seed", 5, "--no-stress"
        on_cores = msmpc("verify", design_file, *options, "--jobs", 2, "--json")
        wait_until(lambda: all("Registered to" in worker.stderr for worker in cluster), "the workers")
        assert scheduler.alive
        assert verified(None, trials=8, seed=5, jobs=None, scheduler=address) == alone
        monkeypatch.setattr(workers, "__version__", "0.0.0")
        with pytest.raises(MsmpcError, match=r"the worker at .* has msmpc"):
            verified(None, scheduler=address)
    assert (on_cores.returncode, json.loads(on_cores.stdout)) == (0, msgspec.to_builtins(alone) | {"sweep": None})
    assert verified(None, trials=8, seed=6).cost != alone.cost


def test_the_table_stays_aligned_with_wide_characters():
    result = verified(None, trials=2, steps=20)
    limits = [msgspec.structs.replace(result.limits[0], name=name) for name in ("温度", "heat")]
    wide, narrow = result_text(msgspec.structs.replace(result, limits=limits)).splitlines()[3:5]
    assert wide.removeprefix("温度") == narrow.removeprefix("heat")


def test_a_malformed_or_silent_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CLUSTER_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        port = deaf.getsockname()[1]
        for address in ("", f"foo://127.0.0.1:{port}", "tcp://127.0.0.1:x"):
            with pytest.raises(InputError, match="is not an address"):
                verified(None, scheduler=address)
        with pytest.raises(MsmpcError, match="no Dask scheduler answers"):
            verified(None, scheduler=f"tcp://127.0.0.1:{port}")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"msmpc\[cluster\]"):
        verified(None, scheduler=f"tcp://127.0.0.1:{free_port()}")


def test_a_failure_exits_with_1_and_a_misfit_with_2(design_file, tmp_path):
    file = tmp_path / "plant.toml"
    file.write_text("[model]\nA = [[0.8]]\nB = [[0.6]]\nC = [[1]]\n[inputs.u]\n[outputs.y]\n")
    done = msmpc("verify", design_file, "--plant", file, "--trials", 3, "--steps", 50, "--jobs", 1)
    assert done.returncode == 1 and "verdict: fail" in done.stdout
    file.write_text("[model]\nA = [[0.8]]\nB = [[0.6]]\nC = [[1]]\n[inputs.v]\n[outputs.y]\n")
    assert f'{file}: the plant has no input "u"' in refusal(msmpc("verify", design_file, "--plant", file))


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="it finds the workers in /proc")
def test_sigterm_leaves_no_worker_behind(design_file):
    def children():
        files = Path(f"/proc/{verify.popen.pid}/task").glob("*/children")
        return [Path("/proc", pid) for file in files for pid in file.read_text().split()]

    def command_line(process):
        try:
            return (process / "cmdline").read_bytes()
        except OSError:
            return b""

    with Process("verify", design_file, "--steps", 10**6, "--jobs", 2) as verify:
        wait_until(lambda: sum(b"LokyProcess" in command_line(child) for child in children()) == 2, "the workers")
        started = children()
        assert verify.stop(signal.SIGTERM) == 128 + signal.SIGTERM
        assert "Traceback" not in verify.stderr
        wait_until(lambda: not any(map(command_line, started)), "the workers to end")
