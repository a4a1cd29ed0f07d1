"""``msmpc plant``."""

import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from msmpc.commands import options
from msmpc.terminal.console import say
from protocol.errors import InputError
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES


def command(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PLANT.toml]",
            help="A plant file, a design, or MODEL.py or MODEL.fmu, whose code is run.",
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many steps.")] = None,
    seed: options.Seed = 0,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="Wait for each answer, and never sleep.")] = False,
    speed: Annotated[float, typer.Option(metavar="X", help="Run this many times faster than real time.")] = 1.0,
    period: Annotated[float | None, typer.Option(metavar="SECONDS", help="For an FMU. Default: its step size.")] = None,
    log: Annotated[Path | None, typer.Option(metavar="LOG.csv", help="Log the signals, for `design`.")] = None,
    timing: Annotated[
        Path | None, typer.Option(metavar="TIMING.csv", help="Log each step's times and faults, for `report`.")
    ] = None,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
    busy_poll: options.BusyPoll = False,
    cpu: options.Cpu = None,
    priority: options.Priority = None,
) -> None:
    """Simulate a plant on the wire. With no file, it is the three-mass chain."""
    if not 0 < speed < math.inf:
        raise InputError(f"--speed: {speed:g} is not allowed. Give a finite number above 0.")
    if period is not None and not 1e-9 <= period <= 1e9:
        raise InputError(f"--period: {period:g} is not allowed. Give a finite number of seconds above 0.")
    from msmpc.formats.plantfile import load_plant
    from plant_sim.pacing import Lockstep, RealTime
    from plant_sim.rig import Rig
    from plant_sim.serving import Server
    from protocol.process.linelog import LineLog
    from protocol.process.output import unblocked_output
    from protocol.process.realtime import no_collection, tune_thread
    from protocol.process.stopping import StopFlag
    from protocol.transport.plant_end import PlantEnd
    from protocol.transport.security import load_security

    rig = Rig(load_plant(file, period=period), seed)
    security = load_security(key, allow, None, insecure)
    with StopFlag() as stop, unblocked_output(), ExitStack() as resources:
        logs = [None if path is None else resources.enter_context(LineLog(path, stop.is_set)) for path in (log, timing)]
        end = PlantEnd(samples, commands, rig.follower, security, busy_poll, stop.is_set)
        resources.enter_context(closing(end))
        if rig.spec.simulator is None:  # the user's code may make cycles
            resources.enter_context(no_collection())
        tune_thread(cpu, priority)
        server = Server(rig, Lockstep(rig, end) if lockstep else RealTime(rig, end, speed, busy_poll), *logs)
        pace = "in lockstep" if lockstep else f"at {speed:g} times real time"
        say(f"ready: period {rig.spec.period:g} s {pace}; samples on {samples}, commands on {commands}")
        try:
            server.serve(steps, stop)
        finally:
            say(server.summary())
