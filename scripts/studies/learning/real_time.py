"""Learn a plant that runs at 100 Hz in another process, through 20 fits, and count the steps that this costs the loop.

So that it takes a minute, each fit gets only the latest rows, and each round is short and never the last. One worker is
killed during its fit. Run it on an idle machine. Exit with 1 if a step is missed, or if the loop's memory grows.
"""

import os
import re
import signal
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msgspec import structs

from controller.arrays import Matrix
from controller.decision import Decision
from controller.problem.tables import Problem
from msmpc.designing import as_problem
from msmpc.experiment.driving import Experiment, first_sample
from msmpc.experiment.recording import signal_log
from msmpc.experiment.trips import Stop
from msmpc.learning.learner import Learner
from msmpc.learning.rounds import Round, plan_round
from msmpc.learning.rows import LoggedRows
from msmpc.learning.session import Paced, favour_the_loop
from msmpc.learning.worker import WorkerProcess
from protocol.errors import MsmpcError
from protocol.process.linelog import LineLog
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import ControllerLink
from protocol.wire.messages import Sample
from scripts.studies.command_line import at_least
from scripts.studies.lab.processes import Process, private_wire

_PLANT = """
period = 0.01
[model]
A = [[0.9]]
B = [[0.1]]
C = [[1.0]]
process_noise = 1e-5
sensor_noise = 1e-4
[inputs.u]
[outputs.y]
"""
_PROBLEM = {
    "data": {"period": 0.01},
    "inputs": {"u": {"min": -5, "max": 5}},
    "outputs": {"y": {"setpoint": 0, "min": -1, "max": 1}},
}
_ROWS, _KILLED_FIT, _SETTLED_FITS = 400, 3, 5
_MOST_GROWTH = 3.0  # megabytes, of which the rows themselves take one


def short_round(problem: Problem, table: Matrix, tracked: list[str], out: Path, dies: bool) -> Round:
    """Plan a round of one burst from the latest rows, or end the worker's process."""
    if dies:
        os.kill(os.getpid(), signal.SIGKILL)
    plan = plan_round(problem, table[-_ROWS:], tracked, False, out)
    return structs.replace(plan, bursts=plan.bursts[-1:], lacks=["the study goes on"])


class _ShortJobs:
    """Gives a worker short rounds in place of whole ones, and notes the loop's memory at each."""

    def __init__(self, worker: WorkerProcess) -> None:
        self._worker, self.megabytes = worker, list[float]()

    def submit(self, function: Callable[..., Any], *arguments: Any, awaited: bool = False) -> Future[Any]:
        problem, table, tracked, _, out = arguments
        self.megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6)
        return self._worker.submit(short_round, problem, table, tracked, out, len(self.megabytes) == _KILLED_FIT)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--fits", type=at_least(_SETTLED_FITS + 1), default=20)
    fits, problem = parser.parse_args().fits, as_problem(_PROBLEM)

    class Counted(Paced):
        def decide(self, sample: Sample) -> Decision | Stop:
            return Stop("done", alarm=False) if len(jobs.megabytes) > fits else super().decide(sample)

    with TemporaryDirectory() as name, private_wire() as wire, WorkerProcess() as worker, StopFlag() as stop:
        (folder := Path(name)).joinpath("plant.toml").write_text(_PLANT)
        jobs, timing = _ShortJobs(worker), folder / "timing.csv"
        favour_the_loop()
        with (
            LineLog(folder / "log.csv") as lines,
            ControllerLink(wire.samples, wire.commands, period=0.01, measured=["y"], inputs=["u"]) as link,
            Process("plant", folder / "plant.toml", "--timing", timing, *wire.flags) as plant,
        ):
            learner, first = Learner(problem, LoggedRows(problem), jobs, folder), first_sample(link, stop)
            assert first is not None
            experiment = Experiment(link, problem, signal_log(lines, problem), stop)
            end = experiment.run(first, Counted(learner, stop, lambda *_: None), 10**6)
            plant.stop()
        if end is None or end.cause != "done":
            raise MsmpcError(f"it ended after {len(jobs.megabytes)} fits: {end and end.cause}.")
        sources = "".join("c" if ",command," in line else "-" for line in timing.read_text().splitlines()[1:])
    answered = re.sub(r"^.*?(?=ccc)|-*$", "", sources)  # from the loop's start to its end
    growth = jobs.megabytes[-1] - jobs.megabytes[_SETTLED_FITS]
    print(f"{len(jobs.megabytes) - 1} fits, {len(answered):,} steps at 100 Hz, {answered.count('-')} without a command")
    print(f"memory after {_SETTLED_FITS} fits: {jobs.megabytes[_SETTLED_FITS]:.0f} MB, and then {growth:+.1f} MB")
    return "-" in answered or growth > _MOST_GROWTH
