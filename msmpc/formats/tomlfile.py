"""Reading a TOML file into a msgspec struct, with errors that name the place, the cause and the remedy."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from controller.data.formats.text import as_utf8, read_bytes
from controller.wording import quoted
from msmpc.formats.schema_faults import explain
from protocol.errors import InputError

_T = TypeVar("_T")

_MAX_BYTES = 10_000_000

_QUOTED_OR_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\u00a0\u200b\u202f\u3000\ufeff]""")

# What a line that does not parse may look like, and what to do about it. The first match counts.
_SYNTAX_REMEDIES = (
    (r"[“”‘’„]", 'Replace the curly quotes with straight ones (").'),
    (r"[−–—]\s*\d", "Replace the dash with a plain minus sign (-)."),
    (r'=\s*"[^"]*\\', "Write a path with forward slashes, or put it in single quotes."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point, not a comma."),
    (r"=\s*[-+]?(\.\d|\d+\.(\s|$))", "Write a digit on both sides of the decimal point, as in 0.5 or 2.0."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "Write true or false, in lower case."),
    (r"=\s*[-+]?[\d.]+\s*[^\d\s.eE_#]", "Write the number alone, without a unit."),
    (r"=\s*(#|$)", "Give the key a value, or remove the line."),
    (r"=\s*[^\W\d]", 'Put text in double quotes, as in key = "text".'),
    (r"^\s*\[[^\"']*[^\w.\[\]\"'-][^\"']*\]", 'Put a name that has spaces or symbols in quotes, as in [table."a b"].'),
    (r"^\s*(//|;|%)", "Start a comment with #."),
)


def read_toml(path: Path | str, kind: type[_T]) -> _T:
    """Read a TOML file into a ``kind``."""
    return parse_toml(read_toml_text(path), kind, str(path))


def read_toml_text(path: Path | str) -> str:
    """Return a TOML file's text, without the code fence and odd spaces that come with settings copied from a page."""
    content = read_bytes(Path(path), _MAX_BYTES, "Check that it is the TOML file that you meant.")
    text = as_utf8(content, str(path)).decode()
    return _QUOTED_OR_SPACE.sub(lambda found: found[1] or " ", re.sub(r"(?m)^```\w*[ \t]*$", "", text))


def parse_toml(text: str, kind: type[_T], path: str) -> _T:
    """Parse the text of the TOML file ``path`` into a ``kind``."""
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is nested too deeply or has too many digits. Simplify it.") from None
    if not tables:  # A failed save leaves such a file. It must not pass for a choice of all the defaults.
        raise InputError(f"{path}: the file is empty, or holds only comments. Write its settings, or check the path.")
    return convert_tables(tables, kind, path)


def convert_tables(tables: Any, kind: type[_T], source: str) -> _T:
    """Convert nested dicts and lists, which errors call ``source``, to a ``kind``. 20.0 or "20" will do for 20."""
    try:
        return msgspec.convert(tables, kind, strict=False)
    except msgspec.ValidationError:
        raise InputError(f"{source}: {explain(tables, kind)}") from None


def _syntax_message(path: str, text: str, error: str) -> str:
    cause, _, place = error.partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip("\n").count("\n") + 1
    line = text.split("\n")[number - 1]
    if re.search("twice|overwrite|Duplicate", cause):
        remedy = "Give each key and each table only once."
    else:
        remedies = (remedy for pattern, remedy in _SYNTAX_REMEDIES if re.search(pattern, line[:200]))
        remedy = next(remedies, "Write each line as key = value, [table] or # comment, and close quotes and brackets.")
    return f"{path}, line {number}: {quoted(line.strip())} is not valid TOML ({cause}). {remedy}"
