"""Check that the predictors' covariance matches their true error. Exit with 1 if `auto` is not calibrated.

docs/reference/results.md explains the statistic, which is 1 for an estimator that knows how wrong it is.
"""

from argparse import ArgumentParser
from collections import Counter
from dataclasses import dataclass

import numpy as np

from controller.identify.model import Identified
from controller.identify.pipeline import identify
from msmpc.verification.cores import on_cores
from scripts.studies.command_line import at_least
from scripts.studies.identification.known_plants import Plant, chain, lag, light_chain, white

HORIZON = 20
LOW, HIGH = 0.7, 1.4
_RANK = 1e-10  # eigenvalues below this share of the largest are zero


@dataclass(frozen=True)
class CalibrationCase:
    """A plant, the experiment on it, and the estimator to use."""

    name: str
    plant: Plant
    rows: int
    excitation: float = 2.0  # the standard deviation of the white input
    feedback: tuple[float, ...] | None = None
    estimator: str = "auto"

    def identified(self, seed: int) -> Identified:
        log = self.plant.log(self.excitation * white(self.rows, seed=seed), seed, self.feedback)
        return identify(log, HORIZON, estimator=self.estimator)


CASES = (
    CalibrationCase("the paper's chain", chain(), 1000),
    CalibrationCase("the paper's chain", chain(), 10_000),
    CalibrationCase("lightly damped chain", light_chain(), 1000),
    CalibrationCase("lightly damped chain", light_chain(), 10_000),
    CalibrationCase("the paper's chain under feedback", chain(), 1000, 0.2, (0.0, 0.0, 2.0)),
    CalibrationCase("the paper's chain under feedback", chain(), 10_000, 0.2, (0.0, 0.0, 2.0)),
    CalibrationCase("first-order lag under feedback", lag(process=0.05), 1000, 0.3, (2.0,)),
)
INVALID = (
    CalibrationCase("lightly damped chain", light_chain(), 1000, estimator="gls"),
    CalibrationCase("lightly damped chain", light_chain(), 10_000, estimator="gls"),
    CalibrationCase("first-order lag under feedback", lag(process=0.05), 1000, 0.3, (2.0,), estimator="ols"),
)


def statistic(identified: Identified, plant: Plant) -> float:
    """Return the mean over steps of ``error' pinv(covariance) error / rank``, for the coefficients of the inputs."""
    truth = plant.impulses(len(identified.predictors)) * identified.drives.std / identified.outputs.std[:, None]
    by_step = []
    for step, predictor in enumerate(identified.predictors, start=1):
        true_gain = np.hstack(list(truth[step - 1 :: -1]))
        error = (predictor.gain[:, -true_gain.shape[1] :] - true_gain).T.ravel()
        values, vectors = np.linalg.eigh(predictor.covariance[-len(error) :, -len(error) :])
        kept = values > _RANK * values[-1]
        if kept.any():
            by_step.append(np.mean((error @ vectors[:, kept]) ** 2 / values[kept]))
    return float(np.mean(by_step))


def trial(case: CalibrationCase, seed: int) -> tuple[float, str, bool]:
    """Return one log's statistic, the estimator that was used, and whether any band was widened."""
    identified = case.identified(seed)
    return statistic(identified, case.plant), identified.estimator, bool(identified.checks.widening.max() > 1)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--logs", type=at_least(2), default=30, help="for each case")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 for one a core")
    options = parser.parse_args()
    logs, jobs = options.logs, options.jobs
    print("| Plant | Rows | Asked | Used | Statistic | Logs widened |\n|---|--:|---|---|--:|--:|")
    calibrated = True
    for case in (*CASES, *INVALID):
        values, used, widened = zip(*on_cores(trial, ((case, seed) for seed in range(logs)), jobs), strict=True)
        mean, error = np.mean(values), np.std(values, ddof=1) / np.sqrt(logs)
        counts = ", ".join(f"`{name}` {count}" for name, count in Counter(used).most_common())
        cells = case.name, f"{case.rows:,}", f"`{case.estimator}`", counts, f"{mean:.2f} ± {error:.2f}", sum(widened)
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        calibrated &= case.estimator != "auto" or LOW <= mean <= HIGH
    return not calibrated
