"""A small design and its plant, and the daemon with an operator endpoint in this process."""

import json
import random
import threading
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace

from controller.daemon.audit import Designs, audit
from controller.daemon.setup import Connections, ControllerOptions, open_daemon
from controller.runlog import find_runs
from controller.storage.designfile import save_design
from msmpc import __version__
from msmpc.operating.client import OperatorClient
from protocol.transport.security import Security
from scripts.studies.lab.processes import PATIENCE, private_wire
from tests.designs import design_of, innovation_model
from tests.peers import BarePlant, sample


@cache
def small_design(first="a"):
    """One input ``u``; the outputs ``a`` and ``b`` are tracked, and ``c`` is not."""
    model = innovation_model([[0.8]], [[0.2]], [[1.0], [0.5], [-1.0]])
    outputs = {first: {"setpoint": 0.0, "max": 1.0}, "b": {"setpoint": 0.0}, "c": {}}
    return design_of(model, {"inputs": {"u": {"min": -2, "max": 2}}, "outputs": outputs, "control": {"horizon": 4}})


def oven_design(heat=None, T=None, gain=0.2, **tables):
    """``T`` follows ``heat`` and the disturbance ``room``; ``Oven`` is its plant. Keys are added to their tables."""
    usual = {
        "inputs": {"heat": {"min": -2, "max": 2, "move_weight": 0.1} | (heat or {})},
        "outputs": {"T": {"setpoint": 0.5, "min": -1.0, "max": 1.0} | (T or {})},
        "disturbances": {"room": {}},
        "control": {"horizon": 6},
    }
    return design_of(innovation_model([[0.8]], [[gain, 0.1]], [[1.0]], 1e-5, 1e-4), usual | tables)


def small_sample(k, a=0.0, **fields):
    return sample(k, **{"measured": {"a": a, "b": 0.0, "c": 0.0}, "applied": {"u": 0.0}, "lockstep": True} | fields)


class Oven:
    """In lockstep, through bare sockets."""

    def __init__(self, plant):
        self.plant, self._random = plant, random.Random(0)
        self.k, self.run, self.level, self.heat = 0, "r", 0.0, 0.0
        self.commands = []

    def step(self, reading=None, drive=None, **fields):
        """``reading`` replaces the sensor's, and ``drive`` the command. Returns the command."""
        reading = self.level + self._random.gauss(0, 0.01) if reading is None else reading
        usual = {"run": self.run, "t": 0.5 * self.k, "lockstep": True}
        usual |= {"measured": {"T": reading, "room": 0.0}, "applied": {"heat": self.heat}}
        command = self.plant.ask(sample(self.k, **usual | fields))
        self.heat = command["inputs"]["heat"] if drive is None else drive
        self.k, self.level = self.k + 1, 0.8 * self.level + 0.2 * self.heat
        self.commands.append(command)
        return command

    def steps(self, count, **fields):
        return [self.step(**fields) for _ in range(count)][-1]


def operator_address(wire):
    return f"ipc://{wire.folder}/operator"


@contextmanager
def small_loop(design=None, wire=None, log=None, rotate=None, keep=None, security=None, **options):
    """The daemon, which does nothing until it is called. The design is ``small.npz``."""
    design = design or small_design()
    with ExitStack() as stack:
        wire = wire or stack.enter_context(private_wire())
        save_design(design, wire.folder / "small.npz")
        options = ControllerOptions(wire.folder / "small.npz", **{"budget": 0.05} | options)
        address = operator_address(wire)
        security = security or Security()
        ends = Connections(wire.samples, wire.commands, security, operator=address, log=log, rotate=rotate, keep=keep)
        daemon = stack.enter_context(open_daemon(options.start(), options, ends, __version__, lambda: False))
        serve_operator = daemon.housekeeping[1]
        yield SimpleNamespace(
            wire=wire,
            address=address,
            daemon=daemon,
            design_file=options.design_file,
            socket=serve_operator.__self__._socket,
            serve_operator=lambda: serve_operator() and None,
        )


@contextmanager
def served_loop(design=None, **options):
    """The same, served by a thread."""
    with small_loop(design, **options) as loop:
        stop = SimpleNamespace(requested=False)
        thread = threading.Thread(target=loop.daemon.serve, args=(stop,), daemon=True)
        thread.start()
        try:
            yield loop
            assert thread.is_alive(), "the daemon has crashed"
        finally:
            stop.requested = True
            thread.join(PATIENCE)


@contextmanager
def oven_loop(design=None, client=None, **options):
    """A served loop with its ``oven`` and an ``operator``, whose keys are ``client``."""
    with (
        served_loop(design or oven_design(), **options) as loop,
        BarePlant(loop.wire) as plant,
        OperatorClient(loop.address, client) as loop.operator,
    ):
        loop.oven = Oven(plant)
        yield loop


def replayed(design, *logs):
    """The summary of `msmpc replay`, and its faults as one text."""
    save_design(design, path := logs[0].with_name("replayed.npz"))
    (run,) = find_runs(logs)
    summary, faults = audit(run, Designs([path]), None)
    return summary, " ".join(faults)


def lines_of(log):
    return [json.loads(line) for line in log.read_text().splitlines()]
