"""Parsing and checking the addresses of sockets."""

import ipaddress
import os
import re
import socket
import stat
from dataclasses import dataclass

import zmq

from protocol.errors import InputError

DEFAULT_SAMPLES = "tcp://127.0.0.1:5570"
DEFAULT_COMMANDS = "tcp://127.0.0.1:5571"

_TCP = re.compile(r"tcp://(\*|[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})", re.ASCII)


@dataclass(frozen=True)
class Endpoint:
    address: str  # as ZeroMQ takes it
    local: bool  # only this machine can reach it
    file: str | None = None  # of an ipc endpoint


def parse_endpoint(text: str) -> Endpoint:
    """Return the endpoint that ``text`` names, or raise InputError if it is neither a TCP nor an ipc address."""
    if text.startswith("ipc://") and text not in ("ipc://", "ipc://*", "ipc://@") and text.isprintable():
        if not (zmq.has("ipc") and hasattr(socket, "AF_UNIX")):
            raise InputError(f"{text}: this system has no ipc endpoints. Use a port, as in {DEFAULT_SAMPLES}.")
        path = text.removeprefix("ipc://")
        if len(os.fsencode(path)) > zmq.IPC_PATH_MAX_LEN > 0:
            raise InputError(f"{text}: an ipc path may have {zmq.IPC_PATH_MAX_LEN} bytes. Choose a shorter one.")
        return Endpoint(text, local=True, file=None if path.startswith("@") else path)
    match = _TCP.fullmatch(text)
    if match is None or not 0 < int(match[2]) < 65536:
        raise InputError(
            f"{text!r} is not an endpoint. Write tcp://HOST:PORT with a port from 1 to 65535, "
            f"such as {DEFAULT_SAMPLES}, or ipc://PATH."
        )
    host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]  # ZeroMQ binds no host name
    return Endpoint(f"tcp://{host}:{match[2]}", local=is_loopback(host))


def check_reach(endpoint: Endpoint, *, secured: bool, insecure: bool, key_flags: str) -> None:
    """Refuse to open the loop to a network unless it has keys or the user has said so."""
    if not (endpoint.local or secured or insecure):
        raise InputError(
            f"{endpoint.address}: this is not a loopback address, so anyone on the network could read the signals "
            f"and move the inputs. Make keys with `msmpc keys` and give {key_flags}, or accept that with --insecure."
        )


def check_free(endpoint: Endpoint) -> None:
    """Refuse an ipc path that is taken. ZeroMQ would delete what lies there, be it a live socket or a user's file."""
    if endpoint.file is None or not os.path.lexists(endpoint.file):
        return
    if not stat.S_ISSOCK(os.lstat(endpoint.file).st_mode):
        raise InputError(f"{endpoint.address}: a file that is not a socket is there. Choose another path.")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(0.2)
        try:
            probe.connect(endpoint.file)
        except (ConnectionRefusedError, FileNotFoundError):
            return  # left by a process that was killed
        except OSError:
            pass  # busy, or someone else's: not ours to take either way
    raise in_use(endpoint)


def in_use(endpoint: Endpoint) -> InputError:
    """Return the error for an address at which something else listens."""
    return InputError(
        f"{endpoint.address}: the address is already in use. Stop what listens there, or choose another endpoint."
    )


def is_loopback(host: str) -> bool:
    """Return whether a host's name or address can only mean this machine."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
