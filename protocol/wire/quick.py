"""The controller's half of the codec through msgspec, which checks a usual sample in one call into C.

It accepts only samples of which it has checked every byte. All others, those with an unknown key among them, go to
``protocol.wire.messages``, which defines the wire; so the two cannot disagree. A plant never loads this module, and a
controller does without it where msgspec is not installed.
"""

import sys
from typing import Annotated, Any, Literal

from msgspec import DecodeError, Meta, Struct, msgpack

from protocol.wire import messages
from protocol.wire.messages import MAX_BYTES, MAX_K, MAX_SIGNALS, MAX_TEXT, VERSION, Command, Sample

_Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Readings = Annotated[dict[str, float], Meta(max_length=MAX_SIGNALS)]


class _UsualSample(Struct, gc=False, forbid_unknown_fields=True):
    """Has every attribute of a ``Sample``, and stands in for one."""

    v: Annotated[int, Meta(ge=VERSION, le=VERSION)]
    type: Literal["sample"]
    run: Annotated[str, Meta(max_length=MAX_TEXT)]
    k: Annotated[int, Meta(ge=0, le=MAX_K)]
    t: _Finite
    period: Annotated[float, Meta(gt=0, le=sys.float_info.max)]
    measured: _Readings
    applied: _Readings
    setpoints: Annotated[dict[str, _Finite], Meta(max_length=MAX_SIGNALS)] = {}
    lockstep: bool = False
    held: Annotated[dict[str, _Finite], Meta(max_length=MAX_SIGNALS)] = {}
    mode: Literal["auto", "track"] = "auto"
    parameters: Annotated[dict[str, float | list[float] | None], Meta(max_length=MAX_SIGNALS)] = {}
    safe: _Readings = {}
    obeys: Annotated[str, Meta(max_length=MAX_TEXT)] | None = None


class _WireCommand(Struct, gc=False, omit_defaults=True):
    v: int
    type: str
    run: str
    k: int
    inputs: dict[str, float]
    plan: dict[str, list[float]]
    status: str
    controller: str
    max_move: dict[str, float] = {}
    mode: str = "auto"
    shutdown: bool = False
    rejected: tuple[str, ...] = ()
    safe: dict[str, float] = {}
    override_hold: bool = False


_decode: Any = msgpack.Decoder(_UsualSample).decode
_encode = msgpack.Encoder(enc_hook=float).encode


def decode_sample(frame: Any) -> Sample:
    if len(frame) <= MAX_BYTES:
        try:
            return _decode(frame)
        except (DecodeError, ValueError, RecursionError):
            pass
    return messages.decode_sample(frame)


def encode_command(c: Command) -> bytes:
    mode = "auto" if c.mode == "auto" else c.mode  # msgspec knows a default by its identity
    required = VERSION, "command", c.run, c.k, c.inputs, c.plan, c.status, c.controller
    return _encode(_WireCommand(*required, c.max_move, mode, c.shutdown, c.rejected, c.safe, c.override_hold))
