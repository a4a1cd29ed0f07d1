"""A design: a problem, and the predictors that were identified for it."""

from dataclasses import dataclass

from controller.data.log import Finding
from controller.identify.model import Identified
from controller.problem import Problem


@dataclass(frozen=True)
class Design:
    problem: Problem  # with the defaults filled in
    identified: Identified
    log_sha256: str
    findings: tuple[Finding, ...]  # of the log, the identification and the limits
