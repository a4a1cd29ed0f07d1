"""Measure the bridge on simulated devices, and ``verify`` on the user's simulators, on loopback and ptys.

python -m scripts.studies.devices [control] [faults] [rate] [verify]
"""

import json
import tempfile
from argparse import ArgumentParser
from collections import Counter
from itertools import pairwise
from pathlib import Path

from scripts.studies.command_line import add_names
from scripts.studies.lab.devices import PROTOCOLS, Lab, Recorder, is_blind
from scripts.studies.lab.processes import Process, Wire, msmpc, private_wire
from scripts.studies.lab.reactors import EXAMPLE, build_fmi2, build_fmi3, cluster, design_both
from scripts.studies.lab.trials import commission, endure

RATE_STEPS = 3000


def control(folder: Path, wire: Wire) -> None:
    """Commission the oven over each protocol."""
    for protocol in PROTOCOLS:
        with Lab(protocol, tempfile.mkdtemp(dir=folder)) as lab:
            figures = commission(lab, wire, rows=250, steps=150)
        print(protocol, *(f"{name} {value:.2f};" for name, value in figures.items()))


def faults(folder: Path, wire: Wire) -> None:
    """Measure how soon control resumes after each fault of each protocol's server."""
    for protocol in PROTOCOLS:
        with Lab(protocol, tempfile.mkdtemp(dir=folder), relay=True) as lab:
            figures = endure(lab, wire, outage=20)
        resumed = ", ".join(f"{name} {figures[name]:.1f}" for name in ("frozen", "garbage", "killed"))
        others = (f"{name} {figures[name]};" for name in ("old writes", "range", "skipped ticks"))
        print(protocol, f"steps until control resumes: {resumed};", *others)
        print("   ", *(line for line in figures["summary"].splitlines() if line.startswith("tick jitter")))


def rate(folder: Path, wire: Wire) -> None:
    """Run eight outputs and two inputs over Modbus at 100 Hz, with the heartbeat and the mode."""
    more = "".join(f'[outputs.y{at}]\naddress = "input:{at}"\n' for at in range(2, 9))
    more += '[inputs.fan]\naddress = "holding:11"\nsafe = 0\n'
    with Lab("modbus", folder, period=0.01) as lab:
        lab.describe(("[heartbeat]", more + "[heartbeat]"))
        with (
            Recorder(lambda _: {"inputs": {"heat": 40.0, "fan": 3.0}}).on(wire) as controller,
            Process("bridge", lab.file, "--steps", RATE_STEPS, *wire.flags) as bridge,
        ):
            bridge.wait()
            print(bridge.stdout.partition("\n")[2], end="")
        requests, samples = Counter(lab.values("request")), controller.samples
    print(
        "requests a step, by function:", {int(code): round(n / RATE_STEPS, 2) for code, n in sorted(requests.items())}
    )
    skipped = sum(b["k"] - a["k"] - 1 for a, b in pairwise(samples))
    hertz = (len(samples) - 1) / (samples[-1]["at"] - samples[0]["at"])
    print(f"the controller saw {hertz:.2f} Hz, {skipped} skipped ticks, {sum(map(is_blind, samples))} without readings")


def verify(folder: Path, wire: Wire) -> None:
    """Verify a sound and an unsound design on each form of the reactor, locally and on a Dask cluster."""
    designs, plants = design_both(folder, wire), (EXAMPLE / "reactor.py", build_fmi2(folder), build_fmi3(folder))
    with cluster() as address:
        for design in designs:
            for plant in plants:
                results = [
                    msmpc("verify", design, "--plant", plant, "--trials", 8, "--steps", 300, "--json", *where)
                    for where in (("--jobs", 2), ("--scheduler", address))
                ]
                local, remote = (json.loads(result.stdout) for result in results)
                print(design.stem, plant.name, local["verdict"], remote["verdict"], f"identical: {local == remote}")
                print("   ", local["limits"])


def main(parser: ArgumentParser) -> None:
    parts = {part.__name__: part for part in (control, faults, rate, verify)}
    add_names(parser, "parts", parts)
    for name in parser.parse_args().parts:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch, private_wire() as endpoints:
            parts[name](Path(scratch), endpoints)
