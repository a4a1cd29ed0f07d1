"""The two messages of wire version 1, and their codec.

A decoder accepts whatever a careful reader of the protocol might send (integers for reals, 32-bit floats, unknown
keys) and raises ``BadMessage`` for all else. These functions run once a step, so the usual case is tested first.
"""

import os
from dataclasses import dataclass, field
from math import inf, isfinite, nan
from typing import Any

import msgpack

from protocol.errors import MsmpcError

VERSION = 1
MAX_BYTES = 64 * 1024  # in one message; this also bounds the time that decoding a bad one takes
MAX_SIGNALS = 256  # names in one map
MAX_TEXT = 128  # characters in ``run`` and ``controller``
MAX_K = 2**53  # what a language without integers can still count
STATUSES = ("optimal", "softened", "fallback", "safe")
MODES = ("auto", "track")

# A number, a preview, or None to withdraw it. Text describes an entry that was none of these.
Parameter = float | list[float] | str | None

_SHORT_ARRAY = 64  # entries
_NOT_UTF8 = "\ufffd"  # stands for the bytes of a text that were not UTF-8
_KINDS = {str: "text", bytes: "binary data", bool: "true or false", dict: "a map"}
_NOT_MSGPACK = (ValueError, TypeError, OverflowError, msgpack.UnpackException)


class BadMessage(MsmpcError):
    """A frame is not a valid message. ``reason`` is one of a few stable words, fit to count by."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(slots=True)
class Sample:
    """What the plant read at step ``k``. Once decoded, every value is a ``float``."""

    run: str
    k: int
    t: float
    period: float
    measured: dict[str, float]  # NaN: no reading. May be infinite or absurd: that is for the estimator to judge
    applied: dict[str, float]  # from k-1 to k; NaN or left out where the plant does not know
    setpoints: dict[str, float]  # finite
    lockstep: bool = False
    held: dict[str, float] = field(default_factory=dict)  # where actuators stand now, if not at ``applied``; finite
    mode: str = "auto"
    parameters: dict[str, Parameter] = field(default_factory=dict)  # unchecked: names may be unknown, numbers NaN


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


def new_identity() -> str:
    """A value for ``run`` or ``controller``: unique to this start, and never made from a seed."""
    return os.urandom(6).hex()


class Encoder:
    """Turns messages into frames, reusing one buffer; so it belongs to one thread. Values must be Python's own."""

    def __init__(self) -> None:
        self._pack = msgpack.Packer().pack

    def sample(self, sample: Sample) -> bytes:
        fields = {
            "v": VERSION,
            "type": "sample",
            "run": sample.run,
            "k": sample.k,
            "t": sample.t,
            "period": sample.period,
            "measured": sample.measured,
            "applied": sample.applied,
        }
        if sample.setpoints:
            fields["setpoints"] = sample.setpoints
        if sample.lockstep:
            fields["lockstep"] = True
        if sample.held:
            fields["held"] = sample.held
        if sample.mode != "auto":
            fields["mode"] = sample.mode
        if sample.parameters:
            fields["parameters"] = sample.parameters
        return self._pack(fields)

    def command(self, command: Command) -> bytes:
        fields = {
            "v": VERSION,
            "type": "command",
            "run": command.run,
            "k": command.k,
            "inputs": command.inputs,
            "plan": command.plan,
            "status": command.status,
            "controller": command.controller,
        }
        if command.max_move:
            fields["max_move"] = command.max_move
        if command.mode != "auto":
            fields["mode"] = command.mode
        if command.shutdown:
            fields["shutdown"] = True
        return self._pack(fields)


def decode_sample(frame: Any) -> Sample:
    """The sample in ``frame``, which is bytes or any other buffer."""
    get = _envelope(frame, "sample").get
    k, t, period = get("k"), get("t"), get("period")
    if type(k) is not int or not 0 <= k <= MAX_K:
        k = _whole_step(k)
    if type(t) is not float or not isfinite(t):
        t = _finite(t, "t")
    if type(period) is not float or not 0.0 < period < inf:
        period = _finite(period, "period")
        if period <= 0.0:
            raise BadMessage("bad_field", "`period` is not positive")
    applied, setpoints, held, parameters = get("applied"), get("setpoints"), get("held"), get("parameters")
    return Sample(
        get("run"),
        k,
        t,
        period,
        _readings(get("measured"), "measured"),
        # Lua and PHP cannot tell an empty map from an empty array.
        {} if applied is None or applied == [] else _readings(applied, "applied"),
        {} if setpoints is None or setpoints == [] else _finite_only(setpoints, "setpoints"),
        _flag(get("lockstep"), "lockstep"),
        {} if held is None or held == [] else _finite_only(held, "held"),
        _mode(get("mode")),
        {} if parameters is None or parameters == [] else _parameters(parameters),
    )


def decode_command(frame: Any) -> Command:
    """The command in ``frame``, which is bytes or any other buffer."""
    get = _envelope(frame, "command").get
    k, status, controller, plan = get("k"), get("status"), get("controller"), get("plan")
    if type(k) is not int or not 0 <= k <= MAX_K:
        k = _whole_step(k)
    if status not in STATUSES:
        raise BadMessage("bad_field", f"`status` is none of {', '.join(STATUSES)}")
    if type(controller) is not str or len(controller) > MAX_TEXT:
        raise BadMessage("bad_field", f"`controller` is not a string of at most {MAX_TEXT} characters")
    inputs = _readings(get("inputs"), "inputs")
    if not isfinite(sum(inputs.values())):
        raise BadMessage("not_finite", "`inputs` holds a value that is not finite")
    return Command(
        get("run"),
        k,
        inputs,
        {} if plan is None or plan == [] else _plan(plan),
        status,
        controller,
        {} if (max_move := get("max_move")) is None or max_move == [] else _max_move(max_move),
        _mode(get("mode")),
        _flag(get("shutdown"), "shutdown"),
    )


def _envelope(frame: Any, kind: str) -> Any:
    """The map in a frame, with the keys that both messages share checked."""
    if len(frame) > MAX_BYTES:
        raise BadMessage("oversized", f"{len(frame)} bytes, where a {kind} may have {MAX_BYTES}")
    try:
        fields = msgpack.unpackb(frame, strict_map_key=False, max_array_len=_SHORT_ARRAY)
    except _NOT_MSGPACK:
        fields = _unpack_warily(frame)
    if type(fields) is not dict:
        raise BadMessage("malformed", "not a msgpack map")
    version, run = fields.get("v"), fields.get("run")
    if version != VERSION or version is True:
        raise BadMessage("wrong_version", f"`v` is not {VERSION}")
    if fields.get("type") != kind:
        raise BadMessage("wrong_type", f'`type` is not "{kind}"')
    if type(run) is not str or len(run) > MAX_TEXT:
        raise BadMessage("bad_field", f"`run` is not a string of at most {MAX_TEXT} characters")
    if _NOT_UTF8 in run and run.encode() not in bytes(frame):
        raise BadMessage("bad_field", "`run` is not UTF-8, so no answer could repeat it")
    return fields


def _unpack_warily(frame: Any) -> Any:
    """For long arrays, and for what Python cannot hold as it is, which does no harm under an unknown key.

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


def _whole_step(value: object) -> int:
    if type(value) is float and value.is_integer() and 0 <= value <= MAX_K:
        return int(value)
    raise BadMessage("bad_field", "`k` is not a whole number from 0 to 2^53")


def _finite(value: Any, key: str) -> float:
    if type(value) in (int, float) and isfinite(value):
        return float(value)
    raise BadMessage("bad_field", f"`{key}` is not a finite number")


def _readings(values: object, key: str) -> dict[str, float]:
    if type(values) is not dict or len(values) > MAX_SIGNALS:
        raise BadMessage("bad_field", f"`{key}` is not a map of at most {MAX_SIGNALS} names")
    for name, value in values.items():
        if type(name) is not str:
            raise BadMessage("bad_field", f"a name in `{key}` is not a string")
        if type(value) is not float:
            if value is not None and type(value) is not int:
                raise BadMessage("bad_field", f"a value in `{key}` is neither a number nor nil")
            values[name] = nan if value is None else float(value)
    return values


def _finite_only(values: object, key: str) -> dict[str, float]:
    # An optional value that is no use must not cost the plant its answer.
    return {name: value for name, value in _readings(values, key).items() if isfinite(value)}


def _flag(value: object, key: str) -> bool:
    if value not in (None, True, False):
        raise BadMessage("bad_field", f"`{key}` is neither true nor false")
    return bool(value)


def _mode(value: Any) -> str:
    if value is not None and value not in MODES:
        raise BadMessage("bad_field", '`mode` is neither "auto" nor "track"')
    return value or "auto"


def _max_move(values: object) -> dict[str, float]:
    moves = _finite_only(values, "max_move")
    if min(moves.values(), default=0.0) < 0.0:
        raise BadMessage("bad_field", "`max_move` holds a negative value")
    return moves


def _parameters(values: object) -> dict[str, Parameter]:
    """Never refuses the sample: a malformed entry goes on as its description, for the controller to report."""
    if type(values) is not dict or len(values) > MAX_SIGNALS:
        return {"parameters": f"not a map of at most {MAX_SIGNALS} names"}
    return {name if type(name) is str else "(not a name)": _parameter(value) for name, value in values.items()}


def _parameter(value: Any) -> Parameter:
    if value is None:
        return None
    if type(value) in (int, float):
        return float(value)
    if type(value) is not list:
        return _KINDS.get(type(value), "an extension type")
    if set(map(type, value)) <= {int, float}:
        return list(map(float, value))
    return "a list that holds something other than numbers"


def _plan(plan: object) -> dict[str, list[float]]:
    if type(plan) is not dict or len(plan) > MAX_SIGNALS:
        raise BadMessage("bad_field", f"`plan` is not a map of at most {MAX_SIGNALS} names")
    for name, values in plan.items():
        if type(name) is not str or type(values) is not list:
            raise BadMessage("bad_field", "`plan` does not map names to arrays")
        try:
            total = sum(values, 0.0)  # one pass in C finds anything that is not a finite number
        except TypeError:
            raise BadMessage("bad_field", "`plan` holds something that is not a number") from None
        if not isfinite(total):
            raise BadMessage("not_finite", "`plan` holds a value that is not finite")
    return plan
