"""OPC UA, through asyncua."""

import asyncio
import threading
from collections.abc import Collection, Coroutine, Mapping
from concurrent.futures import wait
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua

from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import Driver, Failed, Location, Results, SlotPath, drop_unsent_on_close, host_and_port
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.messages import LatestMessages
from msmpc.drivers.protocols.opcua_nodes import Nodes, places
from msmpc.drivers.protocols.opcua_security import Certificates, refusal, refuse_if_encrypted

OPCUA_PORT = 4840
SESSION_SECONDS = 10.0  # a PLC may need several for the cryptography; it also frees a lost session after this long
NEVER = 1e9  # seconds; each step's Read does the job of asyncua's watchdog


class OpcUa(Driver):
    keys = ("security", "type", "max_age")

    def configure(self) -> Location:
        host, port = host_and_port(self.spec.url, OPCUA_PORT)
        path = "".join(self.spec.url.partition("://")[2].partition("/")[1:])
        self._url = f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}{path}"
        self._credentials = given = Credentials(self.spec.security, self.folder)
        self._certificates = Certificates(given) if given.certificate or given.server_certificate else None
        if self._certificates is None:
            given.refuse_clear_text(host, "Give `certificate`, `key` and `server_certificate`")
        self._nodes: Nodes | None = None
        # A server vouches for a good value however long ago it changed, so time stamps count only on request.
        self._dated = [point for point in self.points.measured.values() if point.has_max_age]
        self._stamps: dict[Point, tuple[datetime, float]] = {}  # the last source time stamp of each, with its value
        self._latest = LatestMessages()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._client: Any = None
        self._start_timeout = SESSION_SECONDS  # for starting the next session; 0 once one has started
        return Location(host, port)

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        return [_slot(point)]

    def kind(self, point: Point) -> str | None:
        return point.type if self._nodes is None else self._nodes.kinds.get(point, point.type)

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
        assert self._nodes is not None
        values, now = self._run(self._nodes.read(self.to_read, with_clock=bool(self._dated)), self.timeout)
        results, dated = {}, []
        for point, (value, number) in zip(self.to_read, values, strict=True):
            results[point] = result = _result(value.StatusCode, number)
            if point in self._dated and value.SourceTimestamp and not isinstance(result, Failed):
                dated.append(point)
                if self._stamps.get(point) != (value.SourceTimestamp, result):
                    self._stamps[point] = value.SourceTimestamp, result
                    age = ((now or datetime.now(UTC)) - value.SourceTimestamp).total_seconds()
                    self._latest.put(point, result, max(age, 0.0))
        current, times = self._latest.results(dated)
        self.times = {point: times[point] for point in dated}
        return results | current

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        assert self._nodes is not None
        refused = self._run(self._nodes.write(raws, {point: self.kind(point) or "" for point in raws}), self.timeout)
        return {point: _failed(status) for point, status in refused.items()}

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
        nodes = Nodes(client, self.to_read, self.points.written)
        await nodes.start()
        self._nodes = nodes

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


def _slot(point: Point) -> SlotPath:
    place = places(point)[-1]
    name = str((place.uri, place.node))
    return (name,) if place.index is None else (name, place.index)


def _result(status: ua.StatusCode | None, number: float | None) -> float | Failed:
    if status is not None and not status.is_good():  # uncertain is not good either
        return _failed(status)
    return Failed('its value is not one number; an element of an array is "NODE[0]"') if number is None else number


def _failed(status: ua.StatusCode) -> Failed:
    return Failed(f"its status is {status.name}")
