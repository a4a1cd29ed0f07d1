"""The lines of a text, with vectorised queries, so that millions of lines need no Python objects."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices, Mask

Bytes = NDArray[np.uint8]

NEWLINE = ord("\n")
_BLOCK = 1 << 22  # bytes that are tested at a time, which bounds the temporary arrays


class TextLines:
    """UTF-8 text with ``\\n`` line ends. Lines are numbered from 0; the last is what follows the last line end."""

    def __init__(self, data: bytes) -> None:
        self._data, self._bytes = data, np.frombuffer(data, dtype=np.uint8)
        ends = [np.flatnonzero(self._bytes[at : at + _BLOCK] == NEWLINE) + at + 1 for at in range(0, len(data), _BLOCK)]
        self._starts: Indices = np.concatenate([[0], *ends, [len(data) + 1]])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, number: int | np.integer) -> str:
        return self._data[self._starts[number] : self._starts[number + 1] - 1].decode()

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, text: bytes) -> bool:
        return text in self._data

    @classmethod
    def of(cls, lines: Iterable[str]) -> Self:
        return cls("\n".join(lines).encode())

    @property
    def longest(self) -> int:
        return int(np.diff(self._starts).max()) - 1

    def count(self, test: Callable[[Bytes], Mask]) -> NDArray[np.int32]:
        """Count in each line the bytes that pass ``test``, which is given a block of whole lines at a time."""
        counts = np.zeros(len(self), dtype=np.int32)
        edges = np.unique(np.append(np.searchsorted(self._starts, np.arange(0, len(self._data), _BLOCK)), len(self)))
        for first, end in pairwise(edges):
            starts = self._starts[first : end + 1]
            found = np.flatnonzero(test(self._bytes[starts[0] : starts[-1]]))
            counts[first:end] = np.diff(np.searchsorted(found, starts - starts[0]))
        return counts

    def first_byte(self, skipped: bytes = b"") -> Bytes:
        """Return each line's first byte that is not one of ``skipped``, or a line end if there is none."""
        places = self._starts[:-1].copy()
        first = self._at(places)
        pending = np.flatnonzero(one_of(first, skipped))
        while len(pending):
            places[pending] += 1
            first[pending] = self._at(places[pending])
            pending = pending[one_of(first[pending], skipped)]
        return first

    def starting_with(self, prefixes: Iterable[str]) -> Indices:
        """Return the numbers of the lines that start with any prefix. A prefix with a line end matches a whole line."""
        first, found = self.first_byte(), [np.zeros(0, dtype=np.int64)]
        for prefix in map(str.encode, prefixes):
            numbers = np.flatnonzero(first == prefix[0])
            for offset, byte in enumerate(prefix):
                numbers = numbers[self._at(self._starts[numbers] + offset) == byte]
                if not len(numbers):
                    break
            found.append(numbers)
        return np.unique(np.concatenate(found))

    def joined(self, numbers: Indices) -> bytes:
        """Return the given lines as one text, each with its line end."""
        if not len(numbers):
            return b""
        breaks = np.flatnonzero(np.diff(numbers) != 1)
        starts, ends = self._starts[numbers[np.append(0, breaks + 1)]], self._starts[numbers[np.append(breaks, -1)] + 1]
        runs = (self._data[start : end - 1] for start, end in zip(starts.tolist(), ends.tolist(), strict=True))
        return b"\n".join([*runs, b""])

    def replaced(self, changes: Mapping[int, str]) -> "TextLines":
        """Return a copy in which some lines, given by number, have other content."""
        if not changes:
            return self
        pieces: list[bytes | memoryview] = []
        view, kept = memoryview(self._data), 0
        for number in sorted(changes):
            pieces += [view[kept : self._starts[number]], changes[number].encode()]
            kept = self._starts[number + 1] - 1
        return TextLines(b"".join([*pieces, view[kept:]]))

    def _at(self, places: Indices) -> Bytes:
        inside = places < len(self._bytes)
        found = np.full(len(places), NEWLINE, dtype=np.uint8)
        found[inside] = self._bytes[places[inside]]
        return found


def one_of(block: Bytes, characters: bytes) -> Mask:
    """Mark the bytes that are among ``characters``."""
    # For so few characters this kind compares with each in turn. The default would copy the block into wider integers.
    return np.isin(block, np.frombuffer(characters, dtype=np.uint8), kind="sort")
