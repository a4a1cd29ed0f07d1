"""Notes and warnings about a log or a design."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a log or a design, in plain words."""

    code: str  # stable, for programs: "single_sine", "feedback", ...
    level: Literal["note", "warning"]
    message: str
    remedy: str
