"""Whatever bytes the routine step accepts, the wire's own decoder reads alike. It also runs under the sanitizers."""

import ctypes
import random
import struct
from math import inf

import msgpack
import numpy as np
import pytest

from controller.core import memory
from controller.core.routine import ANSWERED, DECIDED, UNMATCHED, RoutineStep
from controller.core.stepper import Stepper
from protocol.wire.messages import Command, Encoder, decode_command, decode_sample
from protocol.wire.patterns import find_spans
from tests.operating import small_design, small_sample

KEYS = ("k", "t"), ("measured", "applied")


def routine_after(k, allowance=inf):
    stepper, frame = Stepper(small_design()), msgpack.packb(small_sample(k))
    decision = stepper.feedback(dict.fromkeys("abc", 0.0), {"u": 0.0})
    stepper.prepare()
    command = Encoder().command(Command("r", k, decision.inputs, decision.plan, "optimal", "c"))
    step = RoutineStep(stepper, frame, find_spans(frame, *KEYS), command, {}, allowance)
    step.c.k = k
    return stepper, step


def offer(step, frame):
    exact = memory.aligned_zeros((len(frame),), np.dtype(np.uint8))
    exact[:] = np.frombuffer(frame, np.uint8)
    return step.answer(ctypes.c_void_p(exact.ctypes.data), len(frame))


def test_damaged_frames_are_refused_or_read_as_the_decoder_reads_them():
    (stepper, step), rng, accepted = routine_after(70_000), random.Random(0), 0
    numbers = [None, 0.25, 0, 127, 200, 2**16 - 1, 2**32 - 1, 2**64 - 1, -1, -33, -129, -(2**31), -(2**63), True, "1"]
    for _ in range(4000):
        k = int(step.c.k) + 1
        message = small_sample(rng.choice([k, k, float(k), k + 1]), rng.choice(numbers), t=rng.choice(numbers))
        frame = bytearray(msgpack.packb(message | {"applied": {"u": rng.choice(numbers)}}))
        if rng.random() < 0.3:
            frame = frame.replace(msgpack.packb(0.25), b"\xca" + struct.pack(">f", 0.1))
        at = rng.randrange(len(frame))
        frame[at : at + rng.choice([0, 0, 0, 1, 1, 999])] = rng.randbytes(rng.choice([0, 0, 1]))
        if (outcome := offer(step, bytes(frame))) == UNMATCHED:
            assert step.c.k == k - 1
            continue
        accepted, read, given = accepted + 1, decode_sample(bytes(frame)), stepper.engine.sample
        assert (read.run, read.k, read.period, read.lockstep) == ("r", k, 0.5, True)
        np.testing.assert_array_equal(given["measured"], [read.measured[name] for name in "abc"])
        np.testing.assert_array_equal(given["applied"], [read.applied["u"]])
        if outcome == ANSWERED:
            decision = stepper.decision()
            assert decode_command(step.reply) == Command("r", k, decision.inputs, decision.plan, "optimal", "c")
        step.prepare()
        step.take_records()
    assert 500 < accepted < 2000


@pytest.mark.parametrize("end", [2**7, 2**8, 2**16, 2**32, 2**53])
def test_a_step_number_that_does_not_fit_the_reply_is_left_to_python(end):
    _, step = routine_after(end - 2)
    assert offer(step, msgpack.packb(small_sample(end - 1))) == ANSWERED
    assert decode_command(step.reply).k == end - 1
    assert offer(step, msgpack.packb(small_sample(end))) == UNMATCHED


def test_a_step_without_time_to_solve_follows_the_last_plan():
    stepper, step = routine_after(5, allowance=0.0)
    assert offer(step, msgpack.packb(small_sample(6))) == DECIDED
    assert (stepper.decision().status, stepper.decision().cause) == ("fallback", "late")


@pytest.mark.parametrize(
    "pairs",
    [
        [("k", 1), ("k", 2)],
        [("measured", {"a": 1.0}), ("measured", {"b": 1.0})],
        [("k", 1), ([1], 2)],
    ],
)
def test_a_frame_that_says_something_twice_or_has_a_strange_key_is_no_pattern(pairs):
    assert find_spans(msgpack.Packer().pack_map_pairs(pairs), *KEYS) is None
