"""Control Wood and Berry's column from short logs, with and without right knowledge of its pairs.

The cost is the integrated absolute error after a step of each set-point and of the feed. Exit with 1 if the median
cost with all the knowledge is above that from twice the rows with none, or if right knowledge is reported as wrong.
"""

from argparse import ArgumentParser

import numpy as np

import msmpc
from controller.identify.predictors.forecast import step_responses
from scripts.studies.command_line import at_least, markdown_table
from scripts.studies.identification.column import (
    INPUTS,
    NOISE,
    OUTPUTS,
    PERIOD,
    Column,
    column_log,
    known_tables,
    true_steps,
)

KNOWLEDGE = {
    "nothing": (),
    "dead times and gains": ("dead_time", "gain"),
    "all": ("dead_time", "gain", "time_constants"),
}
_PHASE = 250  # steps after each change


def column_design(rows: int, seed: int, known: list[dict[str, object]]) -> msmpc.Design:
    problem = {
        "data": {"period": PERIOD},
        "inputs": {name: {"min": -1, "max": 1} for name in INPUTS},
        "outputs": {name: {"setpoint": 0} for name in OUTPUTS},
        "model": {"known": known},
    }
    return msmpc.design(problem, column_log(rows, seed))


def loop_cost(design: msmpc.Design) -> float:
    column, controller, rng = Column(), msmpc.Controller(design), np.random.default_rng(0)
    outputs, total = np.zeros(2), 0.0
    for step in range(-30, 3 * _PHASE):
        setpoints = 0.5 * (step >= np.array([0, _PHASE]))
        readings = dict(zip(OUTPUTS, outputs + NOISE * rng.normal(size=2), strict=True))
        inputs = controller.step(readings, setpoints=dict(zip(OUTPUTS, setpoints, strict=True))).inputs
        outputs = column.advance(*(inputs[name] for name in INPUTS), 0.25 * (step >= 2 * _PHASE))
        total += np.abs(outputs - setpoints).sum()
    return total


def trial(knowledge: str, rows: int, seed: int) -> tuple[float, float, bool]:
    """Return the loop's cost, the step responses' relative error, and whether any knowledge was called wrong."""
    design = column_design(rows, seed, known_tables(KNOWLEDGE[knowledge], seed) if KNOWLEDGE[knowledge] else [])
    truth = true_steps(design.horizon)
    error = np.linalg.norm(step_responses(design.identified)[0] - truth) / np.linalg.norm(truth)
    return loop_cost(design), float(error), any(one.code == "known_contradicted" for one in design.findings)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--rows", type=at_least(50), default=125, help="of the shorter logs")
    parser.add_argument("--seeds", type=at_least(1), default=12, help="logs of each length")
    parser.add_argument("--first", type=at_least(0), default=100, help="the first seed; those below 100 were tuned on")
    options = parser.parse_args()
    cases = [("nothing", 2 * options.rows), *((knowledge, options.rows) for knowledge in KNOWLEDGE)]
    seeds = range(options.first, options.first + options.seeds)
    results = np.array([[trial(*case, seed) for seed in seeds] for case in cases])
    costs, errors, alarms = results.transpose(2, 0, 1)
    rows = [
        (*case, f"{np.median(cost):.0f}", f"{cost.max():.0f}", f"{np.median(error):.1%}", f"{alarm.sum():.0f}")
        for case, cost, error, alarm in zip(cases, costs, errors, alarms, strict=True)
    ]
    print(markdown_table(["Known", "Rows", "Median cost", "Worst cost", "Response's error", "Called wrong"], rows))
    return bool(np.median(costs[-1]) > np.median(costs[0]) or alarms.any())
