"""Explanations of a running daemon, and of its run log."""

import json
from functools import cache
from random import Random

import pytest

from controller.daemon.operator import recent
from controller.explain import logged, what_if
from controller.explain.logged import LogExplainer
from controller.runlog import find_runs, writing
from controller.storage.designfile import fingerprint, save_design
from msmpc.commands import watch
from msmpc.operating.explaining import LiveExplainer
from protocol.errors import InputError
from tests.operating import oven_design, oven_loop, replayed

oven = cache(oven_design)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(what_if, "SECONDS", 0.0)
    monkeypatch.setattr(recent, "CHECKPOINT_SECONDS", 0.0)


def parts(why):
    return {part.name or part.cause: part.amount for part in why.moves["heat"].parts}


def test_the_live_loop_and_its_log_are_explained_alike_through_a_reload(tmp_path):
    designs, live_whys = [oven(), oven(gain=0.22)], []
    with oven_loop(designs[0], log=tmp_path / "run.jsonl") as loop:
        live = LiveExplainer(loop.operator)

        def explain():
            live_whys.append(why := live.why())
            last, before = (command["inputs"]["heat"] for command in loop.oven.commands[:-3:-1])
            assert why.n == len(loop.oven.commands) - 1 and sum(parts(why).values()) == pytest.approx(last - before)
            assert "unexplained" not in parts(why)

        assert live.why() is None
        loop.oven.steps(600), explain()
        loop.operator.change({"T": 1.3, "heat.move_weight": 0.3})
        loop.oven.steps(2, parameters={"room": [0.0, 0.0, 0.1, 0.2]}), explain()
        save_design(designs[1], loop.design_file)
        loop.operator.reload()
        loop.oven.steps(30), explain()
        loop.oven.run = "restarted"
        loop.oven.steps(5), explain()
        assert live_whys[-1].offsets["T"].holds[0].name == "T.max"
    past = LogExplainer(find_runs([tmp_path / "run.jsonl"])[0], {fingerprint(one): one for one in designs}.get)
    for why in (*live_whys[1:], live_whys[0]):
        assert parts(past.why(why.n)) == pytest.approx(parts(why), abs=2e-3)
    assert past.what_if(550, {"T": 0.2}).changed["T"][-1] == pytest.approx(0.2, abs=0.01)
    with pytest.raises(InputError, match="no step 5000"):
        past.why(5000)
    with pytest.raises(InputError, match="is needed"):
        LogExplainer(find_runs([tmp_path / "run.jsonl"])[0], lambda _: None).why(3)


def test_a_long_log_is_explained_from_a_recent_checkpoint_and_still_replays(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CHECKPOINT_STEPS", 40)
    monkeypatch.setattr(logged, "HISTORY", 30)
    with oven_loop(oven(), log=(log := tmp_path / "run.jsonl")) as loop:
        loop.operator.change({"T": 1.3})
        loop.oven.steps(200)
    assert not replayed(oven(), log)[1]
    whole = LogExplainer(find_runs([log])[0], lambda _: oven()).why(199)
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:10] + lines[20:]))
    damaged = LogExplainer(find_runs([log])[0], lambda _: oven())
    assert damaged.why(199) == whole and "unexplained" not in parts(whole)
    with pytest.raises(InputError, match="are lost"):
        damaged.why(25)


def test_the_twin_keeps_up_through_lost_samples_bad_readings_dither_and_a_schedule(tmp_path):
    (schedule := tmp_path / "schedule.csv").write_text("time,T.max\n0,1\n20,0.4\n40,0.9\n")
    random = Random(1)
    with oven_loop(oven(), schedule=schedule, dither={"heat": 0.05}) as loop:
        live, causes = LiveExplainer(loop.operator), set()
        for _ in range(12):
            for _ in range(random.randint(1, 12)):
                loop.oven.k += random.choice([0, 0, 0, 2])
                faults = [{}, {}, {"applied": {}}, {"held": {"heat": 0.3}}, {"mode": "track"}, {"reading": 30.0}]
                command = loop.oven.step(**random.choice(faults))
            move = live.why().moves["heat"]
            assert move.before + sum(part.amount for part in move.parts) == pytest.approx(command["inputs"]["heat"])
            causes |= {part.cause for part in move.parts}
        assert "unexplained" not in causes and causes >= {"setpoint", "load", "state", "limit", "track"}
        assert live.what_if({"T": 0.2}, "auto", 20).changed["T"][-1] == pytest.approx(0.2, abs=0.05)


def test_a_what_if_leaves_the_loop_alone_and_knows_of_changes_that_have_yet_to_act():
    with oven_loop(oven()) as loop:
        live = LiveExplainer(loop.operator)
        with pytest.raises(InputError, match="no step"):
            live.what_if({"T": 0.1})
        loop.oven.steps(60)
        loop.operator.change({"T": 0.9})
        result = live.what_if({"T.max": 0.7})
        assert result.present["T"][-1] == pytest.approx(0.9, abs=0.01) and 0.65 < result.changed["T"][-1] < 0.7
        status = loop.operator.status()
        assert (list(status.parameters), len(status.changes), status.steps) == (["T.setpoint"], 1, 60)


def test_watch_shows_the_sentences_and_has_them_as_json(capfd):
    with oven_loop(oven()) as loop:
        loop.operator.change({"T": 1.3})
        loop.oven.steps(30)
        watch.command(loop.address, once=True, json=True)
        why = json.loads(capfd.readouterr().out)["why"]
        watch.command(loop.address, once=True)
    shown = " ".join(capfd.readouterr().out.split())
    assert why["n"] == 29 and "held by the limit T <= 1" in why["offsets"]["T"]["text"]
    assert all(one["text"] in shown for one in (why["offsets"]["T"], why["moves"]["heat"], why["backoffs"]["T <= 1"]))
