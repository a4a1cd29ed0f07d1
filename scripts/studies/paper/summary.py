"""Sum up many trials as one score for each rule."""

from dataclasses import dataclass

import numpy as np

from scripts.studies.paper.trial import NAMES, Attempt, Trial


@dataclass(frozen=True)
class Score:
    """One rule's figures. Violations and cost are over the trials with a plan, and None if there are none."""

    trials: int
    failures: int  # of the fit or the solver; they count as infeasible
    feasible: float
    violation: float | None  # averaged over trials, then the largest over steps and outputs
    violation_error: float | None  # the standard error of that average
    unlucky_violation: float | None  # each trial's largest, then the 95th percentile over trials
    cost: float | None
    design_s: float | None  # medians, which the first trial's compilation does not move
    solve_s: float | None


Scores = dict[str, Score]


def summarise(trials: list[Trial]) -> Scores:
    by_name = {name: [trial.attempts[name] for trial in trials if name in trial.attempts] for name in NAMES}
    return {name: _score(attempts) for name, attempts in by_name.items() if attempts}


def _score(attempts: list[Attempt]) -> Score:
    counts = len(attempts), sum(attempt.failed for attempt in attempts)
    times = _median([a.design_seconds for a in attempts]), _median([a.solve_seconds for a in attempts])
    results = [attempt.result for attempt in attempts if attempt.result is not None]
    if not results:
        return Score(*counts, 0.0, None, None, None, None, *times)
    violations = np.array([result.violation.ravel() for result in results])
    worst = violations[:, violations.mean(axis=0).argmax()]
    error = float(worst.std(ddof=1) / np.sqrt(len(worst))) if len(worst) > 1 else None
    cost = float(np.mean([result.cost for result in results]))
    unlucky = float(np.quantile(violations.max(axis=1), 0.95))
    return Score(*counts, len(results) / len(attempts), float(worst.mean()), error, unlucky, cost, *times)


def _median(seconds: list[float | None]) -> float | None:
    measured = [value for value in seconds if value is not None]
    return float(np.median(measured)) if measured else None
