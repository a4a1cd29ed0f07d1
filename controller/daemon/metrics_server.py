"""Serves the statuses that arrive on standard input to Prometheus. docs/reference/operator.md lists the metrics."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import nan
from time import monotonic
from typing import Any

import msgspec
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.daemon.metrics import LENGTH_BYTES
from controller.daemon.operator.messages import DaemonStatus
from protocol.wire.messages import STATUSES


class Latest(Collector):
    """Gives Prometheus the metrics of the last status that arrived."""

    def __init__(self) -> None:
        self.heard: tuple[DaemonStatus, float] | None = None  # and when

    def collect(self) -> Iterator[Metric]:
        if self.heard is not None:
            status, when = self.heard
            yield from metrics(status, monotonic() - when)


def metrics(status: DaemonStatus, age: float) -> Iterator[Metric]:
    """Yield the metrics of a status that the daemon sent ``age`` seconds ago."""
    last, latency = status.last, status.latency_s
    names = {"controller": status.controller, "design": status.design, "fingerprint": status.fingerprint}
    info = GaugeMetricFamily("msmpc_info", "The running controller.", labels=list(names))
    info.add_metric(list(names.values()), 1)
    yield info
    yield _count("steps", "Samples answered.", {name: status.statuses.get(name, 0) for name in STATUSES}, "status")
    yield _count("missed", "Steps that exceeded the budget.", status.missed)
    yield _count("reloads", "Designs that have taken over.", status.reloads)
    yield _count("dropped_messages", "Messages from the plant that were not answered.", status.dropped, "reason")
    limits = {limit.name: limit for limit in status.limits}
    for name, meaning, key in (("violations", "beyond", "violated"), ("judged_steps", "judged against", "read")):
        counts = {limit: getattr(figures, key) for limit, figures in limits.items()}
        yield _count(name, f"Steps in auto with a reading {meaning} the limit in force.", counts, "limit")
    yield _gauge("limit_probability", "Promised.", {name: limit.probability for name, limit in limits.items()}, "limit")
    yield _gauge("limit_active", "1 while it binds.", {name: limit.active for name, limit in limits.items()}, "limit")
    yield _gauge("track", "1 while something else drives the inputs.", status.mode == "track")
    yield _gauge("shutdown", "1 while a shutdown is latched.", status.shutdown)
    inputs = [signal.name for signal in status.signals if signal.role == "input"]
    yield _gauge("manual", "1 for an input in manual.", {name: name in status.manual for name in inputs}, "signal")
    yield _gauge("setpoint", "In force.", {name: aim.value for name, aim in status.setpoints.items()}, "signal")
    yield _gauge("target", "The steady state that is aimed at.", status.targets, "signal")
    for key in ("min", "max"):
        bounds = {signal.name: getattr(signal, key) for signal in status.signals if getattr(signal, key) is not None}
        yield _gauge(key, "The bound in force.", bounds, "signal")
    yield _gauge("sample_age_seconds", "Since the last step, or since the start.", status.age_s + age)
    yield _gauge("budget_seconds", "From receive to send.", status.budget_s)
    if latency is not None:
        figures = msgspec.structs.asdict(latency)
        yield _gauge("latency_seconds", "From receive to send, since the start.", figures, "statistic")
    if last is not None:
        yield _gauge(
            "signal", "The last reading, or the last input decided.", {**last.measured, **last.inputs}, "signal"
        )
        yield _gauge("margin", "The adaptive margin, in the limit's units.", last.margins, "limit")
        yield _gauge("model_mismatch", "From 1 on the model has drifted.", last.mismatch)
        yield _gauge("model_drifted", "1 while the plant differs from its log.", last.health == "drifted")
        yield _gauge("suffering", "1 while control itself is poor.", last.suffering)
        faults = {*last.rejected, *last.frozen, *last.lost, *last.distrusted, *last.readbacks}
        faulty = {name: name in faults for name in (*last.measured, *last.inputs)}
        yield _gauge(
            "sensor_fault", "1 for a rejected, frozen or lost reading, or a stuck read-back.", faulty, "signal"
        )


def _metric(
    kind: type[CounterMetricFamily | GaugeMetricFamily], name: str, meaning: str, values: Any, label: str = ""
) -> Metric:
    """Return a metric of one number, or with a ``label``, of a mapping from that label's values to numbers."""
    family = kind(f"msmpc_{name}", meaning, labels=[label] if label else [])
    for key, value in values.items() if label else [("", values)]:
        family.add_metric([key] if label else [], nan if value is None else float(value))
    return family


_count, _gauge = partial(_metric, CounterMetricFamily), partial(_metric, GaugeMetricFamily)


def serve_metrics(host: str, port: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the daemon's to answer
    with suppress(AttributeError, OSError):
        os.nice(10)
    latest, registry = Latest(), CollectorRegistry()
    registry.register(latest)
    try:
        start_http_server(port, host, registry)
    except OSError as error:
        print(error.strerror or error, flush=True)
        return
    print("ready", flush=True)
    read = sys.stdin.buffer.read
    while (length := int.from_bytes(read(LENGTH_BYTES))) and len(frame := read(length)) == length:
        latest.heard = msgspec.msgpack.decode(frame, type=DaemonStatus), monotonic()


if __name__ == "__main__":
    serve_metrics(sys.argv[1], int(sys.argv[2]))
