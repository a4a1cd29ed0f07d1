"""Both ends of the wire in bare pyzmq and msgpack. They share no code with msmpc, so they can judge it."""

import time
from uuid import uuid4

import msgpack
import zmq

from scripts.studies.lab.processes import PATIENCE

CHAIN_AT_REST = {"x1": 0.0, "x2": 0.0, "x3": 0.0}


def sample(k=0, **fields):
    usual = {"v": 1, "type": "sample", "run": "r", "k": k, "t": 0.0, "period": 0.5}
    return usual | {"measured": dict(CHAIN_AT_REST), "applied": {"force": 0.0}} | fields


def command(k=0, force=0.0, later=(), **fields):
    usual = {"v": 1, "type": "command", "run": "r", "k": k, "status": "optimal", "controller": "c"}
    return usual | {"inputs": {"force": force}, "plan": {"force": list(later)}} | fields


class _Peer:
    def __init__(self):
        self.context = zmq.Context()
        self.context.linger = 0
        # An XPUB is a PUB that shows when the other side has subscribed, so that no test has to sleep.
        self.out, self.inbox = self.context.socket(zmq.XPUB), self.context.socket(zmq.SUB)
        self.out.sndhwm = 0
        self.out.reconnect_ivl = self.inbox.reconnect_ivl = 10
        self.inbox.subscribe(b"")

    def subscribed(self, timeout=PATIENCE):
        """Whether the other side begins to listen within that time."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            self.inbox.poll(0)
            if self.out.poll(5) and self.out.recv() == b"\x01":
                return True
        return False

    def send(self, message):
        self.out.send(message if isinstance(message, bytes) else msgpack.packb(message))

    def receive(self, timeout=PATIENCE):
        return msgpack.unpackb(self.inbox.recv()) if self.inbox.poll(int(timeout * 1e3)) else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.destroy()


class BarePlant(_Peer):
    def __init__(self, wire):
        super().__init__()
        self.out.bind(wire.samples)
        self.inbox.bind(wire.commands)

    def ask(self, message):
        """Repeat a sample until it is answered."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            self.send(message)
            while (answer := self.receive(0.1)) is not None:
                if (answer["run"], answer["k"]) == (message["run"], message["k"]):
                    return answer
        raise AssertionError(f"sample {message['k']} was never answered")


class BareController(_Peer):
    """``curve`` is its public key, its secret key and the plant's public key."""

    def __init__(self, wire, curve=None):
        super().__init__()
        for socket, address in ((self.out, wire.commands), (self.inbox, wire.samples)):
            if curve:
                socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = curve
            socket.connect(address)

    def sample_at(self, k):
        """The first sample from step ``k`` on."""
        while (message := self.receive())["k"] < k:
            pass
        return message

    def answer(self, message, force, later=(), **fields):
        self.send(command(message["k"], force, later, run=message["run"]) | fields)

    def drive(self, k, force, later=(), **fields):
        """In lockstep: answer sample ``k`` until the plant moves on. Returns the next sample."""
        while (message := self.sample_at(k))["k"] == k:
            self.answer(message, force, later, **fields)
        return message


def enqueue(inbox, *messages):
    """Put messages in an inbox's queue. Within one process ZeroMQ delivers at once, so they are there on return."""
    subscriber, address = inbox._items[0][0], f"inproc://{uuid4()}"
    with subscriber.context.socket(zmq.XPUB) as sender:
        sender.bind(address)
        subscriber.connect(address)
        subscriber.poll(0)
        assert sender.recv() == b"\x01"
        for message in messages:
            sender.send(msgpack.packb(message))
