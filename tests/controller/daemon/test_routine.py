"""A routine step goes from bytes to bytes in C. No plant and no log may be able to tell it from any other step."""

import gc
import random
from collections import Counter
from math import nan

import msgpack
import pytest
from msgspec.structs import asdict

from controller.daemon import loop as daemon_loop
from controller.daemon.routine import Routine
from controller.runlog import read_steps
from protocol.process.realtime import no_collection
from tests.operating import oven_design, oven_loop, served_loop
from tests.peers import BarePlant, sample


@pytest.fixture
def taken(monkeypatch):
    """Counts the steps that routines take. One is learned after each other step, with no wait for the chores."""
    counts, run = Counter(), Routine.run

    def counted(*arguments):
        done = run(*arguments)
        counts.update(answered=len(done.answered), decided=done.decided)
        return done

    monkeypatch.setattr(Routine, "run", counted)
    monkeypatch.setattr(daemon_loop, "CHORE_SECONDS", 0.002)
    return counts


def eventful_run(path, routine):
    """The commands and the log. Without ``routine``, an unknown key differs in each sample."""
    design = oven_design({"max_move": 0.3}, {"shutdown": [-30.0, 30.0], "valid": [-20.0, 20.0]})
    rng, commands, level, heat, k, lasting = random.Random(0), [], 0.0, 0.0, 0, {}
    changes = {100: {"setpoints": {"T": 1.5}}, 400: {"mode": "track"}, 420: {"setpoints": {"T": -0.5}}}
    with served_loop(design, log=path) as loop, BarePlant(loop.wire) as plant:
        for step in range(800):
            lasting, k = changes.get(step, lasting), k + (3 if step == 300 else 1)
            reading = level + rng.gauss(0, 0.04 if 150 < step < 280 else 0.01)
            reading = rng.choices([reading, None, nan, 25.0], [100, 2, 2, 1])[0] if step != 780 else 40.0
            fields = {"t": k if step % 2 else k / 2, "lockstep": True, "applied": {"heat": heat}} | lasting
            fields["measured"] = {"spare": step, "room": rng.choice([0, -1, 0.01]), "T": reading}
            fields |= {500: {"held": {"heat": 1.0}}, 560: {"parameters": {"heat.max": -1.5}}}.get(step, {})
            message = sample(k, **fields | ({} if routine else {"count": step}))
            if step % 37 == 36:  # none of these is the next sample
                plant.out.send_multipart([msgpack.packb(message), b"more"])
                plant.send(msgpack.packb(message) + b"\x00")
                plant.send(message | {"t": nan})
            commands.append(plant.ask(message))
            if step % 41 == 40:
                assert plant.ask(message) == commands[-1]
            heat = 3.0 if step in (60, 70, 80) else commands[-1]["inputs"]["heat"]  # far outside its bounds
            level = 0.8 * level + 0.2 * heat + 0.1 * fields["measured"]["room"] + 0.5 * (step == 200)
        dropped = loop.daemon.link.dropped
    steps = [asdict(step) for step in read_steps(path)[1]]
    for step in steps:
        phases = [step.pop(f"{phase}_s") for phase in ("decode", "filter", "solve", "send")]
        assert min(phases) >= 0 and sum(phases) == pytest.approx(step.pop("latency_s"))
        del step["received_s"], step["missed"], step["dropped"]
    return commands, steps, dropped


def test_commands_and_log_are_those_of_the_general_path(tmp_path, taken):
    commands, steps, dropped = eventful_run(tmp_path / "general.jsonl", routine=False)
    assert not +taken
    assert {command["status"] for command in commands} >= {"optimal", "softened", "safe"}
    assert any(command["max_move"]["heat"] > 0.3 for command in commands)
    assert any(step["rejected"] for step in steps) and any(any(step["margins"].values()) for step in steps)
    assert eventful_run(tmp_path / "routine.jsonl", routine=True) == (commands, steps, dropped)
    assert taken["answered"] > 150 and taken["decided"] > 5, taken


def test_the_operator_sees_and_changes_a_loop_of_routine_steps(taken):
    with oven_loop() as loop:
        loop.oven.steps(200)
        status = loop.operator.status()
        assert taken["answered"] > 100
        assert (status.steps, status.last.k) == (200, 199)
        assert status.predicted["T"][-1] == pytest.approx(0.5, abs=0.05)
        loop.operator.change({"heat": -0.25})
        assert loop.oven.step()["inputs"] == {"heat": -0.25}


def test_routines_leave_no_garbage(taken):
    """The daemon runs without the cycle collector, and makes a routine after each change."""
    with oven_loop() as loop:
        loop.oven.steps(50)
        while gc.collect():  # a finaliser may leave more for the next pass
            pass
        with no_collection():
            before = taken["answered"]
            for setpoint in (0.1, 0.2, 0.3):
                loop.oven.steps(60, setpoints={"T": setpoint})
            assert taken["answered"] > before
            assert gc.collect() == 0
