"""Measuring how fast the demo can run on this machine, with this solver and under the present load."""

from dataclasses import dataclass
from math import ceil
from time import perf_counter, sleep

import numpy as np
import zmq

from controller.assess.timing import TimedController
from controller.runtime.closed_loop import closed_loop
from controller.synthesis.design import Design
from msmpc.demo.chain import RUN_SEED, SETPOINTS
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from protocol.errors import MsmpcError
from protocol.transport.sockets import Sockets

SPEEDS = (100, 50, 25, 20, 10, 8, 5, 4, 3, 2)  # times real time
_BUDGET_SHARE = 0.7  # of the sped-up period; the plant waits for 0.8 of it

_STEP_HEADROOM, _DELAY_HEADROOM = 2.5, 1.3  # a softened step is solved twice
_TRIP_HEADROOM = 8  # a step takes two trips, and each wakes another process
_REHEARSED_STEPS = 9
_NAPS, _NAP_SECONDS = 100, 5e-4


@dataclass(frozen=True)
class DemoPace:
    speed: float  # times real time
    budget: float  # seconds


def measure_pace(design: Design, solver: str, endpoint: str) -> DemoPace:
    """Return the fastest pace that the loop can keep. ``endpoint`` is a free one of the kind that it will use."""
    needed = _STEP_HEADROOM * _step_seconds(design, solver) + _DELAY_HEADROOM * _delay_seconds()
    return fitting_pace(design.period, needed + _TRIP_HEADROOM * _trip_seconds(endpoint))


def fitting_pace(period: float, needed: float) -> DemoPace:
    """Return the fastest round speed whose budget is at least ``needed`` seconds, even if below real time."""
    fitting = (speed for speed in SPEEDS if _BUDGET_SHARE * period / speed >= needed)
    speed = next(fitting, None) or 1 / ceil(needed / (_BUDGET_SHARE * period))
    return DemoPace(speed, round(_BUDGET_SHARE * period / speed, 9))


def _step_seconds(design: Design, solver: str) -> float:
    controller, plant = TimedController(design, solver), Simulator(PlantSpec(), RUN_SEED)
    loop = closed_loop(controller, plant, _REHEARSED_STEPS, setpoints={"x3": SETPOINTS * _REHEARSED_STEPS})
    return float(np.quantile([controller.seconds[1] for _ in loop], 0.75))


def _trip_seconds(endpoint: str) -> float:
    """Return how long a message takes through a socket."""
    seconds = []
    with Sockets() as sockets:
        receiver, sender = sockets.bind(zmq.PULL, endpoint), sockets.connect(zmq.PUSH, endpoint)
        for _ in range(_REHEARSED_STEPS):
            began = perf_counter()
            if not (sender.poll(1000, zmq.POLLOUT) and sender.send(b"") is None and receiver.poll(1000)):
                raise MsmpcError(f"{endpoint}: no message gets through on this machine. Check its firewall.")
            receiver.recv()
            seconds.append(perf_counter() - began)
    return float(np.median(seconds))


def _delay_seconds() -> float:
    """Return how long a busy machine holds up a process that sleeps and works by turns, as the loop's do."""
    seconds = []
    for _ in range(_NAPS):
        began = perf_counter()
        sleep(_NAP_SECONDS)
        woken = perf_counter()
        while perf_counter() < woken + _NAP_SECONDS:
            pass
        seconds.append(perf_counter() - began - 2 * _NAP_SECONDS)
    return float(np.quantile(seconds, 0.97))
