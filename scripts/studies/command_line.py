"""The options and the tables that the studies' commands share."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Collection, Iterable
from pathlib import Path


def at_least(least: int) -> Callable[[str], int]:
    """Return the type of an option that takes a whole number from ``least`` on."""

    def number(text: str) -> int:
        if int(text) < least:
            raise ArgumentTypeError(f"{text} is too small. Give at least {least}.")
        return int(text)

    return number


def add_names(parser: ArgumentParser, argument: str, names: Collection[str]) -> None:
    """Add a positional argument that takes any of these names, and all of them by default."""

    def name(text: str) -> str:
        if text not in names:
            raise ArgumentTypeError(f"there is no {text!r}. Choose from: {', '.join(names)}.")
        return text

    description = f"any of {', '.join(names)}; all by default"
    parser.add_argument(argument, nargs="*", type=name, default=list(names), help=description)


def add_cache(parser: ArgumentParser) -> None:
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the identified models")


def microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:,.{1 if seconds < 1e-4 else 0}f}"


def markdown_table(heads: list[str], rows: Iterable[Iterable[object]]) -> str:
    """Format a table with the first column aligned left and the others right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(heads, *cells, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (heads, rule, *cells)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
