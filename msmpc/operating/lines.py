"""A status as one line, for a pipe or a file; and the phrases that the live view shares with it."""

import math
from time import strftime

import msgspec

from controller.daemon.operator.messages import Status

SILENT_PERIODS, SILENT_SECONDS = 3, 1.0  # a plant is silent once both have passed without a sample


def json_line(status: Status) -> str:
    return msgspec.json.encode(status).decode()


def plain_line(status: Status) -> str:
    clock, step = strftime("%H:%M:%S"), status.last
    if step is None:
        return f"{clock} {silence(status)}"
    signals = []
    for signal, value in zip(status.signals, status.trend[-1], strict=True):
        aim = status.setpoints.get(signal.name)
        signals.append(f"{signal.name}={number(value)}" + (f" (set-point {aim.value:g})" if aim else ""))
    limits = [
        f"{limit.name} violated {share(limit.violated, limit.read)} of {1 - limit.probability:.1%} allowed, "
        f"margin {step.margins[limit.name]:.3g}"
        for limit in status.limits
    ]
    parts = [
        f"{clock} k={step.k} {step.status}" + " (shadow)" * status.shadow,
        silence(status),
        " ".join(signals),
        *limits,
        f"health {step.health}",
        f"latency {step.latency_s * 1e3:.3f} ms, {status.missed} missed",
    ]
    return " | ".join(filter(None, parts))


def silence(status: Status) -> str:
    """Empty while samples arrive."""
    if status.last is None and status.dropped.get("misfit"):
        return "samples arrive but do not fit the design; the controller's terminal says why"
    if status.last is None:
        return "waiting for the plant's first sample"
    if status.age_s > max(SILENT_PERIODS * status.period_s, SILENT_SECONDS):
        return f"no sample from the plant for {status.age_s:.0f} s"
    return ""


def number(value: float) -> str:
    return "none" if math.isnan(value) else f"{value:.5g}"


def share(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else "-"
