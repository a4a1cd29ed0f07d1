"""The simulated plant's own controller: a PID on each input that has one."""

from collections.abc import Mapping
from math import isfinite

from plant_sim.spec import Pid, PlantInput, scheduled


class Pids:
    """PIDs in velocity form, which start from where the actuator stands (bumpless) and cannot wind up:

        u[k] = u[k-1] + gain * (Δe + period / integral_time * e - derivative_time / period * Δ²y),  e = setpoint - y

    An input without a PID, or whose output has no reading, holds still.
    """

    def __init__(self, inputs: Mapping[str, PlantInput], period: float) -> None:
        self._loops = {name: signal.pid for name, signal in inputs.items() if signal.pid is not None}
        self._period = period
        self._last: dict[str, tuple[int, float, float, float]] = {}  # by input: k, e, y and Δy

    def inputs(self, k: int, measured: Mapping[str, float], held: Mapping[str, float]) -> dict[str, float]:
        moved = {name: held[name] + self._move(name, pid, k, measured[pid.output]) for name, pid in self._loops.items()}
        return {**held, **moved}

    def _move(self, name: str, pid: Pid, k: int, reading: float) -> float:
        setpoint = scheduled(pid.setpoint, k, self._period)
        if setpoint is None or not isfinite(reading):
            return 0.0
        error = setpoint - reading
        last = self._last.get(name)
        last_error, last_reading, last_slope = last[1:] if last and last[0] == k - 1 else (error, reading, 0.0)
        slope = reading - last_reading
        self._last[name] = (k, error, reading, slope)
        integral = 0.0 if pid.integral_time is None else self._period / pid.integral_time * error
        return pid.gain * (error - last_error + integral - pid.derivative_time / self._period * (slope - last_slope))
