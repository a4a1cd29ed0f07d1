"""Bytes of a text file to text, whatever editor, spreadsheet or logger wrote them."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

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


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """A file's content. One of more than ``limit`` bytes is refused unread, with ``remedy``."""
    try:
        with path.open("rb") as file:
            # A pipe states no size, so the read is bounded too.
            content = file.read(limit + 1) if path.stat().st_size <= limit else None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give the name of a file.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read it ({cause}). Check the path and its permissions.") from error
    if content is None or len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:,.0f} MB. {remedy}")
    return content


def decode(content: bytes, source: str, expected: Iterable[str] = ()) -> str:
    """The text, with ``\\n`` line ends. Words that are ``expected`` in it tell one legacy code page from another."""
    try:
        text = content.decode(_wide_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        text = _decode_legacy(content, expected)
    # A logger that loses power leaves NULs at the end; DOS tools leave Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"{source}, line {line}: this is binary data, not text. Save the file again as plain text.")
    # CR CR LF is one line end that went through two conversions.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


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
