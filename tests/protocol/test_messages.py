import gc
import math
import random
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from dataclasses import fields

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.problem import size_limits
from protocol.wire.controller_codec import CommandKeys, decode_sample, encode_command
from protocol.wire.messages import (
    MAX_BYTES,
    MAX_K,
    STATUSES,
    BadMessage,
    Command,
    Encoder,
    Sample,
    decode_command,
)
from scripts.studies.lab.processes import environment
from tests.bad_messages import TEXT, VALUES, mutated
from tests.peers import command, sample

quick = settings(max_examples=80, deadline=None, derandomize=True, database=None)
NUMBERS = st.floats(-1e100, 1e100)
SIGNALS = st.dictionaries(TEXT, NUMBERS, max_size=3)


def check_sample(decoded):
    assert type(decoded.run) is str and type(decoded.k) is int and 0 <= decoded.k <= MAX_K
    assert math.isfinite(decoded.t) and 0 < decoded.period < math.inf
    for signals in (decoded.measured, decoded.applied, decoded.setpoints):
        assert all(type(name) is str and type(value) is float for name, value in signals.items())
    assert all(map(math.isfinite, decoded.setpoints.values()))
    assert all(type(age) is float and 0 <= age < math.inf for age in decoded.age.values())


def check_command(decoded):
    assert type(decoded.run) is type(decoded.controller) is str and type(decoded.k) is int
    assert decoded.status in STATUSES
    assert all(map(math.isfinite, decoded.inputs.values()))
    assert all(math.isfinite(value) for values in decoded.plan.values() for value in values)


BOTH = pytest.mark.parametrize(
    ("good", "decode", "check"),
    [
        (
            sample(3, setpoints={"x3": 0.1}, held={"force": 1}, mode="track", parameters={"a": [1]}, age={"x3": 2}),
            decode_sample,
            check_sample,
        ),
        (
            command(3, 0.25, [0.2, 0.1], max_move={"force": 1}, mode="auto", shutdown=True),
            decode_command,
            check_command,
        ),
    ],
    ids=["sample", "command"],
)


def reason_for(decode, message):
    with pytest.raises(BadMessage) as caught:
        decode(message if isinstance(message, bytes) else msgpack.packb(message))
    return caught.value.reason


def test_the_encoder_writes_the_documented_maps():
    made = Sample("r", 4, 0.0, 0.5, {"x1": 0.0, "x2": 0.0, "x3": 0.0}, {"force": 0.0}, {})
    assert msgpack.unpackb(Encoder().sample(made)) == sample(4)
    answer = Command("r", 4, {"force": 0.25}, {"force": [0.2]}, "optimal", "c")
    assert msgpack.unpackb(encode_command(answer)) == command(4, 0.25, [0.2])


@quick
@given(st.builds(Sample, TEXT, st.integers(0, MAX_K), NUMBERS, st.floats(1e-9, 1e9), *[SIGNALS] * 3, st.booleans()))
def test_a_sample_survives_the_wire(message):
    decoded = decode_sample(Encoder().sample(message))
    assert Sample(*(getattr(decoded, field.name) for field in fields(Sample))) == message


@pytest.mark.parametrize("length", [0, 1, 64, 65, 200, 5000])
def test_a_plan_of_any_length_survives_the_wire(length):
    message = Command("r", 1, {"u": 1.0}, {"u": [0.5 * i for i in range(length)]}, "softened", "c")
    assert decode_command(encode_command(message)) == message


def test_the_keys_of_a_command_stand_in_for_it():
    required = "r", 1, {"u": 1.0}, {}, "optimal", "c"
    assert CommandKeys.__struct_fields__[:-1] == Command.__match_args__
    assert decode_command(encode_command(CommandKeys(*required))) == Command(*required)


def test_nil_stands_for_a_key_that_is_left_out():
    nothing = dict.fromkeys(["setpoints", "lockstep", "held", "mode", "parameters", "safe", "obeys", "age", "last"])
    assert decode_sample(msgpack.packb(sample(**nothing))) == decode_sample(msgpack.packb(sample()))
    assert decode_sample(msgpack.packb(sample(obeys={}, safe=[1], lockstep=0))) == decode_sample(
        msgpack.packb(sample())
    )


def test_the_largest_design_fits_in_a_command():
    names = [f"{i:02}".ljust(size_limits.MAX_NAME_LENGTH, "🙂") for i in range(size_limits.MAX_INPUTS)]
    plan = {name: [0.1] * size_limits.MAX_HORIZON for name in names}
    message = Command("r" * 128, MAX_K, dict.fromkeys(names, 0.1), plan, "softened", "c" * 128)
    assert decode_command(encode_command(message)) == message


def test_an_age_is_kept_unless_it_is_nil():
    assert decode_sample(msgpack.packb(sample(age={"x1": 1500, "x2": None, "x3": 0.0}))).age == {"x1": 1500, "x3": 0}
    assert decode_sample(msgpack.packb(sample(age=[]))).age == {}


def test_what_other_languages_send_is_understood():
    message = sample(7.0, t=3, period=1, measured={"a": 2, "b": None, "c": 0.5}, applied=[], extra={1: [None] * 999})
    decoded = decode_sample(msgpack.packb(message | {"setpoints": {"a": 1, "b": None}}, use_single_float=True))
    check_sample(decoded)
    assert (decoded.k, decoded.t, decoded.period, decoded.applied, decoded.setpoints) == (7, 3, 1, {}, {"a": 1})
    assert decoded.measured["a"] == 2 and math.isnan(decoded.measured["b"]) and decoded.measured["c"] == 0.5


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "malformed"),
        (b'{"v": 1}', "malformed"),
        ([sample()], "malformed"),
        (sample(v=2), "wrong_version"),
        (sample(v=True), "wrong_version"),
        (command(), "wrong_type"),
        (sample(-1), "bad_field"),
        (sample(period=0), "bad_field"),
        (sample(measured={"x1": "0.1"}), "bad_field"),
        (sample(measured={"x1": True}), "bad_field"),
        (sample(measured={f"x{i}": 0 for i in range(257)}), "bad_field"),
        (sample(lockstep="yes"), "bad_field"),
        (sample(mode="manual"), "bad_field"),
        (sample(held={"force": "0"}), "bad_field"),
        (sample(age={"x1": "2"}), "bad_field"),
        (sample(age={"x1": -1}), "bad_field"),
        (sample(age={"x1": math.inf}), "bad_field"),
        (sample(age=2), "bad_field"),
        (sample(padding=bytes(MAX_BYTES)), "oversized"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_sample_is_refused_with_its_reason(message, reason):
    assert reason_for(decode_sample, message) == reason


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (command(force=math.nan), "not_finite"),
        (command(force=None), "not_finite"),
        (command(inputs={"a": math.inf, "b": -math.inf}), "not_finite"),
        (command(later=[0.0, math.inf]), "not_finite"),
        (command(later=[0.0, "1"]), "bad_field"),
        (command(later=[[0.0]]), "bad_field"),
        (command(plan={"force": 1.0}), "bad_field"),
        (command(status="fine"), "bad_field"),
        (command(max_move={"force": -1}), "bad_field"),
        (command(shutdown="no"), "bad_field"),
        (command(controller=None), "bad_field"),
        (command(padding=bytes(MAX_BYTES)), "oversized"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_command_is_refused_with_its_reason(message, reason):
    assert reason_for(decode_command, message) == reason


@BOTH
@quick
@given(data=st.data())
def test_any_value_in_any_field_gives_a_sound_message_or_a_refusal(good, decode, check, data):
    key, value = data.draw(st.sampled_from(sorted(good))), data.draw(VALUES)
    if isinstance(good[key], dict) and data.draw(st.booleans()):
        value = dict.fromkeys(good[key], value)
    with suppress(BadMessage):
        check(decode(msgpack.packb(good | {key: value})))


@BOTH
def test_fuzzed_bytes_give_a_sound_message_or_a_refusal(good, decode, check):
    source, frame, accepted = random.Random(0), msgpack.packb(good), 0
    for _ in range(10_000):
        with suppress(BadMessage):
            check(decode(mutated(frame, source)))
            accepted += 1
    assert 100 < accepted < 5000  # the mutants reach both outcomes


@pytest.mark.parametrize("value", [b"\xa2\xb0C", b"\x81\x91\x01\x02", b"\xd4\x80\x00"], ids=["latin-1", "key", "ext"])
def test_an_unknown_key_is_ignored_whatever_it_holds(value):
    plain = msgpack.packb(sample())
    assert decode_sample(msgpack.packb(sample(z=0))[:-1] + value) == decode_sample(plain)
    assert reason_for(decode_sample, plain.replace(b"run\xa1r", b"run" + value)) == "bad_field"


def test_deep_nesting_under_an_unknown_key_is_refused():
    assert reason_for(decode_sample, msgpack.packb(sample(z=0))[:-1] + b"\x91" * 60_000 + b"\x00") == "malformed"


def test_every_optional_key_of_a_command_survives_the_wire():
    optional = {"é": 2.0}, "track", True, ("x3",), {"é": 1.0}, True
    message = Command("r", 300, {"é": 0.1}, {"é": [0.5] * 70}, "safe", "c", *optional)
    assert decode_command(encode_command(message)) == message


def test_a_frame_that_only_claims_long_arrays_takes_little_memory():
    tracemalloc.start()
    try:
        claims = msgpack.packb(sample(parameters={"a": 0}))[:-1] + b"\xdd\x7f\xff\xff\xff"
        assert reason_for(decode_sample, claims) == "malformed"
        for frame in (b"\xdc\x27\x10" * 1000, b"\xdc\x00\x40" * 1000, b"\xdd\x7f\xff\xff\xff", b"\xdb\x7f\xff\xff\xff"):
            assert reason_for(decode_sample, frame) == "malformed"
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@BOTH
def test_refusals_leave_nothing_for_the_cycle_collector(good, decode, check):
    """The loops run with the collector off."""
    source, frame = random.Random(1), msgpack.packb(good)
    while gc.collect():  # a finaliser may leave more for the next pass
        pass
    gc.disable()
    try:
        for _ in range(3000):
            with suppress(BadMessage):
                decode(mutated(frame, source))
        assert gc.collect() == 0
    finally:
        gc.enable()


def test_a_bad_parameter_reaches_the_controller_with_its_sample():
    given = {"a": 1, "b": [1, 2.5], "c": None, "d": math.inf, "e": "18", "f": [1, None], "g": True, 7: 1}
    assert decode_sample(msgpack.packb(sample(parameters=given))).parameters == {
        "a": 1.0,
        "b": [1.0, 2.5],
        "c": None,
        "d": math.inf,
        "e": "text",
        "f": "a list that holds something other than numbers",
        "g": "true or false",
        "(not a name)": 1.0,
    }
    assert "not a map" in decode_sample(msgpack.packb(sample(parameters=5))).parameters["parameters"]
    longest = msgpack.packb(sample(parameters={"a": [0.5] * 10_000}), use_single_float=True)
    assert decode_sample(longest).parameters == {"a": [0.5] * 10_000}


def test_a_plant_needs_no_library_but_pyzmq_and_msgpack():
    program = "import sys, protocol.transport.plant_link; sys.exit(bool({'msgspec', 'numpy'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", program], check=True, env=environment())
