"""Measure how soon samples and commands flow again after a network outage.

    unshare -rn python -m scripts.studies outage [SECONDS ...]

It takes the loopback device down for that long, so it insists on a network namespace of its own. Linux only.
"""

import subprocess
import sys
import threading
from argparse import ArgumentParser
from time import perf_counter, sleep

from protocol.transport.controller_link import ControllerLink
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES
from protocol.transport.plant_link import PlantLink
from protocol.wire.messages import Command

PERIOD = 0.05
LONGEST_WAIT = 60.0


def plant(last_seen: dict[str, float]) -> None:
    """Run a plant for ever, and note when it last got a command."""
    with PlantLink(PERIOD, {"u": 0.0}) as link:
        for _ in link.ticks():
            link.exchange({"y": 0.0})
            if link.source == "command":
                last_seen["commands"] = perf_counter()


def controller(last_seen: dict[str, float]) -> None:
    """Answer samples for ever, and note when the last one came."""
    with ControllerLink(DEFAULT_SAMPLES, DEFAULT_COMMANDS, period=PERIOD, measured=["y"], inputs=["u"]) as link:
        while True:
            if (arrival := link.receive(0.05)) is not None:
                last_seen["samples"] = perf_counter()
                link.answer(Command(arrival.sample.run, arrival.sample.k, {"u": 1.0}, {}, "optimal", "c"))


def delays(last_seen: dict[str, float]) -> dict[str, float]:
    """Return the seconds from now until each kind of message is seen."""
    began = perf_counter()
    found: dict[str, float] = {}
    while len(found) < len(last_seen) and perf_counter() < began + LONGEST_WAIT:
        found = {kind: time - began for kind, time in last_seen.items() if time > began} | found
        sleep(0.005)
    return {kind: found.get(kind, float("inf")) for kind in last_seen}


def shell(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def main(parser: ArgumentParser) -> None:
    parser.add_argument("seconds", nargs="*", type=float, default=[1, 4, 8, 15, 30], help="of each outage")
    outages = parser.parse_args().seconds
    if "UP" in shell("ip link show lo"):
        sys.exit("This is not a new network namespace. Run: unshare -rn python -m scripts.studies outage")
    shell("ip link set lo up")
    last_seen = {"samples": 0.0, "commands": 0.0}
    for end in (plant, controller):
        threading.Thread(target=end, args=(last_seen,), daemon=True).start()
    for seconds in outages:
        delays(last_seen)
        shell("ip link set lo down")
        sleep(seconds)
        shell("ip link set lo up")
        waited = ", ".join(f"{kind} after {delay:.2f} s" for kind, delay in delays(last_seen).items())
        print(f"outage of {seconds:g} s: {waited}", flush=True)
