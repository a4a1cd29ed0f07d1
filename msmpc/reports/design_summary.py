"""What a design is worth, as figures and a verdict. The terminal, ``--json`` and the page all show this."""

from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from controller.data.log import Finding, Log
from controller.design import Design, RoomTaken, tightening_profile
from controller.problem import Problem
from controller.wording import counted, listed, quoted

Grade = Literal["good", "caution", "poor"]

_WIDE = 1.5  # widening beyond which the model's own bands were plainly wrong
_SHORTFALL = 0.15  # coverage this far below the band's level is a broken promise


class Verdict(Struct):
    grade: Grade
    headline: str
    reasons: list[str]


class OutputChecks(Struct):
    """Each list has an entry for each step ahead; NaN where nothing was held out."""

    fit: list[float]  # percent
    raw_coverage: list[float]
    coverage: list[float]
    widening: list[float]
    dead_time: dict[str, int]  # steps, for each input and disturbance


class LimitRoom(Struct):
    name: str
    probability: float
    by_noise: list[float]  # for each step ahead, in the limit's units
    by_model: list[float]
    share: float  # of ``share_of``, at the step that takes most
    share_of: Literal["width", "logged_range"]

    @property
    def most(self) -> float:
        return float(np.max(np.add(self.by_noise, self.by_model)))


class DesignSummary(Struct):
    verdict: Verdict
    rows: int
    period: float
    horizon: int
    order: int
    estimator: str
    reason: str
    held_out_rows: int
    level: float
    outputs: dict[str, OutputChecks]
    limits: list[LimitRoom]
    findings: tuple[Finding, ...]
    log_sha256: str
    problem: Problem  # with the defaults filled in


def summarise(design: Design, log: Log) -> DesignSummary:
    found, checks = design.identified, design.identified.checks
    drives = (*log.input_names, *log.disturbance_names)
    outputs = {
        name: OutputChecks(
            fit=checks.fit[:, place].tolist(),
            raw_coverage=checks.raw_coverage[:, place].tolist(),
            coverage=checks.coverage[:, place].tolist(),
            widening=checks.widening[:, place].tolist(),
            dead_time=dict(zip(drives, found.delays[place].tolist(), strict=True)),
        )
        for place, name in enumerate(log.output_names)
    }
    return DesignSummary(
        verdict=_verdict(outputs, int(checks.rows), checks.level, design.findings),
        rows=int(np.isfinite(log.outputs).any(axis=1).sum()),
        period=design.period,
        horizon=design.horizon,
        order=len(found.model.A),
        estimator=found.estimator,
        reason=found.reason,
        held_out_rows=int(checks.rows),
        level=float(checks.level),
        outputs=outputs,
        limits=[_limit_room(taken, log) for taken in tightening_profile(design)],
        findings=design.findings,
        log_sha256=design.log_sha256,
        problem=design.problem,
    )


def as_json(summary: DesignSummary) -> str:
    """NaN becomes null."""
    return msgspec.json.format(msgspec.json.encode(summary, enc_hook=lambda number: number.item())).decode()


def shown_steps(horizon: int) -> list[int]:
    """The steps ahead for which tables give figures."""
    return sorted({1, min(10, horizon), horizon})


def _limit_room(taken: RoomTaken, log: Log) -> LimitRoom:
    limit, closed = taken.limit, bool(np.isfinite(taken.width) and taken.width > 0)
    total = sum(weight * log.outputs[:, log.output_names.index(name)] for name, weight in limit.coefficients.items())
    whole = (
        taken.width if closed else np.ptp(np.asarray(total)[np.isfinite(total)]) if np.isfinite(total).any() else np.nan
    )
    share = float(len(limit.sides) * taken.total.max() / (whole or np.nan))
    by_noise, by_model = taken.by_noise.tolist(), taken.by_model.tolist()
    return LimitRoom(limit.name, limit.probability, by_noise, by_model, share, "width" if closed else "logged_range")


def _verdict(outputs: dict[str, OutputChecks], rows: int, level: float, findings: tuple[Finding, ...]) -> Verdict:
    warnings = sum(finding.level == "warning" for finding in findings)
    read = [f"There {'is' if warnings == 1 else 'are'} {counted(warnings, 'warning')} to read."] if warnings else []
    checked = {name: checks for name, checks in outputs.items() if np.isfinite(checks.coverage).any()}
    if not checked:
        return Verdict("caution", "Use with care: this design is unchecked", ["No rows could be held out.", *read])
    coverage = {name: float(np.nanmean(checks.coverage)) for name, checks in checked.items()}
    span = "-".join(dict.fromkeys(f"{100 * end(coverage.values()):.0f}" for end in (min, max)))
    evidence = f"On {counted(rows, 'held-out row')}, the {100 * level:.0f} % bands hold {span} % of the readings."
    faults = _naming("The bands miss too often for {}.", [n for n in checked if coverage[n] < level - _SHORTFALL])
    doubts = _naming("No held-out row checks {}.", [name for name in outputs if name not in checked])
    doubts += _naming(
        "One step ahead, the model predicts {} no better than a constant.",
        [name for name, checks in checked.items() if checks.fit[0] <= 0],
    )
    widened = {name: max(checks.widening) for name, checks in checked.items() if max(checks.widening) > _WIDE}
    widest = max(widened.values(), default=1.0)
    doubts += _naming(f"For that, the bands of {{}} had to be widened, up to {widest:.1f} times.", list(widened))
    if faults or any(finding.code == "limits_too_close" for finding in findings):
        faults = faults or ["The limits leave no room for the noise."]
        return Verdict("poor", "Do not rely on the stated probability", [*faults, evidence, *doubts, *read])
    if doubts or warnings:
        return Verdict("caution", "Use with care", [evidence, *reversed(doubts), *read])
    return Verdict("good", "This design passed its checks", [evidence])


def _naming(sentence: str, names: list[str]) -> list[str]:
    return [sentence.format(listed(map(quoted, names)))] if names else []
