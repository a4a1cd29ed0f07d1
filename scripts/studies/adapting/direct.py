"""The daemon of `run --adapt` in this process, joined to a simulated plant by calls in place of sockets."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

from controller.daemon.loop import Daemon
from controller.daemon.setup import Connections, ControllerOptions, housekeeping
from controller.runlog.lines import Adaptation
from controller.runtime.closed_loop import Plant
from msmpc.adapting.host import adapting
from msmpc.learning.worker import InProcess
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival
from protocol.wire.messages import Command, Sample


class DirectLink:
    """Stands in for the ``ControllerLink``: each answer advances the plant, in lockstep."""

    dropped: dict[str, int] = {}
    unheard, spun = False, 0.0

    def __init__(self, plant: Plant, period: float, setpoints: Callable[[int], Mapping[str, float]]) -> None:
        self._plant, self._period, self._setpoints, self._k = plant, period, setpoints, 0

    def receive(self, timeout: float, expected: float = 0.0) -> Arrival:
        k, plant = self._k, self._plant
        measured, applied, aims = dict(plant.measured), dict(plant.applied), dict(self._setpoints(k))
        sample = Sample("direct", k, k * self._period, self._period, measured, applied, aims, True)
        return Arrival(sample, perf_counter(), not k)

    def answer(self, command: Command) -> None:
        self._plant.advance(command.inputs)
        self._k += 1

    def expect(self, measured: Any) -> None:
        pass


class Decisions(list[tuple[int, Adaptation]]):
    """What a run decided, each with its step."""

    @property
    def events(self) -> list[str]:
        return [decision.event for _, decision in self]


def run_directly(
    design_file: Path,
    plant: Plant,
    steps: int,
    setpoints: Callable[[int], Mapping[str, float]] = lambda k: {},
    mode: Any = "apply",
) -> Decisions:
    """Control a plant for so many steps. Without a ``mode`` nothing adapts. Files go beside the design."""
    options = ControllerOptions(design_file, adapt=mode and partial(adapting, mode, InProcess()))
    ends = Connections("tcp://127.0.0.1:1", "tcp://127.0.0.1:2")  # they name the loop
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, XDG_STATE_HOME=str(design_file.parent)))
        supervisor = options.start(ends.samples)
        link: Any = DirectLink(plant, supervisor.controller.design.period, setpoints)
        daemon, decisions = Daemon(supervisor, link, "direct", None), Decisions()
        work = stack.enter_context(housekeeping(daemon, options, ends, None))
        daemon.housekeeping = work
        for done in range(0, steps, 500):
            daemon.serve(StopFlag(), count := min(500, steps - done))
            recent = list(daemon.journal.history)[-count:]
            decisions += [(past.step.k, one) for past in recent for one in past.step.adaptation]
    return decisions
