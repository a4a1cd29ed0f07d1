"""Assembling the daemon from its files, sockets and threads."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import zmq

from controller.assess.fitness import design_warnings, refuse_unstable
from controller.daemon.adaptation import Attach, Attachment
from controller.daemon.adapted import Adapted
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
from controller.synthesis.design import Design
from protocol.errors import InputError
from protocol.process.linelog import LineLog
from protocol.process.service import ServiceManager
from protocol.transport.controller_link import ControllerLink
from protocol.transport.endpoints import parse_endpoint
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets
from protocol.wire.messages import new_identity

logger = logging.getLogger("msmpc")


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
    adapt: Attach | None = None
    tuner: Worker = field(default_factory=partial(Worker, "tuning"))

    def start(self, samples: str | None = None) -> Supervisor:
        """Build the first controller. An adapting loop at the endpoint ``samples`` keeps the design that it had."""
        design = load_design(self.design_file)
        files = (
            None if samples is None else SettingsFiles(self.design_file, samples, self.shadow, design.problem.inputs)
        )
        record = None if files is None else files.read(fingerprint(design))
        adapted = None if record is None else record.settings.adapted
        supervisor = self._resumed(design, adapted) or self._supervise_given(design, self.force)
        if self.adapt is not None and record is not None and record.design == supervisor.fingerprint:
            supervisor.unlearned = record.settings.unlearned
        check_dither(supervisor.controller.design.problem, self.dither)
        supervisor.set_dither(self.dither)
        return supervisor

    def build(self, force: bool, proposed: Adapted | None = None) -> Supervisor:
        """Read the design file, and build a controller for it. Only with ``force`` may its loop be unstable.

        A ``proposed`` design takes its place, unless the user has put another in the file since.
        """
        design = load_design(self.design_file)
        if proposed is not None and proposed.base == fingerprint(design):
            return self.supervise(load_design(proposed.path(self.design_file)), proposed)
        return self._supervise_given(design, force)

    def supervise(self, design: Design, adapted: Adapted | None) -> Supervisor:
        """Build a controller for a design, which is the user's unless it is ``adapted``."""
        timetable = None if self.schedule is None else Timetable(self.schedule, self.repeat, design)
        budget = self.budget or design.problem.control.budget
        controller = Controller(design, self.solver, budget=budget, patience=self.patience, shadow=self.shadow)
        supervisor = Supervisor(controller, fingerprint(design), self.tuner, timetable, design_warnings(design))
        supervisor.adapted = adapted
        return supervisor

    def _supervise_given(self, design: Design, force: bool) -> Supervisor:
        if not force:
            refuse_unstable(design, self.design_file)
        return self.supervise(design, None)

    def _resumed(self, design: Design, adapted: Adapted | None) -> Supervisor | None:
        """Return a controller for the design that last stood in for this one, if it is to do so again."""
        if adapted is None or adapted.base != fingerprint(design):
            return None
        path, stale = adapted.path(self.design_file), f"{self.design_file}, which may no longer fit the plant"
        if self.adapt is None:
            logger.warning("this loop last ran %s. Without --adapt it starts with %s.", path, stale)
            return None
        try:
            return self.supervise(load_design(path), adapted)
        except InputError as error:
            logger.warning("the adapted design is lost, so the loop starts with %s: %s", stale, error)
            return None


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
        jobs = stack.enter_context(housekeeping(daemon, options, ends, socket))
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
def housekeeping(
    daemon: Daemon, options: ControllerOptions, ends: Connections, socket: "zmq.Socket[bytes] | None"
) -> Iterator[list[Job]]:
    """Restore the saved settings, and yield the jobs that the daemon does between steps."""
    with ExitStack() as stack:
        stack.enter_context(closing(options.tuner))
        disk, loader = (stack.enter_context(closing(Worker(name))) for name in ("settings", "loading"))
        inputs = daemon.supervisor.controller.design.problem.inputs
        files = SettingsFiles(options.design_file, ends.samples, options.shadow, inputs)
        restore(daemon.supervisor, files, options.mode)
        keeper = SettingsKeeper(files, disk, daemon.supervisor.settings)
        board = StatusBoard(daemon, options.design_file, ends.log)
        reloader = Reloader(daemon, keeper, loader, ends.log)
        attachment = Attachment(daemon, reloader, loader, options.design_file, options.supervise)
        adapting = None if options.adapt is None else stack.enter_context(options.adapt(attachment))

        def keep_settings(at_once: bool = False) -> None:
            keeper.keep(daemon.supervisor.fingerprint, daemon.supervisor.settings, at_once)

        def task_of(request: Request) -> Task:
            if request.type == "reload":
                return reloader.reload(partial(options.build, request.force, adapting.proposed() if adapting else None))
            if request.type != "reject":
                return change(daemon, keeper, request)
            if adapting is None:
                raise InputError("there is no proposal, since `run` was started without --adapt.")
            return adapting.reject()

        def watch_schedule() -> None:
            if daemon.supervisor.timetable is not None:
                daemon.supervisor.timetable.watch(loader)

        jobs: list[Job] = [watch_schedule]
        if socket is not None:
            daemon.journal.on_flush = board.recent.follow
            jobs.append(OperatorEndpoint(socket, ends.security, board, DesignHandout(daemon, loader), task_of).serve)
        jobs += [] if ends.exporter is None else [partial(ends.exporter.refresh, board)]
        if adapting is not None:
            board.adaptation = adapting.status
            jobs.append(adapting.keep_house)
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
