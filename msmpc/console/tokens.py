"""The console's two tokens. They outlive its process, so that an open page comes back after a restart."""

import hmac
import logging
import os
import secrets
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Literal

from controller.storage.state import STATE_REMEDY, file_key, state_folder

Role = Literal["view", "operate"]
ROLES: tuple[Role, ...] = ("operate", "view")

SECRET_BYTES = 32

logger = logging.getLogger("msmpc")


class Tokens:
    """The token and the cookie of each role. All come from one secret, and none tells another."""

    def __init__(self, secret: bytes | None = None) -> None:
        self._secret = secret or secrets.token_bytes(SECRET_BYTES)
        self._derived = cache(self._derive)  # every request needs them all

    def token(self, role: Role) -> str:
        return self._derived(f"token {role}")

    def cookie(self, role: Role) -> tuple[str, str]:
        """Return a cookie's name and value. The ports of a host share their cookies, so each console has own names."""
        return f"msmpc-{role}-{self._derived('name')[:12]}", self._derived(f"cookie {role}")

    def role_of(self, token: str) -> Role | None:
        return next((role for role in ROLES if same(token, self.token(role))), None)

    def _derive(self, purpose: str) -> str:
        return hmac.new(self._secret, purpose.encode(), "sha256").hexdigest()[:32]


def same(given: str, expected: str) -> bool:
    """Compare two texts in a time that does not tell how far they agree."""
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def stored_tokens(*identity: object, renew: bool = False) -> Tokens:
    """Return the tokens of the console with this ``identity``, which are made at its first start or with ``renew``."""
    folder, secret = state_folder(), secrets.token_bytes(SECRET_BYTES)
    try:
        if folder is None:
            raise OSError(0, "there is no state folder")
        path = folder / f"console-{file_key(*identity)}.secret"
        if not renew and (kept := _read_private(path)) is not None:
            return Tokens(kept)
        folder.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(secret)
    except OSError as error:
        logger.warning("the tokens cannot be kept (%s), so they end with this run. %s", error.strerror, STATE_REMEDY)
    return Tokens(secret)


def _read_private(path: Path) -> bytes | None:
    """Return a stored secret, unless it is damaged or others may have read or written it."""
    with suppress(OSError), path.open("rb") as file:
        found, secret = os.fstat(file.fileno()), file.read(SECRET_BYTES + 1)
        private = os.name == "nt" or (found.st_uid == os.getuid() and not found.st_mode & 0o077)
        return secret if private and len(secret) == SECRET_BYTES else None
    return None
