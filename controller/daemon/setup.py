"""Putting ``msmpc run`` together: the controller from its files, the saved settings, and the operator's endpoint."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import zmq

from controller.assess.fitness import design_warnings, refuse_unstable
from controller.core.stepper import Stepper
from controller.daemon.keeping import BackgroundKeeper, restore
from controller.daemon.loop import Chore, Daemon
from controller.daemon.metrics import Exporter
from controller.daemon.operator.changes import Task, awaited, change
from controller.daemon.operator.endpoint import CUT_BYTES, QUEUE, OperatorEndpoint
from controller.daemon.operator.messages import Request
from controller.daemon.operator.reloading import Reloader
from controller.daemon.operator.status import StatusBoard
from controller.daemon.runheader import design_beside
from controller.daemon.settings_file import SettingsFiles
from controller.daemon.supervisor import Supervisor
from controller.daemon.timetable import Timetable
from controller.daemon.worker import Worker
from controller.decision import Patience
from controller.runtime.dither import check_dither
from controller.storage.designfile import fingerprint, load_design, save_design
from protocol.errors import InputError
from protocol.transport.endpoints import parse_endpoint
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets


@dataclass(frozen=True)
class Recipe:
    """The options of `run` that make a controller, at the start and at each reload."""

    design_file: Path
    solver: str = "native"
    budget: float | None = None
    patience: Patience = field(default_factory=Patience)
    shadow: bool = False
    schedule: Path | None = None
    repeat: float | None = None
    dither: dict[str, float] = field(default_factory=dict)  # these three are for the start alone
    mode: str | None = None
    force: bool = False
    tuner: Worker = field(default_factory=partial(Worker, "tuning"))

    def start(self) -> Supervisor:
        supervisor = self.build(self.force)
        check_dither(supervisor.stepper.design.problem, self.dither)
        supervisor.set_dither(self.dither)
        return supervisor

    def build(self, force: bool = False) -> Supervisor:
        design = load_design(self.design_file)
        if not force:
            refuse_unstable(design, self.design_file)
        timetable = None if self.schedule is None else Timetable(self.schedule, self.repeat, design)
        stepper = Stepper(design, self.solver, self.patience, self.shadow)
        stepper.warm_up()
        budget = self.budget or design.problem.control.budget or math.inf
        return Supervisor(stepper, fingerprint(design), budget, self.tuner, timetable, design_warnings(design))


@contextmanager
def operator_socket(
    address: str | None, security: Security, taken: Iterable[str]
) -> Iterator["zmq.Socket[bytes] | None"]:
    """The endpoint's socket, if there is to be one. ``taken`` are the plant's endpoints."""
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
    with Sockets(security) as sockets:
        yield sockets.bind(zmq.ROUTER, address, cut_bytes=CUT_BYTES, queue=QUEUE)


@contextmanager
def daemon_chores(
    daemon: Daemon,
    recipe: Recipe,
    samples: str,
    socket: "zmq.Socket[bytes] | None" = None,
    exporter: Exporter | None = None,
    log: Path | None = None,
) -> Iterator[list[Chore]]:
    """Restore the saved settings, with or without an endpoint, and give what the daemon must do between steps."""
    with ExitStack() as stack:
        stack.enter_context(closing(recipe.tuner))
        disk, loader = (stack.enter_context(closing(Worker(name))) for name in ("settings", "loading"))
        inputs = daemon.supervisor.stepper.design.problem.inputs
        files = SettingsFiles(recipe.design_file, samples, recipe.shadow, inputs)
        restore(daemon.supervisor, files, recipe.mode)
        keeper = BackgroundKeeper(files, disk, daemon.supervisor.settings)

        def keep_settings(at_once: bool = False) -> None:
            keeper.keep(daemon.supervisor.fingerprint, daemon.supervisor.settings, at_once)

        daemon.on_latch = partial(keep_settings, at_once=True)
        stack.callback(keep_settings, at_once=True)
        observer = StatusBoard(daemon, recipe.design_file.name.encode(errors="replace").decode())
        reloader = Reloader(daemon, keeper, loader, recipe.build)

        def task_of(request: Request) -> Task:
            if request.type == "reload":
                return _reload(daemon, reloader.reload(request.force), loader, log)
            return change(daemon, keeper, request)

        def watch_schedule() -> None:
            if daemon.supervisor.timetable is not None:
                daemon.supervisor.timetable.watch(loader)

        chores: list[Chore] = [watch_schedule]
        chores += [] if socket is None else [OperatorEndpoint(socket, observer, task_of).chore]
        chores += [] if exporter is None else [partial(exporter.chore, observer)]
        yield [*chores, keep_settings]


def _reload(daemon: Daemon, reload: Task, worker: Worker, log: Path | None) -> Task:
    old = daemon.supervisor
    warnings = yield from reload
    if log is not None and daemon.supervisor.fingerprint != old.fingerprint:
        warnings += yield from awaited(worker.submit(partial(_keep_designs, log, old, daemon.supervisor)))
    return warnings


def _keep_designs(log: Path, *supervisors: Supervisor) -> list[str]:
    try:
        for supervisor in supervisors:
            if log.is_file() and not (path := design_beside(log, supervisor.fingerprint)).exists():
                save_design(supervisor.stepper.design, path)
    except (InputError, OSError) as error:
        return [f"the design has taken over, but no copy could be kept for `replay`: {error}"]
    return []
