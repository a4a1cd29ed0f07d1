"""Making and reading the CURVE keys that secure the wire."""

import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from protocol.errors import InputError

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_WATCH_ONLY = "msmpc\n    rights = watch\n"  # a section of a public key's file

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Security:
    """The keys of one process, as Z85 text. The default has none, which confines it to this machine."""

    public: bytes | None = None
    secret: bytes | None = None
    allowed: frozenset[bytes] = frozenset()  # clients of the sockets that it binds
    server: bytes | None = None  # the owner of the sockets that it connects to
    insecure: bool = False
    watchers: frozenset[bytes] = frozenset()  # those of ``allowed`` that may only watch an operator endpoint


def load_security(
    key: PathLike | None = None,
    allow: Iterable[PathLike] | None = None,
    server_key: PathLike | None = None,
    insecure: bool = False,
) -> Security:
    """Read the files behind ``--key``, ``--allow`` (files, or folders of them) and ``--server-key``."""
    paths = [Path(path) for path in allow or ()]
    if key is None:
        if paths or server_key is not None:
            raise InputError(
                f"--key is missing: --allow and --server-key need this process's own {SECRET_SUFFIX} file too. "
                "Make one with `msmpc keys NAME`."
            )
        return Security(insecure=insecure)
    if not paths and server_key is None:
        raise InputError(
            f"{key}: a key alone secures nothing. Where this process listens, add --allow with each client's "
            f"{PUBLIC_SUFFIX} file; where it connects, add --server-key with the server's."
        )
    public, secret = _read_key(Path(key))
    if secret is None:
        raise InputError(f"{key}: this is a public key. Give --key the {SECRET_SUFFIX} file.")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{key}: its public and secret keys are not a pair. Make a new one with `msmpc keys NAME`.")
    clients = {file: _read_key(file)[0] for path in paths for file in _public_files(path)}
    watchers = frozenset(client for file, client in clients.items() if _is_restricted(file))
    server = None if server_key is None else _read_key(Path(server_key))[0]
    return Security(public, secret, frozenset(clients.values()), server, insecure, watchers)


def check_new_keys(stem: Path) -> tuple[Path, Path]:
    """Return the paths for a new public and secret key, or raise InputError if either is taken."""
    if stem.name in ("", "..") or os.path.isdir(stem):
        raise InputError(f"{stem}: this is a folder. Add a name for the key, as in {stem / 'plant'}.")
    public, secret = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    for path in (public, secret):
        if os.path.lexists(path):
            raise InputError(f"{path}: this key exists already. Choose another name, or delete it first.")
    return public, secret


def make_keys(stem: Path, watch_only: bool = False) -> tuple[Path, Path]:
    """Write ``stem.key`` and ``stem.key_secret``, which only its owner can read. Replaces neither."""
    public, secret = check_new_keys(stem)
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        # The draft folder is private, so the secret is never readable by others, even for a moment.
        with tempfile.TemporaryDirectory(dir=stem.parent) as drafts:
            public_draft, secret_draft = zmq.auth.create_certificates(drafts, "draft")
            if watch_only:
                with open(public_draft, "a") as file:
                    file.write(_WATCH_ONLY)
            os.chmod(secret_draft, 0o600)
            os.rename(secret_draft, secret)
            os.rename(public_draft, public)
    except OSError as error:
        raise InputError(f"{public}: cannot write it ({error.strerror}). Choose another folder.") from error
    return public, secret


def _public_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(path.glob(f"*{PUBLIC_SUFFIX}"))
    if not files:
        raise InputError(f"{path}: this folder has no {PUBLIC_SUFFIX} file. Copy each client's public key into it.")
    return files


def _is_restricted(path: Path) -> bool:
    """Return whether a key file states any rights. So a misspelt value gives the least rights, and not all."""
    return re.search(rb"^\s*rights\s*=", path.read_bytes(), re.MULTILINE | re.IGNORECASE) is not None


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    remedy = "Give a file that `msmpc keys NAME` made."
    if not path.is_file():
        raise InputError(f"{path}: there is no such key file. {remedy}")
    try:
        public, secret = zmq.auth.load_certificate(path)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check its permissions.") from error
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: this is not a key file. {remedy}") from error
    if not all(len(text) == 40 and set(text) <= set(z85.Z85CHARS) for text in (public, secret or public)):
        raise InputError(f"{path}: the key in it is damaged. {remedy}")
    return public, secret
