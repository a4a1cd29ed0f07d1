"""Decoding samples and encoding commands, at the controller's end of the wire.

Both lie between a sample and its answer, so msgspec does the work, checks included. The plant's end does without it.
"""

import sys
from math import isfinite, isnan, nan
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from protocol.wire.fields import MAX_K, MAX_SIGNALS, BadMessage, as_parameters, as_safe_values
from protocol.wire.messages import MAX_BYTES, MAX_TEXT, VERSION, Command, Sample, unpack_message

_LARGEST = sys.float_info.max
_FEW = Meta(max_length=MAX_SIGNALS)
_Text = Annotated[str, Meta(max_length=MAX_TEXT)]
_Finite = Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)]
_Readings = Annotated[dict[str, float | None], _FEW]
_Preview = Annotated[list[float], Meta(max_length=MAX_BYTES)]  # so that a length which is only claimed takes no memory


class _SampleKeys(Struct, gc=False):
    """The keys of a sample, and what each may hold. It has all that a ``Sample`` has, and stands in for one."""

    v: Literal[1]
    type: Literal["sample"]
    run: _Text
    k: Annotated[int, Meta(ge=0, le=MAX_K)]
    t: _Finite
    period: Annotated[float, Meta(gt=0, le=_LARGEST)]
    measured: _Readings
    applied: _Readings = {}
    setpoints: Annotated[dict[str, _Finite], _FEW] = {}
    lockstep: bool = False
    held: Annotated[dict[str, _Finite], _FEW] = {}
    mode: Literal["auto", "track"] = "auto"
    parameters: Annotated[dict[str, float | _Preview | None], _FEW] = {}
    safe: _Readings = {}
    obeys: _Text | None = None
    age: Annotated[dict[str, Annotated[float, Meta(ge=0, le=_LARGEST)]], _FEW] = {}
    last: _Readings = {}


class CommandKeys(Struct, tag_field="type", tag="command", omit_defaults=True, gc=False):
    """A command that is ready to be encoded. It has all that a ``Command`` has, and is far quicker to make."""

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
    v: int = field(default_factory=VERSION.__int__)  # a factory's default is written too


_decode = msgspec.msgpack.Decoder(_SampleKeys).decode
_encode = msgspec.msgpack.Encoder().encode


def decode_sample(frame: Any) -> Sample:
    """Return the sample in ``frame``, which is bytes or any other buffer, or raise BadMessage."""
    try:
        keys: Any = _decode(frame) if len(frame) <= MAX_BYTES else None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        keys = None
    if keys is None:
        keys = _tidied(unpack_message(frame, "sample"))
    if None in keys.measured.values():
        keys.measured = _nil_as_nan(keys.measured)
    if None in keys.applied.values():
        keys.applied = _nil_as_nan(keys.applied)
    if keys.safe:
        keys.safe = _nil_as_nan(keys.safe)
    if keys.last:
        measured, last, keys.last = keys.measured, _nil_as_nan(keys.last), {}
        measured |= {name: x for name, x in last.items() if isnan(measured.get(name, 0.0))}
    return keys


def encode_command(command: Command | CommandKeys) -> bytes:
    """Return a command's frame. Its values must be Python's own."""
    if type(command) is not CommandKeys:
        command = CommandKeys(*[getattr(command, name) for name in Command.__match_args__])
    return _encode(command)


def _tidied(given: dict[Any, Any]) -> _SampleKeys:
    """Return the keys of a sample that departs from the usual form in a way that the protocol forgives, or raise."""
    # Lua and PHP cannot tell an empty map from an empty array.
    keys = {name: value for name in _SampleKeys.__struct_fields__ if (value := given.get(name)) not in (None, [])}
    keys["v"] = VERSION
    if type(k := keys.get("k")) is float and k.is_integer():
        keys["k"] = int(k)
    if keys.get("lockstep") in (0, 1):
        keys["lockstep"] = bool(keys["lockstep"])
    for name, is_given in (("setpoints", isfinite), ("held", isfinite), ("age", lambda age: not isnan(age))):
        if type(values := keys.get(name)) is dict:
            keys[name] = {
                signal: x for signal, x in values.items() if x is not None and (type(x) is not float or is_given(x))
            }
    # A fault in one of these three does not keep the sample from being answered.
    keys["safe"] = as_safe_values(keys.get("safe"))
    if type(obeys := keys.get("obeys")) is not str or len(obeys) > MAX_TEXT:
        keys["obeys"] = None
    parameters = keys.pop("parameters", None)
    try:
        checked: Any = msgspec.convert(keys, _SampleKeys)
    except msgspec.ValidationError as error:
        raise BadMessage("bad_field", str(error)[:200]) from None
    checked.parameters = {} if parameters is None else as_parameters(parameters)
    return checked


def _nil_as_nan(values: dict[str, float | None]) -> dict[str, float]:
    return {name: nan if value is None else value for name, value in values.items()}
