import math
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.transport import plant_end
from protocol.transport.plant_link import PlantLink
from scripts.studies.lab.processes import environment, repeating, wait_until
from tests.peers import BareController, command, enqueue, sample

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


def test_sigterm_lets_the_device_switch_off(wire):
    program = f"""
import os, signal, msmpc
with msmpc.PlantLink(0.01, {{"heat": 0.0}}, samples={wire.samples!r}, commands={wire.commands!r}) as link:
    try:
        for _ in link.ticks():
            os.kill(os.getpid(), signal.SIGTERM)
    finally:
        print("off")
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True, env=environment()) == "off\n"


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
    assert seen[2] == sample(2, run=seen[0]["run"], t=0.04, period=0.02, lockstep=True, obeys="c", **signals)


def test_a_reading_is_sent_with_its_age_and_a_senseless_age_is_refused(wire):
    with link_on(wire, lockstep=True) as link, answering(wire, lambda peer, message: peer.answer(message, 0)) as seen:
        link.exchange({"a": 1, "b": 2}, age={"a": np.int64(1500), "b": None})
        link.exchange({"a": None, "b": 2}, age={})
        for age, words in [({"a": -1}, "from 0"), ({"a": math.inf}, "from 0"), ({"c": 1}, "lacks"), (3, "dict")]:
            with pytest.raises(InputError, match=words):
                link.exchange({"a": 1}, age=age)
    assert seen[0]["age"] == {"a": 1500} and "age" not in seen[1]


def test_when_the_controller_dies_the_plan_is_followed_and_then_the_safe_input(wire):
    with link_on(wire) as link:
        assert link.exchange({}) == SAFE
        enqueue(link._end._inbox, command(0, 0, [1, 2, 3, 4], run=link._follower.run))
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
        before = link.late_ticks
        time.sleep(0.1)  # the stall
        assert next(ticks) >= 9
        assert link.late_ticks == before + 1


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


_TIMER = """
import os, resource, signal, sys
from msmpc import PlantLink
from protocol.transport.controller_link import ControllerLink
if sys.argv[3] == "many files":  # more than select() can take
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    files = [os.dup(0) for _ in range(1100)]
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.0005, 0.0005)
with PlantLink(0.2, {"u": 1.0}, samples=sys.argv[1], commands=sys.argv[2]) as link:
    assert [link.exchange({}) for _ in link.ticks(2)] == [{"u": 1.0}] * 2
with ControllerLink(sys.argv[1], sys.argv[2], period=1, measured=[], inputs=[]) as link:
    assert link.receive(0.1) is None
signal.setitimer(signal.ITIMER_REAL, 0)
"""


@pytest.mark.parametrize("case", ["few files", "many files"])
def test_waits_end_under_a_stream_of_signals(wire, case):
    program = [sys.executable, "-c", _TIMER, wire.samples, wire.commands, case]
    subprocess.run(program, check=True, env=environment(), stdin=subprocess.DEVNULL, timeout=60)


def test_an_array_of_one_element_is_a_reading_and_a_longer_one_is_refused_by_name(wire):
    with link_on(wire, lockstep=True) as link, answering(wire, lambda peer, got: peer.answer(got, 0)) as seen:
        link.exchange({"a": np.array([0.2])}, setpoints={"a": np.array([[1]])})
        for bad in (np.zeros(2), [0.2], "warm", 1j):
            with pytest.raises(InputError, match=r"measured\['a'\] is .* Give one number"):
                link.exchange({"a": bad})
        with pytest.raises(InputError, match="`mode`"):
            link.exchange({}, mode="manual")
    assert (seen[0]["measured"], seen[0]["setpoints"], link.k) == ({"a": 0.2}, {"a": 1}, 1)


def test_moves_count_from_where_something_else_left_the_actuator(wire):
    def far(peer, message):
        peer.answer(message, 5, max_move={"force": 1}, mode=message.get("mode", "auto"))

    with link_on(wire, lockstep=True) as link, answering(wire, far) as seen:
        assert link.exchange({}) == {"force": 0.5}
        assert link.exchange({}, applied={"force": 0.1}) == {"force": 1.5}  # a mean of what the link wrote
        assert link.exchange({}, applied={"force": -4}) == {"force": -3}  # an override
        assert link.exchange({}, applied={"force": 1}, held={"force": 2}) == {"force": 3}
        link.exchange({}, mode="track")
        assert link.mode == seen[4]["mode"] == "track"
        assert link.exchange({}, applied={"force": 3.5}) == {"force": 4.5}
    assert [seen[k].get("held") for k in range(4)] == [None, {"force": 0.5}, None, {"force": 2}]


def test_a_watchdog_is_fed_by_new_commands_other_than_safe(wire):
    kinds = [{}, {"status": "safe"}, {"mode": "track"}, {"status": "safe", "shutdown": True}]
    with link_on(wire, lockstep=True) as link, answering(wire, lambda peer, m: peer.answer(m, 1, **kinds[m["k"]])):
        states = [link.exchange({}) and (link.fresh, link.shutdown) for _ in kinds]
    assert states == [(True, False), (False, False), (True, False), (False, True)]


def test_a_restarted_controller_is_told_the_parameters(wire, monkeypatch):
    monkeypatch.setattr(plant_end, "SILENT_SECONDS", 0.1)
    with link_on(wire, lockstep=True) as link:
        with answering(wire, lambda peer, message: peer.answer(message, 0)):
            link.exchange({}, parameters={"y.max": np.float32(18), "y": np.array([1, 2, 3]), "bad": math.nan})
        with answering(wire, lambda peer, message: peer.answer(message, 0, controller="new")) as seen:
            link.exchange({})
    assert seen[1]["parameters"] == {"y.max": 18, "y": [2, 3]} and link.dropped["bad_parameter"] == 1


def test_a_stop_ends_the_wait_for_a_command_and_for_the_next_tick(wire):
    stop = threading.Event()
    with link_on(wire, period=3600, stopped=stop.is_set) as link:
        threading.Timer(0.05, stop.set).start()
        assert [link.exchange({}) for _ in link.ticks()] in ([SAFE], [])
