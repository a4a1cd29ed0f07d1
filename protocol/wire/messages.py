"""The two messages of wire version 1, and the codec of the plant's end. ``controller_codec`` has the other end's.

A decoder accepts whatever a careful reader of the protocol might send (integers for reals, 32-bit floats, unknown
keys) and raises ``BadMessage`` for all else. These functions run once a step, so the usual case is tested first.
"""

import os
from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

import msgpack

from protocol.wire.fields import (
    MAX_K,
    BadMessage,
    WireParameter,
    as_flag,
    as_max_move,
    as_mode,
    as_names,
    as_plan,
    as_readings,
    as_safe_values,
    as_whole_step,
)
from protocol.wire.fields import MAX_SIGNALS as MAX_SIGNALS

VERSION = 1
MAX_BYTES = 64 * 1024  # in one message; this also bounds the time that decoding a bad one takes
MAX_TEXT = 128  # characters in ``run`` and ``controller``
STATUSES = ("optimal", "softened", "fallback", "safe")

_SHORT_ARRAY = 64  # entries
_NOT_UTF8 = "\ufffd"  # stands for the bytes of a text that were not UTF-8
_NOT_MSGPACK = (ValueError, TypeError, OverflowError, msgpack.UnpackException)


@dataclass(slots=True)
class Sample:
    """What the plant read at step ``k``. Once decoded, every value is a ``float``."""

    run: str
    k: int
    t: float
    period: float
    measured: dict[str, float]  # NaN: no reading. May be infinite or implausible: that is for the filter to judge
    applied: dict[str, float]  # from k-1 to k; NaN or left out where the plant does not know
    setpoints: dict[str, float] = field(default_factory=dict)  # finite
    lockstep: bool = False
    held: dict[str, float] = field(default_factory=dict)  # where actuators stand now, if not at ``applied``; finite
    mode: str = "auto"
    parameters: dict[str, WireParameter] = field(default_factory=dict)  # unchecked: names may be unknown, numbers NaN
    safe: dict[str, float] = field(default_factory=dict)  # the plant's own, NaN for "hold"; for a new controller
    obeys: str | None = None  # the controller whose command the plant took at the last step
    age: dict[str, float] = field(default_factory=dict)  # seconds, for readings that are new; finite, from 0
    last: dict[str, float] = field(default_factory=dict)  # earlier readings that still hold; decoded into `measured`


@dataclass(slots=True)
class Command:
    """The answer to sample ``k``. Once decoded, every value is a finite number."""

    run: str
    k: int
    inputs: dict[str, float]  # u[k]
    plan: dict[str, list[float]]  # u[k+1] onwards
    status: str
    controller: str
    max_move: dict[str, float] = field(default_factory=dict)  # for the plant to hold each step to
    mode: str = "auto"
    shutdown: bool = False
    rejected: tuple[str, ...] = ()  # readings that the controller does not believe
    safe: dict[str, float] = field(default_factory=dict)  # the controller's own, in answer to a sample's
    override_hold: bool = False  # with the status "safe": inputs that would hold take these values too


def new_identity() -> str:
    """Return a new value for ``run`` or ``controller``. It is unique to this start, and never made from a seed."""
    return os.urandom(6).hex()


class Encoder:
    """Turns samples into frames, reusing one buffer; so it belongs to one thread. Values must be Python's own."""

    def __init__(self) -> None:
        self._pack = msgpack.Packer().pack
        self._defaults = [
            (f.name, f.default_factory() if callable(f.default_factory) else f.default) for f in fields(Sample)
        ]

    def sample(self, sample: Sample) -> bytes:
        """Pack a sample's fields, but for those that have their default."""
        keys = {"v": VERSION, "type": "sample"}
        for name, default in self._defaults:
            if (value := getattr(sample, name)) != default:
                keys[name] = value
        return self._pack(keys)


def decode_command(frame: Any) -> Command:
    """Return the command in ``frame``, which is bytes or any other buffer."""
    get = unpack_message(frame, "command").get
    k, status, controller, plan = get("k"), get("status"), get("controller"), get("plan")
    if type(k) is not int or not 0 <= k <= MAX_K:
        k = as_whole_step(k)
    if status not in STATUSES:
        raise BadMessage("bad_field", f"`status` is none of {', '.join(STATUSES)}")
    if type(controller) is not str or len(controller) > MAX_TEXT:
        raise BadMessage("bad_field", f"`controller` is not a string of at most {MAX_TEXT} characters")
    inputs = as_readings(get("inputs"), "inputs")
    if not isfinite(sum(inputs.values())):
        raise BadMessage("not_finite", "`inputs` holds a value that is not finite")
    return Command(
        get("run"),
        k,
        inputs,
        {} if plan is None or plan == [] else as_plan(plan),
        status,
        controller,
        {} if (max_move := get("max_move")) is None or max_move == [] else as_max_move(max_move),
        as_mode(get("mode")),
        as_flag(get("shutdown"), "shutdown"),
        () if (rejected := get("rejected")) is None else as_names(rejected),
        {} if (safe := get("safe")) is None else as_safe_values(safe),
        get("override_hold") is True,
    )


def unpack_message(frame: Any, kind: str) -> Any:
    """Unpack a frame's map, and check the keys that both messages share."""
    if len(frame) > MAX_BYTES:
        raise BadMessage("oversized", f"{len(frame)} bytes, where a {kind} may have {MAX_BYTES}")
    try:
        keys = msgpack.unpackb(frame, strict_map_key=False, max_array_len=_SHORT_ARRAY)
    except _NOT_MSGPACK:
        keys = _unpack_warily(frame)
    if type(keys) is not dict:
        raise BadMessage("malformed", "not a msgpack map")
    version, run = keys.get("v"), keys.get("run")
    if version != VERSION or version is True:
        raise BadMessage("wrong_version", f"`v` is not {VERSION}")
    if keys.get("type") != kind:
        raise BadMessage("wrong_type", f'`type` is not "{kind}"')
    if type(run) is not str or len(run) > MAX_TEXT:
        raise BadMessage("bad_field", f"`run` is not a string of at most {MAX_TEXT} characters")
    if _NOT_UTF8 in run and run.encode() not in bytes(frame):
        raise BadMessage("bad_field", "`run` is not UTF-8, so no answer could repeat it")
    return keys


def _unpack_warily(frame: Any) -> Any:
    """Unpack a frame with long arrays, or with values that Python cannot hold but an unknown key may have.

    msgpack allocates an array at its stated length, so long ones are built only once they are seen to be there.
    """
    try:
        reader = msgpack.Unpacker(max_buffer_size=len(frame) + 1)
        reader.feed(frame)
        reader.skip()
        return msgpack.unpackb(
            frame,
            strict_map_key=False,
            unicode_errors="replace",
            object_pairs_hook=lambda pairs: {key if type(key) is str else None: value for key, value in pairs},
            ext_hook=lambda _, data: data,
        )
    except _NOT_MSGPACK:
        raise BadMessage("malformed", "not one whole msgpack value") from None
