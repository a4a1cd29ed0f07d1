"""Frames that are not valid messages, and frames that may not be."""

import math

import msgpack
from hypothesis import strategies as st

TEXT = st.text('ak1 "\0\né√🙂', max_size=6)
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | TEXT | st.binary()
VALUES = st.recursive(
    SCALARS | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=8)),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(TEXT | st.integers(0, 9), inner),
    max_leaves=6,
)

_NOT_A_NUMBER = TEXT | st.binary(max_size=4) | st.just([1.0]) | st.just({"a": 1})
_NOT_FINITE = st.sampled_from([math.nan, math.inf, -math.inf])
_WRONG = {
    "v": st.integers(2, 99) | st.sampled_from([0, None, "1", True, 1.5]),
    "type": st.sampled_from(["command", "Sample", b"sample", None, 1]),
    "run": st.sampled_from([None, 7, b"r", ["r"], "r" * 129]),
    "k": st.integers(-(2**63), -1) | st.sampled_from([None, True, 0.5, 2**64 - 1]) | _NOT_A_NUMBER | _NOT_FINITE,
    "t": st.none() | _NOT_A_NUMBER | _NOT_FINITE,
    "period": st.floats(max_value=0.4) | st.floats(min_value=0.6) | st.none() | _NOT_A_NUMBER,
    "measured": SCALARS | st.just({"x9": 0.0}) | _NOT_A_NUMBER.map(lambda bad: {"x1": bad, "x2": 0.0, "x3": 0.0}),
    "applied": st.floats() | st.just({"heat": 0.0}) | _NOT_A_NUMBER.map(lambda bad: {"force": bad}),
}


def bad_samples(good):
    """Frames that a controller of the chain must not answer, made from a sample that it would."""
    whole = msgpack.packb(good)
    spoiled = [wrong.map(lambda value, key=key: good | {key: value}) for key, wrong in _WRONG.items()]
    needed = st.sampled_from(["v", "type", "run", "k", "t", "period", "measured"])
    lacking = needed.map(lambda key: {name: value for name, value in good.items() if name != key})
    return st.one_of(
        st.one_of(*spoiled, lacking, SCALARS, st.just([good])).map(msgpack.packb),
        st.integers(0, len(whole) - 1).map(lambda size: whole[:size]),
        st.binary(min_size=1, max_size=8).map(lambda tail: whole + tail),
        st.binary(max_size=40),
        st.integers(1, 2000).map(lambda depth: b"\xdc\x27\x10" * depth),
    )


def mutated(frame, random):
    """``frame`` with a few bytes changed, added or removed."""
    data = bytearray(frame)
    for _ in range(random.randint(1, 4)):
        place = random.randrange(len(data))
        data[place : place + random.randint(0, 2)] = random.randbytes(random.choice((0, 1, 1, 2)))
    return bytes(data)
