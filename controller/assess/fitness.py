"""Whether a stored design may drive a plant. `run`, `reload` and `export` all ask here."""

from functools import lru_cache
from pathlib import Path

from controller.assess.grading import grade_design, output_checks
from controller.assess.safe_inputs import safe_outcome
from controller.problem.findings import Finding
from controller.synthesis.design import Design
from protocol.errors import InputError


def refuse_unstable(design: Design, source: Path | str) -> None:
    """Raise InputError if the design's closed loop is unstable on its own model."""
    for finding in _findings(design):
        if finding.code == "loop_unstable":
            raise InputError(f"{source}: {finding.message} {finding.remedy} To use it as it is, add --force.")


def design_warnings(design: Design) -> list[str]:
    """Return what whoever uses the design must hear: a poor verdict, and a safe input that ends above a ceiling."""
    checks, outcome, warnings = design.identified.checks, safe_outcome(design), []
    verdict = grade_design(output_checks(design), int(checks.rows), checks.level, _findings(design), design.has_log)
    if verdict.grade == "poor":
        warnings.append(f"the design's verdict is poor. {verdict.headline}. {' '.join(verdict.reasons)}")
    if outcome.exceeded:
        warnings.append(f"{outcome.complaint} Check `safe` in the problem file; if you change it, design again.")
    return warnings


@lru_cache(maxsize=1)  # both functions above ask at every start
def _findings(design: Design) -> tuple[Finding, ...]:
    """Return the design's findings. One of format 1 was stored before loops were checked, so it is checked now."""
    if design.identified.sample is not None or design.problem.control.promise != "plan":
        return design.findings
    from controller.assess.loop import check_loop, loop_findings  # it loads SciPy, which `run` otherwise does without

    loop = check_loop(design)
    return (*design.findings, *(loop_findings(design, loop) if loop else ()))
