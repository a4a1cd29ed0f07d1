"""A rig as a Modbus TCP device on loopback, with one float32 for the reading, the read-back and the input."""

import socket
import struct
import threading
from contextlib import suppress
from math import nan
from typing import Self

from scripts.studies.faults.scenario import FaultyRig

DEVICE_FILE = """period = {period}
url = "modbus://127.0.0.1:{port}"
timeout = 2.0
[inputs.u]
address = "holding:0"
type = "float32"
readback = {{ address = "input:2", type = "float32" }}
safe = {safe}
[outputs.y]
address = "input:0"
type = "float32"
"""
_READ, _HEADER = 4, struct.Struct(">HHHB")
_PATIENCE = 60.0  # seconds


class ModbusRig:
    """A Modbus server whose rig takes a step when it is read, if ``step`` has allowed one.

    So a loaded machine does not speed the rig up.
    """

    def __init__(self, rig: FaultyRig) -> None:
        self._rig, self._input = rig, rig.input
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._written, self._allowed, self._stepped = threading.Event(), threading.Event(), threading.Semaphore(0)

    def __enter__(self) -> Self:
        threading.Thread(target=self._serve, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def wait_for_takeover(self) -> None:
        if not self._written.wait(_PATIENCE):
            raise RuntimeError("the bridge did not take over")

    def step(self) -> None:
        """Allow one step, and wait until the bridge has read it."""
        self._allowed.set()
        if not self._stepped.acquire(timeout=_PATIENCE):
            raise RuntimeError("the bridge stopped reading")

    def _serve(self) -> None:
        with suppress(OSError):
            while True:
                peer = self._listener.accept()[0]
                with peer, peer.makefile("rb") as stream, suppress(ConnectionError, struct.error):
                    while True:
                        number, _, length, unit = _HEADER.unpack(stream.read(_HEADER.size))
                        reply = self._answer(stream.read(length - 1))
                        peer.sendall(_HEADER.pack(number, 0, len(reply) + 1, unit) + reply)

    def _answer(self, request: bytes) -> bytes:
        rig = self._rig
        if request[0] != _READ:
            (self._input,) = struct.unpack(">f", request[6:])
            self._written.set()
            return request[:5]
        reading, readback = nan if rig.k else rig.process.read(), nan if rig.k else rig.input
        if self._allowed.is_set():
            self._allowed.clear()
            rig.advance(self._input)
            reading, readback = rig.reading(), rig.readback()
            self._stepped.release()
        return struct.pack(">BBff", _READ, 8, reading, readback)
