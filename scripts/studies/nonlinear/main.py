"""Measure the control and the prediction of nonlinear plants. Exit with 1 if a target is missed."""

import time
import warnings
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec import structs

import msmpc
from controller.identify.nonlinear.pipeline import NonlinearRequest
from controller.identify.pipeline import identify
from controller.synthesis.design import Design
from msmpc.experiment.prediction import predict_log
from scripts.studies.command_line import add_names, at_least
from scripts.studies.identification import known_plants
from scripts.studies.lab.loops import TimedController
from scripts.studies.nonlinear.loops import closed_loop
from scripts.studies.nonlinear.mechanical import mechanical
from scripts.studies.nonlinear.plants import PLANTS, NonlinearSystem
from scripts.studies.nonlinear.reference import reference_run

ReportLine = tuple[str, bool]  # and whether it meets its targets
_RIDDEN_STEPS, _ARRIVAL = 3000, 150


def loops(seed: int, fresh: bool) -> Iterator[ReportLine]:
    """Compare each plant's closed loop with do-mpc's and with that of a linear design."""
    yield (
        "| Plant | Design | Cost | Settled error | Linear design | Violations | Gap | Step | do-mpc |",
        True,
    )
    yield "|---|--:|--:|--:|--:|--:|--:|--:|--:|", True
    for plant in PLANTS.values():
        log, began = plant.log(seed=seed), time.process_time()
        design = msmpc.design(plant.problem(), log)
        seconds, reference = time.process_time() - began, reference_run(plant, fresh)
        plain = replace(design, identified=replace(design.identified, nonlinear=None))
        run, linear = (closed_loop(plant, TimedController(item)) for item in (design, plain))
        cost, settled = run.cost(plant) / reference.cost(plant), run.settled_error(plant)
        shares, gaps = np.transpose([_riding(plant, design, sign) for sign in (-1, 1)])
        step, rival = np.median(run.seconds), np.median(reference.seconds)
        yield (
            f"| {plant.name} | {seconds:.1f} s | {cost:.3f} | {settled:.1f} "
            f"| {linear.cost(plant) / reference.cost(plant):.2f}, {linear.settled_error(plant):.1f} "
            f"| {100 * shares[0]:.1f} %, {100 * shares[1]:.1f} % | {gaps[0]:.1f}, {gaps[1]:.1f} "
            f"| {1e6 * step:.0f} µs | {rival / step:.0f} times |",
            cost <= 1.15 and settled <= 2.5 and shares.max() <= 0.11 and rival >= 50 * step and seconds < 30,
        )


def _riding(plant: NonlinearSystem, design: Design, sign: int) -> tuple[float, float]:
    """Ride a limit at the first output's lowest or highest set-point.

    Return the share of violations, and the mean distance from the limit over the sensor's noise.
    """
    setpoints = np.array(plant.setpoints, dtype=float)
    aim = setpoints[np.argmax(sign * setpoints[:, 0])].copy()
    bound, outputs = float(aim[0]), dict(design.problem.outputs)
    aim[0] += sign * 0.1 * np.ptp(setpoints[:, 0])
    outputs["y1"] = structs.replace(outputs["y1"], **{"max" if sign > 0 else "min": bound})
    limited = replace(design, problem=structs.replace(design.problem, outputs=outputs))
    run = closed_loop(plant, TimedController(limited), np.tile(aim, (_ARRIVAL + _RIDDEN_STEPS, 1)), seed=1)
    beyond = sign * (run.readings[_ARRIVAL:, 0] - bound)
    return float(np.mean(beyond > 0)), float(-beyond.mean() / plant.noise)


def tanks(folder: Path) -> Iterator[ReportLine]:
    """Design on the cascaded tanks' estimation record, and predict the validation record from its first reading."""
    file = folder / "cascaded_tanks.csv"
    for nonlinear in False, "auto":
        tables = {"inputs": {"u": {"column": "uEst"}}, "outputs": {"y": {"column": "yEst"}}}
        design = msmpc.design(tables | {"data": {"file": file, "period": 4}, "model": {"nonlinear": nonlinear}})
        problem = design.problem
        inputs, outputs = (
            structs.replace(problem.inputs["u"], column="uVal"),
            structs.replace(problem.outputs["y"], column="yVal"),
        )
        design = replace(design, problem=structs.replace(problem, inputs={"u": inputs}, outputs={"y": outputs}))
        table: pd.DataFrame = predict_log(design, file, 1, 0.9, known=1)[0]
        error = float(np.sqrt(np.mean((table.measured - table.predicted) ** 2)))
        yield (
            f"Cascaded tanks, nonlinear = {nonlinear}: {error:.3f} V over {len(table)} rows",
            not nonlinear or error <= 0.4,
        )


def linear(count: int) -> Iterator[ReportLine]:
    """Count the linear plants that keep a linear design, and time the test for nonlinearity.

    Half of them are logged with random levels, and half with white inputs.
    """
    kept, seconds = 0, np.zeros((count, 2))
    for seed in range(count):
        size = 1 + seed % 2
        kinds = [
            known_plants.random_plant(2 + seed % 3, size, size, seed),
            known_plants.lag(delay=seed % 7),
            known_plants.lag(pole=1.0),
            known_plants.lag(pole=0.98, process=0.0),
            known_plants.chain(),
        ]
        plant = kinds[seed % len(kinds)]
        rows, inputs = (600, 1500, 3000)[seed % 3], plant.B.shape[1]
        log = plant.log(
            known_plants.held(rows, 12, inputs, seed) if seed % 4 < 2 else known_plants.white(rows, inputs, seed), seed
        )
        began = time.process_time()
        found = identify(log, nonlinear=NonlinearRequest(frozenset(range(inputs + len(plant.C)))))
        kept += found.nonlinear is None
        seconds[seed, 0], began = time.process_time() - began, time.process_time()
        identify(log)
        seconds[seed, 1] = time.process_time() - began
    ratios = seconds[1:, 0] / seconds[1:, 1]  # the first loads the libraries
    yield f"Linear plants that keep a linear design: {kept} of {count}", kept >= 0.95 * count
    total = seconds[1:, 0].sum() / seconds[1:, 1].sum()
    yield f"Their time over that without the test: {total:.2f} in all, {ratios.max():.2f} at most", total <= 1.5


def main(parser: ArgumentParser) -> bool:
    add_names(parser, "parts", ("loops", "mechanical", "tanks", "linear"))
    parser.add_argument("--seed", type=int, default=0, help="of the logs that the designs are made from")
    parser.add_argument("--fresh", action="store_true", help="run do-mpc again, so that both are timed alike")
    parser.add_argument("--count", type=at_least(2), default=40, help="of linear plants")
    parser.add_argument("--logs", type=Path, default=Path("../shared/logs"), help="the folder of cascaded_tanks.csv")
    options, missed = parser.parse_args(), False
    warnings.simplefilter("ignore", FutureWarning)
    parts = {"loops": loops(options.seed, options.fresh), "tanks": tanks(options.logs), "linear": linear(options.count)}
    parts["mechanical"] = mechanical(options.seed)
    for part in options.parts:
        for text, met in parts[part]:
            print(text if met else f"{text} MISSED", flush=True)
            missed |= not met
    return missed
