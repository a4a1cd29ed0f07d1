"""``run --operator``, ``set`` and ``watch`` as a user meets them."""

import http.client
import importlib
import json
import os
import pty
import select
import signal
import socket
import subprocess

import pytest

from controller.daemon.setup import operator_socket
from controller.storage.designfile import save_design
from msmpc.operating.assignments import parse_changes, parse_setpoints, part_size
from msmpc.operating.client import OperatorClient
from protocol.errors import InputError, MsmpcError
from protocol.transport.security import Security, load_security, make_keys
from scripts.studies.lab.processes import (
    MSMPC,
    PATIENCE,
    Process,
    environment,
    free_port,
    msmpc,
    private_wire,
    refusal,
    wait_until,
)
from tests.operating import operator_address, served_loop, small_design, small_loop, small_sample
from tests.peers import BarePlant


@pytest.fixture
def design_file(tmp_path):
    save_design(small_design(), tmp_path / "small.npz")
    return tmp_path / "small.npz"


def test_a_set_point_survives_sigkill_and_watch_survives_the_restarts(design_file):
    with private_wire() as wire, BarePlant(wire) as plant:
        operator, run = ("--operator", operator_address(wire)), ("run", design_file, *wire.flags)
        with Process("watch", "--json", *operator) as watch:
            with Process(*run, *operator) as first:
                assert abs(plant.ask(small_sample(0))["inputs"]["u"]) < 0.05
                wait_until(lambda: watch.stdout, "a line from watch")
                done = msmpc("set", "a=1.5", "b=0.5", *operator)
                first.stop(signal.SIGKILL)
            assert (done.returncode, done.stdout) == (0, "a = 1.5\nb = 0.5\n")
            assert "beyond its limit" in done.stderr

            with Process(*run) as second:
                assert plant.ask(small_sample(1))["inputs"]["u"] > 0.5
                wait_until(lambda: "no controller answers" in watch.stderr, "watch to miss the controller")
                assert second.stop() == 0
                assert "restored a=1.5, b=0.5" in second.stderr and "--reset" in second.stderr

            with Process(*run, *operator) as third:
                identity = plant.ask(small_sample(2))["controller"]
                wait_until(lambda: identity in watch.stdout, "watch to find the new controller")
                assert msmpc("set", "--reset", *operator).stdout.startswith("a = 0 (from the design)")
                assert third.stop() == 0
            assert watch.stop(signal.SIGINT) == 0
            assert json.loads(watch.stdout.splitlines()[0])["design"] == "small.npz"
    assert json.loads(next(design_file.parent.glob("setpoints-*.json")).read_text())["setpoints"] == {}


def test_a_refusal_exits_with_2_and_once_prints_the_view():
    with served_loop() as loop, BarePlant(loop.wire) as plant:
        plant.ask(small_sample(0, 0.125, setpoints={"b": 0.2}))
        assert "the plant sends" in refusal(msmpc("set", "a=0.5", "b=0.5", "--operator", loop.address))
        view = msmpc("watch", "--once", "--operator", loop.address).stdout
    assert "0.125" in view and "0.2 (plant)" in view and "(operator)" not in view and "\x1b" not in view


def test_the_live_view_draws_and_gives_the_terminal_back():
    master, slave = pty.openpty()
    screen = bytearray()

    def shows(text):
        while select.select([master], [], [], 0)[0]:
            screen.extend(os.read(master, 65536))
        return text in screen

    with served_loop() as loop, BarePlant(loop.wire) as plant:
        command, terminal = [*MSMPC, "watch", "--operator", loop.address], environment() | {"TERM": "xterm"}
        with subprocess.Popen(command, stdin=slave, stdout=slave, stderr=slave, env=terminal) as watch:
            try:
                wait_until(lambda: shows(b"waiting for the plant"), "the first view")
                plant.ask(small_sample(0, 0.625))
                wait_until(lambda: shows(b"0.625"), "the reading")
                watch.terminate()
                wait_until(lambda: shows(b"\x1b[?1049l") and shows(b"\x1b[?25h"), "the old screen and the cursor")
                assert watch.wait(PATIENCE) == 0
            finally:
                watch.kill()
                os.close(master)
                os.close(slave)


def test_watch_ends_quietly_when_its_pipe_closes():
    with served_loop() as loop:
        command = [*MSMPC, "watch", "--operator", loop.address]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment()) as watch:
            assert b"waiting for the plant" in watch.stdout.readline()
            watch.stdout.close()
            watch.wait(PATIENCE)
            assert b"Error" not in watch.stderr.read()


def test_a_change_is_not_left_for_a_hung_controller_to_find():
    with small_loop() as loop, OperatorClient(loop.address) as client:
        with pytest.raises(MsmpcError, match=f"only when it is given --operator {loop.address}"):
            client.change({"a": 0.5}, timeout=0.3)
        while loop.socket.poll(50):
            loop.serve_operator()
        assert loop.daemon.supervisor.settings.values == {}


def test_with_keys_only_an_allowed_operator_is_served(design_file, tmp_path):
    run, friend, stranger, plant = (make_keys(tmp_path / name) for name in ("run", "friend", "stranger", "plant"))
    address = f"tcp://127.0.0.1:{free_port()}"
    keys = ("--key", run[1], "--server-key", plant[0], "--allow", friend[0])
    with private_wire() as wire, Process("run", design_file, *wire.flags, "--operator", address, *keys) as daemon:
        daemon.ready()
        for security in (Security(), load_security(stranger[1], None, run[0])):
            with OperatorClient(address, security) as client:
                assert client.status(0.3) is None
        done = msmpc("set", "a=0.5", "--operator", address, "--key", friend[1], "--server-key", run[0])
        assert done.stdout == "a = 0.5\n"
        assert daemon.stop() == 0


def test_the_endpoint_is_guarded(tmp_path):
    public, secret = make_keys(tmp_path / "k")
    own = f"tcp://127.0.0.1:{free_port()}"
    for address, security, taken, cause in [
        (own.replace("127.0.0.1", "*"), Security(), [], "not a loopback address"),
        (own, load_security(secret, None, public), [], "needs --allow"),
        (None, load_security(secret, [public]), [], "Add --operator"),
        (own, Security(), [own], "one of the plant's endpoints"),
    ]:
        with pytest.raises(InputError, match=cause), operator_socket(address, security, taken):
            pass


def test_set_points_are_parsed():
    assert parse_setpoints(["T1=45", "a=b=-1e-3", "tank level = 2"]) == {"T1": 45, "a=b": -1e-3, "tank level": 2}


@pytest.mark.parametrize(
    "words", [["T1"], ["=4"], ["T1="], ["T1=4,5"], ["T1=nan"], ["T1=1e999"], ["a=1", "a=2"], ["\udcff=1"]]
)
def test_bad_set_points_are_refused(words):
    with pytest.raises(InputError):
        parse_setpoints(words)


def test_words_withdraw_a_value():
    assert parse_changes(["heat=auto", "T.max=Default", "T=1"]) == {"heat": None, "T.max": None, "T": 1}


def test_sizes_are_parsed():
    sizes = [part_size(text, "--rotate") for text in ("20000", "500k", "1.5 MB", "2GiB", "1e6")]
    assert sizes == [20_000, 500_000, 1_500_000, 2**31, 10**6]
    for text in ("", "10", "-1MB", "5 apples", "nan", "9" * 400):
        with pytest.raises(InputError, match="--rotate"):
            part_size(text, "--rotate")


def test_set_and_reload_say_what_is_in_force():
    with served_loop() as loop, BarePlant(loop.wire) as plant:
        plant.ask(small_sample(0))
        operator = ("--operator", loop.address)
        done = msmpc("set", "a.max=0.5", "b=40", "u=1", "--mode", "track", *operator)
        assert done.stdout.splitlines() == [
            "a.max = 0.5",
            "b = 40",
            "u = 1 (manual)",
            "mode = track (from the operator)",
        ]
        assert "far outside the range" in done.stderr and "acts only once it is auto" in done.stderr
        done = msmpc("reload", *operator)
        assert done.returncode == 0 and "carried over: a.max = 0.5" in done.stdout and "u = 1 (manual)" in done.stdout
        loop.design_file.write_bytes(b"PK and no more")
        assert "damaged" in refusal(msmpc("reload", *operator))
        assert "auto or track" in refusal(msmpc("set", "--mode", "manual", *operator))


def test_metrics_are_served_on_loopback_and_end_with_the_daemon(design_file):
    parser = (importlib.import_module if "CI" in os.environ else pytest.importorskip)("prometheus_client.parser")
    port = free_port()

    def scraped():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        try:
            connection.request("GET", "/metrics")
            families = parser.text_string_to_metric_families(connection.getresponse().read().decode())
        except ConnectionError:
            return None
        finally:
            connection.close()
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    with private_wire() as wire, BarePlant(wire) as plant:
        with Process("run", design_file, *wire.flags, "--metrics", port).ready() as daemon:
            assert f"http://127.0.0.1:{port}/metrics" in daemon.stdout
            assert "cannot listen" in refusal(msmpc("run", design_file, *wire.flags, "--metrics", port))
            with socket.create_connection(("127.0.0.1", port)):  # a client that never asks
                for k, a in enumerate([0.0, 1.5, 0.25]):
                    plant.ask(small_sample(k, a))
                wait_until(lambda: scraped().get(("msmpc_signal", "a")) == 0.25, "the last reading")
            found = scraped()
            assert (found["msmpc_violations_total", "a <= 1"], found["msmpc_judged_steps_total", "a <= 1"]) == (1, 3)
            daemon.stop(signal.SIGKILL)
        wait_until(lambda: scraped() is None, "the server to end")
