"""What the explanations cost: their CPU time for a large loop, and a fast loop's latency while it is explained."""

import os
import signal
import tempfile
from contextlib import closing
from pathlib import Path
from time import process_time

import numpy as np
from scipy.signal import StateSpace

import msmpc
from controller.arrays import spectral_radius
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from controller.runlog import find_runs
from msmpc.verification.plants import open_plant
from scripts.studies.bench.cases import chain_design
from scripts.studies.bench.processes import TimingPlant, controller, endpoints, started
from scripts.studies.command_line import markdown_table, microseconds
from scripts.studies.explain.recorded import RecordedLoop
from scripts.studies.lab.processes import Process

INPUTS, OUTPUTS = 20, 30
_TURNS, _BLOCK = 8, 2000


def _large_design(cache: Path | None) -> msmpc.Design:
    if cache is not None and (cache / "large.npz").exists():
        return msmpc.load_design(cache / "large.npz")
    random = np.random.default_rng(0)
    A = np.diag(random.uniform(0.6, 0.9, OUTPUTS)) + random.normal(size=(OUTPUTS, OUTPUTS)) / 100
    B = 0.2 * np.eye(OUTPUTS, INPUTS) + random.normal(size=(OUTPUTS, INPUTS)) / 50
    model = StateSpace(0.9 * A / spectral_radius(A), B, np.eye(OUTPUTS), 0 * B, dt=1)
    outputs = {f"y{i}": {"max": 1.0, "noise": 0.01} | ({"setpoint": 0.0} if i < INPUTS else {}) for i in range(OUTPUTS)}
    inputs = {f"u{j}": {"min": -2, "max": 2} for j in range(INPUTS)}
    tables = {"data": {"period": 1}, "inputs": inputs, "outputs": outputs, "control": {"horizon": 12}}
    design = msmpc.design(tables, model=model)
    if cache is not None:
        cache.mkdir(parents=True, exist_ok=True)
        msmpc.save_design(design, cache / "large.npz")
    return design


def large(cache: Path | None) -> tuple[str, bool]:
    """Time a loop of 20 inputs and 30 outputs. Return the table, and whether an explanation took over a second."""
    design, rows, longest = _large_design(cache), [], 0.0
    loop = RecordedLoop(design, open_plant(design))
    for beyond in (0, 3, 10):
        loop.set({f"y{i}": 1.5 for i in range(beyond)})
        times = [process_time()]
        loop.run(50), times.append(process_time())
        twin = loop.twin
        times.append(process_time())
        found = why(twin)
        times.append(process_time())
        what_if(twin, as_request({"y15": 0.5}, None))
        stepping, following, explaining, trying = np.diff([*times, process_time()])
        named = len({part.name for move in found.moves.values() for part in move.parts} - {None})
        rows.append([beyond, named, f"{stepping * 20:.2f}", *(f"{one:.2f}" for one in (following, explaining, trying))])
        longest = max(longest, explaining)
    heads = ["set-points beyond limits", "binding", "a step, ms", "following 50 steps, s", "why, s", "what if, s"]
    return markdown_table(heads, rows), longest > 1


def latency() -> tuple[str, bool]:
    """Time a loop at 1 kHz while `watch --json` explains it, and in turns while that is stopped."""
    with tempfile.TemporaryDirectory() as name:
        folder, wire, operator = Path(name), endpoints(), endpoints()[0]
        os.environ["XDG_STATE_HOME"] = name
        msmpc.save_design(chain_design(promise="loop"), folder / "design.npz")
        command = controller(folder / "design.npz", wire, folder / "run.jsonl", "--operator", operator)
        with closing(TimingPlant(wire)) as plant, started(command):
            plant.meet()
            with Process("watch", "--json", "--operator", operator) as watch:
                plant.round_trips(2 * _BLOCK, 1e-3)
                for turn in range(2 * _TURNS):
                    watch.send(signal.SIGCONT if turn % 2 else signal.SIGSTOP)
                    plant.round_trips(_BLOCK, 1e-3)
                explained = watch.stdout.count('"moves"')
        seconds = np.array([step.latency_s for step in find_runs([folder / "run.jsonl"])[0].steps()])
    turns = seconds[-2 * _TURNS * _BLOCK :].reshape(_TURNS, 2, _BLOCK)
    alone, watched = np.percentile(turns, [50, 99], axis=(0, 2)).T
    rows = [
        [name, *map(microseconds, row)] for name, row in (("alone", alone), (f"explained {explained} times", watched))
    ]
    rows.append(["ratio", *(f"{ratio:.2f}" for ratio in watched / alone)])
    return markdown_table(["1 kHz", "median µs", "p99 µs"], rows), bool(
        watched[0] > 1.1 * alone[0] or explained < _TURNS
    )
