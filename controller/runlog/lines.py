"""The two kinds of line in a run log. JSON has no NaN, so a missing reading is null."""

import zlib
from typing import Literal

import msgspec
from msgspec import Struct, field

from controller.decision import Cause, Distrust, Mode, Patience, Status
from controller.parameters.names import Source
from controller.problem.tables import Problem
from protocol.process.activity import Span

FORMAT_VERSION = 2


class RunHeader(Struct, kw_only=True):
    """The first line of each part of a run log."""

    format_version: int
    type: str = "header"
    msmpc: str  # its version
    started: str  # ISO 8601
    controller: str
    design: str  # its fingerprint
    solver: str
    budget_s: float
    shadow: bool
    patience: Patience
    law: int = 1  # the revision of the control law
    part: int = 1  # of a rotated log
    first: int = 0  # the ``n`` of this part's first step
    checksum: int | None = None
    clock_s: float | None = None  # the machine's monotonic clock at the time from which the steps' times count
    # These two are written in place later on, which even a full disk allows. So a lost tail shows.
    steps: int | None = None  # that belong in this part; while it has no ``end``, at least so many
    end: Literal["rotated", "closed"] | None = None
    problem: Problem  # with the defaults filled in

    def expected_checksum(self) -> int:
        """Return the checksum of the keys that no design can confirm. It shows an edit, but is no signature."""
        facts = self.msmpc, self.started, self.controller, self.design, self.solver, self.budget_s, self.shadow
        counts = self.patience.blind, self.patience.partly_blind, self.part, self.first
        return zlib.crc32(encode_line([*facts, *counts, *[self.law] * (self.law != 1)]))


class Change(Struct, omit_defaults=True, gc=False):
    """A parameter's value from this step on. A list continues the first ``keep`` entries of the preview in force."""

    value: float | tuple[float, ...] | None  # None: the design's own
    source: Source
    keep: int = 0


class Checkpoint(Struct, omit_defaults=True, kw_only=True):
    """The state from which a step replays without the lines before it. Its ``parameters`` are then complete."""

    design: str  # its fingerprint
    problem: Problem | None = None  # where the header has that of another design
    reloaded: bool = False  # this is the first step of that design
    latched: bool = False  # the shutdown latch, before this step
    distrusted: dict[str, Distrust] = {}  # and the sensors' latches
    after: int | None = None  # the ``k`` of the step before
    state: bytes | None = None  # the controller's after that step, compressed


AdaptationEvent = Literal[
    "detected",
    "detuned",
    "rescaled",
    "exciting",
    "paused",
    "failed",
    "kept",
    "proposed",
    "accepted",
    "rejected",
    "withdrawn",
    "changed_over",
    "confirmed",
    "went_back",
    "overruled",
    "resumed",
]


class Adaptation(Struct, omit_defaults=True):
    """A decision of `run --adapt`."""

    event: AdaptationEvent
    reason: str
    design: str | None = None  # the fingerprint of the design that it is about; for "resumed", that of the user's


class Step(Struct, omit_defaults=True, gc=False):
    """One step's line in a run log."""

    k: int
    t: float
    run: str
    n: int  # counts the controller's steps from 0, so that a lost line shows
    measured: dict[str, float | None]
    applied: dict[str, float | None]
    setpoints: dict[str, float]
    inputs: dict[str, float]
    status: Status
    margins: dict[str, float]  # the adaptive margin of each limit, after this step's readings
    health: str  # "ok", or "drifted": time to identify again
    mismatch: float  # from 1 on the health is "drifted"
    received_s: float  # since the controller was ready
    decode_s: float  # these four add up to the latency
    filter_s: float
    solve_s: float
    send_s: float
    latency_s: float
    budget_s: float
    missed: bool  # the latency exceeded the budget
    cause: Cause | None = None  # of a fallback or the safe input
    reset: bool = False  # the estimate started afresh
    lockstep: bool = False
    dropped: dict[str, int] | None = None  # messages so far, by reason; only where that has changed
    mode: Mode = field(default_factory=lambda: "auto")  # a factory's default is written too
    mode_source: Literal["operator", "plant"] | None = None  # who asks for "track"
    shutdown: bool = False
    rearmed: bool = False  # `set --mode auto` came just before this step
    held: dict[str, float] = {}  # where an actuator stood, if not at ``applied``
    age: dict[str, float] = {}  # in seconds, of the readings that the plant dated
    manual: dict[str, float] = {}
    dither: dict[str, float] = {}
    rejected: tuple[str, ...] = ()  # signals whose reading was not used
    frozen: tuple[str, ...] = ()  # outputs whose reading is stuck while their prediction moves
    lost: tuple[str, ...] = ()  # outputs that have long had no usable reading, and are only predicted
    distrusted: dict[str, Distrust] = {}  # outputs whose reading does not answer the inputs
    probed: str | None = None  # the output for whose sake the inputs are held back from the next step on
    readbacks: tuple[str, ...] = ()  # inputs whose read-back is stuck
    suffering: bool = False  # control itself is poor
    parameters: dict[str, Change] = {}  # only those that changed
    checkpoint: Checkpoint | None = None
    cpu_s: float | None = None  # the part of the latency for which the loop's thread ran
    preemptions: int = 0  # these two are counted from the wait for the sample until the work after the send
    page_faults: int = 0
    listened_s: float | None = None  # when a wait for this sample last ended in vain
    spans: list[Span] = []  # the loop's other work and its stalls, since the line before
    written: Span | None = None  # the log's last write before this line's own. Its thread adds this key
    adaptation: tuple[Adaptation, ...] = ()  # what was decided since the step before


encode_line = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode
