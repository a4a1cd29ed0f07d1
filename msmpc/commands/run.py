"""``msmpc run``."""

import gc
import math
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from controller.daemon.operator.messages import DEFAULT_OPERATOR
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES

# A solve through cvxpy runs in a thread, which must hand back the interpreter soon when the deadline comes.
SWITCH_SECONDS = 1e-4


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="From `msmpc design`.")],
    solver: Annotated[str, typer.Option(metavar="S", help="native, ecos, clarabel or osqp.")] = "native",
    budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="From receive to send. Default: the design's.")
    ] = None,
    log: Annotated[Path | None, typer.Option(metavar="RUN.jsonl", help="Log each step, for `report`.")] = None,
    shadow: Annotated[bool, typer.Option("--shadow", help="Compute and log, but send nothing.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many steps.")] = None,
    blind_steps: Annotated[
        int, typer.Option(min=0, max=100, metavar="N", help="Go safe after this many steps with no reading at all.")
    ] = 10,
    partly_blind_steps: Annotated[
        int, typer.Option(min=0, metavar="N", help="Go safe when one limited or tracked output is unread this long.")
    ] = 50,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    operator: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help=f"Listen here for `watch` and `set`, which try {DEFAULT_OPERATOR}."),
    ] = None,
    key: options.Key = None,
    allow: options.Allow = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
    busy_poll: options.BusyPoll = False,
    cpu: options.Cpu = None,
    priority: options.Priority = None,
) -> None:
    """Control a plant: answer each of its samples within the budget."""
    if budget is not None and not 0 < budget < math.inf:
        raise InputError(f"--budget: {budget:g} is not allowed. Give a finite number of seconds above 0.")
    from controller.core.decision import Patience
    from controller.core.stepper import Stepper
    from controller.daemon.loop import Daemon
    from msmpc.formats.designfile import load_design
    from msmpc.formats.runheader import header_line
    from msmpc.operating.setup import operator_chores, operator_socket
    from protocol.process.linelog import LineLog, check_new_log
    from protocol.process.realtime import no_collection, tune_thread
    from protocol.process.stopping import StopFlag
    from protocol.transport.controller_link import ControllerLink
    from protocol.transport.security import load_security
    from protocol.wire.messages import new_identity

    design = load_design(design_file)
    problem, identity = design.problem, new_identity()
    budget = budget or problem.control.budget or math.inf
    security = load_security(key, allow, server_key, insecure)
    if log is not None:
        check_new_log(log)
    stepper = Stepper(design, solver, Patience(blind_steps, partly_blind_steps), shadow)
    stepper.warm_up()
    if solver != "native":
        sys.setswitchinterval(SWITCH_SECONDS)
        gc.freeze()  # the collector must stay on, but need not walk through all of cvxpy in the middle of a step

    with ExitStack() as resources:
        stop = resources.enter_context(StopFlag())
        link = ControllerLink(
            samples,
            commands,
            period=design.period,
            measured=[*problem.outputs, *problem.disturbances],
            inputs=problem.inputs,
            security=security,
            busy_poll=busy_poll,
        )
        resources.enter_context(link)
        listener = resources.enter_context(operator_socket(operator, security, (samples, commands)))
        lines = None if log is None else resources.enter_context(LineLog(log, stop.is_set))
        if lines is not None:
            lines.write(header_line(stepper, solver, identity, budget))
        daemon = Daemon(stepper, link, identity, budget, lines)
        chores = resources.enter_context(operator_chores(listener, daemon, identity, design_file, samples))
        if solver == "native":  # cvxpy makes cycles at every solve
            resources.enter_context(no_collection())
        tune_thread(cpu, priority)
        mode = "in shadow, sending nothing" if shadow else f"commands to {commands}"
        mode += f"; operator at {operator}" if operator else ""
        say(f"ready: solver {solver}, budget {budget * 1e3:g} ms; samples from {samples}, {mode}")
        try:
            daemon.serve(stop, steps, chores)
        finally:
            say(daemon.tally.summary(link.dropped))
