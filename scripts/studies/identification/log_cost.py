"""Measure the time and memory of reading large logs, each in a process of its own."""

import multiprocessing
import resource
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pandas as pd

from controller.data.load import load_log
from controller.problem import size_limits
from controller.problem.tables import Data, Input, Output, Problem
from protocol.errors import InputError

TAGS, USED = 200, 6
NAMES = [f"Plant.Area{tag // 20}.TIC{100 + tag}.PV" for tag in range(TAGS)]


def write_long(path: Path, rows: int) -> None:
    """Write a historian's export, with the tags interleaved."""
    rng = np.random.default_rng(0)
    with path.open("w", newline="\r\n") as file:
        file.write("Timestamp,TagName,Value,Quality\n")
        for stamp in pd.date_range("2025-01-06", periods=rows // TAGS, freq="10s").strftime("%d.%m.%Y %H:%M:%S"):
            values = rng.normal(50, 10, TAGS).tolist()
            file.writelines(f"{stamp},{name},{value:.4f},Good\n" for name, value in zip(NAMES, values, strict=True))


def measured(path: Path) -> str:
    """Read the log, and return the cells of its row."""
    inputs, outputs = NAMES[: USED // 2], NAMES[-USED // 2 :]
    problem = Problem(
        data=Data(file=str(path)), inputs=dict.fromkeys(inputs, Input()), outputs=dict.fromkeys(outputs, Output())
    )
    start = time.process_time()
    try:
        outcome = f"{len(load_log(problem).outputs):,} samples"
    except InputError as error:
        outcome = str(error).removeprefix(f"{path}: ")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"{path.stat().st_size / 1e6:,.0f} MB | {time.process_time() - start:.1f} s | {memory:,.0f} MB | {outcome}"


def main(parser: ArgumentParser) -> None:
    parser.parse_args()
    print("| Rows | File | CPU time | Peak memory | Outcome |\n|--:|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for rows in (500_000, 2_500_000, 5_000_000, size_limits.MAX_ROWS + 100):
            if rows <= size_limits.MAX_ROWS:
                write_long(path, rows)
            else:
                path.write_bytes(b"time,u,y\n" + b"1234567,0.5,20.25\n" * rows)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(f"| {rows:,} | {pool.apply(measured, (path,))} |", flush=True)
