"""Assembling the daemon from its files, sockets and threads."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import zmq

from controller.assess.fitness import design_warnings, refuse_unstable
from controller.daemon.keeping import SettingsKeeper, restore
from controller.daemon.loop import Daemon, Job
from controller.daemon.metrics import Exporter
from controller.daemon.operator.changes import change
from controller.daemon.operator.endpoint import CUT_BYTES, QUEUE, OperatorEndpoint
from controller.daemon.operator.handout import DesignHandout
from controller.daemon.operator.messages import Request
from controller.daemon.operator.reloading import Reloader
from controller.daemon.operator.status import StatusBoard
from controller.daemon.operator.tasks import Task
from controller.daemon.settings_file import SettingsFiles
from controller.daemon.supervisor import Supervisor
from controller.daemon.timetable import Timetable
from controller.daemon.worker import Worker
from controller.decision import Patience
from controller.runlog import FORMAT_VERSION, RunHeader
from controller.runlog.writing import RunWriter
from controller.runtime.controller import Controller
from controller.runtime.dither import check_dither
from controller.storage.designfile import fingerprint, load_design
from controller.synthesis.constants import LAW_REVISION
from protocol.errors import InputError
from protocol.process.linelog import LineLog
from protocol.process.service import ServiceManager
from protocol.transport.controller_link import ControllerLink
from protocol.transport.endpoints import parse_endpoint
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets
from protocol.wire.messages import new_identity


@dataclass(frozen=True)
class ControllerOptions:
    """The options of `run` that make a controller, at the start and at each reload."""

    design_file: Path
    solver: str = "native"
    budget: float | None = None
    patience: Patience = field(default_factory=Patience)
    shadow: bool = False
    schedule: Path | None = None
    repeat: float | None = None
    dither: dict[str, float] = field(default_factory=dict)  # these three apply only at the start
    mode: str | None = None
    force: bool = False
    tuner: Worker = field(default_factory=partial(Worker, "tuning"))

    def start(self) -> Supervisor:
        """Build the first controller."""
        supervisor = self.build(self.force)
        check_dither(supervisor.controller.design.problem, self.dither)
        supervisor.set_dither(self.dither)
        return supervisor

    def build(self, force: bool) -> Supervisor:
        """Read the design file, and build a controller for it. Only with ``force`` may its loop be unstable."""
        design = load_design(self.design_file)
        if not force:
            refuse_unstable(design, self.design_file)
        timetable = None if self.schedule is None else Timetable(self.schedule, self.repeat, design)
        budget = self.budget or design.problem.control.budget
        controller = Controller(design, self.solver, budget=budget, patience=self.patience, shadow=self.shadow)
        return Supervisor(controller, fingerprint(design), self.tuner, timetable, design_warnings(design))


@dataclass(frozen=True)
class Connections:
    """The options of `run` that say where the daemon listens and what it writes."""

    samples: str
    commands: str
    security: Security = field(default_factory=Security)
    busy_poll: bool = False
    operator: str | None = None
    exporter: Exporter | None = None
    log: Path | None = None
    rotate: int | None = None  # bytes in a part of the log
    keep: int | None = None  # parts


@contextmanager
def open_daemon(
    supervisor: Supervisor, options: ControllerOptions, ends: Connections, version: str, stopping: Callable[[], bool]
) -> Iterator[Daemon]:
    """Connect a controller from ``options.start()``, restore its saved settings, and yield the daemon around it.

    ``version`` is msmpc's, for the run log. ``stopping`` tells a log that waits for its reader to give up.
    """
    identity, problem = new_identity(), supervisor.controller.design.problem
    with ExitStack() as stack:
        link = ControllerLink(
            ends.samples,
            ends.commands,
            period=supervisor.controller.design.period,
            measured=[*problem.outputs, *problem.disturbances],
            inputs=problem.inputs,
            security=ends.security,
            busy_poll=ends.busy_poll,
        )
        stack.enter_context(link)
        socket = stack.enter_context(operator_socket(ends.operator, ends.security, (ends.samples, ends.commands)))
        writer = None
        if ends.log is not None:
            lines = stack.enter_context(LineLog(ends.log, stopping, rotate=ends.rotate, keep=ends.keep))
            header = _first_header(supervisor, options.solver, identity, version)
            writer = stack.enter_context(closing(RunWriter(lines, header, supervisor.controller.design.lookahead)))
        daemon = Daemon(supervisor, link, identity, writer)
        del supervisor  # so that a reload frees it
        jobs = stack.enter_context(_housekeeping(daemon, options, ends, socket))
        daemon.housekeeping = [*jobs, stack.enter_context(ServiceManager()).show_life]
        yield daemon


@contextmanager
def operator_socket(
    address: str | None, security: Security, taken: Iterable[str]
) -> Iterator["zmq.Socket[bytes] | None"]:
    """Bind the operator's endpoint, if there is to be one. ``taken`` are the plant's endpoints."""
    if address is None:
        if security.allowed:
            raise InputError("--allow: it names the clients of the operator endpoint. Add --operator, or leave it out.")
        yield None
        return
    if security.secret is not None and not security.allowed:
        raise InputError(
            "--operator: with --key it needs --allow, or a client without a key could read the signals and move the "
            "set-points. Add --allow with each operator's .key file."
        )
    if parse_endpoint(address) in map(parse_endpoint, taken):
        raise InputError(f"{address}: this is one of the plant's endpoints. Give --operator its own.")
    with Sockets(replace(security, watchers=frozenset())) as sockets:  # they get in, and the endpoint restricts them
        yield sockets.bind(zmq.ROUTER, address, cut_bytes=CUT_BYTES, queue=QUEUE)


@contextmanager
def _housekeeping(
    daemon: Daemon, options: ControllerOptions, ends: Connections, socket: "zmq.Socket[bytes] | None"
) -> Iterator[list[Job]]:
    """Restore the saved settings, and yield the jobs that the daemon does between steps."""
    with closing(options.tuner), closing(Worker("settings")) as disk, closing(Worker("loading")) as loader:
        inputs = daemon.supervisor.controller.design.problem.inputs
        files = SettingsFiles(options.design_file, ends.samples, options.shadow, inputs)
        restore(daemon.supervisor, files, options.mode)
        keeper = SettingsKeeper(files, disk, daemon.supervisor.settings)
        board = StatusBoard(daemon, options.design_file, ends.log)
        reloader = Reloader(daemon, keeper, loader, options.build, ends.log)

        def keep_settings(at_once: bool = False) -> None:
            keeper.keep(daemon.supervisor.fingerprint, daemon.supervisor.settings, at_once)

        def task_of(request: Request) -> Task:
            return reloader.reload(request.force) if request.type == "reload" else change(daemon, keeper, request)

        def watch_schedule() -> None:
            if daemon.supervisor.timetable is not None:
                daemon.supervisor.timetable.watch(loader)

        jobs: list[Job] = [watch_schedule]
        if socket is not None:
            daemon.journal.on_flush = board.recent.follow
            jobs.append(OperatorEndpoint(socket, ends.security, board, DesignHandout(daemon, loader), task_of).serve)
        jobs += [] if ends.exporter is None else [partial(ends.exporter.refresh, board)]
        daemon.on_latch = partial(keep_settings, at_once=True)
        try:
            yield [*jobs, keep_settings]
        finally:
            keep_settings(at_once=True)


def _first_header(supervisor: Supervisor, solver: str, identity: str, version: str) -> RunHeader:
    controller = supervisor.controller
    return RunHeader(
        format_version=FORMAT_VERSION,
        msmpc=version,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        controller=identity,
        design=supervisor.fingerprint,
        solver=solver,
        budget_s=controller.budget,
        shadow=controller.stepper.shadow,
        patience=controller.stepper.patience,
        law=LAW_REVISION,
        problem=controller.design.problem,
    )
