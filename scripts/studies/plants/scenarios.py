"""The scenarios for each plant. msmpc and the rival meet the same noise, and only the plant's signals are judged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize

import msmpc
from controller.arrays import Matrix
from scripts.studies.plants.case import Case

BEYOND_DEAD_TIME = (5, 10, 40, 100)  # the horizons that are tried
RIDING_STEPS = 8000
PULSE = 3  # steps for which an upset lasts
UPSET_PEAK, UPSET_LIMIT = 40, 25  # how far the rival lets the output go, and the limit, in standard deviations


@dataclass(frozen=True)
class Measurement:
    """A measured value and its target. One with no target is only for comparison."""

    name: str
    value: float
    most: float = np.inf
    least: float = -np.inf

    @property
    def met(self) -> bool:
        return bool(self.least <= self.value <= self.most)


def tracking(case: Case) -> list[Measurement]:
    """Measure the cost over the rival's: through steps of the set-points, and with noise alone."""
    design, plant = case.design(), case.plant
    still = np.zeros((10 * plant.settling, plant.tracked))
    return [
        Measurement("cost", _cost_ratio(case, design, _steps(case, design))[0], 1.1),
        Measurement("at rest", _cost_ratio(case, design, still)[0]),
    ]


def push(case: Case) -> list[Measurement]:
    """Measure the error that is left after a set-point step and a lasting load, in percent of the step."""
    plant, size = case.plant, case.step_size(case.lqg)
    loads, errors = plant.noise(max(16 * plant.settling, 3000), [case.seed, 4])
    loads[plant.settling :, 0] += 0.3 * plant.amplitude
    run = case.run(case.design(), np.tile(size, (len(loads), 1)), loads, errors)
    settled = run.readings[len(loads) // 2 :, : plant.tracked].mean(axis=0)
    return [Measurement("offset %", 100 * float(abs(settled / size - 1).max()), 1.0)]


def horizons(case: Case) -> list[Measurement]:
    """Measure the worst cost ratio over several horizons, and count the loops that do not settle."""
    designs = [case.design(horizon=case.plant.dead_time + extra) for extra in BEYOND_DEAD_TIME]
    costs, late = zip(*(_cost_ratio(case, design, _steps(case, design)) for design in designs), strict=True)
    return [Measurement("worst cost", max(costs)), Measurement("unstable", sum(ratio > 10 for ratio in late), 0)]


def riding(case: Case, rule: str) -> list[Measurement]:
    """Measure a loop whose set-point is beyond a limit.

    The rival is aimed so that it violates on exactly a tenth of these steps.
    """
    plant, size, start = case.plant, case.step_size(case.lqg)[0], 3 * case.plant.settling
    noise, limit = plant.noise(start + RIDING_STEPS, [case.seed, 5]), 0.5 * size
    run = case.run(case.design(limit, tightening=rule), _first(case, np.full(len(noise[0]), size)), *noise)
    readings, inputs = plant.simulate(case.lqg.law(np.zeros((len(noise[0]), plant.tracked))), *noise)
    ours, theirs = run.readings[start:, 0], readings[start:, 0]
    gap = (limit - ours.mean()) / (np.quantile(theirs, 0.9) - theirs.mean())
    tight = rule == "predictive"
    return [
        Measurement("violated %", 100 * float((ours > limit).mean()), 11, 7 if tight else 0),
        Measurement("softened %", 100 * run.statuses[start:].count("softened") / RIDING_STEPS, 5),
        Measurement("travel", _travel(run.inputs[start:]) / _travel(inputs[start:]), 2.5 if case.tolerant else 1.5),
        Measurement("gap", float(gap), 1.8 if case.tolerant else 1.15 if tight else 1.5),
    ]


def step_to_limit(case: Case) -> list[Measurement]:
    """Measure the overshoot of a limit, in standard deviations, when the set-point jumps onto it."""
    plant, size = case.plant, case.step_size(case.lqg)[0]
    noise = plant.noise(2 * plant.settling, [case.seed, 6])
    setpoints = _first(case, np.repeat([0, size], plant.settling))
    ours = case.run(case.design(size), setpoints, *noise).readings
    theirs = plant.simulate(case.lqg.law(setpoints), *noise)[0]
    return [
        Measurement("overshoot", float(ours[:, 0].max() - size) / case.deviation, 5),
        Measurement("LQG's", float(theirs[:, 0].max() - size) / case.deviation),
    ]


def upset(case: Case) -> list[Measurement]:
    """Measure the overshoot of a limit after a pulse of load, in standard deviations beyond what is unavoidable."""
    plant, start, limit = case.plant, case.plant.settling, UPSET_LIMIT * case.deviation
    loads, errors = plant.noise(2 * start, [case.seed, 7])
    still, pulse = np.zeros((2 * start, plant.tracked)), np.zeros_like(loads)
    pulse[start : start + PULSE, 0] = plant.load_noise
    response = plant.simulate(case.lqg.law(still), pulse, 0 * errors)[0][:, 0]
    loads += pulse * UPSET_PEAK * case.deviation / response[abs(response).argmax()]
    readings, inputs = plant.simulate(case.lqg.law(still), loads, errors)
    floor = max(limit, _least_peak(case, readings[start:, 0], inputs[start:], limit))
    ours = case.run(case.design(limit), still, loads, errors).readings
    return [
        Measurement("overshoot", float(ours[:, 0].max() - floor) / case.deviation, 5),
        Measurement("LQG's", float(readings[:, 0].max() - floor) / case.deviation),
        Measurement("unavoidable", (floor - limit) / case.deviation),
    ]


def _least_peak(case: Case, output: Matrix, inputs: Matrix, limit: float) -> float:
    """Return the lowest peak that moves can give, if they start once the pulse is over and a reading is halfway up."""
    seen = max(int(np.argmax(output > limit / 2)), PULSE)
    steps = min(len(output) - seen, 150)
    free, count = steps // 3, inputs.shape[1]
    on_output, on_inputs = case.lqg.extra_move(steps)

    def shifted(response: Matrix) -> Matrix:
        return np.hstack([linalg.toeplitz(column, np.zeros(free)) for column in response.T])

    moved = np.vstack([shifted(on_inputs[:, j]) for j in range(count)])
    used = inputs[seen : seen + steps].T.ravel()
    rows = np.vstack([shifted(on_output), moved, -moved])
    peak = np.r_[-np.ones(steps), np.zeros(2 * len(moved))]
    right_sides = np.r_[-output[seen : seen + steps], case.plant.bound - used, case.plant.bound + used]
    return float(optimize.linprog(np.eye(1 + free * count)[0], np.c_[peak, rows], right_sides, bounds=(None, None)).fun)


def _first(case: Case, values: Matrix) -> Matrix:
    """Return set-points that move the first output alone."""
    return np.outer(values, np.eye(case.plant.tracked)[0])


def _steps(case: Case, design: msmpc.Design) -> Matrix:
    """Return set-points that go up, back, down and back, each in turn, and then rest."""
    size = np.diag(case.step_size(case.rival(design)))
    levels = [0 * size[0], *(sign * step for step in size for sign in (1, 0, -1, 0)), 0 * size[0], 0 * size[0]]
    return np.repeat(levels, case.plant.settling, axis=0)


def _cost_ratio(case: Case, design: msmpc.Design, setpoints: Matrix) -> tuple[float, float]:
    """Return msmpc's cost over the rival's, for the whole run and for its last settling time."""
    lqg, noise = case.rival(design), case.plant.noise(len(setpoints), [case.seed, 3])
    run, theirs = case.run(design, setpoints, *noise), case.plant.simulate(lqg.law(setpoints), *noise)
    whole, late = (
        lqg.cost(run.readings[part], run.inputs[part], setpoints[part])
        / lqg.cost(theirs[0][part], theirs[1][part], setpoints[part])
        for part in (slice(None), slice(-case.plant.settling, None))
    )
    return whole, late


def _travel(inputs: Matrix) -> float:
    return float(abs(np.diff(inputs, axis=0)).sum()) if np.isfinite(inputs).all() else np.inf


SCENARIOS: dict[str, Callable[[Case], list[Measurement]]] = {
    "tracking": tracking,
    "push": push,
    "halfspace": partial(riding, rule="halfspace"),
    "predictive": partial(riding, rule="predictive"),
    "step": step_to_limit,
    "upset": upset,
    "horizons": horizons,
}
