import socket
import stat

import pytest
import zmq

from protocol.errors import InputError
from protocol.transport.endpoints import check_reach, parse_endpoint
from protocol.transport.security import Security, load_security, make_keys
from protocol.transport.sockets import Sockets
from scripts.studies.lab.processes import free_port, wait_until


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "clients/friend", "stranger"):
        make_keys(folder / name)
    return folder


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.0.1", "localhost", "[::1]"])
def test_loopback_needs_no_keys(host):
    assert parse_endpoint(f"tcp://{host}:5000").local


@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example", "localhost.example"]
)
def test_any_other_address_needs_keys_or_the_flag(host):
    endpoint = parse_endpoint(f"tcp://{host}:5000")  # it is only parsed
    with pytest.raises(InputError, match="--insecure"):
        check_reach(endpoint, secured=False, insecure=False, key_flags="")
    check_reach(endpoint, secured=True, insecure=False, key_flags="")
    check_reach(endpoint, secured=False, insecure=True, key_flags="")


@pytest.mark.parametrize(
    "text",
    ["5000", "tcp://127.0.0.1", "tcp://127.0.0.1:0", "tcp://127.0.0.1:1;0.0.0.0:2", "udp://127.0.0.1:1", "ipc://"],
)
def test_what_is_no_endpoint_is_refused(text):
    with pytest.raises(InputError, match="not an endpoint"):
        parse_endpoint(text)


def test_keys_for_one_direction_do_not_open_the_other(keys):
    address = f"tcp://0.0.0.0:{free_port()}"
    as_client = load_security(keys / "server.key_secret", None, keys / "stranger.key")
    as_server = load_security(keys / "server.key_secret", [keys / "clients"])
    for security, open_socket in ((as_client, Sockets.bind), (as_server, Sockets.connect)):
        with Sockets(security) as sockets, pytest.raises(InputError, match="not a loopback"):
            open_socket(sockets, zmq.PAIR, address)


def test_an_address_in_use_is_not_taken(wire):
    for address in (wire.samples, f"tcp://127.0.0.1:{free_port()}"):
        with Sockets() as first, Sockets() as second:
            first.bind(zmq.PUB, address)
            with pytest.raises(InputError, match="already in use"):
                second.bind(zmq.PUB, address)


def test_a_file_at_an_ipc_path_is_kept_but_a_dead_socket_is_replaced(wire):
    (wire.folder / "samples").write_text("mine")
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(wire.folder / "commands"))
    with Sockets() as sockets:
        with pytest.raises(InputError, match="not a socket"):
            sockets.bind(zmq.PUB, wire.samples)
        sockets.bind(zmq.SUB, wire.commands)
    assert (wire.folder / "samples").read_text() == "mine"


def test_requests_are_taken_only_from_an_allowed_key(keys, caplog):
    address, server_key = f"tcp://127.0.0.1:{free_port()}", keys / "server.key"
    with (
        Sockets(load_security(keys / "server.key_secret", [keys / "clients"])) as server,
        Sockets(load_security(keys / "stranger.key_secret", None, server_key)) as stranger,
        Sockets(Security()) as keyless,
        Sockets(load_security(keys / "clients/friend.key_secret", None, server_key)) as friend,
    ):
        replies = server.bind(zmq.REP, address)
        refused = [sockets.connect(zmq.REQ, address) for sockets in (stranger, keyless)]
        wait_until(
            lambda: stranger.poll_events() or keyless.poll_events() or caplog.text.count("refuses the connection") == 2
        )
        assert not any(request.poll(0, zmq.POLLOUT) for request in refused)
        request = friend.connect(zmq.REQ, address)
        request.send(b"hello")
        replies.send(replies.recv().upper())
        assert request.recv() == b"HELLO"
    assert caplog.text.count("not in --allow") == 1


def test_a_secret_key_is_private_and_never_replaced(keys):
    secret = keys / "server.key_secret"
    before = secret.read_bytes()
    with pytest.raises(InputError, match="exists already"):
        make_keys(keys / "server")
    assert secret.read_bytes() == before and stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert "secret-key" not in (keys / "server.key").read_text()
    security = load_security(secret, [keys / "clients"])
    assert security.secret.decode() not in repr(security)


def test_each_mistake_with_keys_is_named(keys, tmp_path):
    secret, public = keys / "server.key_secret", keys / "stranger.key"
    (tmp_path / "text").write_bytes(b"\xff not a key")
    (tmp_path / "short").write_text('curve\n    public-key = "abc"\n')
    for arguments, cause in (
        ((None, [public]), "--key is missing"),
        ((secret,), "alone secures nothing"),
        ((public, [public]), "is a public key"),
        ((secret, [tmp_path]), "has no .key file"),
        ((secret, [tmp_path / "absent"]), "no such key file"),
        ((secret, [tmp_path / "text"]), "not a key file"),
        ((secret, [tmp_path / "short"]), "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            load_security(*arguments)
