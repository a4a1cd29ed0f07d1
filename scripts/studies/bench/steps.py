"""Time the core's whole step, ``feedback`` and ``prepare``, in special circumstances beside ordinary ones."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from math import nan
from time import perf_counter, thread_time

import numpy as np

from controller.core.stepper import Stepper
from controller.synthesis.design import Design
from plant_sim.simulator import Simulator
from scripts.studies.bench.cases import (
    SETTLING,
    chain_design,
    four_by_six_design,
    four_by_six_plant,
    jumping_setpoints,
    plant,
)
from scripts.studies.command_line import markdown_table, microseconds

BLOCK = 20  # the two loops take turns
MOST_SECONDS = 4.0  # for one pair
ParameterChanges = Callable[[int], dict[tuple[str, str], float | tuple[float, ...]]]


def timed_steps(
    design: Design, simulator: Simulator, settings: ParameterChanges = lambda k: {}, missing: float = 0.0
) -> Iterator[float]:
    """Run the loop and yield each step's seconds. With probability ``missing``, a step lacks one of its readings."""
    stepper, rng = Stepper(design), np.random.default_rng(0)
    for k in count():
        measured, applied, changes = dict(simulator.measured), simulator.applied, settings(k)
        if rng.random() < missing:
            measured[list(measured)[rng.integers(len(measured))]] = nan
        began = perf_counter()
        for (name, key), value in changes.items():
            stepper.set_parameter(name, key, value)
        decision = stepper.feedback(measured, applied)
        stepper.prepare()
        yield perf_counter() - began
        simulator.advance(decision.inputs)


def pairs(promise: str, steps: int) -> Iterator[tuple[str, Iterator[float], Iterator[float]]]:
    """Yield each circumstance's name, its ordinary loop and its special one."""
    chain, large, aims = chain_design(20, promise), four_by_six_design(promise), jumping_setpoints()

    def jumps(k: int) -> dict:
        return {(name, "setpoint"): value for name, value in aims(k).items()}

    def previews(length: int) -> dict:
        """Preview every set-point and limit at its designed value, so that both loops solve the same problems."""
        values = {"setpoint": 0.0, "max": 0.05}
        return {(name, key): (value,) * length for name in chain.problem.outputs for key, value in values.items()}

    def on_chain(
        design: Design = chain, settings: ParameterChanges = lambda k: {}, missing: float = 0.0
    ) -> Iterator[float]:
        return timed_steps(design, plant(1), settings, missing)

    def on_large(design: Design = large, missing: float = 0.0) -> Iterator[float]:
        return timed_steps(design, four_by_six_plant(1), jumps, missing)

    long, short = previews(SETTLING + steps + 21), previews(21)
    facets = [{"coefficients": {f"u{j}": 1.0, f"u{j + 1}": 1.0}, "min": -1.0, "max": 1.0} for j in (0, 2)]
    yield "a reading missing at every step", on_chain(), on_chain(missing=1.0)
    yield "the same, on 4x6", on_large(), on_large(missing=1.0)
    yield "an input polytope, on 4x6", on_large(), on_large(four_by_six_design(promise, limits=facets))
    yield "a full preview, given once", on_chain(), on_chain(settings=lambda k: {} if k else long)
    yield "a full preview, anew at every step", on_chain(), on_chain(settings=lambda k: short)
    yield "horizon 200, beside 20", on_chain(), on_chain(chain_design(200, promise))


def whole_steps(steps: int) -> str:
    """Return the table of all circumstances under both control laws."""
    rows = []
    for promise in ("loop", "plan"):
        for name, *loops in pairs(promise, steps):
            for loop in loops:
                list(islice(loop, SETTLING))
            blocks, end = [], thread_time() + MOST_SECONDS
            while len(blocks) < steps // BLOCK and thread_time() < end:
                blocks.append([list(islice(loop, BLOCK)) for loop in loops])
            ordinary, special = np.percentile(blocks, [50, 99], axis=(0, 2)).T
            ratios = [f"{ratio:.2f}" for ratio in special / ordinary]
            rows.append([name, promise, microseconds(ordinary[0]), microseconds(special[0]), *ratios])
    heads = ["step", "promise", "ordinary median µs", "its median µs", "median ratio", "p99 ratio"]
    return "A whole step, beside an ordinary one\n\n" + markdown_table(heads, rows)
