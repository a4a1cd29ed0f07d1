"""Where the console listens, and with which certificate."""

import errno
import re
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from controller.wording import quoted
from protocol.errors import InputError
from protocol.transport.endpoints import is_loopback

DEFAULT_LISTEN = "127.0.0.1:8572"

_ADDRESS = re.compile(r"(?:(?P<host>[\w.-]+|\[[0-9a-fA-F:.]+\]):)?(?P<port>[0-9]{1,5})", re.ASCII)
_EVERYWHERE = ("0.0.0.0", "[::]")


@dataclass(frozen=True)
class Listener:
    """An open listening socket. ``host`` is as a URL spells it."""

    socket: socket.socket
    host: str
    tls: tuple[Path, Path | None] | None  # the certificate and its key

    @property
    def local(self) -> bool:
        return is_loopback(self.host)

    @property
    def port(self) -> int:
        return self.socket.getsockname()[1]

    @property
    def url(self) -> str:
        host = socket.gethostname() if self.host in _EVERYWHERE else self.host
        return f"{'https' if self.tls else 'http'}://{host}:{self.port}/"


def listen(address: str, certificate: Path | None = None, key: Path | None = None, insecure: bool = False) -> Listener:
    """Listen at HOST:PORT, or at a PORT of loopback; port 0 is any free one. Beyond loopback that needs TLS."""
    found = _ADDRESS.fullmatch(address)
    if found is None or int(found["port"]) > 65535:
        raise InputError(f"--listen: {quoted(address)} is not an address. Write HOST:PORT, such as {DEFAULT_LISTEN}.")
    host, port = (found["host"] or "127.0.0.1").lower(), int(found["port"])
    if certificate is not None:
        _check_certificate(certificate, key)
    elif key is not None:
        raise InputError("--tls-key: it needs --tls-cert. Add that, or leave it out.")
    elif not (is_loopback(host) or insecure):
        raise InputError(
            f"--listen {address}: this is not a loopback address, so anyone on the network could read the token and "
            "move the inputs. Use TLS with --tls-cert and --tls-key, or accept that with --insecure."
        )
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        opened = socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            remedy = "Stop what listens there, or choose another port"
            raise InputError(f"--listen {address}: the address is already in use. {remedy}.") from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"--listen {address}: cannot listen there ({cause}). Give this machine's address.") from None
    return Listener(opened, host, None if certificate is None else (certificate, key))


def _check_certificate(certificate: Path, key: Path | None) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"--tls-cert {certificate}: cannot use it with {key or 'no --tls-key'} ({error.strerror}). "
            "Give a certificate and its key as PEM files, without a password."
        ) from None
