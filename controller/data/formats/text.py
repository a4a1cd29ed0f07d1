"""Reading a file within a size limit, and converting its text to UTF-8."""

import codecs
import io
from collections.abc import Sequence
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path
from typing import IO

import chardet

from controller.wording import quoted
from protocol.errors import InputError

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Those that are detected. Others must be stated, since chardet often takes the µs, °C and m³ of cp1252 for theirs.
CODE_PAGES = ("cp1252", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "mac_roman")
_BLOCK = 1 << 20


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """Return a file's content. A file of more than ``limit`` bytes is refused unread, with ``remedy``."""
    try:
        with path.open("rb") as file:
            # A pipe states no size, so the read is bounded too.
            content = read_at_most(file, limit) if path.stat().st_size <= limit else None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give the name of a file.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read it ({cause}). Check the path and its permissions.") from error
    if content is None:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:,.0f} MB. {remedy}")
    return content


def read_at_most(stream: IO[bytes] | io.BufferedIOBase, limit: int) -> bytes | None:
    """Read a stream to its end, or return None if it is longer than ``limit``. Memory is taken only as it fills."""
    whole = io.BytesIO()
    while block := stream.read(_BLOCK):
        if whole.tell() + len(block) > limit:
            return None
        whole.write(block)
    return whole.getvalue()


def code_pages_for(names: str) -> tuple[str, ...]:
    """Return the code pages that a log with these column names can be in."""
    pages = CODE_PAGES if names.isascii() else (*CODE_PAGES, "cp1250")
    return tuple(page for page in pages if names.encode(page, "ignore").decode(page) == names) or CODE_PAGES


def as_utf8(content: bytes, source: str, code_pages: Sequence[str] = CODE_PAGES) -> bytes:
    """Convert text in Unicode or one of the ``code_pages`` to UTF-8 with ``\\n`` line ends, copying only if needed."""
    # The first line that is not ASCII is the evidence. Rows of digits after it would drown it in the statistics.
    lines = io.BytesIO(content)
    evidence = lines.tell() if next(filterfalse(bytes.isascii, lines), None) else _BLOCK
    try:
        detected = chardet.detect(
            content, max_bytes=evidence, include_encodings=(*_UNICODE, *code_pages), no_match_encoding=code_pages[0]
        )
    except ValueError:
        raise InputError(f'data.encoding: {quoted(code_pages[0])} is unknown. Give one such as "cp1252".') from None
    # chardet names no encoding for text with many control characters, such as a terminal's colour codes.
    encoding = detected["encoding"] or "utf-8"
    if encoding not in ("ascii", "utf-8") or not _is_utf8(content):
        content = content.decode(encoding, "replace").encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    # A logger that loses power leaves NULs at the end, and DOS tools leave Ctrl-Z.
    content = content.rstrip(b"\0\x1a")
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(f"{source}, line {line}: this is binary data, not text. Save the file again as plain text.")
    # CR CR LF is one line end that went through two conversions.
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _is_utf8(content: bytes) -> bool:
    blocks = (content[start : start + _BLOCK] for start in range(0, len(content), _BLOCK))
    with suppress(UnicodeDecodeError):
        return all(codecs.iterdecode(blocks, "utf-8"))
    return False
