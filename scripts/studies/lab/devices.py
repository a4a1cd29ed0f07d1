"""A simulated oven with its server and device file, and a controller that records samples."""

import ctypes.util
import datetime
import importlib.util
import ipaddress
import json
import math
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self
from unittest import SkipTest

import msgpack
import zmq

from scripts.studies.lab.oven import PASSWORD, USER, listen
from scripts.studies.lab.processes import Process, Wire, free_port, repeating, wait_until

PROTOCOLS = ("modbus", "modbus-rtu", "opcua", "mqtt", "serial")
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")

Message = dict[str, Any]

_MODBUS = {
    "heat": 'address = "holding:10"\ntype = "int16"\nscale = 0.1',
    "T": 'address = "input:0"\ntype = "float32"',
    "beat": 'address = "holding:20"',
    "mode": 'address = "holding:21"',
}
_ADDRESSES = {
    "modbus": _MODBUS,
    "modbus-rtu": _MODBUS,
    "opcua": {name: f'address = "ns=2;s={name}"' for name in _MODBUS} | {"T": 'address = "nsu=urn:oven;s=T"'},
    "serial": {name: f'address = "{name}"' for name in _MODBUS},
    "mqtt": {
        "heat": 'address = "oven/heat"\nreadback = { address = "oven/state", field = "heat" }',
        "T": 'address = "oven/state"\nfield = "air.T"',
        "beat": 'address = "oven/beat"',
        "mode": 'address = "oven/state"\nfield = "mode"',
    },
}
_SECURITY = f"""
[security]
user = "{USER}"
password_file = "password"
certificate = "client.pem"
key = "client.key"
server_certificate = "server.pem"
"""


def require(what: str, present: object) -> None:
    """Skip the test unless something is ``present``. In CI, fail instead."""
    if not present:
        raise (RuntimeError if os.environ.get("CI") else SkipTest)(f"it needs {what}")


def require_libraries(*names: str) -> None:
    for name in names:
        require(f"{name}, from the extra `devices` or `dev`", importlib.util.find_spec(name))


class Lab(ExitStack):
    """An oven behind a server of one protocol, used as ``with Lab("modbus", folder) as lab``.

    With ``relay``, a TCP connection can be damaged on its way.
    """

    def __init__(self, protocol: str, folder: Path | str, period: float = 0.1, relay: bool = False) -> None:
        super().__init__()
        require_libraries("pymodbus", "asyncua", "paho", "serial")
        require("Debian's libmodbus5", "modbus" not in protocol or ctypes.util.find_library("modbus"))
        require("Debian's mosquitto", protocol != "mqtt" or MOSQUITTO)
        self.protocol, self.folder, self.period = protocol, Path(folder), period
        self.port, self.plain_port = free_port(), free_port()
        self.relay_port = free_port() if relay and protocol in ("modbus", "opcua", "mqtt") else None
        self.file = self.folder / "device.toml"
        self.panel()
        self._running = self.enter_context(ExitStack())
        self._oven = None
        if protocol in ("opcua", "mqtt"):
            self._write_security()
        self.describe()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def describe(self, *changes: tuple[str, str], mode: bool = True) -> None:
        """Write the device file. Each change is a text in it, and its replacement."""
        port, tty, at = self.relay_port or self.port, self.folder / "tty", _ADDRESSES[self.protocol]
        scheme = {"opcua": "opc.tcp", "mqtt": "mqtts"}.get(self.protocol, self.protocol)
        place = tty if scheme in ("serial", "modbus-rtu") else f"127.0.0.1:{port}"
        text = f'period = {self.period}\nurl = "{scheme}://{place}"\n'
        text += f"[inputs.heat]\n{at['heat']}\nmin = 0\nmax = 100\nsafe = 0\n[outputs.T]\n{at['T']}\n"
        text += f"[heartbeat]\n{at['beat']}\n" + (f"[mode]\n{at['mode']}\n" if mode else "")
        text += _SECURITY if self.protocol in ("opcua", "mqtt") else ""
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        self.file.write_text(text)

    def start(self) -> float:
        """Start the server, and return the time from which the oven could be reached."""
        ups = len(self.events("up"))
        if self.relay_port:
            self._running.enter_context(_relay(self.relay_port, self.port, lambda: self._panel.get("noisy")))
        if self.protocol == "mqtt":
            self.server = self._running.enter_context(Process("-c", self.folder / "broker.conf", program=[MOSQUITTO]))
            self._oven = self._oven or self.enter_context(self._oven_process(self.plain_port))
        else:
            self.server = self._running.enter_context(self._oven_process(self.port))
        wait_until(lambda: len(self.events("up")) > ups or not self.server.alive, "the server")
        assert self.server.alive, self.server.stderr
        return self.events("up")[-1][0]

    def kill(self) -> None:
        (self.folder / "tty").unlink(missing_ok=True)  # the pty's number may go to another program
        self._running.close()

    def freeze(self) -> None:
        self.server.send(signal.SIGSTOP)

    def thaw(self) -> float:
        """Resume the frozen server, and return the time."""
        self.server.send(signal.SIGCONT)
        return time.monotonic()

    def panel(self, **settings: object) -> float:
        """Replace the settings of the oven's panel, which oven.py lists, and return the time."""
        self._panel = settings
        damaged_by_relay = {} if self.relay_port is None else {"noisy": False}
        (self.folder / "panel.new").write_text(json.dumps(settings | damaged_by_relay))
        (self.folder / "panel.new").replace(self.folder / "panel.json")
        return time.monotonic()

    def events(self, name: str, since: float = 0.0) -> list[tuple[float, float]]:
        """Return the time and the value of each event of this name that the oven has logged."""
        path = self.folder / "events"
        rows = [line.split() for line in path.read_text().split("\n")[:-1]] if path.exists() else []
        return [(float(at), float(value)) for at, what, value in rows if what == name and float(at) >= since]

    def values(self, name: str, since: float = 0.0) -> list[float]:
        return [value for _, value in self.events(name, since)]

    def _oven_process(self, port: int) -> Process:
        program = (sys.executable, Path(__file__).with_name("oven.py"))
        return Process(self.protocol, self.folder, port, self.period, program=program)

    def _write_security(self) -> None:
        folder = self.folder
        for name in ("server", "client", "stranger"):
            for suffix, data in zip(("pem", "key"), _identity(name), strict=True):
                (folder / f"{name}.{suffix}").write_bytes(data)
        (folder / "password").write_text(PASSWORD + "\n")
        if self.protocol == "mqtt":
            subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "users", USER, PASSWORD], check=True)
            (folder / "broker.conf").write_text(
                f"user root\nset_tcp_nodelay true\npassword_file {folder}/users\nlog_dest none\n"
                f"listener {self.port} 127.0.0.1\ncertfile {folder}/server.pem\nkeyfile {folder}/server.key\n"
                f"cafile {folder}/client.pem\nrequire_certificate true\nlistener {self.plain_port} 127.0.0.1\n"
            )


@cache
def _identity(name: str) -> tuple[bytes, bytes]:
    """Make a self-signed certificate for 127.0.0.1, and its key."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now, day = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [x509.UniformResourceIdentifier(f"urn:{name}"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(x509.SubjectAlternativeName(names), False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem), secret


@contextmanager
def _relay(port: int, server_port: int, noisy: Callable[[], object]) -> Iterator[None]:
    """Pass connections on to the server. While ``noisy()``, random bytes take the place of its replies."""
    listener, other, from_server, noise = listen(port), {}, set(), random.Random(0)

    def carry() -> None:
        for end in select.select([listener, *other], [], [], 0.05)[0]:
            if end is listener:
                near = listener.accept()[0]
                try:
                    far = socket.create_connection(("127.0.0.1", server_port))
                except OSError:
                    near.close()
                    continue
                other.update({near: far, far: near})
                from_server.add(far)
                for connection in (near, far):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            elif end in other:
                with suppress(OSError):
                    if data := end.recv(65536):
                        other[end].sendall(noise.randbytes(len(data)) if end in from_server and noisy() else data)
                        continue
                _drop(other, end)

    try:
        with repeating(carry):
            yield
    finally:
        for end in (listener, *other):
            end.close()


def _drop(other: dict[socket.socket, socket.socket], end: socket.socket) -> None:
    far = other.pop(end)
    del other[far]
    end.close()
    far.close()


class Recorder:
    """A controller that answers each sample with ``answer(sample)``, which gives a command's fields or None."""

    def __init__(self, answer: Callable[[Message], Message | None] = lambda sample: {"inputs": {"heat": 40.0}}) -> None:
        self.answer, self.samples = answer, []  # each sample also has the time "at" which it came

    @contextmanager
    def on(self, wire: Wire) -> Iterator[Self]:
        """Answer the samples of this wire in a thread, until the block ends."""

        def work() -> None:
            if samples.poll(20):
                sample = msgpack.unpackb(samples.recv())
                self.samples.append(sample | {"at": time.monotonic()})
                if (fields := self.answer(sample)) is not None:
                    plan = {name: [value] * 5 for name, value in fields["inputs"].items()}
                    header = {"v": 1, "type": "command", "run": sample["run"], "k": sample["k"], "controller": "c"}
                    commands.send(msgpack.packb(header | {"status": "optimal", "plan": plan} | fields))

        with zmq.Context() as context, context.socket(zmq.SUB) as samples, context.socket(zmq.PUB) as commands:
            for end, address in ((commands, wire.commands), (samples, wire.samples)):
                end.linger, end.reconnect_ivl = 0, 10
                end.connect(address)
            samples.subscribe(b"")
            with repeating(work):
                yield self

    def next(self, count: int = 1) -> list[Message]:
        """Wait for so many more samples, and return them."""
        seen = len(self.samples)
        wait_until(lambda: len(self.samples) >= seen + count, "samples")
        return self.samples[seen : seen + count]

    def until(self, condition: Callable[[Message], object]) -> None:
        """Wait for a sample that meets the condition."""
        wait_until(lambda: condition(self.next()[0]), "such a sample")


def is_blind(sample: Message) -> bool:
    """Return whether a sample lacks the oven's reading."""
    return math.isnan(sample["measured"]["T"])
