"""The worker's last job in an experiment: the design for the user's own problem, checked and verified."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import Struct, structs

from controller.arrays import Matrix
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.wording import listed, quoted
from msmpc.learning.knowledge import described
from msmpc.learning.rounds import plan_round
from msmpc.learning.rows import evidence
from protocol.errors import InputError

# The experiment is in closed loop, and along a weak direction it moves the inputs together. Its checks allow for that.
_ON_PURPOSE = ("feedback", "collinear_inputs")
_MORE_TRIALS = 4  # times as many, where the first leave the verdict undecided


class Finished(Struct, frozen=True, kw_only=True):
    """A summary of the final design, which is in a file."""

    summary: str  # as `design` prints it
    knows: list[str]  # a line for each pair
    findings: tuple[Finding, ...]
    verdict: str | None  # of `verify`, unless there were no trials
    verification: str  # as `verify` prints it
    lacks: list[str]  # what more data would still improve


def finish(problem: Problem, table: Matrix, trials: int, out: Path) -> Finished:
    """Design from the rows of ``table`` and any logs that the problem names, verify, and write the design to ``out``.

    Raises InputError if no sound design can come from them.
    """
    from controller.assess.assessment import assess
    from controller.assess.safe_inputs import safe_outcome
    from controller.storage.designfile import save_design
    from controller.synthesis.design import build_design
    from msmpc.reports.design.summary import summarise_design
    from msmpc.reports.design.text import summary_text
    from msmpc.verification.verifying import verify

    usable, log = evidence(problem, table)
    design, notes = build_design(usable, log), list(_unmoved(problem, usable))
    if (safe := safe_outcome(design, usable)).exceeded and safe.guessed:
        # `design` would refuse this. After a whole experiment it is better to use inputs that are known to do no harm.
        usual = dict(zip(usable.inputs, np.nanmedian(log.drives, axis=0).tolist(), strict=False))
        inputs = design.problem.inputs.copy()
        for name in safe.guessed:
            value = min(inputs[name].levels or [usual[name]], key=lambda level: abs(level - usual[name]))
            inputs[name] = structs.replace(inputs[name], safe=value)
        design = replace(design, problem=structs.replace(design.problem, inputs=inputs))
        message = f"{safe.complaint} So the design's safe input is where the inputs usually stood in the experiment."
        notes.append(Finding("safe_from_log", "warning", message, "Give `safe`, and design again from the log."))
    findings = [finding for finding in design.findings if finding.code not in _ON_PURPOSE]
    assessment = assess(replace(design, findings=(*findings, *notes)))
    design, result = assessment.design, None
    save_design(design, out)
    for count in (trials, _MORE_TRIALS * trials):
        if count and (result is None or result.verdict == "undecided"):
            result = verify(design, trials=count, jobs=1)
    summary = summarise_design(assessment, log)
    return Finished(
        summary=summary_text(summary),
        knows=described(design),
        findings=tuple(summary.findings),
        verdict=None if result is None else result.verdict,
        verification="" if result is None else repr(result),
        lacks=[],
    )


def best_so_far(problem: Problem, table: Matrix, tracked: list[str], trials: int, out: Path) -> Finished:
    """Do as ``finish`` does for an experiment that ended early, and say what its design lacks."""
    finished = finish(problem, table, trials, out)
    try:
        lacks = plan_round(problem, table, tracked, False, out.with_stem("unused")).lacks
    except InputError as error:
        lacks = [str(error).rstrip(".")]
    return structs.replace(finished, lacks=lacks or ["its model has not been confirmed by a further round"])


def _unmoved(problem: Problem, usable: Problem) -> list[Finding]:
    if not (names := [quoted(name) for name in problem.disturbances if name not in usable.disturbances]):
        return []
    message = f"The design leaves out {listed(names)}, which never moved. Feedback alone will reject it."
    return [Finding("disturbance_unmoved", "warning", message, "Learn again with the same log, while it moves.")]
