"""Made-up run logs, written with the daemon's own types."""

import msgspec
import numpy as np

from controller.decision import Patience
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem
from controller.runlog import FORMAT_VERSION, RunHeader, Step, encode_line
from plant_sim.timing_log import TIMING_HEADER

TANK = {
    "data": {"period": 0.5},
    "inputs": {"pump": {"min": 0.0, "max": 2.0}},
    "outputs": {"level": {"max": 1.0, "setpoint": 0.5}},
}
ODD_NAMES = ("<script>alert(1)</script>", "$\\frac{a$", "[/bold]", "温度 °C", "_hidden", "a&b" + " long" * 11)
WIDE = {
    "data": {"period": 0.001},
    "inputs": {f"u{j}": {"min": -1.0, "max": 1.0} for j in range(3)} | {"free": {}},
    "outputs": {name: {"min": -1.0, "max": 1.0, "setpoint": 0.5} for name in ODD_NAMES},
    "disturbances": {"wind": {}},
    "limits": [{"coefficients": {ODD_NAMES[0]: 1.0, ODD_NAMES[1]: -2.0}, "max": 0.5, "probability": 0.99}],
}


def header(tables=TANK, **fields):
    usual = {"format_version": FORMAT_VERSION, "msmpc": "0.1.0", "started": "2026-01-01T00:00:00+00:00"}
    usual |= {"controller": "c", "design": "d", "solver": "native", "budget_s": 1e-3, "shadow": False}
    usual["end"] = "closed"
    return RunHeader(**(usual | fields), patience=Patience(), problem=msgspec.convert(tables, Problem))


def step(n, level=0.5, latency=1e-4, **fields):
    """A step of the tank."""
    usual = {"k": n, "t": 0.5 * n, "run": "a", "n": n, "reset": n == 0, "status": "optimal", "health": "ok"}
    usual |= {"measured": {"level": level}, "applied": {"pump": 1.0}, "inputs": {"pump": 1.0}}
    usual |= {"setpoints": {"level": 0.5}, "margins": {"level <= 1": 0.0}, "mismatch": 0.1, "received_s": 0.5 * n}
    usual |= {"decode_s": 0.1 * latency, "filter_s": 0.2 * latency, "solve_s": 0.3 * latency, "send_s": 0.4 * latency}
    return Step(**(usual | {"latency_s": latency, "budget_s": 1e-3, "missed": latency > 1e-3} | fields))


def write_run(path, steps, head=None):
    with path.open("wb") as file:
        file.write(encode_line(head or header()) + b"\n")
        file.writelines(encode_line(line) + b"\n" for line in steps)
    return path


def write_timing(path, rows):
    path.write_text(TIMING_HEADER.decode() + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def rough_steps(tables, count, seed=0):
    """A run in which everything happens: restarts, gaps, missing and absurd readings, every status, drift."""
    problem, rng = msgspec.convert(tables, Problem), np.random.default_rng(seed)
    names, limits = [*problem.outputs, *problem.disturbances], [limit.name for limit in chance_limits(problem)]
    third, k = max(count // 3, 1), 0
    for n in range(count):
        k = 0 if n % third == 0 else k + 1 + 5 * (rng.random() < 10 / count)
        aim = 0.5 if n < count / 2 else -0.2
        readings = aim + 0.25 * rng.normal(size=len(names))
        if rng.random() < 12 / count:
            readings[rng.integers(len(names))] = rng.choice([np.nan, np.inf, 1.7e308, -1e30, 9999.0])
        status, cause = ("softened", None) if rng.random() < 30 / count else ("optimal", None)
        if 0.8 < n / count < 0.83:
            readings[:], status, cause = np.nan, "safe", "blind"
        latency = 1e-4 * rng.lognormal(0, 0.3) * (30 if rng.random() < 5 / count else 1)
        if latency > 1e-3:
            status, cause = "fallback", "late"
        inputs = dict.fromkeys(problem.inputs, 0.5 + 0.4 * np.sin(20 * n / count))
        yield step(
            n,
            latency=latency,
            k=k,
            run=f"start {n // third}",
            reset=k == 0,
            measured=dict(zip(names, readings.tolist(), strict=True)),
            inputs=inputs,
            applied={name: min(value, 0.8) for name, value in inputs.items()},
            setpoints={name: aim for name, output in problem.outputs.items() if output.setpoint is not None},
            margins=dict.fromkeys(limits[:2], max(0.0, np.sin(9 * n / count))),
            status=status,
            cause=cause,
            mismatch=1.2 * n / count,
            health="drifted" if 1.2 * n >= count else "ok",
            dropped={"old": n} if n % 100 == 1 else None,
        )
