"""The figures of a run, as ``report --json`` prints them."""

from typing import Literal

from msgspec import Struct

from msmpc.reports.run.analysis.actuators import InputFigures
from msmpc.reports.run.analysis.diagnosis import Diagnosis
from msmpc.reports.run.analysis.incidents import IncidentKind
from msmpc.reports.run.analysis.latency import LatencyFigures
from msmpc.reports.run.analysis.quality import LimitFigures, SignalFigures
from msmpc.reports.run.columns import Event

RunLevel = Literal["good", "caution", "poor", "note"]


class RunGrade(Struct):
    grade: RunLevel
    headline: str
    reasons: list[str]


class HealthFigures(Struct):
    drifted_steps: int  # as the controller reported it; the diagnosis says whether an incident explains that
    first_drifted_k: int | None
    drifted_at_end: bool
    largest_mismatch: float
    suffering_steps: int  # control itself was poor
    first_suffering_k: int | None


class Prediction(Struct):
    """How well a design predicts one output of the run."""

    file: str
    design: str  # its fingerprint
    ran: bool  # it was in control during this run
    fitted: bool  # it was designed from a log of this name, so its figures flatter it
    output: str
    steps_ahead: list[int]
    rms_errors: list[float]
    coverage: list[float]  # of its 90 % band


class RunSummary(Struct, kw_only=True):
    file: str
    verdict: RunGrade
    started: str
    design: str
    designs: list[str]  # that one, and those that were reloaded
    solver: str
    tightening: str
    shadow: bool
    lockstep: bool
    period_s: float
    steps: int
    last_k: int | None
    track_steps: int
    shutdown_k: int | None  # the first step with the latch set
    restarts: int
    reloads: int
    changes: dict[str, int]  # of parameters, by source
    events: list[Event]  # the latest of the operator's changes and the reloads
    unanswered_samples: int  # steps of the plant that the controller never saw
    lost_lines: int  # steps that were answered, but are not in the log
    lost_at_end: int  # those of them after its last line
    earlier_steps: int  # in rotated parts that are gone
    closed: bool | None  # None: a log of format 1 does not tell
    dropped: dict[str, int]
    statuses: dict[str, int]  # these two leave out the steps in track
    causes: dict[str, int]
    health: HealthFigures
    diagnosis: Diagnosis
    limits: list[LimitFigures]
    signals: dict[str, SignalFigures]
    inputs: dict[str, InputFigures]
    bill: float | None
    predictions: list[Prediction]
    timing: LatencyFigures

    def incident_steps(self, *kinds: IncidentKind) -> int:
        return sum(incident.steps for incident in self.diagnosis.incidents if incident.kind in kinds)
