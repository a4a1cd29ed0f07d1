"""An OPC UA server as PLCs really behave."""

import asyncio
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from scripts.studies.lab.devices import is_blind, require_libraries
from scripts.studies.lab.processes import PATIENCE, free_port, wait_until
from tests.devices.stepping import stepped

HEAT = {"heat": 40}
_SPACES = count()


class Plc:
    """asyncua's server. Like a PLC it can limit a request's nodes and heed index ranges, which asyncua does not."""

    def __init__(self):
        self.url, self._loop = f"opc.tcp://127.0.0.1:{free_port()}", asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.reset()
        self.run(self._start())

    def reset(self):
        self.uri, self.limit, self.ranges, self.stalls = f"urn:plc{next(_SPACES)}", 1000, "", False
        self.too_large, self.written = 0, []

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE)

    async def _start(self):
        from asyncua import Server, ua
        from asyncua.common.utils import ServiceError

        self.server = server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.start()
        service = server.iserver.attribute_service
        plain_read, plain_write = service.read, service.write

        def admit(items):
            if len(items) > self.limit:
                self.too_large += 1
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)

        def read(request):
            admit(request.NodesToRead)
            values = plain_read(request)
            for place, item in enumerate(request.NodesToRead):
                if item.IndexRange and self.ranges:
                    whole = values[place].Value
                    values[place] = ua.DataValue(ua.Variant([whole.Value[int(item.IndexRange)]], whole.VariantType))
            return values

        async def write(request, *rest, **options):
            items = request.NodesToWrite
            if items[0].NodeId.NamespaceIndex:
                admit(items)
                while self.stalls:
                    await asyncio.sleep(0.01)
                self.written += items
            if items[0].IndexRange and self.ranges == "read":
                return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)] * len(items)
            statuses = []
            for item in items:
                if item.IndexRange and self.ranges:
                    whole = list(server.read_attribute_value(item.NodeId).Value.Value)
                    (whole[int(item.IndexRange)],) = item.Value.Value.Value
                    item = replace(item, Value=ua.DataValue(ua.Variant(whole, item.Value.Value.VariantType)))
                statuses += await plain_write(ua.WriteParameters([item]), *rest, **options)
            return statuses

        service.read, service.write = read, write

    def node(self, name):
        from asyncua import ua

        return self.server.get_node(ua.NodeId(name, self.run(self.server.register_namespace(self.uri))))

    def add(self, name, value, kind="Double"):
        from asyncua import ua

        node = self.run(
            self.server.nodes.objects.add_variable(self.node(name).nodeid, name, value, ua.VariantType[kind])
        )
        self.run(node.set_writable())

    def __getitem__(self, name):
        return self.run(self.node(name).read_value())

    def describe(self, folder, more="", heat="heat", timeout=PATIENCE, period=1.0):
        (folder / "device.toml").write_text(
            f'period = {period}\nurl = "{self.url}"\ntimeout = {timeout}\n[inputs.heat]\naddress = "@{heat}"\n'
            f'safe = 7\n[outputs.T]\naddress = "@T"\n{more}'.replace("@", f"nsu={self.uri};s=")
        )
        return folder / "device.toml"


@pytest.fixture(scope="module")
def server():
    require_libraries("asyncua")
    made = Plc()
    yield made
    made.run(made.server.stop())


@pytest.fixture
def plc(server, monkeypatch, patient_exit):
    monkeypatch.setattr("msmpc.drivers.protocols.opcua_nodes.SEARCH_SECONDS", 0.0)
    server.reset()
    return server


def test_nodes_and_a_namespace_that_appear_after_the_session_are_found(plc, tmp_path, wire):
    with stepped(plc.describe(tmp_path), wire) as bridge:
        assert is_blind(bridge.command(HEAT, 2))
        plc.add("T", 21.5)
        plc.add("heat", 0, "Int16")
        assert bridge.command(HEAT)["measured"] == {"T": 21.5} and plc["heat"] == 40
        bridge.leave()
    assert plc["heat"] == 7


def test_a_type_that_changes_costs_no_write(plc, tmp_path, wire, caplog):
    plc.add("T", 21.5)
    plc.add("heat", 0, "Int16")
    with stepped(plc.describe(tmp_path), wire) as bridge:
        for kind, wanted, held in (("Float", 40.25, 40.25), ("Byte", 41.75, 42), ("Double", None, 7)):
            plc.run(plc.node("heat").delete())
            plc.add("heat", 0, kind)
            bridge.leave() if wanted is None else bridge.command({"heat": wanted})
            assert plc["heat"] == held
    assert "cannot be written" not in caplog.text


@pytest.mark.parametrize("stated", [2, 0])
def test_requests_are_split_at_the_limit_whether_it_is_stated_or_not(plc, tmp_path, wire, stated):
    from asyncua import ua

    for number in (11705, 11707):  # MaxNodesPerRead and MaxNodesPerWrite
        plc.run(
            plc.server.write_attribute_value(ua.NodeId(number), ua.DataValue(ua.Variant(stated, ua.VariantType.UInt32)))
        )
    inputs = HEAT | {f"u{i}": i for i in range(4)}
    for name in ("T", *inputs):
        plc.add(name, 21.5)
    plc.limit, more = 2, "".join(f'[inputs.u{i}]\naddress = "@u{i}"\nsafe = 0\n' for i in range(4))
    with stepped(plc.describe(tmp_path, more), wire) as bridge:
        assert bridge.command(inputs)["measured"] == {"T": 21.5}
    assert {name: plc[name] for name in inputs} == inputs and bool(plc.too_large) == (not stated)


@pytest.mark.parametrize("ranges", ["", "read", "read and write"])
def test_elements_of_an_array_are_read_and_written_alone(plc, tmp_path, wire, ranges):
    plc.ranges = ranges
    plc.add("T", 21.5)
    plc.add("a", [1.0, 2.0, 3.0, 4.0], "Float")
    plc.add("b[0]", 5.0)
    more = '[inputs.fan]\naddress = "@a[3]"\nsafe = 0\n'
    more += "".join(
        f'[outputs.{name}]\naddress = "@{at}"\n' for name, at in (("x", "a[2]"), ("y", "b[0]"), ("z", "a[4]"))
    )
    with stepped(plc.describe(tmp_path, more, heat="a[1]"), wire) as bridge:
        measured = bridge.command(HEAT | {"fan": 9})["measured"]
    assert (measured["x"], measured["y"]) == (3, 5) and measured["z"] != measured["z"]
    assert plc["a"] == [1, 40, 3, 9] and bool(plc.written[-1].IndexRange) == (ranges == "read and write")


def test_a_write_that_times_out_is_reported(plc, tmp_path, wire, caplog):
    plc.add("T", 21.5)
    plc.add("heat", 0.0)
    plc.stalls = True
    with stepped(plc.describe(tmp_path, timeout=0.5), wire) as bridge:
        wait_until(lambda: bridge.command(HEAT) and "inputs.heat cannot be written: it does not reply" in caplog.text)
    plc.stalls = False


def test_with_max_age_a_source_time_stamp_dates_a_reading(plc, tmp_path, wire):
    from asyncua import ua

    def analyse(value, age):
        stamped = ua.DataValue(ua.Variant(value), SourceTimestamp=datetime.now(UTC) - timedelta(seconds=age))
        plc.run(plc.server.write_attribute_value(plc.node("T").nodeid, stamped))

    plc.add("T", 0.0)
    plc.add("heat", 0.0)
    analyse(21.5, 1200)
    with stepped(plc.describe(tmp_path, 'max_age = 4000\n[outputs.same]\naddress = "@T"', period=60), wire) as bridge:
        assert bridge.command(HEAT)["age"] == {"T": pytest.approx(1200, abs=PATIENCE)}
        sample = bridge.command(HEAT)
        assert is_blind(sample) and sample["last"] == {"T": 21.5} and sample["measured"]["same"] == 21.5
        analyse(22.0, 5000)
        assert is_blind(sample := bridge.command(HEAT)) and "last" not in sample
