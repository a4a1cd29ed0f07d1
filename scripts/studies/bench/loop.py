"""Time the daemon on the chain, over TCP on loopback and with its log on, beside an echo."""

import compileall
import csv
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from importlib.metadata import packages_distributions
from math import nan
from pathlib import Path
from time import perf_counter

import numpy as np

from controller.runlog import Step, find_runs
from msmpc import save_design
from scripts.studies.bench.cases import chain_design
from scripts.studies.bench.processes import (
    ISOLATED_MSMPC,
    ROOT,
    TimingPlant,
    controller,
    echo,
    endpoints,
    flags,
    started,
)
from scripts.studies.command_line import markdown_table, microseconds

BLOCKS, BLOCK = 20, 250  # all take turns, so that a change in the machine's load hits each
OWN_PACKAGES = ("msmpc", "controller", "protocol")
STAGES = ("decode_s", "filter_s", "solve_s", "send_s")


@dataclass(frozen=True)
class Workspace:
    """The folder for a benchmark's files, and its length."""

    folder: Path
    share: float = 1.0  # of the full number of steps

    def design(self, promise: str = "loop") -> Path:
        """Save the chain's design for this control law, and return its path."""
        save_design(chain_design(20, promise), path := self.folder / f"{promise}.npz")
        return path


def round_trip(workspace: Workspace) -> str:
    """Measure the round trip that the plant sees, at 1 kHz and back to back."""
    design = workspace.design()
    daemons = {
        "msmpc": (design, ""),
        "msmpc, a new set-point in each sample": (design, "set-point"),
        "msmpc, a new preview in each sample": (design, "preview"),
        "msmpc, the paper's program": (workspace.design("plan"), ""),
    }
    rows = []
    for pace, period in (("at 1 kHz", 1e-3), ("back to back", 0.0)):
        logs = {name: workspace.folder / f"round-trip-{period}-{number}.jsonl" for number, name in enumerate(daemons)}
        answerers: dict[str, tuple[Callable[[tuple[str, str]], list[str]], str]] = {
            "plain echo": (echo, ""),
            "plain echo, given the previews": (echo, "preview"),
            "echo with the daemon's codec": (partial(echo, kind="codec"), ""),
        }
        answerers |= {name: (partial(controller, path, log=logs[name]), news) for name, (path, news) in daemons.items()}
        with ExitStack() as stack:
            plants, processes = [], []
            for command, news in answerers.values():
                plants.append(plant := stack.enter_context(closing(TimingPlant(wire := endpoints(), news))))
                processes.append(stack.enter_context(started(command(wire))))
                plant.meet()
                plant.round_trips(BLOCK, period)
            turns = range(round(BLOCKS * workspace.share))
            before = [_cpu_seconds(process.pid) for process in processes]
            blocks = [[plant.round_trips(BLOCK, period) for plant in plants] for _ in turns]
            spent = np.subtract([_cpu_seconds(process.pid) for process in processes], before) / (len(turns) * BLOCK)
        figures = np.percentile(blocks, [50, 99], axis=(0, 2)).T
        for name, own, cpu in zip(answerers, figures, spent, strict=True):
            ratios = ", ".join(f"{ratio:.2f}" for ratio in own / figures[0])
            stages = _stages(logs[name]) if name in logs else ""
            rows.append([name, pace, *map(microseconds, own), ratios, microseconds(cpu), stages])
    heads = ["answered by", "pace", "median µs", "p99 µs", "to the plain echo", "CPU µs a step"]
    return "Round trip, seen from the plant (ratios: median, p99)\n\n" + markdown_table(
        [*heads, "decode + filter + solve + send"], rows
    )


def real_time(workspace: Workspace) -> str:
    """Count the steps that miss their command at 1 kHz. The daemon and the echo take turns of ten seconds."""
    design, missed = workspace.design(), {"plain echo": list[bool](), "msmpc": list[bool]()}
    turns, steps = (6, 10_000) if workspace.share >= 1 else (1, 3000)
    for turn, name in enumerate([*missed] * turns):
        wire, timing = endpoints(), workspace.folder / f"timing-{turn}.csv"
        ours = controller(design, wire, workspace.folder / f"real-time-{turn}.jsonl", "--budget", "0.001")
        with started(ours if name == "msmpc" else echo(wire)):
            plant = ["plant", "--speed", "500", "--steps", str(steps), "--timing", str(timing), *flags(wire)]
            subprocess.run([*ISOLATED_MSMPC, *plant], check=True, stdout=subprocess.DEVNULL)
        with timing.open(newline="") as file:
            missed[name] += [row["source"] != "command" for row in csv.DictReader(file)]
    rows = [[name, f"{len(late):,}", str(sum(late)), f"{np.mean(late):.3%}"] for name, late in missed.items()]
    return "`msmpc plant` at 1 kHz\n\n" + markdown_table(["answered by", "steps", "missed", "share"], rows)


def start_up(workspace: Workspace) -> str:
    """Time the start of `run`, beside the import of the libraries that it loads."""
    design, folder = workspace.design(), workspace.folder
    for package in OWN_PACKAGES:  # as an installation does, and as the libraries are
        compileall.compile_dir(ROOT / package, quiet=1)
    imports, ready, first, modules = [], [], [], _library_modules(design, folder)
    libraries = ", ".join(sorted({name.partition(".")[0] for name in modules}))
    for number in range(round(12 * workspace.share)):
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


def endurance(workspace: Workspace) -> str:
    """Measure how memory and latency change over a long run."""
    design, steps = workspace.design(), round(100_000 * workspace.share)
    wire, log, tenth = endpoints(), workspace.folder / "endurance.jsonl", steps // 10
    with closing(TimingPlant(wire)) as plant, started(controller(design, wire, log)) as process:
        plant.meet()
        plant.round_trips(1000)
        before = _resident_megabytes(process.pid)
        plant.round_trips(steps)
        after = _resident_megabytes(process.pid)
    latency = [step.latency_s for step in find_runs([log])[0].steps()]
    early, late = np.median(latency[1000 : 1000 + tenth]), np.median(latency[-tenth:])
    return (
        f"Over {steps:,} steps the memory went from {before:.1f} to {after:.1f} MB. The median latency went from "
        f"{microseconds(early)} µs in the first tenth"
        f" to {microseconds(late)} µs in the last ({late / early - 1:+.1%}).\n"
    )


def _library_modules(design: Path, folder: Path) -> list[str]:
    """Return the modules of other people's packages that `run` has loaded when it is ready."""
    python, *rest = controller(design, endpoints(), folder / "imports.jsonl")
    listing = folder / "imports.txt"
    with listing.open("wb") as errors, started([python, "-v", *rest], errors):
        names = re.findall(r"^import '([\w.]+)'", listing.read_text(), re.MULTILINE)
    foreign = set(packages_distributions()) - set(OWN_PACKAGES)
    return [name for name in names if name.partition(".")[0] in foreign]


def _steps(log: Path) -> list[Step]:
    return list(find_runs([log])[0].steps())


def _stages(log: Path) -> str:
    return " + ".join(
        map(microseconds, np.median([[getattr(step, s) for s in STAGES] for step in _steps(log)], axis=0))
    )


def _cpu_seconds(pid: int) -> float:
    """Return the CPU time of a process's threads so far, or NaN on a system other than Linux."""
    counts = [int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(counts) * 1e-9 if counts else nan


def _resident_megabytes(pid: int) -> float:
    return int(subprocess.run(["ps", "-o", "rss=", "-p", str(pid)], capture_output=True, check=True).stdout) / 1024


PARTS = {"round-trip": round_trip, "real-time": real_time, "start-up": start_up, "endurance": endurance}
