"""Where the numbers lie in a frame, so that frames which differ only in those can be read and written in place."""

from typing import NamedTuple

import msgpack


class Span(NamedTuple):
    """The bytes of one value. For an array, those of its entries."""

    start: int
    end: int


Spans = dict[tuple[str, ...], Span]  # by key, or by key and name


def find_spans(frame: bytes, numbers: tuple[str, ...], maps: tuple[str, ...]) -> Spans | None:
    """Of the keys in ``numbers``, and of each entry under those in ``maps``; in the frame's order.

    The frame must be a valid message. None if it says something twice, or has a key that Python cannot hold.
    """
    reader, spans, seen = (
        msgpack.Unpacker(strict_map_key=False, max_buffer_size=len(frame)),
        dict[tuple[str, ...], Span](),
        set(),
    )
    reader.feed(frame)

    def is_new(*path: str) -> bool:
        known = path in seen
        seen.add(path)
        return not known

    def span() -> Span:
        start = reader.tell()
        reader.skip()
        return Span(start + _ARRAY_HEADS.get(frame[start], 0), reader.tell())

    try:
        for _ in range(reader.read_map_header()):
            if not is_new(key := reader.unpack()):
                return None
            if key in maps and frame[reader.tell()] in _MAP_HEADS:
                for _ in range(reader.read_map_header()):
                    if not is_new(key, name := reader.unpack()):
                        return None
                    spans[key, name] = span()
            elif key in numbers:
                spans[key,] = span()
            else:
                reader.skip()
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    return spans


_MAP_HEADS = {*range(0x80, 0x90), 0xDE, 0xDF}
_ARRAY_HEADS = dict.fromkeys(range(0x90, 0xA0), 1) | {0xDC: 3, 0xDD: 5}  # with their sizes
