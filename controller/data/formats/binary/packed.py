"""Unpacking compressed files within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO

from controller.data.formats.binary.refusals import check_unpacked_size, refusing_damage
from controller.data.formats.text import read_at_most
from controller.problem import size_limits
from protocol.errors import InputError

_UNMEASURED = 100_000_000  # bytes that are kept before the whole is known to be within the limit


def unpacked(content: bytes, source: str) -> bytes:
    """Return the file inside a gzip, bzip2, xz or one-file zip archive. Any other content is returned as it is."""
    with refusing_damage(source, "it cannot be unpacked", "Unpack it by hand, or copy it again."):
        if (stream := _opened(content, source)) is None:
            return content
        if (whole := read_at_most(stream, min(_UNMEASURED, size_limits.MAX_FILE_BYTES))) is not None:
            return whole
        size = stream.seek(size_limits.MAX_FILE_BYTES + 1)  # seeking unpacks, and keeps nothing
        check_unpacked_size(source, size, "Export fewer rows.")
        stream.seek(0)
        return read_at_most(stream, size) or b""


def _opened(content: bytes, source: str) -> IO[bytes] | io.BufferedIOBase | None:
    file = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if re.match(rb"BZh\d1AY&SY", content):
        return bz2.open(file)
    if content.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if not content.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(file):
        return None
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):  # a workbook
        return None
    if len(names) != 1:
        raise InputError(f"{source}: this archive holds {len(names)} files. Unpack it, and name the logs in data.file.")
    return archive.open(names[0])
