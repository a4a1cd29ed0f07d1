"""All the checks of a design's closed loop."""

from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from controller.assess.extrapolation import extrapolations
from controller.assess.loop import LoopChecks, check_loop, loop_findings
from controller.assess.running import confirmed
from controller.assess.safe_inputs import SafeOutcome, safe_findings, safe_outcome
from controller.assess.timing import time_steps, timing_findings
from controller.problem.tables import Problem
from controller.synthesis.design import Design


@dataclass(frozen=True)
class Assessment:
    design: Design  # with the findings of these checks after its own
    loop: LoopChecks | None
    step_seconds: float  # from the readings to the answer, on this machine
    safe: SafeOutcome


def assess(design: Design, asked: Problem | None = None) -> Assessment:
    """Check a design. With ``asked``, its problem as the user gave it, a harmful guess at `safe` raises InputError."""
    safe = safe_outcome(design, asked)
    notes = safe_findings(safe)
    with threadpool_limits(1):  # the matrices are small, and threads would make the rounding vary
        loop, times = check_loop(design), time_steps(design)
        loop = confirmed(design, loop) if loop and loop.stable else loop
    found = [*(loop_findings(design, loop) if loop else ()), *extrapolations(design), *timing_findings(design, *times)]
    known = {finding.code for finding in design.findings}
    findings = (*design.findings, *(finding for finding in (*found, *notes) if finding.code not in known))
    return Assessment(replace(design, findings=findings), loop, times[0], safe)
