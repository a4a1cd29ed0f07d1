"""A simulated oven behind a real server of each protocol. It shares no code with msmpc.

    python oven.py PROTOCOL FOLDER PORT PERIOD

It appends what is written to it to FOLDER/events, and obeys FOLDER/panel.json: `mode`, `heat` (someone else drives),
`ceiling` (the PLC limits the heater), `bad` (the sensor fails), and for a serial line `noisy` (it is damaged) and
`replies` (the oven speaks only when it is spoken to).
"""

import asyncio
import ctypes
import gc
import json
import math
import os
import random
import select
import socket
import struct
import sys
import time
import tty
from contextlib import suppress
from pathlib import Path
from typing import Any

USER, PASSWORD = "operator", "pa55-for-tests"
AMBIENT, GAIN, LAG_PERIODS, NOISE = 20.0, 0.6, 8, 0.05


class Oven:
    """A first-order lag in real time, which logs each reading and each write."""

    def __init__(self, folder: str, period: float) -> None:
        self.folder, self.period = Path(folder), period
        self.heat, self.panel = 0.0, {}
        self._state, self._time = AMBIENT, time.monotonic()
        self._events = (self.folder / "events").open("a", buffering=1)

    def note(self, name: str, value: float = 0) -> None:
        self._events.write(f"{time.monotonic()} {name} {value}\n")

    def temperature(self) -> float:
        """Advance to the present, read the panel, and return a noisy reading."""
        now, rest = time.monotonic(), AMBIENT + GAIN * self.heat
        self._state = rest + (self._state - rest) * math.exp((self._time - now) / (LAG_PERIODS * self.period))
        self._time = now
        self.panel = json.loads((self.folder / "panel.json").read_text())
        self.heat = self.panel.get("heat", self.heat)
        self.note("T", self._state)
        return self._state + random.gauss(0, NOISE)

    def written(self, name: str, value: float) -> None:
        self.temperature()
        self.note(name, value)
        if name == "heat":
            self.heat = min(value, self.panel.get("ceiling", math.inf))

    @property
    def mode(self) -> int:
        return self.panel.get("mode", 1)

    def up(self) -> None:
        self.note("up")
        print("ready", flush=True)

    def plug_in(self) -> int:
        """Open a pseudo-terminal, link FOLDER/tty to it, and return the oven's end."""
        master, slave = os.openpty()
        tty.setraw(slave)
        (self.folder / "tty").unlink(missing_ok=True)
        (self.folder / "tty").symlink_to(os.ttyname(slave))
        return master


class RegisterMap(ctypes.Structure):
    """libmodbus's ``modbus_mapping_t``."""

    _fields_ = [
        ("sizes", ctypes.c_int * 8),
        *((name, ctypes.POINTER(ctypes.c_uint8)) for name in ("coils", "discrete")),
        *((name, ctypes.POINTER(ctypes.c_uint16)) for name in ("input", "holding")),
    ]


def modbus(oven: Oven, port: int, rtu: bool = False) -> None:
    """Serve Modbus with libmodbus.

    Each table has 32 entries. Input 0 is T as float32; holding 10 is heat in tenths, 20 the heartbeat and 21 the mode.
    """
    lib = ctypes.CDLL("libmodbus.so.5")
    lib.modbus_new_tcp.restype = lib.modbus_new_rtu.restype = ctypes.c_void_p
    lib.modbus_mapping_new.restype = ctypes.POINTER(RegisterMap)
    mapping, request = lib.modbus_mapping_new(32, 32, 32, 32), ctypes.create_string_buffer(300)
    tables, listener, peers = mapping.contents, None, []
    if rtu:
        context = ctypes.c_void_p(lib.modbus_new_rtu(b"unused", 19200, ctypes.c_char(b"N"), 8, 1))
        lib.modbus_set_slave(context, 1)
        peers.append(oven.plug_in())
    else:
        context, listener = ctypes.c_void_p(lib.modbus_new_tcp(b"127.0.0.1", port)), listen(port)
    oven.up()
    while True:
        for peer in select.select([*peers, *filter(None, [listener])], [], [])[0]:
            if peer is listener:
                peers.append(listener.accept()[0].detach())
                continue
            lib.modbus_set_socket(context, peer)
            if (length := lib.modbus_receive(context, request)) <= 0:
                if not rtu:
                    peers.remove(peer)
                    os.close(peer)
                continue
            function, start, count = struct.unpack_from(">BHH", request, 1 if rtu else 7)
            tables.input[0], tables.input[1] = struct.unpack(">2H", struct.pack(">f", oven.temperature()))
            tables.holding[10], tables.holding[21] = round(oven.heat * 10) % 2**16, oven.mode
            oven.note("request", function)
            if oven.panel.get("noisy"):
                os.write(peer, random.randbytes(random.randrange(1, 40)))
            elif oven.panel.get("bad") and function == 4:
                lib.modbus_reply_exception(context, request, 4)
            else:
                lib.modbus_reply(context, request, length, mapping)
                for at in range(start, start + {6: 1, 16: count}.get(function, 0)):
                    if at in (10, 20):
                        (raw,) = struct.unpack("h", struct.pack("H", tables.holding[at]))
                        oven.written(*(("heat", raw / 10) if at == 10 else ("beat", raw)))


def listen(port: int) -> socket.socket:
    return socket.create_server(("127.0.0.1", port))


def serial_line(oven: Oven, port: int) -> None:
    """Exchange lines of ``name:value`` pairs over a pseudo-terminal."""
    master, rest, due = oven.plug_in(), b"", 0.0
    os.set_blocking(master, False)
    oven.up()
    while True:
        if spoken_to := select.select([master], [], [], max(due - time.monotonic(), 0))[0]:
            *lines, rest = (rest + os.read(master, 4096)).split(b"\n")
            for name, value in (pair.split(":") for line in lines for pair in line.decode().split(",")):
                oven.written(name, float(value))
        if spoken_to or time.monotonic() >= due:
            due, reading = time.monotonic() + oven.period / 3, oven.temperature()
            if oven.panel.get("replies") and not spoken_to:
                continue
            line = f"T:{'nan' if oven.panel.get('bad') else round(reading, 3)},heat:{oven.heat},mode:{oven.mode}\r\n"
            with suppress(BlockingIOError):
                os.write(master, random.randbytes(40) if oven.panel.get("noisy") else line.encode())


def mqtt(oven: Oven, port: int) -> None:
    """Publish and subscribe as a client of the broker, on its port without TLS."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    while True:
        client, due = Client(CallbackAPIVersion.VERSION2), 0.0
        client.username_pw_set(USER, PASSWORD)
        client.on_connect = lambda client, *_: client.subscribe([("oven/heat", 0), ("oven/beat", 0)])
        client.on_subscribe = lambda *_: oven.up()
        client.on_message = lambda _, __, message: oven.written(message.topic[5:], float(message.payload))
        with suppress(OSError):
            client.connect("127.0.0.1", port)
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not client.loop(max(due - time.monotonic(), 0)):
                if time.monotonic() >= due:
                    due, reading = time.monotonic() + oven.period / 3, oven.temperature()
                    state = {"air": {"T": None if oven.panel.get("bad") else reading}, "heat": oven.heat}
                    client.publish("oven/state", json.dumps(state | {"mode": oven.mode}))
        time.sleep(oven.period / 4)


async def opcua(oven: Oven, port: int) -> None:
    """Serve encrypted OPC UA to one user and one trusted client.

    Like a PLC, it refuses a write with a wrong type, a time stamp or a status.
    """
    from asyncua import Server, ua
    from asyncua.common.utils import ServiceError
    from asyncua.crypto.permission_rules import User, UserRole
    from cryptography import x509

    class Users:
        def get_user(
            self, _: object, username: str | None = None, password: str | None = None, certificate: Any = None
        ) -> Any:
            return User(role=UserRole.User) if (username, password) == (USER, PASSWORD) else None

    async def validate(certificate: Any, _: object) -> None:
        if certificate != x509.load_pem_x509_certificate((oven.folder / "client.pem").read_bytes()):
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    gc.disable()  # it would double the time that the standard nodes take to load
    server = Server(user_manager=Users())
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.set_certificate_validator(validate)
    await server.load_certificate(oven.folder / "server.pem")
    await server.load_private_key(oven.folder / "server.key", format="pem")
    space = await server.register_namespace("urn:oven")
    types = {"T": "Double", "heat": "Float", "beat": "Int16", "mode": "Boolean"}
    readers = {"T": oven.temperature, "heat": lambda: float(oven.heat), "beat": int, "mode": lambda: bool(oven.mode)}

    def read(node: Any, _: object) -> Any:
        value = ua.Variant(readers[node.Identifier](), ua.VariantType[types[node.Identifier]])
        bad = node.Identifier == "T" and oven.panel.get("bad")
        return ua.DataValue(value, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue if bad else 0))

    def write(item: Any) -> int:
        name, data = item.NodeId.Identifier, item.Value
        if data.Value.VariantType.name != types.get(name):
            return ua.StatusCodes.BadTypeMismatch
        if data.Encoding & ~1 or data.SourceTimestamp or data.ServerTimestamp:
            return ua.StatusCodes.BadWriteNotSupported
        oven.written(name, data.Value.Value)
        return ua.StatusCodes.Good

    async def write_all(request: Any, user: Any = None) -> list[Any]:
        return [ua.StatusCode(write(item)) for item in request.NodesToWrite]

    for name, kind in types.items():
        node = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, 0, ua.VariantType[kind])
        server.set_attribute_value_callback(node.nodeid, read)
    server.disable_clock()
    async with server:
        server.iserver.attribute_service.write = write_all
        oven.up()
        await asyncio.Event().wait()


if __name__ == "__main__":
    protocol, folder, port, period = sys.argv[1:]
    {
        "modbus": modbus,
        "modbus-rtu": lambda *given: modbus(*given, rtu=True),
        "serial": serial_line,
        "mqtt": mqtt,
        "opcua": lambda *given: asyncio.run(opcua(*given)),
    }[protocol](Oven(folder, float(period)), int(port))
