"""The daemon's side of ``--metrics``. A process of its own serves them, so that no request can delay a step."""

import importlib.util
import logging
import os
import re
import subprocess
import sys
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from functools import partial
from time import monotonic

import msgspec

from controller.daemon.operator.status import StatusBoard
from controller.daemon.worker import Worker
from controller.wording import quoted
from protocol.errors import InputError, MsmpcError

REFRESH_SECONDS = 0.25
LENGTH_BYTES = 4  # each status goes through the pipe after its length

logger = logging.getLogger("msmpc")


def parse_address(text: str) -> tuple[str, int]:
    """Return the host and port of ``--metrics``."""
    found = re.fullmatch(r"(?:http://)?(?:([\w.-]*|\*|\[[0-9a-fA-F:.]+\]):)?([0-9]{1,5})/?", text, re.ASCII)
    if found is None or not 0 < int(found[2]) < 65536:
        raise InputError(f"--metrics: {quoted(text)} is not an address. Write HOST:PORT, or a PORT for 127.0.0.1.")
    host = (found[1] or "").strip("[]")
    return {"": "127.0.0.1", "localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host), int(found[2])


class Exporter(AbstractContextManager["Exporter"]):
    """Starts the metrics server, and feeds it. The server ends when its pipe closes, even if the daemon is killed."""

    def __init__(self, address: str) -> None:
        host, port = parse_address(address)
        if importlib.util.find_spec("prometheus_client") is None:
            raise InputError(
                '--metrics needs the package prometheus-client. Install it with `pip install ".[metrics]"`.'
            )
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}/metrics"
        self._server = subprocess.Popen(
            [sys.executable, "-P", "-m", "controller.daemon.metrics_server", host, str(port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(path or os.getcwd() for path in sys.path)},
        )
        self._worker, self._due = Worker("metrics"), 0.0
        self._sending: Future[None] | None = None
        self._encode = msgspec.msgpack.Encoder(enc_hook=lambda number: number.tolist()).encode
        assert self._server.stdout is not None
        with self._server.stdout:
            answer = self._server.stdout.readline().decode(errors="replace").strip()
        if answer != "ready":
            self.__exit__()
            if not answer:
                raise MsmpcError("--metrics: its server did not start. Check that prometheus-client can be imported.")
            raise InputError(f"--metrics: cannot listen at {host}:{port} ({answer}). Choose another address.")

    def refresh(self, board: StatusBoard) -> None:
        """Send the server a new status, if one is due and the last has been taken."""
        board.refresh()
        if monotonic() < self._due or (self._sending is not None and not self._sending.done()):
            return
        if self._sending is not None and self._sending.exception() is not None:
            self._due = float("inf")
            logger.warning("the server of %s has ended. The loop is not affected.", self.url)
            return
        self._due = monotonic() + REFRESH_SECONDS
        self._sending = self._worker.submit(partial(self._send, self._encode(board.status())))

    def __exit__(self, *_: object) -> None:
        self._server.kill()
        self._server.wait()
        self._worker.close()
        assert self._server.stdin is not None
        with suppress(OSError):
            self._server.stdin.close()

    def _send(self, status: bytes) -> None:
        assert self._server.stdin is not None
        data = len(status).to_bytes(LENGTH_BYTES) + status
        while data:
            data = data[self._server.stdin.write(data) :]
