"""Bytes of a text file to text, whatever editor, spreadsheet or logger wrote them."""

import codecs
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from protocol.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gb18030", "cp949")
_SNIFFED_BYTES = 65_536
_BLOCK = 1 << 24


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """A file's content. One of more than ``limit`` bytes is refused unread, with ``remedy``."""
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


def decode(content: bytes, source: str, expected: Iterable[str] = ()) -> str:
    """The text, with ``\\n`` line ends. Words that are ``expected`` in it tell one legacy code page from another."""
    return as_utf8(content, source, expected).decode()


def as_utf8(content: bytes, source: str, expected: Iterable[str] = ()) -> bytes:
    """The same in UTF-8. A large file that is so already is not copied."""
    if _wide_encoding(content) or not _is_utf8(content):
        content = _decode_legacy(content, expected).encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    # A logger that loses power leaves NULs at the end; DOS tools leave Ctrl-Z.
    content = content.rstrip(b"\x00\x1a")
    if b"\x00" in content:
        line = content.count(b"\n", 0, content.index(b"\x00")) + 1
        raise InputError(f"{source}, line {line}: this is binary data, not text. Save the file again as plain text.")
    if b"\r" not in content:
        return content
    # CR CR LF is one line end that went through two conversions.
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _is_utf8(content: bytes) -> bool:
    blocks = (content[start : start + _BLOCK] for start in range(0, len(content), _BLOCK))
    try:
        return content.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(content: bytes, expected: Iterable[str]) -> str:
    if wide := _wide_encoding(content):
        return content.decode(wide, "replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    head = content[:_SNIFFED_BYTES]
    if words := [word for word in expected if not word.isascii()]:
        for encoding in ("utf-8", *_CODE_PAGES):
            text = head.decode(encoding, "replace")
            if all(word in text for word in words):
                return content.decode(encoding, "replace")
    return content.decode(_likely_code_page(head), "replace")


def _likely_code_page(head: bytes) -> str:
    # Statistics cannot judge a lone ° or ä, and those nearly always come from Windows' Western code page.
    if not re.search(rb"[\x80-\xff]{4}", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b"\n".join(line for line in head.splitlines() if not line.isascii())
    best = from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
