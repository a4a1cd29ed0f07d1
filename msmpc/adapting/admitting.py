"""The checks that every design passes before it may drive the plant by itself."""

from collections.abc import Mapping
from pathlib import Path

from controller.assess.grading import grade_design, output_checks
from controller.assess.loop import UNSTABLE_CODE
from controller.daemon.operator.messages import Proposal
from controller.storage.designfile import fingerprint, save_design
from controller.synthesis.design import Design
from controller.wording import quoted
from msmpc.verification.verdict import VerificationFigures
from msmpc.verification.verifying import verify
from protocol.errors import InputError

TRIALS = 8  # of `verify`


def admitted(
    design: Design, present: Design, setpoints: Mapping[str, float], folder: Path
) -> tuple[Proposal, list[str]]:
    """Verify a design and write it into the folder. Return it as a proposal, with the places in which it fails.

    The user has put up with the faults that the ``present`` design has on its own model, so those are left out.
    Raises InputError if the loop is unstable, or newly lacks robustness.
    """
    known = {finding.code for finding in present.findings}
    for finding in design.findings:
        if finding.code in {UNSTABLE_CODE, "loop_not_robust"} - (known - {UNSTABLE_CODE}):
            raise InputError(finding.message)
    result = verify(design, trials=TRIALS, setpoints=setpoints, jobs=1)
    if failures := _failures(result):
        failures -= _failures(verify(present, trials=TRIALS, setpoints=setpoints, jobs=1))
    checks, name = design.identified.checks, fingerprint(design)
    grade = grade_design(output_checks(design), int(checks.rows), checks.level, design.findings, design.has_log).grade
    save_design(design, file := folder / f"{name}.npz")
    return Proposal(str(file), name, grade, result.verdict, 1.0, []), sorted(failures)


def _failures(result: VerificationFigures) -> set[str]:
    """Return the places in which a verification has failed, in words."""
    places = {f"the limit {quoted(limit.name)}" for limit in result.limits if limit.verdict == "fail"}
    places |= {f"the set-point of {quoted(one.name)}" for one in result.setpoints if one.verdict == "fail"}
    if result.stress is not None and result.stress.verdict == "fail":
        places.add("the stress trials")
    if result.diverged or result.shut_down or (result.verdict == "fail" and not places):
        places.add("the trials with noise")
    return places
