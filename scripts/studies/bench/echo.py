"""A baseline for the round trip: a process that answers each sample with a constant command of the real size.

It takes ``plain`` or ``codec``, and two endpoints. The first is pyzmq and msgpack as anyone would write it. The second
has the daemon's own receive path, checks, codec and send path.
"""

import sys

import msgpack
import zmq

INPUTS, PLAN, IDENTITY = {"force": 0.0}, {"force": [0.0] * 19}, "0123456789ab"


def plain(samples: str, commands: str) -> None:
    context = zmq.Context()
    subscriber, publisher = context.socket(zmq.SUB), context.socket(zmq.PUB)
    subscriber.subscribe(b"")
    subscriber.connect(samples)
    publisher.connect(commands)
    command = {"v": 1, "type": "command", "inputs": INPUTS, "plan": PLAN, "status": "optimal", "controller": IDENTITY}
    print("ready", flush=True)
    while True:
        sample = msgpack.unpackb(subscriber.recv())
        command["run"], command["k"] = sample["run"], sample["k"]
        publisher.send(msgpack.packb(command))


def codec(samples: str, commands: str) -> None:
    from protocol.transport.controller_link import ControllerLink
    from protocol.wire.messages import Command

    link = ControllerLink(samples, commands, period=0.5, measured=("x1", "x2", "x3"), inputs=INPUTS)
    command = Command("", 0, INPUTS, PLAN, "optimal", IDENTITY)
    print("ready", flush=True)
    while True:
        if arrival := link.receive(0.1):
            command.run, command.k = arrival.sample.run, arrival.sample.k
            link.answer(command)


if __name__ == "__main__":
    {"plain": plain, "codec": codec}[sys.argv[1]](*sys.argv[2:])
