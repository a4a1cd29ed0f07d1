"""``msmpc run``."""

import gc
import math
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from controller.daemon.operator import DEFAULT_OPERATOR
from controller.wording import quoted
from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError
from protocol.process.stopping import StopFlag
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES

# Another thread, which loads a design or solves through cvxpy, must hand back the interpreter this soon.
SWITCH_SECONDS = 1e-4


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="From `msmpc design`.")],
    solver: Annotated[str, typer.Option(metavar="S", help="native, ecos, clarabel or osqp.")] = "native",
    budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="From receive to send. Default: the design's.")
    ] = None,
    log: Annotated[Path | None, typer.Option(metavar="RUN.jsonl", help="Log each step, for `report`.")] = None,
    rotate: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Begin a new part of the log at this size, such as 100MB.")
    ] = None,
    keep: Annotated[int | None, typer.Option(min=1, metavar="N", help="Keep only the newest N parts.")] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Parameters over time. It is read again when it changes.")
    ] = None,
    repeat: Annotated[float | None, typer.Option(metavar="SECONDS", help="Cycle the schedule this often.")] = None,
    dither: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=AMPLITUDE", help="Excite an input while controlling. May be repeated."),
    ] = None,
    mode: Annotated[
        str | None, typer.Option(metavar="auto|track", help="Start in this mode. Default: the last one, at first auto.")
    ] = None,
    adapt: Annotated[
        str | None,
        typer.Option(
            metavar="propose|apply", help="Learn again when the plant changes, and propose or apply the result."
        ),
    ] = None,
    shadow: Annotated[bool, typer.Option("--shadow", help="Compute and log, but send nothing.")] = False,
    force: options.Force = False,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many steps.")] = None,
    blind_steps: Annotated[
        int, typer.Option(min=0, max=100, metavar="N", help="Go safe after this many steps with no reading at all.")
    ] = 10,
    partly_blind_steps: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="Go safe when a level, or an output with a shutdown, is unread this long."
        ),
    ] = 50,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    operator: Annotated[
        str | None,
        typer.Option(
            metavar="ENDPOINT", help=f"Listen here for `watch`, `set` and `reload`. They try {DEFAULT_OPERATOR}."
        ),
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus here. A PORT alone is on loopback.")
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
    for option, given, needed, base in (
        ("--rotate", rotate, "--log", log),
        ("--keep", keep, "--rotate", rotate),
        ("--repeat", repeat, "--schedule", schedule),
    ):
        if given is not None and base is None:
            raise InputError(f"{option}: it needs {needed}. Add that, or leave it out.")
    if dither and shadow:
        raise InputError("--dither: with --shadow nothing is sent, so nothing would be excited. Leave one out.")
    if adapt not in (None, "propose", "apply"):
        raise InputError(f"--adapt: {quoted(adapt)} is not allowed. Give propose or apply.")
    if adapt and shadow:
        raise InputError("--adapt: with --shadow nothing is sent, so the plant could not be excited. Leave one out.")
    from controller.daemon.metrics import Exporter
    from controller.daemon.setup import Connections, ControllerOptions, open_daemon
    from controller.decision import Patience
    from msmpc import __version__
    from msmpc.operating.assignments import check_mode, parse_setpoints, part_size
    from protocol.process.logfiles import check_new_log
    from protocol.process.output import unblocked_output
    from protocol.process.realtime import no_collection, tune_thread
    from protocol.transport.security import load_security

    check_mode(mode)
    size = None if rotate is None else part_size(rotate, "--rotate")
    security = load_security(key, allow, server_key, insecure)
    if log is not None:
        check_new_log(log)
    patience, amplitudes = Patience(blind_steps, partly_blind_steps), parse_setpoints(dither or ())
    chosen = ControllerOptions(design_file, solver, budget, patience, shadow, schedule, repeat, amplitudes, mode, force)
    if adapt is not None:
        from msmpc.adapting.host import adapting

        chosen = replace(chosen, adapt=partial(adapting, "apply" if adapt == "apply" else "propose", None))

    with ExitStack() as resources:
        resources.enter_context(unblocked_output())
        supervisor = chosen.start(samples)
        exporter = None if metrics is None else resources.enter_context(Exporter(metrics))
        stop = resources.enter_context(StopFlag())
        connections = Connections(samples, commands, security, busy_poll, operator, exporter, log, size, keep)
        daemon = resources.enter_context(open_daemon(supervisor, chosen, connections, __version__, stop.is_set))
        del supervisor  # so that a reload frees it
        sys.setswitchinterval(SWITCH_SECONDS)
        gc.freeze()  # so that no collection walks through all the libraries while a sample waits
        if solver == "native":  # cvxpy makes cycles at every solve
            resources.enter_context(no_collection())
        tune_thread(cpu, priority)
        ends = "in shadow, sending nothing" if shadow else f"commands to {commands}"
        ends += f"; operator at {operator}" if operator else ""
        ends += f"; metrics at {exporter.url}" if exporter else ""
        say(f"ready: solver {solver}, budget {daemon.tally.budget * 1e3:g} ms; samples from {samples}, {ends}")
        try:
            daemon.serve(stop, steps)
        finally:
            say(daemon.tally.summary(daemon.link.dropped))
