"""``msmpc bridge``."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.wording import listed
from msmpc.commands import options
from msmpc.terminal.console import deliver, say
from protocol.errors import MsmpcError
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES

SWITCH_SECONDS = 0.001  # the longest that a library's thread may keep the loop from its tick


def command(
    file: Annotated[Path, typer.Argument(metavar="DEVICE.toml", help="The device's URL, and its signals' addresses.")],
    check: Annotated[bool, typer.Option("--check", help="Read each signal once and print it. Write nothing.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many steps.")] = None,
    samples: options.Samples = DEFAULT_SAMPLES,
    commands: options.Commands = DEFAULT_COMMANDS,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
    cpu: options.Cpu = None,
    priority: options.Priority = None,
) -> None:
    """Connect a real device to the controller, by Modbus TCP or RTU, OPC UA, MQTT or a serial line."""
    from msmpc.drivers.bridge import Bridge
    from msmpc.drivers.check import check_device
    from msmpc.formats.devicefile import load_device
    from protocol.process.output import unblocked_output
    from protocol.process.realtime import tune_thread
    from protocol.process.service import ServiceManager
    from protocol.process.stopping import StopFlag
    from protocol.transport.plant_link import PlantLink

    driver = load_device(file)
    if check:
        table, unread = check_device(driver)
        deliver(table)
        if unread:
            raise MsmpcError(f"{file}: no reading of {listed(unread)}. The table says why.")
        return
    spec = driver.spec
    safe = {name: signal.safe for name, signal in spec.inputs.items()}
    limits = {name: (signal.min, signal.max) for name, signal in spec.inputs.items()}
    manager = ServiceManager()

    def stopped() -> bool:
        manager.show_life()  # every wait of the loop asks this, however long the period is
        return stop.requested

    # The endpoints are bound first, so that a second bridge, started by mistake, ends before it touches the device.
    with (
        StopFlag() as stop,
        unblocked_output(),
        PlantLink(
            spec.period,
            safe,
            limits,
            samples=samples,
            commands=commands,
            plan_steps=spec.plan_steps,
            key=key,
            allow=allow or (),
            insecure=insecure,
            stopped=stopped,
        ) as link,
    ):
        bridge = Bridge(driver, link, stopped)
        bridge.connect()
        gc.freeze()  # the libraries make cycles, so the collector must run; this leaves it little to look through
        sys.setswitchinterval(SWITCH_SECONDS)
        tune_thread(cpu, priority)
        say(f"ready: {spec.url}, period {spec.period:g} s; samples on {samples}, commands on {commands}")
        try:
            with manager:
                bridge.serve(steps)
        finally:
            try:
                bridge.leave()
            finally:
                say(bridge.summary())
