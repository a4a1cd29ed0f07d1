"""Measure commissioning between real processes, on the oven of examples/commissioning.

Every figure comes from what the plant itself logged.
"""

import csv
import json
import os
import random
import signal
import threading
import time
import tomllib
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

import msmpc
from controller.runtime.closed_loop import closed_loop
from msmpc.operating.client import OperatorClient
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.command_line import add_names
from scripts.studies.lab.loops import columns, experiment
from scripts.studies.lab.processes import ROOT, Process, Wire, private_wire, read_csv, wait_until
from scripts.studies.lab.processes import msmpc as command

OVEN_TEXT = (ROOT / "examples/commissioning/plant.toml").read_text()
OVEN = tomllib.loads(OVEN_TEXT)
WEIGHT, MOVE_WEIGHT = 1.0, 0.05
PROBLEM: Any = {
    "data": {"period": 2.0},
    "inputs": {"heat": {"min": 0, "max": 100, "move_weight": MOVE_WEIGHT}},
    "outputs": {"T": {"setpoint": 55, "max": 60, "weight": WEIGHT}},
}
FAST = ("--speed", 200)  # 100 samples a second
Figures = dict[str, Any]


def oven(seed: int = 0, gain: float = 1.0) -> Simulator:
    """Return the example's oven, with its heater's gain multiplied by ``gain``."""
    model = OVEN["model"] | {"B": [[0.08 * gain], [0.0]]}
    return Simulator(msgspec.convert(OVEN | {"model": model}, PlantSpec), seed)


def oven_design(seed: int = 0, gain: float = 1.0) -> msmpc.Design:
    return msmpc.design(PROBLEM, experiment(oven(seed, gain), {"heat": (44 / gain, 10.0)}, 1500, seed, hold=6))


@contextmanager
def daemon(wire: Wire, design: msmpc.Design, *flags: Any) -> Iterator[tuple[Process, OperatorClient]]:
    """Start `msmpc run` on a design, and give its process and an operator's client."""
    msmpc.save_design(design, wire.folder / "design.npz")
    address = f"ipc://{wire.folder}/operator"
    with Process("run", wire.folder / "design.npz", "--operator", address, *flags, *wire.flags).ready() as process:
        with OperatorClient(address) as operator:
            yield process, operator
        assert not process.alive or process.stop() == 0


def lockstep(wire: Wire, plant: Simulator, **options: Any) -> msmpc.PlantLink:
    """Join the plant to the wire, in lockstep."""
    ends = {"samples": wire.samples, "commands": wire.commands}
    return msmpc.PlantLink(2.0, dict.fromkeys(plant.applied, 0.0), lockstep=True, **ends, **options)


def drive(link: msmpc.PlantLink, plant: Simulator, steps: int, **keywords: Any) -> dict[str, np.ndarray]:
    """Step the plant through its link, and return each signal by name."""
    rows = []
    for _ in range(steps):
        measured = dict(plant.measured)
        plant.advance(link.exchange(measured, **keywords))
        rows.append(measured | plant.applied)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def wind_up(design: msmpc.Design) -> Figures:
    """Measure the take-over from a PI that has held the oven just over its limit for 300 steps."""
    plant, integral = oven(1), [50.0]

    def pi(readings: dict[str, float]) -> dict[str, float]:
        integral[0] += 0.125 * (60.5 - readings["T"])
        return {"heat": integral[0] + 2.5 * (60.5 - readings["T"])}

    with private_wire() as wire:
        log = wire.folder / "run.jsonl"
        with daemon(wire, design, "--log", log), lockstep(wire, plant, fallback=pi) as link:
            tracked, after = drive(link, plant, 330, mode="track")["T"], drive(link, plant, 1000)["T"]
        (limit,) = json.loads(command("report", log, "--json").stdout)["runs"][0]["limits"]
    # The same noise and the same step, with msmpc in charge all along
    changes = {0: {"T": 60.5, "T.max": 70}, 330: {"T": None, "T.max": None}}
    unwound = columns(closed_loop(msmpc.Controller(design), oven(1), 430, parameters=changes.get))["T"]
    noise = after[200:].std()
    return {
        "steps in track beyond the limit": int(np.sum(tracked > 60)),
        "steps to reach the set-point": int(np.argmax(after < 55 + 2 * noise)),
        "undershoot": 55 - after[:100].min(),
        "undershoot of the same step in auto": 55 - min(unwound[330:]),
        "noise": noise,
        "largest dip at rest": 55 - after[200:].min(),
        "violations in auto": int(np.sum(after > 60)),
        "violations in the report": limit["violated"],
    }


def transfers(design: msmpc.Design, other: msmpc.Design, rest: int = 300) -> Figures:
    """Measure each transfer's largest move within three steps, at rest and in real time. Then kill the controller."""
    with private_wire() as wire:
        log, plant_log, plant_file = (wire.folder / name for name in ("run.jsonl", "plant.csv", "plant.toml"))
        start, end = OVEN_TEXT.index("setpoint = ["), OVEN_TEXT.index("gain = ")
        plant_file.write_text(f"{OVEN_TEXT[:start]}setpoint = 55\n{OVEN_TEXT[end:]}")
        with (
            daemon(wire, design, "--mode", "track", "--log", log) as (process, operator),
            Process("plant", plant_file, *FAST, "--log", plant_log, *wire.flags).ready() as plant,
        ):
            acts = {
                "PID to msmpc": lambda: operator.change({}, mode="auto"),
                "msmpc to manual": lambda: operator.change({"heat": np.mean(operator.status().trend, 0)[1].item()}),
                "manual to auto": lambda: operator.change({"heat": None}),
                "reload": lambda: msmpc.save_design(other, wire.folder / "design.npz") or operator.reload(),
                "msmpc to PID": lambda: operator.change({}, mode="track"),
                "PID to msmpc again": lambda: operator.change({}, mode="auto"),
                "kill -9": lambda: process.stop(signal.SIGKILL),
                "end": plant.stop,
            }
            for act in acts.values():
                until = _rows(plant_log) + rest
                wait_until(lambda until=until: _rows(plant_log) >= until, poll=0.1)
                act()
        steps = [json.loads(line) for line in log.read_text().split("\n")[1:-1]]
        rows = read_csv(plant_log)
    state = [(step["mode"], step.get("manual")) for step in steps]
    at = [
        s["k"]
        for s, now, before in zip(steps[1:], state[1:], state, strict=False)
        if now != before or "checkpoint" in s
    ]
    heat, T = (np.array([row[name] for row in rows]) for name in ("heat", "T"))
    moves, ordinary = np.abs(np.diff(heat, prepend=heat[0])), np.arange(len(heat)) > 100
    spans = [slice(k, k + 3) for k in at] + [slice(steps[-1]["k"], steps[-1]["k"] + 15)]
    for span in spans:
        ordinary[span] = False
    figures: Figures = {"largest moves": dict(zip(list(acts)[:-1], (moves[s].max() for s in spans), strict=True))}
    return figures | {
        "largest ordinary move": moves[ordinary].max(),
        "error after the kill": abs(T[spans[-1].start :] - 55).max(),
    }


def endurance(design: msmpc.Design, other: msmpc.Design, reloads: int = 100) -> Figures:
    """Count the steps that are lost to rounds of ten changes and a reload, at 100 Hz.

    Between the rounds, the loop is left alone for half as long.
    """
    rng, memory, busy, priority = random.Random(0), [], [], ("--priority", 50)
    with private_wire() as wire:
        timing, files = wire.folder / "timing.csv", [wire.folder / name for name in ("a.npz", "b.npz")]
        for each, path in zip((design, other), files, strict=True):
            msmpc.save_design(each, path)
        with (
            daemon(wire, design, "--budget", 0.007, "--log", wire.folder / "run.jsonl", *priority) as (
                process,
                operator,
            ),
            Process(
                "plant", ROOT / "examples/commissioning/plant.toml", *FAST, "--timing", timing, *priority, *wire.flags
            ),
        ):
            wait_until(lambda: operator.status().steps > 50)
            for number in range(reloads):
                began, first = time.monotonic(), operator.status().last.k
                for _ in range(10):
                    name, low, high = rng.choice([("T", 50, 58), ("T.max", 57, 60), ("heat.move_weight", 0.02, 0.2)])
                    operator.change({name: rng.uniform(low, high), "heat.max": rng.uniform(80, 100)})
                (wire.folder / "design.npz").write_bytes(files[(number + 1) % 2].read_bytes())
                busy += range(first, operator.reload().status.last.k + 3)
                memory.append(_megabytes(process))
                time.sleep((time.monotonic() - began) / 2)
            last = operator.status().last.k
        sources = [row["source"] for row in csv.DictReader(timing.read_text().splitlines())]
        steps = [json.loads(line) for line in (wire.folder / "run.jsonl").read_text().splitlines()[1:]]
        solved = {step["k"] for step in steps if step["status"] in ("optimal", "softened")}
        replay = command("replay", files[0], wire.folder / "run.jsonl")
    figures: Figures = {}
    for name, chosen in (("changing", set(busy)), ("left alone", set(range(busy[0], last)) - set(busy))):
        chosen &= set(range(min(last, len(sources))))
        latency = [step["latency_s"] * 1e3 for step in steps if step["k"] in chosen]
        lost = sum(sources[k] != "command" or k not in solved for k in chosen)
        figures[name] = {
            "steps": len(chosen),
            "lost": lost,
            "latency ms, 99 % and max": np.quantile(latency, [0.99, 1]).tolist(),
        }
    return figures | {
        "MB after each tenth": memory[:: max(reloads // 10, 1)] + memory[-1:],
        "replay exits with": replay.returncode,
    }


def crashes(design: msmpc.Design, kills: int = 20) -> Figures:
    """Kill the controller while two values change together, and count the restarts that find them consistent."""
    rng, confirmed, sound = random.Random(0), [0], 0
    with private_wire() as wire:
        for _ in range(kills + 1):
            with daemon(wire, design) as (process, operator):
                found = {name: parameter.value for name, parameter in operator.status().parameters.items()}
                either = [
                    {"T.setpoint": 50 + n / 1e4, "T.max": 58 + n / 1e4} for n in (confirmed[-1], confirmed[-1] + 1)
                ]
                sound += found in either
                numbers = count(confirmed[-1] + 2)
                killer = threading.Timer(rng.uniform(0.2, 0.3), process.send, [signal.SIGKILL])
                with suppress(msmpc.MsmpcError):
                    for place, n in enumerate(numbers):
                        operator.change({"T": 50 + n / 1e4, "T.max": 58 + n / 1e4}, 1.0 if place else 30.0)
                        confirmed.append(n)
                        if not place:
                            killer.start()
                process.wait()
    return {"kills": kills, "restarts with the old or the new settings": sound}


def manual() -> Figures:
    """Put the first of two coupled heaters in manual, at a value that the second can make up for, and then beyond."""
    model = {"A": [[0.9, 0], [0, 0.9]], "B": [[0.07, 0.02], [0.03, 0.07]], "C": [[1, 0], [0, 1]]}
    inputs, outputs = ({name: {} for name in names} for names in (("q1", "q2"), ("T1", "T2")))
    tables = {
        "period": 2.0,
        "model": model | {"process_noise": 4e-3, "sensor_noise": 0.01},
        "inputs": inputs,
        "outputs": outputs,
    }
    plant = Simulator(msgspec.convert(tables, PlantSpec), 0)
    problem = {
        "data": {"period": 2.0},
        "inputs": {name: {"min": 0, "max": 100} for name in inputs},
        "outputs": {"T1": {"setpoint": 45, "max": 55}, "T2": {"setpoint": 50, "min": 35, "max": 52}},
    }
    design, figures = msmpc.design(problem, experiment(plant, dict.fromkeys(inputs, (50, 15)), 1500, hold=4)), {}
    with private_wire() as wire, daemon(wire, design) as (_, operator), lockstep(wire, plant) as link:
        drive(link, plant, 200)
        for value in (68.0, 95.0):
            operator.change({"q1": value})
            run = {name: values[100:] for name, values in drive(link, plant, 2100).items()}
            shares = {
                "T1 violated": np.mean(run["T1"] > 55),
                "T2 violated": np.mean((run["T2"] > 52) | (run["T2"] < 35)),
            }
            figures[f"q1 = {value:g}"] = shares | {
                "q1 held": bool((run["q1"] == value).all()),
                "mean T2": run["T2"].mean(),
            }
    return figures


def relearning(design: msmpc.Design, seed: int = 0) -> Figures:
    """Lower the gain by a third, design from a dithered run near the limit, and take that design over by a reload."""

    def cost(candidate: msmpc.Design) -> float:
        aims = np.tile(np.repeat([55, 50, 57, 52], 50), 10)
        run = columns(closed_loop(msmpc.Controller(candidate), oven(100 + seed, 2 / 3), 2000, setpoints={"T": aims}))
        return float(
            WEIGHT * np.sum((run["T"] - aims)[200:] ** 2) + MOVE_WEIGHT * np.sum(np.diff(run["heat"][199:]) ** 2)
        )

    plant = oven(seed, 2 / 3)
    with private_wire() as wire:
        log = wire.folder / "run.jsonl"
        with daemon(wire, design, "--dither", "heat=10", "--log", log) as (_, operator), lockstep(wire, plant) as link:
            dithered = drive(link, plant, 1500, setpoints={"T": 58.5})["T"]
            wait_until(lambda: _rows(log) >= 1500)
            relearned = msmpc.design(PROBLEM, log)
            msmpc.save_design(relearned, wire.folder / "design.npz")
            operator.reload()
            operator.change({}, dither={"heat": 0})
            after = drive(link, plant, 1500, setpoints={"T": 62})["T"]
    fresh = cost(oven_design(50 + seed, 2 / 3))
    return {
        "cost to a fresh experiment's, old design": cost(design) / fresh,
        "cost to a fresh experiment's, relearned": cost(relearned) / fresh,
        "violated while dithered": np.mean(dithered > 60),
        "violated afterwards, riding the limit": np.mean(after > 60),
    }


def _rows(path: Path) -> int:
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def _megabytes(process: Process) -> float:
    return int(Path(f"/proc/{process.popen.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main(parser: ArgumentParser) -> None:
    checks = {
        "wind-up": lambda: wind_up(design),
        "transfers": lambda: transfers(design, other),
        "endurance": lambda: endurance(design, other),
        "crashes": lambda: crashes(design),
        "manual": manual,
        "relearning": lambda: {f"seed {seed}": relearning(design, seed) for seed in range(3)},
    }
    add_names(parser, "checks", checks)
    chosen = parser.parse_args().checks
    design, other = oven_design(0), oven_design(1)
    for name in chosen:
        figures = json.loads(json.dumps(checks[name]()), parse_float=lambda text: float(f"{float(text):.4g}"))
        print(name, json.dumps(figures, indent=2), flush=True)
