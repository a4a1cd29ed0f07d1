"""A small design, and its daemon with an operator endpoint in this process."""

import threading
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace

from controller.core.stepper import Stepper
from controller.daemon.loop import Daemon
from msmpc.operating.setup import operator_chores, operator_socket
from protocol.transport.controller_link import ControllerLink
from protocol.transport.security import Security
from tests.designs import design_of, innovation_model
from tests.peers import sample
from tests.processes import PATIENCE, private_wire


@cache
def small_design(first="a"):
    """One input ``u``; the outputs ``a`` and ``b`` are tracked, and ``c`` is not."""
    model = innovation_model([[0.8]], [[0.2]], [[1.0], [0.5], [-1.0]])
    outputs = {first: {"setpoint": 0.0, "max": 1.0}, "b": {"setpoint": 0.0}, "c": {}}
    return design_of(model, {"inputs": {"u": {"min": -2, "max": 2}}, "outputs": outputs, "control": {"horizon": 4}})


def small_sample(k, a=0.0, **fields):
    return sample(k, **{"measured": {"a": a, "b": 0.0, "c": 0.0}, "applied": {"u": 0.0}, "lockstep": True} | fields)


def operator_address(wire):
    return f"ipc://{wire.folder}/operator"


@contextmanager
def small_loop(design=None):
    """The daemon and its chore, neither of which runs until it is called."""
    design = design or small_design()
    with ExitStack() as stack:
        wire = stack.enter_context(private_wire())
        link = ControllerLink(wire.samples, wire.commands, period=0.5, measured=design.problem.outputs, inputs=["u"])
        daemon = Daemon(Stepper(design), stack.enter_context(link), "c1", 0.05, None)
        socket = stack.enter_context(operator_socket(operator_address(wire), Security(), ()))
        (chore,) = stack.enter_context(operator_chores(socket, daemon, "c1", wire.folder / "small.npz", wire.samples))
        yield SimpleNamespace(wire=wire, address=operator_address(wire), daemon=daemon, chore=chore, socket=socket)


@contextmanager
def served_loop(design=None):
    """The same, served by a thread."""
    with small_loop(design) as loop:
        stop = SimpleNamespace(requested=False)
        thread = threading.Thread(target=loop.daemon.serve, args=(stop, None, [loop.chore]), daemon=True)
        thread.start()
        try:
            yield loop
            assert thread.is_alive(), "the daemon has crashed"
        finally:
            stop.requested = True
            thread.join(PATIENCE)
