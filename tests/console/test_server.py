"""`msmpc console` as a plain HTTP client sees it: who may do what, and what it refuses."""

import json
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from shutil import which
from types import SimpleNamespace

import pytest
from hatchling.builders.wheel import WheelBuilder

from msmpc.console.listening import listen
from msmpc.console.routes import STATIC
from msmpc.console.tokens import stored_tokens
from protocol.errors import InputError
from scripts.studies.console.browsing import addresses
from scripts.studies.lab.processes import ROOT, Process, msmpc, refusal, wait_until
from tests.console.consoles import Client, stepping_oven
from tests.runlogs import step, write_run

CHANGE = {"parameters": {"T": 0.25}}
READS = ("/", "/static/main.js", "/api/status", "/api/view", "/api/trends?signal=T")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A console on an oven, on an endpoint at which nothing listens, and on a run log."""
    folder = tmp_path_factory.mktemp("console")
    log = write_run(
        folder / "old.jsonl", [step(n, latency=1e-4 * (1 + n / 100) if n != 7 else 5e-3) for n in range(101)]
    )
    with stepping_oven(log=folder / "run.jsonl") as loop:
        wait_until(lambda: loop.oven.k > 5)
        ends = ("--operator", loop.address, "--operator", f"{loop.address}-2")
        with Process("console", log, *ends, "--listen", "127.0.0.1:0") as console:
            operating, viewing = addresses(console)
            yield SimpleNamespace(loop=loop, log=log, operating=operating, viewing=viewing)
            assert console.stop(signal.SIGHUP) == 0
            assert "Traceback" not in console.stderr


@pytest.fixture
def operator(served):
    client = Client(served.operating)
    wait_until(lambda: client.json("/api/status"), poll=0.1)
    return client


@pytest.fixture
def unchanged(served):
    """Check that no request of the test reaches the controller as a change."""
    before = served.loop.operator.status().changes
    yield
    assert served.loop.operator.status().changes == before


def test_the_ready_address_sets_a_cookie_after_which_the_status_is_json(served, operator):
    status = wait_until(lambda: (found := operator.json("/api/status")) and found["why"] and found, poll=0.1)
    assert status["controller"] == served.loop.daemon.identity and set(status["why"]["moves"]) == {"heat"}
    (cookie,) = operator.jar
    assert cookie.has_nonstandard_attr("HttpOnly") and operator.token not in cookie.value
    assert "default-src 'none'" in operator.headers["Content-Security-Policy"]


def test_an_operator_changes_the_loop_and_learns_why_a_change_is_refused(served, operator):
    warnings = operator.json("/api/change", {"parameters": {"T": 3.0}})
    assert any("beyond its limit of 1" in warning for warning in warnings)
    status, reason = operator.ask("/api/change", {"parameters": {"T": 0.1, "heat": 9}})
    assert status == 400 and "outside the input's designed bounds" in reason
    assert served.loop.operator.status().setpoints["T"].value == 3.0
    operator.json("/api/change", {"reset": True})
    assert served.loop.operator.status().setpoints["T"].value == 0.5


def test_a_viewer_may_read_and_try_but_not_change(served, operator, unchanged):
    viewer = Client(served.viewing)
    assert [viewer.ask(path)[0] for path in READS] == [200] * len(READS)
    assert viewer.json("/api/what-if", CHANGE)["changed"]["T"][-1] == pytest.approx(0.25, abs=0.05)
    for path in ("/api/change", "/api/proposal"):
        assert viewer.ask(path, CHANGE)[0] == 403
    assert viewer.ask("/api/change", CHANGE, Authorization=f"Bearer {operator.token}")[0] == 403


def test_a_cookie_alone_changes_nothing_since_other_ports_get_it_too(operator, unchanged):
    assert operator.ask("/api/change", CHANGE, Authorization=None)[0] == 403


def test_the_hint_in_a_poll_shows_the_controls_and_grants_nothing(operator, unchanged):
    hint = operator.token[:8]
    roles = [json.loads(operator.ask("/api/view", Token_Hint=given)[1])["role"] for given in (hint, "0" * 8, None)]
    assert roles == ["operate", "view", "view"]
    assert operator.ask("/api/change", {"mode": "track"}, Authorization=f"Bearer {hint}", Token_Hint=hint)[0] == 403


def test_without_a_token_nothing_is_read_or_changed(served, unchanged):
    stranger = Client(served.operating, opens=False)
    for path in (*READS, "/?token=wrong", "/?token=", "/?token=%ff%00", "/absent"):
        status, text = stranger.ask(path)
        assert status == 401 and "`msmpc console` printed" in text
    assert stranger.ask("/api/change", CHANGE, Authorization=None)[0] == 401
    assert not list(stranger.jar)


@pytest.mark.parametrize(
    "header",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
        {"Host": "elsewhere.example"},
        {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
        {"Host": "127.0.0.1.elsewhere.example"},
        {"Host": "[::1"},
    ],
)
def test_a_foreign_origin_or_host_reads_and_changes_nothing_even_with_the_token(operator, unchanged, header):
    assert [operator.ask(path, **header)[0] for path in (*READS, f"/?token={operator.token}")] == [403] * 6
    assert operator.ask("/api/change", CHANGE, **header)[0] == 403


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/api/change", b"{", 400, "does not fit"),
        ("/api/change", b"\xff\xfe", 400, "does not fit"),
        ("/api/change", b"[" * 10_000, 400, "does not fit"),
        ("/api/change", b'{"parameters": {"T": 1e999}}', 400, "does not fit"),
        ("/api/change", {"parameters": {"T": "hot"}}, 400, "Expected `float"),
        ("/api/change", {"setpoint": 1}, 400, "unknown field `setpoint`"),
        ("/api/change", CHANGE | {"reset": True}, 400, "or else a reset"),
        ("/api/change", b" " * 100_000, 413, "16384 bytes"),
        ("/api/change?loop=2", CHANGE, 400, "run log"),
        ("/api/change", None, 405, "Not Allowed"),
        ("/api/proposal", {"answer": "accept", "fingerprint": "f"}, 400, "no longer waits"),
        ("/api/what-if", {"parameters": {"nobody": 1}}, 400, 'no output "nobody"'),
        ("/api/demo", {"name": "push", "on": True}, 404, "Not Found"),
        ("/api/status?loop=1", None, 503, "no controller answers"),
        ("/api/view?loop=3", None, 404, "no such loop"),
        ("/api/trends?signal=zz", None, 400, 'no signal "zz". The loop has T, room and heat'),
        ("/api/trends?loop=2&signal=zz", None, 400, 'no signal "zz"'),
        ("/api/trends?span=nan", None, 400, "$.span"),
        ("/api/trends?pixels=99999999", None, 400, "$.pixels"),
        ("/api/trends?" + "signal=T&" * 100, None, 400, "64 signals"),
        ("/api/view?" + "x" * 40_000, None, 431, "32768 bytes"),
        ("/api/why?loop=2", None, 400, "design"),
        ("/static/../routes.py", None, 404, "Not Found"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_gets_a_clear_refusal(operator, unchanged, path, body, status, words):
    found, text = operator.ask(path, body)
    assert found == status and words in text


def test_a_form_is_no_request(operator, unchanged):
    assert operator.ask("/api/change", CHANGE, Content_Type="text/plain")[0] == 415


def test_the_trends_reach_back_to_before_the_console_and_a_log_has_its_timing(served, operator):
    assert operator.json("/api/trends?signal=T")["begin"] == 0.0
    view = operator.json("/api/view?loop=2")
    assert [loop["name"] for loop in view["loops"]] == ["small.npz", f"{served.loop.address}-2", "old.jsonl"]
    assert view["loops"][1]["notices"][0]["title"] == "No controller answers"
    timing = view["timing"]
    assert (timing["steps"], timing["missed"], timing["slowest"][0]["k"]) == (101, 1, 7)
    assert timing["latency"]["median"] == pytest.approx(1.51e-4, rel=0.01)
    assert sum(timing["histogram"]["counts"]) == 101


@pytest.mark.skipif(not which("openssl"), reason="openssl is not installed")
def test_a_second_console_serves_tls_and_leaves_the_cookies_of_the_first_alone(served, operator, tmp_path):
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    subject = ["-subj", "/CN=console", "-addext", "subjectAltName=IP:127.0.0.1", "-nodes", "-newkey", "ed25519"]
    subprocess.run(["openssl", "req", "-x509", *subject, "-keyout", key, "-out", certificate], check=True)
    options = ("--listen", 0, "--tls-cert", certificate, "--tls-key", key, "--host", "Plant.example")
    with Process("console", served.log, *options) as console:
        second = Client(addresses(console)[0], operator.jar, ssl.create_default_context(cafile=certificate))
        assert second.json("/api/status")["steps"] == 101 and operator.json("/api/status")["design"] == "small.npz"
        assert sorted(cookie.secure for cookie in operator.jar) == [False, True]
        assert second.ask(f"/?token={operator.token}")[0] == 401
        assert second.ask(f"/?token={second.token}", Host="plant.example")[0] == 200


def test_beyond_loopback_it_needs_tls_and_a_bad_address_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, words in [
            (("0.0.0.0:0",), "not a loopback address.*--tls-cert.*--insecure"),
            (("127.0.0.1",), "not an address"),
            (("127.0.0.1:99999",), "not an address"),
            ((f"127.0.0.1:{taken.getsockname()[1]}",), "already in use"),
            (("0", tmp_path / "absent.pem"), "absent.pem: cannot use it"),
            (("0", None, tmp_path / "key.pem"), "needs --tls-cert"),
        ]:
            with pytest.raises(InputError, match=words):
                listen(*arguments)


def test_the_tokens_outlive_a_restart_until_they_are_renewed_or_exposed(state):
    def token(*identity, **options):
        return stored_tokens(*identity, **options).token("operate")

    first = token("a")
    (file,) = state.iterdir()
    assert file.stat().st_mode & 0o777 == 0o600
    assert token("a") == first != token("b")
    assert first != (second := token("a", renew=True)) == token("a")
    file.chmod(0o644)
    assert token("a") != second


def test_the_wheel_has_the_page():
    packed = {Path(file.path) for file in WheelBuilder(str(ROOT)).recurse_included_files()}
    assert STATIC / "index.html" in packed and set(STATIC.iterdir()) <= packed


def test_a_file_that_is_no_run_log_is_refused(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,T\n0,1\n")
    assert "log.csv: line 1: this is not a run log" in refusal(msmpc("console", path, "--listen", 0))


@pytest.mark.parametrize("command", [["console"], ["demo", "--live"]])
def test_without_the_extra_it_says_how_to_install_it(command):
    program = "import sys, msmpc.cli; sys.modules['uvicorn'] = None; msmpc.cli.main()"
    with Process(*command, program=(sys.executable, "-c", program)) as process:
        assert process.wait() == 2 and "pip install 'msmpc[console]'" in process.stderr
