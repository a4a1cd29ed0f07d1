"""Run `msmpc run --adapt apply` at 100 Hz on a plant whose gain keeps changing, and count the steps that it loses.

It also prints the controller's memory after each redesign. Exit with 1 if a step is lost or the memory grows.
"""

import re
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

import msmpc
from scripts.studies.adapting.plants import Alteration, ChangingPlant, designed, system_of
from scripts.studies.command_line import at_least
from scripts.studies.lab.processes import Process, private_wire

PERIOD = 0.01
MOST_GROWTH = 5.0  # megabytes, from the third redesign to the last
_STEPS_EACH = 10_000  # at most
_JOINING = 100  # steps that the two ends get to find each other


def megabytes(pid: int) -> float:
    """Return a process's resident memory."""
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def children(pid: int) -> list[int]:
    """Return the processes that any thread of this one has started."""
    return [int(child) for task in Path(f"/proc/{pid}/task").glob("*/children") for child in task.read_text().split()]


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--redesigns", type=at_least(1), default=4)
    parser.add_argument(
        "--lockstep", action="store_true", help="do not wait for the clock, to measure the memory alone"
    )
    options = parser.parse_args()
    system = replace(system_of("lag", 0), period=PERIOD)
    plant = ChangingPlant(system, _STEPS_EACH * options.redesigns, 0, {2 * _JOINING: Alteration(3.0)})
    lost, sizes = 0, list[float]()
    with private_wire() as wire:
        file, ends = (
            designed(system, 0, wire.folder / "design.npz"),
            {"samples": wire.samples, "commands": wire.commands},
        )
        with (
            Process(
                "run", file, "--adapt", "apply", "--log", wire.folder / "run.jsonl", *wire.flags, quiet=True
            ) as run,
            msmpc.PlantLink(PERIOD, {"u1": system.input_level}, lockstep=options.lockstep, **ends) as link,
        ):
            run.ready()
            for step, k in enumerate(link.ticks(plant.steps)):
                aims = {"y1": system.output_level + (-1) ** (k // 50)}
                plant.advance(link.exchange(plant.measured, applied=plant.applied, setpoints=aims))
                lost += step > _JOINING and link.source != "command"
                if step % 100 == 0 and run.stderr.count("adaptation, confirmed") > len(sizes):
                    sizes.append(megabytes(run.popen.pid))
                    memory = f"{sizes[-1]:.1f} MB, and {sum(map(megabytes, children(run.popen.pid))):.0f} in the worker"
                    print(f"redesign {len(sizes):2} by step {k:6}: {memory}; {lost} steps lost", flush=True)
                    plant.alterations[step + 1] = Alteration(1.0 if len(sizes) % 2 else 3.0)
                if len(sizes) == options.redesigns:
                    break
            run.stop()
            print(run.stdout.splitlines()[-1])
    growth = sizes[-1] - sizes[2] if len(sizes) > 3 else 0.0
    return lost > 0 or len(sizes) < options.redesigns or growth > MOST_GROWTH
