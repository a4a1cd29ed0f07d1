"""Names in exported C. A user's text reaches the source only as a generated identifier or an escaped string."""

import re
import unicodedata
from collections.abc import Container, Iterable

from controller.wording import quoted
from protocol.errors import InputError

DEFAULT_PREFIX = "msmpc"
_LONGEST = 24  # of a prefix, and of a name's part in an identifier: C99 tells 63 characters apart
_TOKEN = re.compile(r'/\*.*?\*/|"(?:\\.|[^"\\])*"|\w+', re.S)
# The header is PREFIX.h, and it must not hide one that the C library or the examples include.
_TAKEN = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|memory|setjmp|signal|std[a-z]+"
    r"|strings?|tgmath|time|unistd|wchar|alloca|endian|newlib|reent|board|vectors|all|clean|test|help|install"
)


def check_prefix(prefix: str) -> None:
    if not (isinstance(prefix, str) and re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", prefix)) or len(prefix) > _LONGEST:
        raise InputError(
            f"--prefix: {quoted(str(prefix))} cannot start a C name. Give up to {_LONGEST} lower-case letters, digits "
            "and inner underscores, starting with a letter, such as oven_2."
        )
    if _TAKEN.fullmatch(prefix):
        raise InputError(
            f"--prefix: C or CMake already has something named {prefix}. Choose another, such as my_{prefix}."
        )


def identifiers(source: str) -> set[str]:
    return {token for token in _TOKEN.findall(source) if token.isidentifier()}


def renaming(header: str, source: str, prefix: str) -> dict[str, str]:
    """Map each name that the header declares to its name under ``prefix``. The source's other names are static."""
    names = {
        name: (prefix if name[0].islower() else prefix.upper()) + name[len(DEFAULT_PREFIX) :]
        for name in identifiers(header)
        if name.lower().startswith(f"{DEFAULT_PREFIX}_")
    }
    for clash in sorted((identifiers(source) - names.keys()) & set(names.values())):
        raise InputError(f"--prefix: the controller's own code already uses the name {clash}. Choose another prefix.")
    return names


def renamed(source: str, names: dict[str, str]) -> str:
    """Return the source with these names replaced in code and comments, but not in strings."""

    def word(found: re.Match[str]) -> str:
        return names.get(found[0], found[0])

    return _TOKEN.sub(lambda token: re.sub(r"\w+", word, token[0]) if token[0][:2] == "/*" else word(token), source)


def constant_names(texts: Iterable[str]) -> list[str]:
    """Return a distinct identifier of capitals, digits and single underscores for each text."""
    names: list[str] = []
    for number, text in enumerate(texts):
        plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().upper()
        name = "_".join(re.findall(r"[A-Z0-9]+", plain))[:_LONGEST].rstrip("_") or str(number)
        while name in names:
            name += f"_{number}"
        names.append(name)
    return names


def free_name(name: str, taken: Container[str]) -> str:
    """Return the name, with as many underscores added as it takes to be a new one."""
    while name in taken:
        name += "_"
    return name


def c_string(text: str) -> str:
    """Return a C string in UTF-8, escaping all that could end a string or a comment, or make a trigraph."""
    data = text.encode("utf-8", "backslashreplace")
    return '"' + "".join(c if re.fullmatch(r"[\w .-]", c := chr(b), re.A) else f"\\{b:03o}" for b in data) + '"'


def markdown(text: str) -> str:
    return "".join(c if c.isalnum() or c in " ." else f"&#{ord(c)};" if c.isprintable() else "?" for c in text)
