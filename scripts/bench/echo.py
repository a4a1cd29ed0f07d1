"""The least that a controller can do: decode each sample, and send a command of the real size. Takes two endpoints."""

import sys

import msgpack
import zmq


def main(samples: str, commands: str) -> None:
    context = zmq.Context()
    subscriber, publisher = context.socket(zmq.SUB), context.socket(zmq.PUB)
    subscriber.subscribe(b"")
    subscriber.connect(samples)
    publisher.connect(commands)
    command = {"v": 1, "type": "command", "inputs": {"force": 0.0}, "plan": {"force": [0.0] * 19}}
    command |= {"status": "optimal", "controller": "0123456789ab"}
    print("ready", flush=True)
    while True:
        sample = msgpack.unpackb(subscriber.recv())
        command["run"], command["k"] = sample["run"], sample["k"]
        publisher.send(msgpack.packb(command))


if __name__ == "__main__":
    main(*sys.argv[1:])
