"""Time and memory of ``msmpc design`` against the length of the log: ``python -m scripts.design_cost``."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer
from scipy.signal import lfilter

SIGNALS, HORIZON = 3, 30  # inputs, and as many outputs
_POLES = (0.6, 0.8, 0.9, 0.95)


def write_case(folder: Path, rows: int) -> Path:
    """A log of one seeded plant of fourth order, and its problem file."""
    plant, rng = np.random.default_rng(0), np.random.default_rng(rows)
    u = rng.uniform(-1, 1, (rows, SIGNALS))
    pushes = (u @ plant.normal(size=(SIGNALS, len(_POLES))) + 0.3 * rng.normal(size=(rows, len(_POLES)))).T
    x = np.column_stack([lfilter([0, 1 - pole], [1, -pole], push) for pole, push in zip(_POLES, pushes, strict=True)])
    y = x @ plant.normal(size=(len(_POLES), SIGNALS)) + 0.03 * rng.normal(size=(rows, SIGNALS))
    names = ["time", *(f"{kind}{j}" for kind in "uy" for j in range(SIGNALS))]
    table = pd.DataFrame(np.column_stack([0.1 * np.arange(rows), u, y]), columns=names)
    table.to_csv(folder / "log.csv", index=False, float_format="%.8g")
    signals = "".join(f"[inputs.u{j}]\nmin = -1\nmax = 1\n[outputs.y{j}]\nmax = 1\n" for j in range(SIGNALS))
    problem = folder / "problem.toml"
    problem.write_text(f'[data]\nfile = "log.csv"\ntime = "time"\n{signals}[control]\nhorizon = {HORIZON}\n')
    return problem


def measure(problem: Path) -> tuple[float, float, str]:
    """The command's CPU seconds and peak megabytes, and the estimator that it chose."""
    command = [sys.executable, "-m", "msmpc", "design", str(problem), "-o", str(problem.with_suffix(".npz")), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        summary = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise typer.Exit(1)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return usage.ru_utime + usage.ru_stime, peak, json.loads(summary)["estimator"]


def command(most: Annotated[int, typer.Option(min=1000, metavar="ROWS", help="The longest log.")] = 1_000_000) -> None:
    """Design from logs of 1,000 rows, ten times that, and so on, with 3 inputs, 3 outputs and a horizon of 30."""
    with tempfile.TemporaryDirectory() as folder:
        measure(write_case(Path(folder), 1000))  # a first run compiles
        print("| Rows | CPU time | Against a tenth of the rows | Peak memory | Estimator |\n|--:|--:|--:|--:|---|")
        rows, before = 1000, None
        while rows <= most:
            seconds, peak, estimator = measure(write_case(Path(folder), rows))
            ratio = f"{seconds / before:.1f} times" if before else ""
            print(f"| {rows:,} | {seconds:.1f} s | {ratio} | {peak:,.0f} MB | `{estimator}` |", flush=True)
            rows, before = 10 * rows, seconds


if __name__ == "__main__":
    typer.run(command)
