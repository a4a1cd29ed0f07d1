import math
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.transport import plant_end
from protocol.transport.plant_link import PlantLink
from tests.peers import BareController, repeating, sample
from tests.processes import environment, wait_until

SAFE = {"force": -0.5}


def link_on(wire, period=0.02, **options):
    return PlantLink(period, SAFE, {"force": (-5, 5)}, samples=wire.samples, commands=wire.commands, **options)


@contextmanager
def answering(wire, respond):
    """A controller in a thread, which calls ``respond(controller, sample)``. Gives the samples that it has seen."""
    seen = {}
    with BareController(wire) as controller:

        def step():
            if (message := controller.receive(0.005)) is not None:
                seen[message["k"]] = message
                respond(controller, message)

        with repeating(step):
            yield seen


def until_commanded(link):
    wait_until(lambda: link.exchange({}) and link.source == "command", "a command")


def test_plant_link_needs_only_pyzmq_and_msgpack():
    program = """
import sys
before = set(sys.modules)
import msmpc
msmpc.PlantLink
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, env=environment()).split()
    assert {name for name in loaded if "cython" not in name} == {"msmpc", "protocol", "zmq", "msgpack"}


def test_a_device_publishes_numpy_values_and_gets_inputs_within_its_limits(wire):
    with (
        link_on(wire, lockstep=True) as link,
        answering(wire, lambda controller, message: controller.answer(message, 3 * message["k"])) as seen,
    ):
        readings = {"a": np.float32(0.5), "b": np.int64(2), "c": None}
        inputs = [link.exchange(readings, setpoints={"a": 1})["force"] for _ in link.ticks(3)]
        link.exchange(readings, applied={"force": np.float32(4)})
    assert inputs == [0, 3, 5] and link.clipped == 2
    assert [seen[k]["applied"]["force"] for k in range(4)] == [-0.5, 0, 3, 4]
    assert math.isnan(seen[2]["measured"].pop("c"))
    signals = {"measured": {"a": 0.5, "b": 2}, "applied": {"force": 3}, "setpoints": {"a": 1}}
    assert seen[2] == sample(2, run=seen[0]["run"], t=0.04, period=0.02, lockstep=True, **signals)


def test_when_the_controller_dies_the_plan_is_followed_and_then_the_safe_input(wire):
    with link_on(wire) as link, BareController(wire) as controller:
        assert link.exchange({}) == SAFE
        wait_until(lambda: link.exchange({}) and controller.subscribed(0.001) is True)
        wait_until(lambda: link.exchange({}) and controller.receive(0))
        first = link.k
        controller.answer(controller.sample_at(first - 1), 0, [1, 2, 3, 4], k=first - 1)
        time.sleep(0.2)
        steps = [(link.exchange({})["force"], link.source) for _ in range(5)]
    assert steps == [(1, "plan"), (2, "plan"), (3, "plan"), (-0.5, "safe"), (-0.5, "safe")]


def test_applied_is_the_mean_over_a_period_in_which_the_input_changed(wire):
    def slowly(controller, message):
        time.sleep(0.01)
        controller.answer(message, 1.5)

    with link_on(wire, period=0.1) as link, answering(wire, slowly) as seen:
        until_commanded(link)
        k = link.k
        link.exchange({})
        old_share = (1.5 - wait_until(lambda: seen.get(k))["applied"]["force"]) / 2
    assert 0.1 <= old_share <= 1


def test_a_flood_neither_holds_the_loop_nor_moves_the_input(wire):
    with link_on(wire, period=0.005) as link, BareController(wire) as stranger:
        stranger.out.sndhwm = 1000
        with repeating(lambda: stranger.send(b"\xc1")):
            while link.dropped.get("malformed", 0) < 200:
                assert link.exchange({}) == SAFE


def test_in_lockstep_a_new_controller_takes_over_from_a_silent_one(wire, monkeypatch):
    monkeypatch.setattr(plant_end, "SILENT_SECONDS", 0.1)
    with link_on(wire, lockstep=True) as link:
        for force in (1, 2):
            with answering(wire, lambda peer, message, u=force: peer.answer(message, u, controller=f"c{u}")):
                assert link.exchange({}) == {"force": force}


def test_after_a_stall_k_jumps_and_the_tick_is_counted(wire):
    with link_on(wire, period=0.01) as link:
        ticks = link.ticks()
        assert next(ticks) == 0
        link.exchange({})
        time.sleep(0.1)
        assert next(ticks) >= 9
        assert link.late_ticks == 1


def test_each_start_has_its_own_run_and_leaves_no_socket_file(wire):
    runs = set()
    for _ in range(2):
        with link_on(wire, lockstep=True) as link, answering(wire, lambda peer, got: peer.answer(got, 0)) as seen:
            link.exchange({})
            runs.add(seen[0]["run"])
    assert len(runs) == 2 and not os.listdir(wire.folder)


@pytest.mark.parametrize("options", [{"period": 0}, {"period": math.nan}, {"speed": -1}, {"cutoff": 1.5}])
def test_bad_settings_are_refused(wire, options):
    with pytest.raises(InputError, match=next(iter(options))):
        link_on(wire, **options)
