"""`msmpc run --adapt` as a process of its own with its worker, and a plant that is in lockstep with it on the wire."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from unittest.mock import patch

import msgspec

import msmpc
from controller.runlog.lines import Adaptation
from controller.runtime.closed_loop import Plant
from scripts.studies.adapting.direct import Decisions
from scripts.studies.lab import processes


class _Line(msgspec.Struct):
    k: int = 0
    adaptation: list[Adaptation] = []


def run_on_the_wire(
    design_file: Path, plant: Plant, steps: int, setpoints: Callable[[int], Mapping[str, float]], mode: str
) -> Decisions:
    """Control a plant for so many steps. Raise RuntimeError unless `run` ends well and `replay` reproduces its log."""
    design, log = msmpc.load_design(design_file), design_file.with_name("run.jsonl")
    safe = {name: signal.safe or 0.0 for name, signal in design.problem.inputs.items()}
    with (
        patch.dict(os.environ, XDG_STATE_HOME=str(design_file.parent)),
        processes.private_wire() as wire,
        processes.Process("run", design_file, "--adapt", mode, "--log", log, *wire.flags, quiet=True).ready() as run,
        msmpc.PlantLink(
            design.period,
            safe,
            lockstep=True,
            samples=wire.samples,
            commands=wire.commands,
            stopped=lambda: not run.alive,
        ) as link,
    ):
        for k in link.ticks(steps):
            plant.advance(link.exchange(plant.measured, applied=plant.applied, setpoints=setpoints(k)))
        if run.stop():
            raise RuntimeError(run.stderr)
    if (replay := processes.msmpc("replay", design_file, log)).returncode:
        raise RuntimeError(replay.stdout + replay.stderr)
    lines = msgspec.json.Decoder(_Line).decode_lines(log.read_bytes())
    return Decisions((line.k, one) for line in lines for one in line.adaptation)
