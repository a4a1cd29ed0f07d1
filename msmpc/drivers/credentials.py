"""A device file's [security] table, with its password fetched and its files checked."""

import os
from pathlib import Path

from controller.wording import quoted
from msmpc.drivers.spec import SecurityTable
from protocol.errors import InputError
from protocol.transport.endpoints import is_loopback

MAX_PASSWORD_BYTES = 1_000_000


class Credentials:
    def __init__(self, table: SecurityTable | None, folder: Path) -> None:
        table = table or SecurityTable()
        if (table.certificate is None) != (table.key is None):
            raise InputError("security: `certificate` and `key` go together. Give both, or neither.")
        self.user, self.password, self.insecure = table.user, _password(table, folder), table.insecure
        if self.password is not None and not self.user:
            raise InputError("security.user: this is missing. Add the user whose password is given.")
        self.certificate, self.key, self.server_certificate = (
            None if (name := getattr(table, key)) is None else _readable(folder, name, key)
            for key in ("certificate", "key", "server_certificate")
        )

    def refuse_clear_text(self, host: str, remedy: str) -> None:
        """Raise InputError if an unencrypted connection to ``host`` would expose the password."""
        if self.password is not None and not self.insecure and not is_loopback(host):
            raise InputError(
                f"security: the password would cross the network unencrypted. {remedy}, or add insecure = true."
            )


def _password(table: SecurityTable, folder: Path) -> str | None:
    """Fetch the password. No message repeats either key's value, which may be the password itself by mistake."""
    if table.password_env is not None and table.password_file is not None:
        raise InputError("security: there is both `password_env` and `password_file`. Remove one.")
    if table.password_env is not None:
        if not (password := os.environ.get(table.password_env)):
            raise InputError("security.password_env: no such variable is set. Name one that holds the password.")
        return password
    if table.password_file is None:
        return None
    try:
        with (folder / os.path.expanduser(table.password_file)).open("rb") as file:
            return file.read(MAX_PASSWORD_BYTES).decode("utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(
            f"security.password_file: it cannot be read ({cause}). Name a file that holds the password alone."
        ) from None


def _readable(folder: Path, name: str, key: str) -> Path:
    try:
        path = folder / os.path.expanduser(name)
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"security.{key}: {quoted(name[:25] if 'BEGIN' in name else name)} cannot be read "
            f"({getattr(error, 'strerror', error)}). Give a file's path, from the device file's folder."
        ) from None
    return path
