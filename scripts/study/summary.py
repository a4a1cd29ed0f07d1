"""Many trials as one line for each rule."""

from dataclasses import dataclass

import numpy as np

from scripts.study.trial import NAMES, Trial


@dataclass(frozen=True)
class Score:
    """All but the first two and the times are over the trials with a plan, and None if there are none."""

    trials: int
    feasible: float
    violation: float | None  # averaged over trials, then the largest over steps and outputs
    violation_error: float | None  # the standard error of that average
    cost: float | None
    design_s: float | None  # medians, which the first trial's compilation does not move
    solve_s: float | None


Scores = dict[str, Score]


def summarise(trials: list[Trial]) -> Scores:
    return {name: _score(name, own) for name in NAMES if (own := [trial for trial in trials if name in trial])}


def _score(name: str, trials: list[Trial]) -> Score:
    attempts = [trial[name] for trial in trials]
    times = _median([a.design_seconds for a in attempts]), _median([a.solve_seconds for a in attempts])
    results = [attempt.result for attempt in attempts if attempt.result is not None]
    if not results:
        return Score(len(attempts), 0.0, None, None, None, *times)
    violations = np.array([result.violation.ravel() for result in results])
    worst = violations[:, violations.mean(axis=0).argmax()]
    error = float(worst.std(ddof=1) / np.sqrt(len(worst))) if len(worst) > 1 else None
    cost = float(np.mean([result.cost for result in results]))
    return Score(len(attempts), len(results) / len(attempts), float(worst.mean()), error, cost, *times)


def _median(seconds: list[float | None]) -> float | None:
    measured = [value for value in seconds if value is not None]
    return float(np.median(measured)) if measured else None
