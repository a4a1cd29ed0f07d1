"""Compressed files, held to the size limit as they are unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO

from controller.data.formats.text import read_at_most
from controller.problem import size_limits
from protocol.errors import InputError

_UNMEASURED = 100_000_000  # bytes that are kept before the whole is known to be within the limit


def unpacked(content: bytes, source: str) -> bytes:
    """The file inside a gzip, bzip2 or xz file, or a zip archive of one file. Any other content stays as it is."""
    try:
        stream = _opened(content, source)
        if stream is None:
            return content
        most = size_limits.MAX_FILE_BYTES
        whole = read_at_most(stream, min(_UNMEASURED, most))
        if whole is None and stream.seek(most + 1) <= most:  # seeking unpacks, and keeps nothing
            stream.seek(0)
            whole = read_at_most(stream, most)
        if whole is None:
            raise InputError(
                f"{source}: unpacked, it is larger than the limit of {most / 1e6:,.0f} MB. Export fewer rows."
            )
        return whole
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{source}: it cannot be unpacked ({error}). Unpack it by hand, or copy it again.") from error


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
