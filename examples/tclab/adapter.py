"""A TCLab, the board with two heaters and two sensors, as a plant on the wire. It needs `pip install tclab`.

python adapter.py                         the board, on the first serial port that has one
python adapter.py --emulator --speed 100  the tclab package's emulator, 100 times faster than real time
python adapter.py --emulator --lockstep   the emulator, as fast as the controller answers
"""

import argparse
import contextlib
import logging
import math
import random
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import tclab

import msmpc

SAFE = {"Q1": 0.0, "Q2": 0.0}  # heater power, in percent
LIMITS = {"Q1": (0.0, 100.0), "Q2": (0.0, 100.0)}
TOO_HOT = 85.0  # degrees Celsius: above it the heaters are off, whatever the controller says
BLIND_STEPS = 5  # and so they are after this many steps without a reading from one sensor
SENSORS = ("T1", "T2")
WRITE_ATTEMPTS = 3

logger = logging.getLogger("msmpc")  # the link prints it from a thread, so a stalled terminal cannot hold up the loop


class Board:
    """The board's sensors and heaters, with time-outs.

    tclab's own methods raise on a lost reply, and its `close` then leaves heater 2 on. These do neither.
    """

    def __init__(self, lab: Any, reply_seconds: float) -> None:
        self.lab = lab
        self._port = getattr(lab, "sp", None)  # the emulator has none
        if self._port is not None:
            self._port.timeout = self._port.write_timeout = reply_seconds

    def read(self, sensor: str) -> float | None:
        """Return a sensor's temperature, or None if the board gives none."""
        value = self._ask(lambda: getattr(self.lab, sensor))
        return value if value is not None and math.isfinite(value) else None

    def write(self, heater: str, power: float) -> bool:
        """Set a heater's power, and return whether the board confirmed it."""
        for _ in range(WRITE_ATTEMPTS):
            reply = self._ask(lambda: getattr(self.lab, heater)(power))
            if reply is not None and abs(reply - power) < 1.0:  # old firmware knows only whole percents
                return True
        return False

    def switch_off(self) -> bool:
        """Switch off each heater, send `X`, which stops both, and return whether that was confirmed.

        The firmware has no time-out of its own.
        """
        confirmed = [self.write(heater, 0.0) for heater in SAFE]
        self._ask(self.lab.close if all(confirmed) else lambda: self.lab.send("X"))
        return all(confirmed)

    def _ask(self, question: Callable[[], Any]) -> Any:
        """Return the board's reply, or None if it is lost, cut short or garbled."""
        if self._port is None:
            return question()
        with contextlib.suppress(Exception):  # from tclab, pyserial or termios
            self._port.read(self._port.in_waiting)  # a late reply must not pass for this one
            began = time.monotonic()
            reply = question()
            if time.monotonic() - began < self._port.timeout:
                return reply
        time.sleep(self._port.timeout)  # for what is still on its way
        return None


def serve(board: Board, link: msmpc.PlantLink, options: argparse.Namespace) -> None:
    """Exchange readings for inputs at each tick. Keep the heaters off while a sensor is too hot or silent."""
    overridden = None  # the inputs that were written in place of the link's
    last_reading = dict.fromkeys(SENSORS, (0, -math.inf))  # its step and its value
    for k in link.ticks(options.steps):
        if options.emulator:
            advance_emulator(board.lab, k * options.period, options.ambient)
        readings = {sensor: board.read(sensor) for sensor in SENSORS}
        last_reading |= {sensor: (k, value) for sensor, value in readings.items() if value is not None}
        inputs = link.exchange(readings, applied=overridden, held=overridden)
        unsafe = any(value > TOO_HOT or k - step > BLIND_STEPS for step, value in last_reading.values())
        overridden = SAFE if unsafe else None
        for heater, power in (overridden or inputs).items():
            if not board.write(heater, power):
                logger.warning("the board did not confirm %s = %g", heater, power)


def advance_emulator(lab: Any, seconds: float, ambient: list[list[float]]) -> None:
    """Run the emulator up to this time, and set the room's temperature."""
    lab.update(seconds)
    for start, degrees in sorted(ambient):
        if start <= seconds:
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
    # Python ends at once on these, which would leave the heaters on; an exception could cut a reply in two.
    signals: list[int] = []
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    random.seed(options.seed)
    wire = ("samples", "commands", "key", "allow", "lockstep", "speed")
    settings = {name: value for name, value in vars(options).items() if name in wire}
    try:
        with msmpc.PlantLink(options.period, SAFE, LIMITS, stopped=lambda: bool(signals), **settings) as link:
            lab = tclab.TCLabModel(synced=False) if options.emulator else tclab.TCLab(options.port)
            board = Board(lab, min(max(options.period / 20, 0.1), 0.25))
            try:
                print(f"ready: period {options.period:g} s", flush=True)
                serve(board, link, options)
            finally:
                if not board.switch_off():
                    sys.exit("error: the board did not confirm that its heaters are off. Unplug their power.")
    except (msmpc.MsmpcError, RuntimeError, ValueError, OSError) as error:  # the last three are tclab's
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
