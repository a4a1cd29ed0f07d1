"""The daemon, ``Controller`` and ``replay`` are one runtime, so they give the same inputs bit for bit."""

import gc
import random
from math import nan

import msgpack
import pytest

from controller.runlog import find_runs
from msmpc import Controller
from protocol.process.realtime import no_collection
from tests.operating import oven_design, oven_loop, replayed, served_loop
from tests.peers import BarePlant, sample


def events(rng):
    """What a plant may add to its sample, drawn at random."""
    return rng.choice(
        [
            {"setpoints": {"T": rng.uniform(-0.8, 1.5)}},
            {"mode": "track"},
            {"held": {"heat": rng.uniform(-1, 1)}},
            {"parameters": {"T.setpoint": [rng.uniform(-0.5, 0.5) for _ in range(rng.randint(1, 30))]}},
            {"parameters": {"room": [0.5] * rng.randint(1, 9), "T.max": rng.choice([0.6, None])}},
            {"parameters": {"heat.max": rng.choice([-1.5, 1.0, None]), "heat.max_move": rng.choice([0.1, None])}},
            {"parameters": {"heat.move_weight": rng.choice([0.1, 2.0, None]), "T.min": -0.9}},
        ]
    )


def eventful_run(loop, rng, steps=600):
    """Return each sample and its command, through lost samples, bad frames, sensor faults and a shutdown."""
    exchanges, level, heat, k = [], 0.0, 0.0, 0
    with BarePlant(loop.wire) as plant:
        for step in range(steps):
            k += {200: 3, 400: 150}.get(step, 1)
            reading = rng.choices([level + rng.gauss(0, 0.01), None, nan, 25.0], [100, 2, 2, 1])[0]
            reading = None if 300 <= step < 320 else 40.0 if step == steps - 10 else reading
            measured = {"spare": step, "room": rng.choice([0, -1, 0.01]), "T": reading}
            fields = {"t": k / 2, "lockstep": True, "measured": measured, "applied": {"heat": heat}}
            message = sample(k, **fields | (events(rng) if rng.random() < 0.1 else {}))
            if step % 37 == 36:  # none of these is a sample
                plant.out.send_multipart([msgpack.packb(message), b"more"])
                plant.send(msgpack.packb(message) + b"\x00")
                plant.send(message | {"t": nan})
            exchanges.append((message, command := plant.ask(message)))
            if step % 41 == 40:
                assert plant.ask(message) == command
            heat = 3.0 if step in (60, 70, 80) else command["inputs"]["heat"]  # far outside its bounds
            level = 0.8 * level + 0.2 * heat + 0.1 * measured["room"] + 0.5 * (step == 150)
    return exchanges


@pytest.mark.parametrize("seed", range(3))
def test_the_daemon_the_controller_and_replay_agree(tmp_path, seed):
    design = oven_design({"max_move": 0.3}, {"shutdown": [-30.0, 30.0], "valid": [-20.0, 20.0]})
    with served_loop(design, log=(log := tmp_path / "run.jsonl"), rotate=100_000) as loop:
        exchanges = eventful_run(loop, random.Random(seed))
    assert {command["status"] for _, command in exchanges} >= {"optimal", "safe"}
    assert exchanges[-1][1]["shutdown"]

    controller, last_k = Controller(design), 0
    for message, command in exchanges:
        optional = {key: message[key] for key in ("setpoints", "held", "mode", "parameters") if key in message}
        decision = controller.step(message["measured"], message["applied"], steps=message["k"] - last_k, **optional)
        assert (decision.inputs, decision.plan, decision.status) == tuple(
            map(command.get, ("inputs", "plan", "status"))
        )
        last_k = message["k"]

    steps = list(find_runs([log])[0].steps())
    assert [step.inputs for step in steps] == [command["inputs"] for _, command in exchanges]
    assert any(step.rejected for step in steps) and sum(step.checkpoint is not None for step in steps) > 1
    for step in steps:
        phases = step.decode_s, step.filter_s, step.solve_s, step.send_s
        assert min(phases) >= 0 and sum(phases) == pytest.approx(step.latency_s)
    assert replayed(design, log) == ("600 steps replayed; the largest difference is 0 of an input's range.", "")


def test_a_step_without_time_to_solve_follows_the_last_plan_and_replays(tmp_path):
    design, log = oven_design(), tmp_path / "run.jsonl"
    with oven_loop(design, log=log, budget=1e-9) as loop:  # in lockstep the budget does not apply
        planned = loop.oven.steps(5)["plan"]["heat"]
        late = [loop.oven.step(lockstep=False) for _ in range(2)]
        assert loop.oven.step()["status"] == "optimal"
    assert [command["status"] for command in late] == ["fallback"] * 2
    assert [command["inputs"]["heat"] for command in late] == pytest.approx(planned[:2], abs=0.1)
    assert replayed(design, log) == ("8 steps replayed; the largest difference is 0 of an input's range.", "")


def test_steps_leave_no_garbage():
    """The daemon runs without the cycle collector."""
    with oven_loop() as loop:
        loop.oven.steps(50)
        while gc.collect():  # a finaliser may leave more for the next pass
            pass
        with no_collection():
            for setpoint in (0.1, 0.2, 0.3):
                loop.oven.steps(60, setpoints={"T": setpoint}, parameters={"T.max": [1.0, 1 - setpoint]})
            assert gc.collect() == 0
