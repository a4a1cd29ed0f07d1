"""The short cut through msgspec must say what the plain codec says."""

import math
import random
import subprocess
import sys
from dataclasses import fields

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.wire import messages, quick
from scripts.studies.lab.processes import environment
from tests.bad_messages import VALUES, mutated
from tests.peers import sample

GOOD = sample(3, setpoints={"x3": 0.1}, lockstep=True, held={"force": 1}, mode="track", parameters={"a": [1, 0.5]})
GOOD |= {"safe": {"force": 0}, "obeys": "c"}


def outcome(decode, frame):
    """As text, so that NaN equals itself and 1 differs from 1.0."""
    try:
        decoded = decode(frame)
    except messages.BadMessage as error:
        return error.reason
    return repr([getattr(decoded, field.name) for field in fields(messages.Sample)])


def check(frame):
    assert outcome(quick.decode_sample, frame) == outcome(messages.decode_sample, frame)


def test_a_usual_sample_takes_the_short_cut(monkeypatch):
    monkeypatch.setattr(messages, "decode_sample", None)
    assert quick.decode_sample(msgpack.packb(sample(3))).k == 3


@pytest.mark.parametrize("key", GOOD)
def test_both_agree_at_the_edges(key):
    edges = [math.nan, math.inf, -math.inf, 0, 1, 1.0, -1, True, None, 2**53 + 1, 2**64 - 1, "é" * 128, "r" * 129, b"r"]
    for value in [*edges, *({"x": edge} for edge in edges), {str(i): 0 for i in range(257)}, [], bytes(70_000)]:
        check(msgpack.packb(GOOD | {key: value}))
        check(msgpack.packb(GOOD | {"unknown": value}))
    check(msgpack.packb({name: value for name, value in GOOD.items() if name != key}))


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(GOOD)), VALUES)
def test_both_agree_on_any_value(key, value):
    check(msgpack.packb(GOOD | {key: value}))


def test_both_agree_on_fuzzed_bytes():
    source, frame = random.Random(2), msgpack.packb(GOOD)
    for _ in range(10_000):
        check(mutated(frame, source))


@pytest.mark.parametrize("decode", [quick.decode_sample, messages.decode_sample])
@pytest.mark.parametrize("value", [b"\xa2\xb0C", b"\x81\x91\x01\x02", b"\xd4\x80\x00"], ids=["latin-1", "key", "ext"])
def test_an_unknown_key_is_ignored_whatever_it_holds(decode, value):
    assert outcome(decode, msgpack.packb(GOOD | {"z": 0})[:-1] + value) == outcome(decode, msgpack.packb(GOOD))
    assert outcome(decode, msgpack.packb(GOOD).replace(b"run\xa1r", b"run" + value)) == "bad_field"


def test_deep_nesting_under_an_unknown_key_is_refused():
    frame = msgpack.packb(GOOD | {"z": 0})[:-1] + b"\x91" * 60_000 + b"\x00"
    assert outcome(quick.decode_sample, frame) == "malformed"


def test_both_encode_the_same_bytes():
    command = messages.Command("r", 300, {"é": np.float64(0.1)}, {"é": [0.5] * 70}, "optimal", "c")
    assert quick.encode_command(command) == messages.Encoder().command(command)
    command.max_move, command.mode, command.shutdown = {"é": 2.0}, "track", True
    command.rejected, command.safe, command.override_hold = ("x3",), {"é": 1.0}, True
    assert quick.encode_command(command) == messages.Encoder().command(command)
    assert messages.decode_command(quick.encode_command(command)) == command


def test_a_controllers_link_opens_without_msgspec(wire):
    program = f"""
import sys
sys.modules["msgspec"] = None
from protocol.transport.controller_link import ControllerLink
ControllerLink({wire.samples!r}, {wire.commands!r}, period=1, measured=[], inputs=[]).close()
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=environment(), timeout=60)
