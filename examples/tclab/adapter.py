"""A TCLab, the board with two heaters and two sensors, as a plant on the wire. It needs `pip install tclab`.

python adapter.py                         the board, on the first serial port that has one
python adapter.py --emulator --speed 100  the tclab package's emulator, 100 times faster than real time
python adapter.py --emulator --lockstep   the emulator, as fast as the controller answers
"""

import argparse
import random
import signal
import sys
from typing import Any

import tclab

import msmpc

SAFE = {"Q1": 0.0, "Q2": 0.0}  # heater power, in percent
LIMITS = {"Q1": (0.0, 100.0), "Q2": (0.0, 100.0)}
TOO_HOT = 85.0  # degrees Celsius: above it the heaters are off, whatever the controller says


def serve(lab: Any, link: msmpc.PlantLink, options: argparse.Namespace) -> None:
    overridden = False
    for k in link.ticks(options.steps):
        if options.emulator:
            advance_emulator(lab, k * options.period, options.ambient)
        readings = {"T1": lab.T1, "T2": lab.T2}
        inputs = link.exchange(readings, applied=SAFE if overridden else None)
        overridden = max(readings.values()) > TOO_HOT
        if overridden:
            inputs = SAFE
        lab.Q1(inputs["Q1"])
        lab.Q2(inputs["Q2"])


def advance_emulator(lab: Any, time: float, ambient: list[list[float]]) -> None:
    lab.update(time)
    for start, degrees in sorted(ambient):
        if start <= time:
            lab.Ta = degrees


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--period", type=float, default=10.0, help="seconds; the same as in the problem file")
    parser.add_argument("--steps", type=int, help="stop after this many steps")
    parser.add_argument("--port", default="", help="the board's serial port")
    for name in ("samples", "commands"):
        parser.add_argument(f"--{name}", metavar="ENDPOINT", default=argparse.SUPPRESS, help="as for `msmpc plant`")
    parser.add_argument("--key", metavar="FILE", help="as for `msmpc plant`")
    parser.add_argument("--allow", metavar="PATH", action="append", default=[], help="as for `msmpc plant`")
    emulator = parser.add_argument_group("emulator")
    emulator.add_argument("--emulator", action="store_true", help="use the emulator instead of a board")
    emulator.add_argument("--lockstep", action="store_true", help="wait for each answer, and never sleep")
    emulator.add_argument("--speed", type=float, default=1.0, help="run this many times faster than real time")
    emulator.add_argument("--seed", type=int, default=0, help="of the sensors' noise")
    emulator.add_argument(
        "--ambient",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("SECONDS", "DEGREES"),
        help="from that time on, the room has this temperature instead of 21; may be repeated",
    )
    options = parser.parse_args()
    if not options.emulator and (options.lockstep or options.speed != 1.0 or options.ambient):
        parser.error("a board runs in real time, in a real room: --lockstep, --speed and --ambient need --emulator")
    return options


def main() -> None:
    options = parse_options()
    # Python ends at once on these, which would leave the heaters on. An exception unwinds the blocks below.
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: sys.exit(0))
    random.seed(options.seed)
    wire = ("samples", "commands", "key", "allow", "lockstep", "speed")
    settings = {name: value for name, value in vars(options).items() if name in wire}
    try:
        with (
            msmpc.PlantLink(options.period, SAFE, LIMITS, **settings) as link,
            # Closing either one switches both heaters off.
            tclab.TCLabModel(synced=False) if options.emulator else tclab.TCLab(options.port) as lab,
        ):
            print(f"ready: period {options.period:g} s", flush=True)
            serve(lab, link, options)
    except (msmpc.MsmpcError, RuntimeError) as error:  # tclab raises the latter when it finds no board
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
