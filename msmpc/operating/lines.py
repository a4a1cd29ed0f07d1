"""A status as plain lines: for a pipe or a file, and for `set`. The live view shares their phrases."""

import logging
import math
from collections.abc import Iterator, Mapping
from time import strftime

import msgspec

from controller.daemon.operator.messages import DaemonStatus, LimitStatus, Reply
from controller.explain.results import Why
from protocol.errors import MsmpcError
from protocol.process.diagnostics import harmless

_SILENT_PERIODS, _SILENT_SECONDS = 3, 1.0  # a plant is silent once both have passed without a sample


def json_line(status: DaemonStatus, why: Why | None = None) -> str:
    """Return the status as JSON, with its explanation under the key `why`."""
    return msgspec.json.encode(msgspec.structs.asdict(status) | {"why": why}).decode()


def plain_line(status: DaemonStatus, why: Why | None = None) -> str:
    clock, step = strftime("%H:%M:%S"), status.last
    if step is None:
        return f"{clock} {silence(status)}"
    signals = []
    for signal, value in zip(status.signals, status.trend[-1], strict=True):
        setpoint = status.setpoints.get(signal.name)
        remark = f" (set-point {setpoint.value:g})" if setpoint else " (manual)" * (signal.name in status.manual)
        signals.append(f"{signal.name}={number(value)}{remark}")
    limits = [
        f"{limit_name(limit)} violated {share(limit.violated, limit.read)} of {1 - limit.probability:.1%} allowed, "
        f"margin {step.margins.get(limit.name, 0.0):.3g}" + ", active" * limit.active
        for limit in status.limits
    ]
    parts = [
        f"{clock} k={step.k} {step.status}" + " (shadow)" * status.shadow,
        mode_line(status),
        "SHUTDOWN" * status.shutdown,
        "IGNORED by the plant" * bool(status.ignored),
        silence(status),
        *sensor_faults(status),
        " ".join(signals),
        *limits,
        f"health {step.health}" + ", control is suffering" * step.suffering,
        adaptation_line(status) and f"adaptation: {adaptation_line(status)}",
        f"latency {step.latency_s * 1e3:.3f} ms, {status.missed} missed",
        *(offset.text for offset in (why.offsets.values() if why else ()) if offset.holds),
    ]
    return " | ".join(filter(None, parts))


def mode_line(status: DaemonStatus) -> str:
    return f"mode = {status.mode}" + (f" (from the {status.mode_source})" if status.mode_source else "")


def adaptation_line(status: DaemonStatus) -> str:
    """Return what `run --adapt` is doing and what it last decided, or an empty text without it."""
    if (adaptation := status.adaptation) is None:
        return ""
    last = "" if adaptation.last is None else f". {adaptation.last.reason}"
    return harmless(adaptation.phase + ", detuned" * adaptation.detuned + last)


def limit_name(limit: LimitStatus) -> str:
    if not limit.changed:
        return limit.name
    return f"{limit.name} (now {' to '.join(f'{end:g}' for end in (limit.min, limit.max) if end is not None)})"


def sensor_faults(status: DaemonStatus) -> list[str]:
    faults = [f"{name} is not used: {why}" for name, why in status.rejected.items()]
    if (last := status.last) is not None:
        faults += [f"{name} is frozen" for name in last.frozen]
        faults += [f"{name} is only predicted" for name in last.lost if name not in status.rejected]
        faults += [f"{last.probed} is being probed"] * bool(last.probed)
        faults += [f"the read-back of {name} is stuck" for name in last.readbacks]
    return faults


def settings_lines(status: DaemonStatus, given: Mapping[str, float | None] | None, with_mode: bool) -> Iterator[str]:
    """Yield the value now in force of each name in ``given``; after a reset, with None, of all that remain."""
    inputs = [signal.name for signal in status.signals if signal.role == "input"]
    in_force = status.setpoints | status.parameters
    if given is None:
        names = [*status.setpoints, *status.manual]
        yield from (f"{name} = {in_force[name].value:.10g} (from the {in_force[name].source})" for name in names)
    for name, value in (given or {}).items():
        if value is not None:
            yield f"{name} = {value:.10g}" + " (manual)" * (name in inputs)
        elif (now := in_force.get(name)) is not None:
            yield f"{name} = {now.value:.10g} (from the {now.source})"
        else:
            yield f"{name} = auto" if name in inputs else f"{name} is the design's"
    if with_mode or (given is None and status.mode == "track"):
        yield mode_line(status)


def change_warnings(reply: Reply, given: Mapping[str, float | None], mode: str | None) -> list[str]:
    """Return the warnings about an accepted change: the daemon's, and those that its status calls for."""
    assert reply.status is not None
    return [*(reply.warning or "").splitlines(), *_settings_warnings(reply.status, given, mode)]


def report_warnings(reply: Reply, given: Mapping[str, float | None], mode: str | None, done: str) -> None:
    """Log the warnings about an accepted change. Raise MsmpcError if the plant ignores the controller."""
    assert reply.status is not None
    for warning in change_warnings(reply, given, mode):
        logging.getLogger("msmpc").warning("%s", warning)
    if reply.status.ignored:
        raise MsmpcError(f"{done}, but does not act: {reply.status.ignored}")


def _settings_warnings(status: DaemonStatus, given: Mapping[str, float | None], mode: str | None) -> Iterator[str]:
    for signal in status.signals:
        names = {signal.name, *(f"{signal.name}.{key}" for key in ("setpoint", "min", "max"))}
        if (setpoint := status.setpoints.get(signal.name)) is not None and names & given.keys():
            for limit, sign in ((signal.min, -1), (signal.max, 1)):
                if limit is not None and sign * (setpoint.value - limit) > 0:
                    yield f"the set-point of {signal.name} lies beyond its limit of {limit:g}. The limit comes first."
    if status.shutdown:
        yield "a shutdown is latched, so the safe input is sent until `msmpc set --mode auto`."
    elif mode == "auto" and status.mode == "track":
        yield "the plant asks for track in its samples, so msmpc does not drive the inputs until it stops asking."
    elif status.mode == "track" and given.keys() & status.manual.keys():
        yield "the mode is track, so the manual value acts only once it is auto."


def silence(status: DaemonStatus) -> str:
    """Return why no samples arrive, or an empty text while they do."""
    if status.last is None and status.dropped.get("misfit"):
        return "samples arrive but do not fit the design; the controller's terminal says why"
    if status.last is None:
        return "waiting for the plant's first sample"
    if status.age_s > max(_SILENT_PERIODS * status.period_s, _SILENT_SECONDS):
        return f"no sample from the plant for {status.age_s:.0f} s"
    return ""


def number(value: float) -> str:
    return "none" if math.isnan(value) else f"{value:.5g}"


def share(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else "-"
