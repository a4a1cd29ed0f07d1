"""A plant changes while `--adapt apply` controls it. Its cost afterwards is set beside a fresh design's."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import msmpc
from controller.arrays import Matrix
from scripts.studies.adapting.direct import Decisions, run_directly
from scripts.studies.adapting.equipment import EQUIPMENT, Equipped, designed_with
from scripts.studies.adapting.plants import Alteration, ChangingPlant, designed, system_of
from scripts.studies.adapting.wired import run_on_the_wire
from scripts.studies.plants.plant import LinearSystem

CHANGES: dict[str, Callable[[LinearSystem], Alteration]] = {
    "triple": lambda system: Alteration(gain=3.0),
    "fall": lambda system: Alteration(gain=0.4),
    "delay": lambda system: Alteration(delay=system.dead_time),
    "both": lambda system: Alteration(gain=2.0, delay=system.dead_time),
    "one_input": lambda system: Alteration(gain=(3.0, 1.0)),
}
VARIANTS = "steps", "still", "quiet", "limit", "model", *EQUIPMENT


@dataclass(frozen=True)
class Recovery:
    """The costs, over a fresh design's, of the last part of a run."""

    ratio: float
    unadapted: float
    steps: int | None  # from the change to the last change-over
    violations: float  # the share of steps beyond the limit, from the change on
    decisions: Decisions


def square_wave(system: LinearSystem, design: msmpc.Design, steps: int, seed: int) -> Matrix:
    """Return set-points that each jump to a random level every two settling times or so."""
    random = np.random.default_rng([seed, 3])
    sizes = np.minimum(0.5 * design.identified.outputs.std, 50 * system.sensor_noise)[: system.tracked]
    hold = 2 * system.settling
    levels = random.uniform(0.4, 1, (steps // hold + 1, system.tracked)) * random.choice([-1, 1], system.tracked)
    levels *= (-1.0) ** (np.arange(len(levels))[:, None] // (1 + np.arange(system.tracked)))
    return np.repeat(sizes * levels, hold, axis=0)[:steps]


def aims(system: LinearSystem, setpoints: Matrix) -> Callable[[int], dict[str, float]]:
    rows, names = (setpoints + system.output_level).tolist(), system.outputs
    return lambda k: dict(zip(names, rows[k], strict=False))


def controlled(
    file: Path, plant: ChangingPlant | Equipped, setpoints: Matrix, mode: str | None, wired: bool = False
) -> Decisions:
    """Run a copy of a design on a plant, in a folder of its own. If ``wired``, an adapting run is a real process."""
    with TemporaryDirectory() as folder:
        copy = Path(shutil.copy(file, folder))
        given = copy, plant, len(setpoints), aims(plant.system, setpoints)
        return run_on_the_wire(*given, mode) if wired and mode else run_directly(*given, mode)


def recovery(name: str, change: str, seed: int, cache: Path, variant: str = "steps", wired: bool = False) -> Recovery:
    """Try one change of one plant.

    In the ``variant`` "steps" the set-points jump, in "still" only loads act, in "quiet" only noise, in "limit" the
    set-points jump beyond a limit, and in "model" the first design comes from a model alone. The others are
    ``EQUIPMENT``, with jumping set-points.
    """
    system = system_of(name, seed)
    alteration, first = CHANGES[change](system), designed(system, seed, cache / f"{name}-{seed}.npz")
    span = max(1200, 8 * system.settling)  # over which the cost is taken
    at, steps = span // 2 + 37, (6 if variant in ("still", "quiet") else 4) * span
    setpoints = square_wave(system, msmpc.load_design(first), steps, seed)
    limit, loads = 0.7 * float(setpoints[:, 0].max()) if variant == "limit" else None, 0.0
    tag = "-limit" * (limit is not None)
    if variant in ("limit", "model"):
        first = designed(system, seed, cache / f"{name}-{seed}-{variant}.npz", limit, variant != "model")
    if variant in ("still", "quiet"):
        setpoints = 0 * setpoints
    if variant == "still":
        random = np.random.default_rng([seed, 4])
        loads = np.repeat(random.uniform(-0.3, 0.3, (steps, len(system.inputs))), 3 * system.settling, axis=0)[:steps]
        loads = loads * system.amplitude
    altered = alteration.of(system)
    if variant in EQUIPMENT:
        first = designed_with(system, variant, seed, cache / f"{name}-{seed}-{variant}.npz")
        fresh = designed_with(altered, variant, seed + 1, cache / f"{name}-{seed}-{change}-{variant}.npz")
    else:
        fresh = designed(altered, seed + 1, cache / f"{name}-{seed}-{change}{tag}.npz", limit)
    problem = msmpc.load_design(fresh).problem
    weights = np.array([y.weight for y in problem.outputs.values()])[: system.tracked]
    move_weights = np.array([u.move_weight for u in problem.inputs.values()])

    def cost(file: Path, mode: str | None, begin: int) -> tuple[float, Decisions, ChangingPlant]:
        """Return the cost of the last span, by the fresh design's weights. Only the steps from ``begin`` are run."""
        plant = ChangingPlant(system, steps, seed, {0 if begin else at: alteration}, loads)
        plant.skip(begin)
        decisions = controlled(
            file, Equipped(plant, variant, begin) if variant in EQUIPMENT else plant, setpoints[begin:], mode, wired
        )
        wanted = setpoints[-span:].clip(max=[limit or np.inf, *[np.inf] * (system.tracked - 1)])
        errors, moves = plant.truth[-span - 1 : -1, : system.tracked] - wanted, np.diff(plant.acted, axis=0)[-span:]
        return float(np.sum(errors**2 @ weights) + np.sum(moves**2 @ move_weights)), decisions, plant

    (own, decisions, plant), begin = cost(first, "apply", 0), steps - 3 * span // 2
    best, old = cost(fresh, None, begin)[0], cost(first, None, begin)[0]
    taken = [k - at for k, decision in decisions if decision.event == "changed_over"]
    violations = float(np.mean(plant.truth[at:, 0] > (limit or np.inf)))
    return Recovery(own / best, old / best, taken[-1] if taken else None, violations, decisions)
