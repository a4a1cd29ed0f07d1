"""The overview's rows: each signal's value, future, settings and state."""

from collections.abc import Mapping
from math import isclose, isnan
from typing import Any

import numpy as np

from controller.daemon.operator.messages import DaemonStatus, SignalStatus
from controller.wording import duration
from msmpc.console.trends.chart import Trends
from msmpc.console.view.devices import astray, unread
from msmpc.console.view.notices import Level

BAND = 1.645  # standard deviations on either side, for 90 %
_ON_ITS_WAY = 4.0  # standard deviations from the set-point, which noise hardly reaches
_LOOK_BACK = 2000  # ticks, for a slow sensor's last reading

State = tuple[str, Level | None]


def signal_rows(status: DaemonStatus, trends: Trends) -> list[dict[str, Any]]:
    """Return a row for each signal, in the status's order."""
    last, rows = status.last, []
    given: Mapping[str, float | None] = {} if last is None else last.measured | last.inputs
    values = {name: value for name, value in given.items() if value is not None and not isnan(value)}
    faults: dict[str, State] = dict.fromkeys(unread(status), ("No reading", "warning"))
    faults |= {name: (f"Stands at {position:.3g}", "warning") for name, position in astray(status).items()}
    earlier = _earlier_readings([s.name for s in status.signals if s.name not in values], trends)
    for signal in status.signals:
        name, is_input = signal.name, signal.role == "input"
        value, ticks = earlier.get(name, (values.get(name), 0))
        if last is None:
            state: State = ("Waiting", None)
        elif is_input:
            state = faults.get(name) or _input_state(signal, status, last.inputs[name])
        else:
            state = _sensor_state(name, status) or faults.get(name) or _output_state(signal, status, value, ticks)
        setpoint = status.setpoints.get(name)
        rows.append(
            {
                "name": name,
                "role": signal.role,
                "value": value,
                "old": bool(ticks),
                "future": (status.planned if is_input else status.predicted).get(name, []),
                "band": [BAND * deviation for deviation in status.band.get(name, [])],
                "target": status.targets.get(name),
                "setpoint": setpoint and {"parameter": name, "value": setpoint.value, "source": setpoint.source},
                "min": _setting(status, f"{name}.min", signal.min),
                "max": _setting(status, f"{name}.max", signal.max),
                "manual": status.manual.get(name),
                "dither": status.dither.get(name),
                "state": state[0],
                "level": state[1],
            }
        )
    return rows


def _setting(status: DaemonStatus, parameter: str, value: float | None) -> dict[str, Any] | None:
    """Return a bound with its source. It has no parameter where a signal has taken that name."""
    if value is None:
        return None
    changed, taken = status.parameters.get(parameter), any(signal.name == parameter for signal in status.signals)
    source = changed.source if changed and not taken else "design"
    return {"parameter": None if taken else parameter, "value": value, "source": source}


def _earlier_readings(names: list[str], trends: Trends) -> dict[str, tuple[float | None, int]]:
    """Return the last reading of each signal that has had one lately, and how many ticks ago that was."""
    if not names or (extent := trends.extent) is None:
        return {}
    rows = trends.window(extent[1] - _LOOK_BACK, extent[1], [("value", name) for name in names])
    read = [np.flatnonzero(~np.isnan(column)) for column in rows.high.T]
    return {
        name: (float(column[places[-1]]), int(extent[1] - rows.last[places[-1]]))
        for name, column, places in zip(names, rows.high.T, read, strict=True)
        if len(places)
    }


def _sensor_state(name: str, status: DaemonStatus) -> State | None:
    assert status.last is not None
    if name in status.last.distrusted:
        return "Not trusted", "alarm"
    if name in status.last.lost:
        return "Sensor lost", "alarm"
    if name in status.last.frozen:
        return "Frozen", "warning"
    return ("Rejected", "warning") if name in status.last.rejected else None


def _output_state(signal: SignalStatus, status: DaemonStatus, value: float | None, ticks: int) -> State:
    name = signal.name
    if value is None:
        return "No reading yet", None
    if signal.role == "disturbance":
        return "Measured", None
    if signal.max is not None and value > signal.max:
        return "Above max", "warning"
    if signal.min is not None and value < signal.min:
        return "Below min", "warning"
    if status.last is None or status.last.status == "safe" or status.mode == "track" or status.shadow:
        return "Not controlled", None
    if any(limit.active and _is_own(limit.name, name) for limit in status.limits):
        return "Limit binds", "note"
    if name in status.setpoints and name in status.targets and (band := status.band.get(name)):
        setpoint = status.setpoints[name].value
        if abs(status.targets[name] - setpoint) > band[-1]:
            return "Held back", "note"
        if abs(value - setpoint) > _ON_ITS_WAY * band[-1]:
            return "On its way", None
    return f"Read {duration(ticks * status.period_s)} ago" if ticks else "Normal", None


def _is_own(limit: str, output: str) -> bool:
    """Return whether a limit's name, such as "1 <= T <= 2", is that of one of this output's own."""
    return output in limit.replace(" >= ", " <= ").split(" <= ")


def _input_state(signal: SignalStatus, status: DaemonStatus, value: float) -> State:
    assert status.last is not None
    if status.last.status == "safe":
        return "Safe input", "alarm"
    if status.mode == "track":
        return "Tracking", "note"
    if signal.name in status.manual:
        return "Manual", "note"
    size = max(abs(signal.min or 0.0), abs(signal.max or 0.0))
    for key, bound in (("max", signal.max), ("min", signal.min)):
        if bound is not None and isclose(value, bound, abs_tol=1e-6 * size):
            return f"At {key}", "note"
    if status.last.status == "fallback":
        return "On the regulator", "warning"
    return ("Dithered", "note") if signal.name in status.dither else ("Free", None)
