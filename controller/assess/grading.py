"""A design's grade, from its held-out checks and its findings. It loads NumPy alone, since `run` repeats it."""

from statistics import NormalDist
from typing import Literal

import numpy as np
from msgspec import Struct

from controller.identify.nonlinear.tangent import noise_deviations
from controller.problem.findings import Finding
from controller.synthesis.design import Design
from controller.wording import counted, listed, quoted

Grade = Literal["good", "caution", "poor"]

_SHORTFALL = 0.15  # coverage this far below the band's level is a broken promise
# Findings that leave no ground for the promise.
_FAULTS = {
    "loop_unstable": "The closed loop is unstable.",
    "setpoint_extrapolated": "A set-point lies far outside what the log covered.",
    "limits_too_close": "The limits are too close for the noise.",
    "cycle_too_wide": "The limits are too close for the shortest cycle of an input.",
    "horizon_within_dead_time": "The horizon ends before an input takes effect.",
}
# How the verdict names a warning, where its code would not do.
_TOPICS = {
    "few_rows": "a short log",
    "few_steps": "an input that hardly moves",
    "single_sine": "an input that is a single sine",
    "single_ramp": "an input that is a single ramp",
    "collinear_inputs": "signals that move together",
    "clipped_sensor": "a clipped sensor",
    "coarse_sensor": "a coarse sensor",
    "stuck_sensor": "a stuck sensor",
    "no_time": "rows without a time",
    "period_mismatch": "a period that the log's times contradict",
    "clock_restart": "a clock that restarts",
    "feedback": "a log taken under feedback",
    "unstable_fit": "an unstable model",
    "input_in_same_row": "an input that shows in its own row",
    "no_effect": "an input without effect",
    "no_response": "an output that does not respond",
    "horizon_within_inverse_response": "a short horizon",
    "estimator_invalid": "an unsuitable estimator",
    "loop_not_robust": "a loop that the model's uncertainty can make unstable",
    "small_margins": "small stability margins",
    "tolerance_reduced": "a tolerance that the plant does not allow",
    "loop_too_slow": "a loop that does not settle",
    "offset": "a lasting offset",
    "limit_extrapolated": "a limit far outside the log",
    "over_budget": "a step that does not fit its budget",
    "widened": "bands that had to be widened a lot",
}


class DesignGrade(Struct):
    grade: Grade
    headline: str
    reasons: list[str]


class OutputChecks(Struct):
    """How one output's predictions did, with an entry for each step ahead. NaN means that no row was held out."""

    fit: list[float]  # percent
    raw_coverage: list[float]
    coverage: list[float]
    widening: list[float]
    band: list[float]  # half its width that noise accounts for, in the output's units; the median along a schedule
    dead_time: dict[str, int]  # steps, for each input and disturbance


def output_checks(design: Design) -> dict[str, OutputChecks]:
    """Return how each output's predictions did on the held-out rows."""
    found, checks = design.identified, design.identified.checks
    drives = (*design.problem.inputs, *design.problem.disturbances)
    band = NormalDist().inv_cdf((1 + checks.level) / 2) * noise_deviations(found)
    return {
        name: OutputChecks(
            fit=checks.fit[:, place].tolist(),
            raw_coverage=checks.raw_coverage[:, place].tolist(),
            coverage=checks.coverage[:, place].tolist(),
            widening=checks.widening[:, place].tolist(),
            band=band[:, place].tolist(),
            dead_time=dict(zip(drives, found.delays[place].tolist(), strict=True)),
        )
        for place, name in enumerate(design.problem.outputs)
    }


def grade_design(
    outputs: dict[str, OutputChecks], rows: int, level: float, findings: tuple[Finding, ...], has_log: bool = True
) -> DesignGrade:
    """Grade a design by its findings, and by ``rows`` held-out rows checked against bands of probability ``level``."""
    checked = {name: checks for name, checks in outputs.items() if np.isfinite(checks.coverage).any()}
    coverage = {name: float(np.nanmean(checks.coverage)) for name, checks in checked.items()}
    codes = list(dict.fromkeys(finding.code for finding in findings if finding.level == "warning"))
    faults = [_FAULTS[code] for code in codes if code in _FAULTS]
    faults += _naming("The bands miss too often for {}.", [n for n in checked if coverage[n] < level - _SHORTFALL])
    unchecked = "No held-out row checks {}." if has_log else "The model was given, and no log has checked it."
    cautions = _naming(unchecked, [name for name in outputs if name not in checked])
    cautions += _naming(
        "Even one step ahead, the model predicts {} no better than a constant.",
        [name for name, checks in checked.items() if checks.fit[0] <= 0],
    )
    if topics := [_TOPICS.get(code, code.replace("_", " ")) for code in codes if code not in _FAULTS]:
        cautions.append(f"Read the warning{'s' * (len(topics) > 1)} about {listed(topics)}.")
    evidence = []
    if checked:
        span = " to ".join(dict.fromkeys(f"{100 * end(coverage.values()):.0f}" for end in (min, max)))
        covered = f"the {100 * level:.0f} % bands hold {span} % of the readings"
        widened = any(max(checks.widening) > 1 for checks in checked.values())
        evidence = [f"On {counted(rows, 'held-out row')}, {covered}{', after widening' * widened}."]
    if faults:
        return DesignGrade("poor", "Do not rely on the stated probability", [*faults, *evidence, *cautions])
    if cautions:
        return DesignGrade("caution", "Use with care", [*evidence, *cautions])
    return DesignGrade("good", "This design passed its checks", evidence)


def _naming(sentence: str, names: list[str]) -> list[str]:
    return [sentence.format(listed(map(quoted, names)))] if names else []
