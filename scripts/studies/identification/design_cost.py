"""Measure the time, memory and file size of ``msmpc design`` on long logs and large problems.

The logs have 1,000 rows, ten times that, and so on, with 3 inputs, 3 outputs and a horizon of 30.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import msmpc
from controller.arrays import Vector
from controller.problem import size_limits as most
from controller.runtime.closed_loop import closed_loop
from protocol.errors import MsmpcError
from scripts.studies.command_line import at_least
from scripts.studies.lab.loops import (
    TimedController,
    VectorPlant,
)

_POLES = (0.6, 0.8, 0.9, 0.95)
_ROWS = 10_000  # of a large problem's log


class Size(NamedTuple):
    """The dimensions of a problem."""

    inputs: int = 3
    outputs: int = 3
    horizon: int = 30
    limits: int = 0  # on sums of outputs, beside each output's own
    disturbances: int = 0

    @staticmethod
    def longest(inputs: int, outputs: int, limits: int = 0, disturbances: int = 0) -> "Size":
        """Return these dimensions with the longest horizon that they allow."""
        return Size(inputs, outputs, most.longest_horizon(inputs + disturbances, outputs), limits, disturbances)


LARGE = (
    Size(4, 6, 109),
    Size(2, 2, 100, limits=100),
    Size(2, 3, 200),
    Size.longest(10, 10),
    Size.longest(most.MAX_INPUTS, 1, disturbances=most.MAX_DISTURBANCES),
    Size.longest(1, most.MAX_OUTPUTS),
    Size.longest(most.MAX_INPUTS, most.MAX_OUTPUTS, most.MAX_LIMITS, most.MAX_DISTURBANCES),
)


def write_case(folder: Path, rows: int, size: Size) -> Path:
    """Write a log of one seeded plant of fourth order, and its problem file. Return the path of that."""
    plant, rng, drives = np.random.default_rng(0), np.random.default_rng(rows), size.inputs + size.disturbances
    u = rng.uniform(-1, 1, (rows, drives))
    pushes = (u @ plant.normal(size=(drives, len(_POLES))) + 0.3 * rng.normal(size=(rows, len(_POLES)))).T
    x = np.column_stack([lfilter([0, 1 - pole], [1, -pole], push) for pole, push in zip(_POLES, pushes, strict=True)])
    y = x @ plant.normal(size=(len(_POLES), size.outputs)) + 0.03 * rng.normal(size=(rows, size.outputs))
    names = ["time", *(f"u{j}" for j in range(drives)), *(f"y{j}" for j in range(size.outputs))]
    table = pd.DataFrame(np.column_stack([0.1 * np.arange(rows), u, y]), columns=names)
    table.to_csv(folder / "log.csv", index=False, float_format="%.8g")
    tables = [f"[inputs.u{j}]\nmin = -1\nmax = 1" for j in range(size.inputs)]
    tables += [f"[disturbances.u{j}]" for j in range(size.inputs, drives)]
    tables += [f"[outputs.y{j}]\nsetpoint = 0.5\nmax = 1" for j in range(size.outputs)]
    for weights in plant.normal(size=(size.limits, size.outputs)):
        coefficients = ", ".join(f"y{j} = {weight:.4f}" for j, weight in enumerate(weights / np.linalg.norm(weights)))
        tables.append(f"[[limits]]\ncoefficients = {{ {coefficients} }}\nmax = 2")
    problem = folder / "problem.toml"
    problem.write_text(
        "\n".join(['[data]\nfile = "log.csv"\ntime = "time"', *tables, f"[control]\nhorizon = {size.horizon}\n"])
    )
    return problem


def measure_design(problem: Path) -> tuple[float, float, str]:
    """Run `msmpc design`, and return its CPU seconds, its peak megabytes and the estimator that it chose."""
    command = [sys.executable, "-m", "msmpc", "design", str(problem), "-o", str(problem.with_suffix(".npz")), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        summary = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise MsmpcError(f"msmpc design failed on {problem}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return usage.ru_utime + usage.ru_stime, peak, json.loads(summary)["estimator"]


class OwnModelPlant(VectorPlant):
    """A design's own model with its noise. The disturbances stay at their means."""

    def __init__(self, design: msmpc.Design) -> None:
        problem, self._found, self._rng = design.problem, design.identified, np.random.default_rng(0)
        super().__init__(list(problem.inputs), [*problem.outputs, *problem.disturbances], np.nan)
        self._state = np.zeros(len(self._found.model.A))
        self._disturbances = self._found.drives.centre[len(problem.inputs) :]

    def read(self) -> Vector:
        model = self._found.model
        self._noise = np.linalg.cholesky(model.S) @ self._rng.normal(size=len(model.S))
        return np.r_[self._found.outputs.physical(model.C @ self._state + self._noise), self._disturbances]

    def write(self, inputs: Vector) -> None:
        model, drives = self._found.model, self._found.drives.scaled(np.r_[inputs, self._disturbances])
        self._state = model.A @ self._state + model.B @ drives + model.drift + model.K @ self._noise


def measure_control(path: Path) -> tuple[float, float, float, float]:
    """Return the CPU seconds until a controller is ready, of its median and its longest step, and peak megabytes."""
    began, design = time.process_time(), msmpc.load_design(path)
    controller = TimedController(design, time.process_time)
    ready, seconds = time.process_time() - began, controller.seconds
    for step in closed_loop(controller, OwnModelPlant(design), 60):
        if step.decision.cause:
            raise RuntimeError(f"a step ended as {step.status}: {step.decision.cause}")
    return ready, float(np.median(seconds)), max(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _long_logs(folder: Path, longest: int) -> None:
    print("| Rows | CPU time | Against a tenth of the rows | Peak memory | Estimator |\n|--:|--:|--:|--:|---|")
    rows, before = 1000, None
    while rows <= longest:
        seconds, peak, estimator = measure_design(write_case(folder, rows, Size()))
        ratio = f"{seconds / before:.1f} times" if before else ""
        print(f"| {rows:,} | {seconds:.1f} s | {ratio} | {peak:,.0f} MB | `{estimator}` |", flush=True)
        rows, before = 10 * rows, seconds


def _large_problems(folder: Path, count: int) -> None:
    print("| Inputs | Outputs | Horizon | Limits | Disturbances | CPU time | Peak memory | File | Estimator |", end="")
    print(
        " Controller ready | Median step | Longest step | Its peak memory |\n" + "|--:" * 8 + "|---" + "|--:" * 4 + "|"
    )
    for size in LARGE[:count]:
        problem = write_case(folder, _ROWS, size)
        seconds, peak, estimator = measure_design(problem)
        stored = problem.with_suffix(".npz").stat().st_size / 1e6
        cells = *size, f"{seconds:.0f} s", f"{peak:,.0f} MB", f"{stored:.1f} MB", f"`{estimator}`"
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            ready, median, longest, peak = pool.submit(measure_control, problem.with_suffix(".npz")).result()
        running = f"{ready:.1f} s", f"{median * 1e3:.2f} ms", f"{longest * 1e3:.1f} ms", f"{peak:,.0f} MB"
        print("| " + " | ".join(map(str, (*cells, *running))) + " |", flush=True)


def main(parser: ArgumentParser) -> None:
    parser.add_argument("--most", type=at_least(1000), default=1_000_000, metavar="ROWS", help="the longest log")
    parser.add_argument(
        "--large", type=int, choices=range(len(LARGE) + 1), help="design so many large problems instead"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure_design(write_case(Path(folder), 1000, Size()))  # a first run compiles
        if options.large:
            _large_problems(Path(folder), options.large)
        else:
            _long_logs(Path(folder), options.most)
