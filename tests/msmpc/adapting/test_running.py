"""`run --adapt` against a plant on the wire."""

import threading
from functools import partial

import numpy as np
import pytest

import msmpc
from controller.daemon.adapted import store_adapted
from controller.daemon.setup import ControllerOptions
from controller.storage.designfile import fingerprint
from msmpc.adapting import jobs
from msmpc.adapting.host import adapting
from msmpc.learning.worker import InProcess
from msmpc.operating.client import OperatorClient
from msmpc.operating.lines import plain_line
from msmpc.verification.verdict import VerificationFigures
from protocol.errors import InputError
from scripts.studies.adapting.direct import run_directly
from scripts.studies.adapting.plants import Alteration, ChangingPlant
from scripts.studies.lab import processes
from scripts.studies.lab.processes import Process, refusal
from tests.adapting import LAG, lag_design, setpoints
from tests.operating import lines_of, operator_address, replayed, served_loop

PASSED = {"verdict": "pass", "plant": None, "has_log": True, "trials": 1, "steps": 1, "seed": 0}


def drive(link, plant, steps):
    for _ in link.ticks(steps):
        plant.advance(link.exchange(plant.measured, applied=plant.applied, setpoints=setpoints(link.k)))


def link_to(wire):
    timer = threading.Timer(2 * processes.PATIENCE, lambda: None)  # it only ends a hang
    timer.daemon = True
    timer.start()
    ends = {"samples": wire.samples, "commands": wire.commands, "stopped": lambda: not timer.is_alive()}
    return msmpc.PlantLink(1.0, {"u1": 0.0}, lockstep=True, **ends)


def events_of(log):
    return [(line["k"], one["event"]) for line in lines_of(log)[1:] for one in line.get("adaptation", ())]


def test_apply_recovers_from_a_tripled_gain_replays_and_resumes_after_a_restart(wire):
    file, log, again = (wire.folder / name for name in ("design.npz", "run.jsonl", "again.jsonl"))
    msmpc.save_design(lag_design(), file)
    original, plant = file.read_bytes(), ChangingPlant(LAG, 1500, 0, {100: Alteration(3.5)})
    command = "run", file, "--adapt", "apply", "--operator", operator_address(wire), *wire.flags
    with link_to(wire) as link, OperatorClient(operator_address(wire)) as operator:
        with Process(*command, "--log", log).ready() as run:
            operator.change({"u1.max": 4.0, "y1.weight": 2.0})
            drive(link, plant, 1400)
            status = operator.status()
            assert run.stop() == 0
        with Process(*command, "--log", again).ready() as run:
            drive(link, plant, 100)
            assert run.stop() == 0
    events = dict(events_of(log))
    assert [event for _, event in events_of(log)] == ["detected", "detuned", "exciting", "changed_over", "confirmed"]
    assert set(status.parameters) == {"y1.setpoint", "u1.max", "y1.weight"} and not status.dither
    wanted = np.array([setpoints(k)["y1"] for k in range(1500)])
    settled = (np.arange(1500) % 60 > 45) & (np.arange(1500) > max(events) - 200)
    assert np.abs(plant.truth[:-1, 0] - wanted)[settled].max() < 0.1

    (adapted,) = wire.folder.glob("design.adapted-*.npz")
    assert file.read_bytes() == original and fingerprint(msmpc.load_design(adapted)) == status.fingerprint
    assert (lines_of(again)[0]["design"], events_of(again)) == (status.fingerprint, [(1400, "resumed")])
    assert [replayed(lag_design(), one)[1] for one in (log, again)] == ["", ""]
    assert ControllerOptions(file).start(wire.samples).fingerprint == fingerprint(lag_design())


def test_a_proposal_waits_for_the_operator_whose_reload_always_wins(wire, monkeypatch):
    monkeypatch.setattr("msmpc.adapting.admitting.verify", lambda *_, **__: VerificationFigures(**PASSED))
    first, renew = [], jobs.renew
    monkeypatch.setattr(jobs, "renew", lambda *given: first[0] if first else first.append(renew(*given)) or first[0])
    plant, log = ChangingPlant(LAG, 9000, 0, {0: Alteration(3.5)}), wire.folder / "run.jsonl"
    options = {"wire": wire, "log": log, "adapt": partial(adapting, "propose", InProcess())}
    with served_loop(lag_design(), **options) as loop, link_to(wire) as link, OperatorClient(loop.address) as operator:

        def next_proposal():
            while loop.daemon.housekeeping[-3].__self__.proposed() is None:
                drive(link, plant, 50)
            return operator.status_or_error(processes.PATIENCE)

        with pytest.raises(InputError, match="no proposal waits"):
            operator.reject()
        status = next_proposal()
        (response,) = status.adaptation.proposal.responses
        assert (status.reloads, status.parameters["u1.move_weight"].source) == (0, "adaptation")
        assert response.proposed[-1] / response.present[-1] == pytest.approx(3.5, rel=0.1)
        assert "adaptation: proposed, detuned" in plain_line(status)
        assert operator.reject().status.adaptation.proposal is None
        proposal = next_proposal().adaptation.proposal
        status = operator.reload().status
        assert (status.fingerprint, status.adaptation.detuned) == (proposal.fingerprint, False)
        drive(link, plant, 10)
        reply = operator.reload()
        assert reply.status.fingerprint == fingerprint(lag_design()) and "no longer in force" in reply.warning
        drive(link, plant, 1)
    events = [event for _, event in events_of(log)]
    assert events[3:] == ["proposed", "rejected", "exciting", "proposed", "accepted", "overruled"]
    assert replayed(lag_design(), log)[1] == ""


def test_on_a_plant_that_does_not_change_the_inputs_are_those_without_adaptation(tmp_path):
    msmpc.save_design(lag_design(), file := tmp_path / "design.npz")
    loads = np.repeat(np.random.default_rng(0).uniform(-1, 1, (20, 1)), 100, axis=0)
    plants = [ChangingPlant(LAG, 2000, 0, loads=loads) for _ in range(2)]
    for plant, mode in zip(plants, ("apply", None), strict=True):
        assert run_directly(file, plant, 2000, setpoints, mode).events == []
    np.testing.assert_array_equal(plants[0].acted, plants[1].acted)


def test_a_restart_before_the_new_design_detunes_before_the_loop_can_swing_again(tmp_path):
    msmpc.save_design(lag_design(), file := tmp_path / "design.npz")
    plant = ChangingPlant(LAG, 400, 0, {0: Alteration(3.5)})
    assert run_directly(file, plant, 300, setpoints).events == ["detected", "detuned", "exciting"]
    assert [(k, one.event) for k, one in run_directly(file, plant, 20)] == [(10, "detected"), (10, "detuned")]


def test_a_fault_of_the_adaptation_never_stops_the_loop(tmp_path, monkeypatch):
    monkeypatch.setattr("msmpc.adapting.machine.Adapter._is_calm", lambda self: 1 / 0)
    msmpc.save_design(lag_design(), file := tmp_path / "design.npz")
    plant = ChangingPlant(LAG, 1200, 0, {0: Alteration(3.5)})
    assert run_directly(file, plant, 1200, setpoints).events[:3] == ["detected", "detuned", "failed"]
    assert np.abs(plant.truth[-200:]).max() < 1.5


def test_a_design_goes_to_the_state_folder_if_its_own_takes_no_file(tmp_path, state):
    (source := tmp_path / "new.npz").write_bytes(b"design")
    stored = store_adapted(source, tmp_path / "absent" / "oven.npz", "f")
    assert stored == str(state / "oven.adapted-f.npz") and (state / "oven.adapted-f.npz").read_bytes() == b"design"


@pytest.mark.parametrize(
    ("flags", "words"), [(["always"], "Give propose or apply"), (["apply", "--shadow"], "nothing is sent")]
)
def test_a_bad_option_is_refused(flags, words):
    assert words in refusal(processes.msmpc("run", "design.npz", "--adapt", *flags))
