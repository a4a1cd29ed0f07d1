import gc
import io
import threading
import weakref

import numpy as np
import pytest
from rich.console import Console

from controller.daemon import setup
from controller.daemon.operator import tasks
from controller.daemon.settings_file import SettingsFiles
from controller.runlog import find_runs
from controller.storage.designfile import fingerprint
from msmpc import load_design, save_design
from msmpc.operating.client import OperatorClient
from msmpc.operating.view import dashboard
from protocol.errors import InputError
from protocol.process.realtime import no_collection
from scripts.studies.lab.processes import PATIENCE, repeating, wait_until
from tests.operating import lines_of, oven_design, oven_loop, replayed, small_design
from tests.peers import sample


def reload(loop, design):
    save_design(design, loop.design_file)
    return loop.operator.reload()


@pytest.mark.parametrize("reports", [True, False], ids=["applied", "no applied"])
def test_another_model_takes_over_without_a_bump(reports):
    fields = {} if reports else {"applied": {}}
    with oven_loop() as loop:
        loop.oven.steps(300, **fields)
        reload(loop, oven_design(gain=0.24))
        loop.oven.steps(5, **fields)
    moves = np.abs(np.diff([command["inputs"]["heat"] for command in loop.oven.commands]))
    assert moves[-5:].max() <= moves[100:-5].max()


def test_settings_carry_over_by_name_and_are_saved_for_the_new_design(wire):
    new = oven_design({"max_move": 0.3}, {"max": 0.8})
    with oven_loop(wire=wire) as loop:
        given = {"T": 0.2, "T.max": 1.2, "T.min": -1.5, "T.weight": 3, "heat.max_move": 0.5, "heat.max": 1}
        loop.operator.change(given, mode="track")
        loop.oven.step(parameters={"heat.min": -1})
        reply = reload(loop, new)
        assert loop.oven.step()["mode"] == "track"
    assert [line.split()[2] for line in reply.warning.splitlines()] == ["T.max=1.2", "heat.max_move=0.5"]
    kept = {"T.setpoint": 0.2, "T.min": -1.5, "T.weight": 3, "heat.max": 1}
    assert {name: found.value for name, found in reply.status.parameters.items()} == kept | {"heat.min": -1}
    with oven_loop(new, wire=wire) as loop:
        status = loop.operator.status()
    assert ({name: found.value for name, found in status.parameters.items()}, status.mode) == (kept, "track")


def test_the_old_design_goes_on_while_the_new_one_loads_and_a_change_meanwhile_is_kept(monkeypatch):
    new, loaded, asked, replies = oven_design(gain=0.25), threading.Event(), threading.Event(), []

    def slow(path):
        asked.set()
        loaded.wait(PATIENCE)
        return load_design(path)

    monkeypatch.setattr(tasks, "SAVE_SECONDS", PATIENCE)
    with oven_loop() as loop, OperatorClient(loop.address) as second:
        monkeypatch.setattr(setup, "load_design", slow)
        thread = threading.Thread(target=lambda: replies.append(reload(loop, new)))
        thread.start()
        assert asked.wait(PATIENCE) and loop.oven.steps(30)["status"] == "optimal"
        with pytest.raises(InputError, match="another reload"):
            second.reload()
        assert second.change({"T": 0.1}, PATIENCE).status.reloads == 0
        loaded.set()
        thread.join()
        record = SettingsFiles(loop.design_file, loop.wire.samples, False, ["heat"]).read(fingerprint(new))
    assert (record.design, record.settings.values) == (fingerprint(new), {"T": 0.1})
    assert replies[0].status.setpoints["T"].value == 0.1


def test_the_client_waits_for_a_slow_reload_while_the_controller_answers(monkeypatch):
    with oven_loop() as loop:
        ask, asked = OperatorClient._ask, []
        monkeypatch.setattr(OperatorClient, "_ask", lambda *a, **k: asked.append(k) or ask(*a, **k))
        monkeypatch.setattr("controller.daemon.setup.fingerprint", lambda _: wait_until(lambda: len(asked) > 3) and "f")
        assert loop.operator.reload(1.0).status.reloads == 1


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (lambda: oven_design(data={"period": 1.0}), "period is 1 s"),
        (small_design, 'drives "u", not "heat"'),
        (lambda: oven_design(disturbances={"wind": {}}), '"wind", which no sample has had'),
    ],
)
def test_an_unfitting_design_is_refused_and_the_old_goes_on(design, cause):
    with oven_loop() as loop:
        loop.oven.step()
        with pytest.raises(InputError, match=cause):
            reload(loop, design())
        assert loop.oven.step()["status"] == "optimal" and loop.operator.status().reloads == 0


def test_a_reload_does_not_make_a_dead_sensor_believed():
    with oven_loop(oven_design(T={"max_rate": 0.3})) as loop:
        loop.oven.steps(30)
        loop.oven.steps(1100, reading=-0.5)
        loop.operator.reload()
        assert loop.oven.step(reading=-0.5)["status"] == "safe"


def test_old_controllers_are_freed_without_the_loops_collector():
    with oven_loop() as loop:
        gc.collect()
        with no_collection():
            steppers = []
            for _ in range(3):
                steppers.append(weakref.ref(loop.daemon.supervisor.controller.stepper))
                loop.operator.change({"T.weight": len(steppers)})
                loop.oven.steps(20)
                loop.operator.reload()
            wait_until(lambda: not any(stepper() for stepper in steppers), "them to be freed", 10)


def test_replay_follows_reloads_under_a_running_plant(tmp_path):
    log, designs = tmp_path / "run.jsonl", [oven_design(), oven_design(T={"max": 0.45}, control={"horizon": 9})]
    with oven_loop(designs[0], log=log, dither={"heat": 0.1}) as loop:
        loop.operator.change({"T.weight": 2})
        loop.oven.step(parameters={"T": np.linspace(0.3, 0.7, 3000).tolist()})
        with repeating(loop.oven.step):
            for design in (designs[1], designs[1], designs[0]):
                reload(loop, design)
                wait_until(lambda until=loop.oven.k + 5: loop.oven.k > until)
    assert sum(step.get("checkpoint", {}).get("reloaded", False) for step in lines_of(log)) == 3
    for design in designs:
        summary, faults = replayed(design, log)
        assert summary.startswith(f"{loop.oven.k} steps replayed") and not faults
    assert "no step was taken with" in replayed(oven_design(gain=0.3), log)[1]
    (tmp_path / f"design-{fingerprint(designs[1])}.npz").unlink()
    assert "Name its file with --design" in replayed(designs[0], log)[1]


@pytest.mark.parametrize("shadow", [False, True])
def test_weights_previews_and_dither_go_on_through_a_reload_and_replay(tmp_path, shadow):
    log, dither = tmp_path / "run.jsonl", {} if shadow else {"heat": 0.1}
    with oven_loop(log=log, rotate=8000, shadow=shadow, dither=dither) as loop:

        def steps(first, last, **fields):
            for k in range(first, last):
                message = sample(k, t=k / 2, measured={"T": 0.01 * (k % 7), "room": 0.0}, applied={"heat": 0.1})
                while loop.daemon.tally.steps <= k:  # in shadow there is no answer to wait for
                    loop.oven.plant.send(message | {"lockstep": True} | fields)
                    loop.operator.status()

        loop.operator.change({"heat.move_weight": 2.0})
        steps(0, 1, parameters={"T.setpoint": [0.01 * k for k in range(60)]})
        steps(1, 30)
        reload(loop, oven_design(gain=0.24))
        steps(30, 40)
    logged = list(find_runs([log])[0].steps())
    assert [step.setpoints["T"] for step in logged] == pytest.approx([0.01 * k for k in range(40)])
    assert all({name: abs(offset) for name, offset in step.dither.items()} == dither for step in logged)
    assert logged[30].checkpoint.reloaded and logged[30].parameters["heat.move_weight"].value == 2.0
    summary, faults = replayed(oven_design(), log)
    assert summary.startswith("40 steps replayed") and not faults


def test_the_old_prediction_is_not_shown_with_the_new_designs_band():
    with oven_loop() as loop:
        loop.oven.steps(3)
        status = reload(loop, oven_design(control={"horizon": 3})).status
    console = Console(file=io.StringIO(), width=120)
    console.print(dashboard(status, console))
    assert not status.predicted
