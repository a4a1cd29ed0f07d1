"""The three verdicts that a trial, a limit or a whole design can get."""

from collections.abc import Iterable
from typing import Literal

Verdict = Literal["pass", "fail", "undecided"]


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the worst of the verdicts, or "pass" if there is none."""
    return max(verdicts, key=["pass", "undecided", "fail"].index, default="pass")
