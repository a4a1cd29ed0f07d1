"""``verify --sweep``, beside the linear margins, the link's arithmetic and a run of two processes."""

import json
from functools import cache

import numpy as np
import pytest
import typer
from msgspec.structs import replace

import msmpc
from controller.assess.loop import check_loop
from msmpc.commands.verify import command
from msmpc.formats.plantfile import plant_of_design
from msmpc.verification.sweep.faults import last_that_holds
from plant_sim.spec import Gain, Link
from protocol.errors import InputError
from scripts.studies.lab.processes import Process, read_csv
from tests.designs import design_of, innovation_model

STEPS = 360
TABLES = {"inputs": {"u": {"min": -4, "max": 4, "safe": 0}}, "outputs": {"y": {"setpoint": 0.3, "max": 3}}}


@cache
def design():
    """The design for a plant that doubles in seven steps, so that old plans soon lose it."""
    return design_of(innovation_model([[1.1]], [[0.3]], [[1.0]], 1e-6, 1e-6), TABLES | {"control": {"horizon": 15}})


@cache
def lag_design():
    model = innovation_model([[0.7, 0.3], [0, 0.7]], [[0], [0.3]], [[1.0, 0]], 1e-5, 1e-6)
    return design_of(model, TABLES | {"control": {"horizon": 15}})


@cache
def most_gain():
    return check_loop(lag_design()).margins["u"].most_gain


def plant_file(folder, more="", gain=0.3):
    text = f"[model]\nA = [[1.1]]\nB = [[{gain}]]\nC = [[1.0]]\nsensor_noise = 1e-6\n[inputs.u]\n[outputs.y]\n"
    (path := folder / "plant.toml").write_text(f"{text}setpoint = [[0, 0.3], [60, -0.1], [120, 0.3]]\n{more}")
    return path


def sweep(kind, plant=None, **options):
    return msmpc.verify(design(), plant, sweep=kind, steps=STEPS, **options).sweep


@pytest.mark.parametrize("first_bad", [0, 1, 7, 8, 9, 57, 99, 100])
def test_the_search_finds_the_edge_with_few_tries(first_bad):
    tried = []
    assert last_that_holds(range(100), lambda amount: tried.append(amount) or amount < first_bad) == first_bad - 1
    assert len(tried) == len(set(tried)) <= 13


def test_the_search_stops_at_a_failure_although_larger_amounts_hold():
    assert last_that_holds(range(100), lambda amount: not 12 <= amount < 30) == 11


def test_the_gain_lies_just_within_the_linear_margin():
    found, most = msmpc.verify(lag_design(), sweep="gain", steps=STEPS).sweep, most_gain()
    assert 0.88 * most < found.holds_up_to < 1.03 * most and found.holds_down_to < 0.6


@pytest.mark.parametrize(("link", "periods"), [("plan_steps = 1", 1.75), ("plan_steps = 0\ncutoff = 0.5", 0.45)])
def test_no_command_that_is_older_than_the_plan_steps_is_followed(tmp_path, link, periods):
    found = sweep("delay", plant_file(tmp_path, f"[link]\n{link}"))
    assert found.holds_up_to == pytest.approx(0.5 * periods) and found.fails_at == pytest.approx(0.5 * (periods + 0.1))


def test_a_part_of_a_period_counts_only_where_commands_act_as_they_arrive(tmp_path):
    plant, found = plant_of_design(lag_design()), {}
    for true_arrival in (True, False):
        near_the_margin = replace(
            plant, faults=(Gain(factor=0.85 * most_gain()),), link=Link(true_arrival=true_arrival)
        )
        found[true_arrival] = msmpc.verify(lag_design(), near_the_margin, sweep="delay", steps=STEPS).sweep.holds_up_to
    assert 0 < found[True] < 0.5 * 0.75 <= found[False]


def test_two_processes_hold_at_the_sweeps_delay_and_fail_a_period_later(tmp_path, wire):
    link, errors = "[link]\nplan_steps = 14\ntrue_arrival = true\n", []
    found = sweep("delay", plant_file(tmp_path, link, 0.36))
    assert 1 < found.holds_up_to / 0.5 < 12  # so it is the loop that fails, and not the link
    msmpc.save_design(design(), tmp_path / "design.npz")
    with Process("run", tmp_path / "design.npz", "--budget", 10, *wire.flags, quiet=True).ready():
        for number, seconds in enumerate((found.holds_up_to, found.holds_up_to + 0.5)):
            file = plant_file(tmp_path, f'{link}[[faults]]\nkind = "delay"\nseconds = {seconds}', 0.36)
            log = tmp_path / f"{number}.csv"
            with Process(
                "plant", file, "--lockstep", "--steps", STEPS, "--seed", 5, "--log", log, *wire.flags
            ) as plant:
                assert plant.wait() == 0
            errors.append(np.sqrt(np.mean([(row["y"] - 0.3) ** 2 for row in read_csv(log)[-60:]])))
    assert errors[0] < 0.4 / 4 and errors[1] > 0.4  # the set-point's last step is 0.4


def test_a_longer_plan_bridges_more_loss(tmp_path):
    shares = [sweep("loss", plant_file(tmp_path, f"[link]\nplan_steps = {steps}"), trials=1) for steps in (0, 3)]
    assert shares[0].holds_up_to < 0.14 < shares[1].holds_up_to < 0.6


def test_the_command_prints_the_sweep_and_draws_it(tmp_path, capsys):
    msmpc.save_design(design(), file := tmp_path / "design.npz")
    command(file, sweep="delay", steps=STEPS, json=True, plot=tmp_path / "delay.svg")
    result = json.loads(capsys.readouterr().out)
    assert (result["verdict"], result["sweep"]["kind"], result["sweep"]["holds_up_to"]) == ("pass", "delay", 1.875)
    assert "up to 1.88 s late" in (tmp_path / "delay.svg").read_text()
    with pytest.raises(typer.Exit) as failure:
        command(file, plant_file(tmp_path, gain=-0.3), sweep="gain", steps=STEPS, plot=tmp_path / "gain.png")
    assert failure.value.exit_code == 1 and "fails even with no fault added" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sweep": "jitter"}, "Choose delay, gain or loss"),
        ({"sweep": "loss", "scheduler": "tcp://127.0.0.1:1"}, "needs no cluster"),
        ({"plot": "sweep.png"}, "Add --sweep"),
        ({"sweep": "loss", "plot": "design.npz"}, "End it with .png"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, words):
    options |= {"plot": tmp_path / options["plot"]} if "plot" in options else {}
    with pytest.raises(InputError, match=words):
        command(tmp_path / "design.npz", **options)
