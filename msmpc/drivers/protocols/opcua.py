"""OPC UA, through asyncua: one Read and one Write a step."""

import asyncio
import threading
from collections.abc import Collection, Coroutine, Mapping
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from asyncua import Client, ua

from controller.wording import quoted
from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import Driver, Failed, Location, Results, SlotPath, drop_unsent_on_close, host_and_port
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.opcua_security import Certificates, refusal, refuse_if_encrypted
from protocol.errors import InputError

OPCUA_PORT = 4840
SESSION_SECONDS = 10.0  # a PLC may need several for the cryptography; it also frees a lost session after this long
NEVER = 1e9  # seconds; each step's Read does the job of asyncua's watchdog

# The number types by OPC UA's built-in type ids, from Boolean to Double. A type's node has the same number.
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_KINDS = dict(enumerate(["bool", *_INTEGERS, "float32", "float64"], 1))
_TYPES = {kind: ua.VariantType(number) for number, kind in _KINDS.items()}


class OpcUa(Driver):
    keys = ("security", "type")

    def configure(self) -> Location:
        host, port = host_and_port(self.spec.url, OPCUA_PORT)
        path = "".join(self.spec.url.partition("://")[2].partition("/")[1:])
        self._url = f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}{path}"
        self._credentials = given = Credentials(self.spec.security, self.folder)
        self._certificates = Certificates(given) if given.certificate or given.server_certificate else None
        if self._certificates is None:
            given.refuse_clear_text(host, "Give `certificate`, `key` and `server_certificate`")
        self._nodes: dict[Point, ua.NodeId] = {}
        self._kinds: dict[Point, str] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._client: Any = None
        self._start_timeout = SESSION_SECONDS  # for starting the next session; 0 once one has started
        return Location(host, port)

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        return [(str(_node_name(point)),)]

    def kind(self, point: Point) -> str | None:
        return self._kinds.get(point, point.type)

    def open(self, timeout: float) -> None:
        if self._loop is None:  # it runs between the calls too, to renew the secure channel
            self._loop = asyncio.new_event_loop()
            threading.Thread(target=self._loop.run_forever, name="opcua", daemon=True).start()
        longest = max(timeout, SESSION_SECONDS)
        self._client = client = Client(self._url, longest, watchdog_intervall=NEVER)
        client.name = client.description = "msmpc bridge"
        client.session_timeout = round(1000 * max(SESSION_SECONDS, 3 * self.spec.period))
        if self._credentials.user:
            client.set_user(self._credentials.user)
            client.set_password(self._credentials.password or "")
        endpoints = self._run(client.connect_and_get_server_endpoints(), timeout)
        allowed = max(timeout, self._start_timeout)
        try:
            self._run(self._start_session(client, endpoints), allowed, starting=True)
        except TimeoutError:
            self._start_timeout = min(2 * allowed, longest)
            raise
        self._start_timeout = 0.0

    def read(self) -> Results:
        values = self._run(
            self._read([self._nodes[point] for point in self.to_read], ua.AttributeIds.Value), self.timeout
        )
        for point, value in zip(self.to_read, values, strict=True):
            self._learn_kind(point, value)
        return dict(zip(self.to_read, map(_number, values), strict=True))

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        request = ua.WriteParameters()
        for point, raw in raws.items():
            kind = self.kind(point) or ""
            # The node's own type, and neither a time stamp nor a status: a PLC refuses anything else.
            value = ua.DataValue(ua.Variant(bool(raw) if kind == "bool" else raw, _TYPES[kind]), None)
            request.NodesToWrite.append(ua.WriteValue(self._nodes[point], ua.AttributeIds.Value, Value=value))
        statuses = self._run(self._client.uaclient.write(request), self.timeout)
        return {point: _failed(status) for point, status in zip(raws, statuses, strict=True) if not status.is_good()}

    def close(self) -> None:
        if self._client is not None and self._loop is not None:
            wait([asyncio.run_coroutine_threadsafe(self._end_session(self._client), self._loop)], self.timeout / 4)
        self._client = None

    async def _start_session(self, client: Client, endpoints: list[ua.EndpointDescription]) -> None:
        if self._certificates is None:
            refuse_if_encrypted(endpoints)
        else:
            self._certificates.apply(client, endpoints)
        await client.connect()
        names = {point: _node_name(point) for point in (*self.to_read, *self.points.written)}
        spaces = await client.get_namespace_array() if any(uri for uri, _ in names.values()) else []
        for point, (uri, node) in names.items():
            index = node.NamespaceIndex if uri is None else spaces.index(uri) if uri in spaces else 2**16 - 1
            self._nodes[point] = ua.NodeId(node.Identifier, ua.Int16(index))
        written = [self._nodes[point] for point in self.points.written]
        types, values = [await self._read(written, key) for key in (ua.AttributeIds.DataType, ua.AttributeIds.Value)]
        self._kinds = {}
        for point, declared, value in zip(self.points.written, types, values, strict=True):
            node = declared.Value.Value
            if getattr(node, "NamespaceIndex", None) == 0 and node.Identifier in _KINDS:
                self._kinds[point] = _KINDS[node.Identifier]
            self._learn_kind(point, value)

    def _learn_kind(self, point: Point, value: Any) -> None:
        """Take a point's type from its value, which alone shows a vendor's own type or an abstract one."""
        if value.Value.VariantType.value in _KINDS:
            self._kinds.setdefault(point, _KINDS[value.Value.VariantType.value])

    async def _read(self, nodes: list[ua.NodeId], attribute: ua.AttributeIds) -> list[Any]:
        return await self._client.uaclient.read_attributes(nodes, attribute)

    async def _end_session(self, client: Client) -> None:
        """Ask the server to close the session, since a PLC has few. Then drop the socket with its unsent data."""
        transport = getattr(client.uaclient.protocol, "transport", None)
        with suppress(Exception):
            await asyncio.wait_for(client.disconnect(), self.timeout / 4)
        if transport is not None:
            with suppress(OSError):
                drop_unsent_on_close(transport.get_extra_info("socket"))
            transport.abort()

    def _run(self, work: Coroutine[Any, Any, Any], timeout: float, starting: bool = False) -> Any:
        assert self._loop is not None
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(timeout)
        except ua.UaStatusCodeError as error:
            refused = refusal(error.code) if starting else None
            raise refused or ConnectionError(f"the server answered {ua.StatusCode(error.code).name}") from None
        finally:
            future.cancel()


def _node_name(point: Point) -> tuple[str | None, ua.NodeId]:
    """Return the namespace's URI, if the address gives one in place of an index, and the node's id."""
    first, _, rest = point.address.partition(";")
    uri, text = (first.removeprefix("nsu="), rest) if first.startswith("nsu=") else (None, point.address)
    with suppress(ua.UaError, ValueError, TypeError):
        node = ua.NodeId.from_string(text)
        if 0 <= node.NamespaceIndex < 2**16 and (not isinstance(node.Identifier, int) or 0 <= node.Identifier < 2**32):
            return uri, node
    raise InputError(f'{quoted(point.address)} is not a node id. Write it as "ns=2;s=Oven.T" or "ns=2;i=1001".')


def _number(value: Any) -> float | Failed:
    if value.StatusCode is not None and not value.StatusCode.is_good():  # uncertain is not good either
        return _failed(value.StatusCode)
    if not isinstance(number := value.Value.Value, int | float):
        return Failed("its value is not one number")
    return number


def _failed(status: ua.StatusCode) -> Failed:
    return Failed(f"its status is {status.name}")
