"""Finding, reading and writing an OPC UA server's nodes in one session. It all runs on the client's event loop."""

import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any

from asyncua import Client, ua

from controller.wording import quoted
from msmpc.drivers.points import Point
from protocol.errors import InputError

SEARCH_SECONDS = 1.0  # between two searches for a node that is missing

# The number types by OPC UA's built-in type ids, from Boolean to Double. A type's node has the same number.
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_KINDS = dict(enumerate(["bool", *_INTEGERS, "float32", "float64"], 1))
_TYPES = {kind: ua.VariantType(number) for number, kind in _KINDS.items()}
_ELEMENT = re.compile(r"(.+)\[([0-9]{1,9})\]", re.DOTALL)
_UNKNOWN = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)
_OUTDATED = (*_UNKNOWN, ua.StatusCodes.BadTypeMismatch)  # what a search may mend
_NO_RANGES = (ua.StatusCodes.BadWriteNotSupported, ua.StatusCodes.BadIndexRangeInvalid)
_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}
_NO_NAMESPACE = 2**16 - 1


@dataclass(frozen=True)
class Place:
    """A node, or an element of its array. ``uri`` names the namespace where the address gives no index for it."""

    uri: str | None
    node: ua.NodeId
    index: int | None = None


def places(point: Point) -> list[Place]:
    """Return what an address may mean. ``Name[2]`` is a node of its own on some servers, and else an element."""
    first, _, rest = point.address.partition(";")
    uri, text = (first.removeprefix("nsu="), rest) if first.startswith("nsu=") else (None, point.address)
    meanings: list[tuple[str, int | None]] = [(text, None)]
    meanings += [(element[1], int(element[2]))] if (element := _ELEMENT.fullmatch(text)) else []
    found = []
    for name, index in meanings:
        with suppress(ua.UaError, ValueError, TypeError):
            node = ua.NodeId.from_string(name)
            number = node.Identifier if isinstance(node.Identifier, int) else 0
            if 0 <= node.NamespaceIndex < 2**16 and 0 <= number < 2**32:
                found.append(Place(uri, node, index))
    if not found:
        raise InputError(f'{quoted(point.address)} is not a node id. Write it as "ns=2;s=Oven.T" or "ns=2;i=1001".')
    return found


class Nodes:
    """The nodes of some points. It searches again for one that is missing or has changed, as after a download.

    Attributes:
        kinds: The number type of each written point whose node has shown one.
    """

    def __init__(self, client: Client, read: Sequence[Point], written: Sequence[Point]) -> None:
        self.kinds: dict[Point, str] = {}
        self._client, self._written = client, written
        self._meanings = {point: places(point) for point in (*read, *written)}
        self._places: dict[Point, Place] = {}
        self._refused_kinds: dict[Point, str] = {}
        self._ranged: set[ua.NodeId] = set()  # the arrays whose elements can be written singly
        self._limits = dict.fromkeys(_LIMITS, 2**32)  # nodes in a request
        self._searched_at, self._is_complete = -inf, False

    async def start(self) -> None:
        for service, number in _LIMITS.items():
            (limit,) = await self._read([ua.NodeId(ua.Int32(number))])
            if isinstance(limit.Value.Value, int) and limit.Value.Value > 0:
                self._limits[service] = limit.Value.Value
        await self._search()

    async def read(self, points: Sequence[Point], with_clock: bool) -> tuple[list[tuple[Any, Any]], Any]:
        """Return each point's data value with its number, or None for none, and on request the server's time."""
        if not self._is_complete and monotonic() - self._searched_at > SEARCH_SECONDS:
            await self._search()
        clock = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
        nodes = list(dict.fromkeys([self._places[point].node for point in points] + [clock] * with_clock))
        values = dict(zip(nodes, await self._read(nodes), strict=True))
        self._is_complete &= not any(_is_unknown(value) for node, value in values.items() if node != clock)
        chosen = [(values[place.node], place.index) for place in map(self._places.__getitem__, points)]
        now = values[clock].Value.Value if with_clock else None
        return [(value, _element(value.Value.Value, index)) for value, index in chosen], now

    async def write(self, raws: Mapping[Point, float], kinds: Mapping[Point, str]) -> dict[Point, ua.StatusCode]:
        """Write numbers of these types, and return the status of each that was refused."""
        refused = await self._write_points(raws, kinds)
        unranged = {p for p, s in refused.items() if s.value in _NO_RANGES and self._places[p].node in self._ranged}
        if unranged:
            self._ranged -= {self._places[point].node for point in unranged}
            refused = {point: status for point, status in refused.items() if point not in unranged}
            refused |= await self._write_points({point: raws[point] for point in unranged}, kinds)
        if outdated := [point for point, status in refused.items() if status.value in _OUTDATED]:
            mistyped = {p: kinds[p] for p in outdated if refused[p].value not in _UNKNOWN}
            is_news = self._is_complete and not mistyped.items() <= self._refused_kinds.items()
            self._refused_kinds |= mistyped
            self._is_complete = False
            if is_news:
                await self._search()
        return refused

    async def _write_points(self, raws: Mapping[Point, float], kinds: Mapping[Point, str]) -> dict[Point, Any]:
        """Write the points. Where a server takes only whole arrays, their other elements are read first."""
        elements = [place for place in map(self._places.__getitem__, raws) if place.index is not None]
        whole = list({place.node for place in elements} - self._ranged)
        arrays = {node: value.Value.Value for node, value in zip(whole, await self._read(whole), strict=True)}
        items: dict[Any, ua.WriteValue] = {}
        item_of, refused = {}, {}
        for point, raw in raws.items():
            place, number = self._places[point], bool(raw) if kinds[point] == "bool" else raw
            item = ua.WriteValue(place.node, ua.AttributeIds.Value)
            content: Any = number
            if place.index is not None and place.node in arrays:
                if _element(content := arrays[place.node], place.index) is None:
                    refused[point] = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadIndexRangeNoData))
                    continue
                content[place.index] = number
            elif place.index is not None:
                content, item.IndexRange = [number], str(place.index)
            # The node's own type, and neither a time stamp nor a status: a PLC refuses anything else.
            item.Value = ua.DataValue(ua.Variant(content, _TYPES[kinds[point]]), None)
            item_of[point] = place.node, item.IndexRange
            items[item_of[point]] = item

        def send(part: list[Any]) -> Awaitable[list[Any]]:
            return self._client.uaclient.write(ua.WriteParameters(part))

        statuses = dict(zip(items, await self._in_parts("write", send, list(items.values())), strict=True))
        return refused | {point: statuses[key] for point, key in item_of.items() if not statuses[key].is_good()}

    async def _search(self) -> None:
        """Find each point's node, and the type of each that is written."""
        self._searched_at = monotonic()
        has_uris = any(meanings[0].uri for meanings in self._meanings.values())
        spaces = (await self._client.get_namespace_array() or []) if has_uris else []
        options = {point: [_indexed(place, spaces) for place in found] for point, found in self._meanings.items()}
        nodes = list(dict.fromkeys(place.node for found in options.values() for place in found))
        values = dict(zip(nodes, await self._read(nodes), strict=True))
        self._places = {
            point: next((place for place in found if not _is_unknown(values[place.node])), found[0])
            for point, found in options.items()
        }
        written = [self._places[point] for point in self._written]
        types, kinds = await self._read([place.node for place in written], ua.AttributeIds.DataType), {}
        for point, place, declared in zip(self._written, written, types, strict=True):
            # Only the value shows a vendor's own type or an abstract one.
            node, numbers = declared.Value.Value, [values[place.node].Value.VariantType.value]
            numbers = [node.Identifier, *numbers] if getattr(node, "NamespaceIndex", None) == 0 else numbers
            if shown := [_KINDS[number] for number in numbers if number in _KINDS]:
                kinds[point] = next((kind for kind in shown if kind != self._refused_kinds.get(point)), shown[0])
        self.kinds = kinds
        self._ranged = {place.node for place in written if await self._takes_range(place, values[place.node])}
        is_found = not any(_is_unknown(values[place.node]) for place in self._places.values())
        self._is_complete = is_found and all(point in kinds or point.type for point in self._written)

    async def _takes_range(self, place: Place, whole: Any) -> bool:
        """Return whether the server heeds an index range. One that does not would cut the array to one element."""
        if place.index is None or _element(whole.Value.Value, place.index) is None:
            return False
        item = ua.ReadValueId(place.node, ua.AttributeIds.Value, str(place.index))
        (value,) = await self._client.uaclient.read(ua.ReadParameters(NodesToRead=[item]))
        content = getattr(value.Value, "Value", None)
        return isinstance(content, list) and len(content) == 1

    async def _read(self, nodes: list[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value) -> list[Any]:
        return await self._in_parts("read", lambda part: self._client.uaclient.read_attributes(part, attribute), nodes)

    async def _in_parts(self, service: str, send: Callable[[list[Any]], Awaitable[list[Any]]], items: list) -> list:
        """Send items in requests of a size that the server takes, even if it has not stated its limit."""
        results: list[Any] = []
        while part := items[len(results) : len(results) + self._limits[service]]:
            try:
                answers = await send(part)
            except ua.UaStatusCodeError as error:
                if error.code != ua.StatusCodes.BadTooManyOperations or len(part) == 1:
                    raise
                self._limits[service] = len(part) // 2
                continue
            if len(answers) != len(part):
                raise ConnectionError("a reply has the wrong length")
            results += answers
        return results


def _indexed(place: Place, spaces: list[str]) -> Place:
    """Return the place with its namespace's present index."""
    if place.uri is None:
        return place
    space = spaces.index(place.uri) if place.uri in spaces else _NO_NAMESPACE
    return Place(place.uri, ua.NodeId(place.node.Identifier, ua.Int16(space)), place.index)


def _is_unknown(value: Any) -> bool:
    return value.StatusCode is not None and value.StatusCode.value in _UNKNOWN


def _element(content: Any, index: int | None) -> float | None:
    """Return a value's one number, or that of an element, or None if there is no such number."""
    if index is not None:
        content = content[index] if isinstance(content, list) and index < len(content) else None
    return content if isinstance(content, int | float) else None
