"""``msmpc verify``."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.storage.files import check_target, write_whole
from msmpc.commands import options
from msmpc.terminal.console import deliver
from protocol.errors import InputError


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="From `msmpc design`.")],
    plant: Annotated[
        Path | None,
        typer.Option(
            metavar="PLANT.toml",
            help="A plant file, a design, or MODEL.py or MODEL.fmu, whose code is run. Default: drawn from the design.",
        ),
    ] = None,
    trials: Annotated[int, typer.Option(min=1, max=10**6, metavar="N", help="Independent closed loops.")] = 32,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**7, metavar="N", help="In each. Default: 1,000, or as a plant file or schedule needs."
        ),
    ] = None,
    seed: options.Seed = 0,
    setpoints: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Try another set-point. May be repeated.")
    ] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Parameters over time, as `msmpc run` takes them.")
    ] = None,
    repeat: Annotated[float | None, typer.Option(metavar="SECONDS", help="Cycle the schedule.")] = None,
    stress: Annotated[
        bool, typer.Option(help="Also try steps, loads and overloads, on the model and its tolerance's corners.")
    ] = True,
    sweep: Annotated[
        str | None, typer.Option(metavar="delay|gain|loss", help="Instead, find how much of this fault the loop takes.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Also draw the sweep, as PNG or SVG.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the trials on a Dask cluster.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Try a design in simulated closed loops. Exits with 1 unless they show that it keeps its promise."""
    if plot is not None:
        if sweep is None:
            raise InputError("--plot: only a sweep has a plot. Add --sweep delay, gain or loss.")
        if plot.suffix.lower() not in (".png", ".svg"):
            raise InputError(f"--plot: {plot} does not name a picture. End it with .png or .svg.")
        check_target(plot, [path for path in (design_file, plant, schedule) if path is not None])

    from msmpc.operating.assignments import parse_setpoints
    from msmpc.terminal.progress import progress_bar
    from msmpc.terminal.tables import as_json
    from msmpc.verification.verifying import verify

    for name in ("SIGTERM", "SIGHUP"):  # unwinding ends the workers too; the default action would leave them
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    with progress_bar("Starting the trials") as progress:
        result = verify(
            design_file,
            plant,
            trials=trials,
            steps=steps,
            seed=seed,
            setpoints=parse_setpoints(setpoints or ()),
            schedule=schedule,
            repeat=repeat,
            stress=stress,
            sweep=sweep,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
        if plot is not None and result.sweep is not None:
            from msmpc.reports.charts import draw_charts, png, svg
            from msmpc.verification.sweep.chart import sweep_chart

            write_whole(plot, (svg if plot.suffix.lower() == ".svg" else png)(draw_charts([sweep_chart(result.sweep)])))
    advice = "" if sweep is None else f"\nSaved {plot}." if plot else "\nAdd --plot F.png to see the sweep as a plot."
    deliver(as_json(result) if json else f"{result!r}{advice}")
    if result.verdict != "pass":
        raise typer.Exit(1)
