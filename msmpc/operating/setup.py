"""The operator's part in starting ``msmpc run``: the saved set-points, and the endpoint."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq

from controller.daemon.loop import Daemon
from controller.daemon.operator.endpoint import CUT_BYTES, QUEUE, OperatorEndpoint, spelled
from controller.daemon.operator.status import Observer
from msmpc.formats.designfile import fingerprint
from msmpc.formats.setpointfile import BackgroundKeeper, SetpointFile
from protocol.errors import InputError
from protocol.transport.endpoints import parse_endpoint
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets

logger = logging.getLogger("msmpc")


@contextmanager
def operator_socket(
    address: str | None, security: Security, taken: Iterable[str]
) -> Iterator["zmq.Socket[bytes] | None"]:
    """The endpoint's socket, if there is to be one. ``taken`` are the plant's endpoints."""
    if address is None:
        if security.allowed:
            raise InputError("--allow: it names the clients of the operator endpoint. Add --operator, or leave it out.")
        yield None
        return
    if security.secret is not None and not security.allowed:
        raise InputError(
            "--operator: with --key it needs --allow, or a client without a key could read the signals and move the "
            "set-points. Add --allow with each operator's .key file."
        )
    if parse_endpoint(address) in map(parse_endpoint, taken):
        raise InputError(f"{address}: this is one of the plant's endpoints. Give --operator its own.")
    with Sockets(security) as sockets:
        yield sockets.bind(zmq.ROUTER, address, cut_bytes=CUT_BYTES, queue=QUEUE)


@contextmanager
def operator_chores(
    socket: "zmq.Socket[bytes] | None", daemon: Daemon, identity: str, design_file: Path, samples: str
) -> Iterator[list[Callable[[], None]]]:
    """Restore the operator's set-points, with or without an endpoint, and give the chores that serve one."""
    design = daemon.stepper.design
    file = SetpointFile(design_file, fingerprint(design), samples, daemon.stepper.shadow)
    saved, path = file.read(design.problem) or ({}, None)
    if saved:
        daemon.setpoints.set(saved)
        logger.info(
            "restored %s from the last `msmpc set`. To go back to the design's set-points, use `msmpc set --reset`, "
            "or delete %s and start again.",
            spelled(saved),
            path,
        )
    if socket is None:
        yield []
        return
    observer = Observer(daemon, identity, design_file.name.encode(errors="replace").decode())
    with BackgroundKeeper(file) as keeper:
        yield [OperatorEndpoint(socket, observer, daemon.setpoints, keeper).chore]
