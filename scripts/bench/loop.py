"""The daemon on the paper's problem, over TCP on loopback and with its log on, beside a bare echo."""

import compileall
import csv
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from importlib.metadata import packages_distributions
from pathlib import Path
from time import perf_counter

import numpy as np

from controller.daemon.runlog import Step, read_run
from scripts.bench.processes import MSMPC, TimingPlant, controller, echo, endpoints, flags, started
from scripts.bench.tables import microseconds, table

BLOCKS, BLOCK = 20, 500  # the two take turns, so that a change in the machine's load hits both
OWN = ("msmpc", "controller", "protocol")
STAGES = ("decode_s", "filter_s", "solve_s", "send_s")


def round_trip(design: Path, folder: Path) -> str:
    rows = []
    for pace, period in (("back to back", 0.0), ("at 1 kHz", 1e-3)):
        log, wires = folder / f"round-trip-{period}.jsonl", (endpoints(), endpoints())
        with ExitStack() as stack:
            plants = [stack.enter_context(closing(TimingPlant(wire))) for wire in wires]
            for plant, command in zip(plants, (echo(wires[0]), controller(design, wires[1], log)), strict=True):
                stack.enter_context(started(command))
                plant.meet()
                plant.round_trips(BLOCK, period)
            blocks = [[plant.round_trips(BLOCK, period) for plant in plants] for _ in range(BLOCKS)]
        bare, ours = np.percentile(blocks, [50, 99], axis=(0, 2)).T
        stages = np.median([[getattr(step, stage) for stage in STAGES] for step in _steps(log)], axis=0)
        ratios = [f"{ratio:.2f}" for ratio in ours / bare]
        rows.append([pace, *map(microseconds, [*bare, *ours]), *ratios, " + ".join(map(microseconds, stages))])
    heads = ["pace", "echo median µs", "echo p99", "msmpc median", "msmpc p99", "median ratio", "p99 ratio"]
    return "Round trip, seen from the plant\n\n" + table([*heads, "decode + filter + solve + send"], rows)


def real_time(design: Path, folder: Path, seconds: int = 60) -> str:
    rows = []
    for name in ("echo", "msmpc"):
        wire, timing = endpoints(), folder / f"timing-{name}.csv"
        ours = controller(design, wire, folder / "real-time.jsonl", "--budget", "0.001")
        with started(echo(wire) if name == "echo" else ours):
            plant = ["plant", "--speed", "500", "--steps", str(1000 * seconds), "--timing", str(timing), *flags(wire)]
            subprocess.run([*MSMPC, *plant], check=True, stdout=subprocess.DEVNULL)
        with timing.open(newline="") as file:
            missed = [row["source"] != "command" for row in csv.DictReader(file)]
        rows.append([name, f"{len(missed):,}", str(sum(missed)), f"{np.mean(missed):.3%}"])
    return f"`msmpc plant` at 1 kHz for {seconds} s\n\n" + table(["answered by", "steps", "missed", "share"], rows)


def start_up(design: Path, folder: Path) -> str:
    for package in OWN:  # as an installation does, and as the libraries are
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    imports, ready, first, modules = [], [], [], _library_modules(design, folder)
    libraries = ", ".join(sorted({name.partition(".")[0] for name in modules}))
    for number in range(12):
        wire, log = endpoints(), folder / f"start-{number}.jsonl"
        began = perf_counter()
        with started([sys.executable, "-c", f"import {', '.join(modules)}; print('ready', flush=True)"]):
            imports.append(perf_counter() - began)
        with closing(TimingPlant(wire)) as plant:
            began = perf_counter()
            with started(controller(design, wire, log)):
                ready.append(perf_counter() - began)
                plant.meet()
        first.append(_steps(log)[0])
    bare, ours = np.median(imports), np.median(ready)
    return (
        f"Importing {libraries} takes {bare:.3f} s.\n"
        f"`run` is ready in {ours:.3f} s: {ours / bare:.2f} times that.\n"
        f"The first step took at most {microseconds(max(step.latency_s for step in first))} µs in {len(first)} starts; "
        f"its budget is {microseconds(first[0].budget_s)} µs.\n"
    )


def endurance(design: Path, folder: Path, steps: int = 200_000) -> str:
    wire, log, tenth = endpoints(), folder / "endurance.jsonl", steps // 10
    with closing(TimingPlant(wire)) as plant, started(controller(design, wire, log)) as process:
        plant.meet()
        plant.round_trips(1000)
        before = _resident_megabytes(process.pid)
        plant.round_trips(steps)
        after = _resident_megabytes(process.pid)
    latency = [step.latency_s for step in read_run(log)[1]]
    early, late = np.median(latency[1000 : 1000 + tenth]), np.median(latency[-tenth:])
    return (
        f"Over {steps:,} steps the memory went from {before:.1f} to {after:.1f} MB. The median latency went from "
        f"{microseconds(early)} µs in the first tenth"
        f" to {microseconds(late)} µs in the last ({late / early - 1:+.1%}).\n"
    )


def _library_modules(design: Path, folder: Path) -> list[str]:
    """The modules of other people's packages that `run` has loaded when it is ready."""
    python, *rest = controller(design, endpoints(), folder / "imports.jsonl")
    listing = folder / "imports.txt"
    with listing.open("wb") as errors, started([python, "-v", *rest], errors):
        names = re.findall(r"^import '([\w.]+)'", listing.read_text(), re.MULTILINE)
    foreign = set(packages_distributions()) - set(OWN)
    return [name for name in names if name.partition(".")[0] in foreign]


def _steps(log: Path) -> list[Step]:
    return list(read_run(log)[1])


def _resident_megabytes(pid: int) -> float:
    return int(subprocess.run(["ps", "-o", "rss=", "-p", str(pid)], capture_output=True, check=True).stdout) / 1024


PARTS = {"round-trip": round_trip, "real-time": real_time, "start-up": start_up, "endurance": endurance}
