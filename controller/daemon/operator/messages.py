"""The requests and replies of the operator endpoint. docs/reference/operator.md has the keys."""

from typing import Literal

from msgspec import Struct, field

from controller.daemon.tally import SlowStep
from controller.decision import Mode, Patience
from controller.parameters.names import Source
from controller.runlog import Step
from controller.runlog.lines import Adaptation

VERSION = 1
MAX_REQUEST_BYTES = 16 * 1024


class Request(Struct, kw_only=True, omit_defaults=True):
    """What a client asks of the daemon."""

    v: int
    type: Literal["status", "steps", "design", "set", "reset", "reload", "reject"]
    id: int = 0  # comes back in the reply
    setpoints: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, float | None] = field(default_factory=dict)  # None withdraws the operator's value
    mode: Mode | None = None
    dither: dict[str, float] = field(default_factory=dict)  # amplitudes; 0 ends one
    force: bool = False  # a reload takes a design whose loop is unstable
    since: int = 0  # the `n` of the first step that is wanted
    resume: bool = False  # the steps are to begin at a checkpoint


class SignalStatus(Struct):
    name: str
    role: Literal["output", "disturbance", "input"]
    min: float | None  # in force
    max: float | None
    levels: list[float] | None = None  # of an input
    shutdown: float | tuple[float, float] | None = None  # of an output, as in the problem file
    interval: float | None = None  # the seconds between a slow sensor's readings


class ParameterStatus(Struct):
    value: float
    source: Source


class LimitStatus(Struct):
    name: str  # as designed
    probability: float
    violated: int
    read: int  # steps at which the limit could be judged
    violated_lately: int
    read_lately: int
    min: float | None = None  # in force
    max: float | None = None
    changed: bool = False  # these are not the designed bounds
    active: bool = False  # it binds the present plan


class Percentiles(Struct):
    median: float
    p99: float
    max: float


class Histogram(Struct):
    edges_s: list[float]  # one more than there are counts
    counts: list[int]


class PastChange(Struct):
    time: float  # Unix time
    n: int  # the step from which it acts
    t: float | None  # the plant's time, if a sample had arrived
    source: str  # "operator", "plant" or "schedule"
    text: str
    refused: str | None = None  # the reason


class ProposedResponse(Struct):
    """One pair's response to a unit step, by the present design's model and by the proposed one's."""

    input: str
    output: str
    seconds: list[float]
    present: list[float]
    proposed: list[float]


class Proposal(Struct):
    """A design that `run --adapt` has made."""

    file: str
    fingerprint: str
    grade: str
    verdict: str  # of `verify`
    error_ratio: float  # of its one-step prediction errors on fresh rows to the present design's
    responses: list[ProposedResponse]


Phase = Literal["watching", "exciting", "designing", "comparing", "proposed", "probation"]


class AdaptationStatus(Struct):
    mode: Literal["propose", "apply"]
    phase: Phase
    detuned: bool
    last: Adaptation | None
    proposal: Proposal | None  # that waits for the operator


class DaemonStatus(Struct, kw_only=True):
    """The state of a running daemon, as `watch --json` prints it."""

    controller: str
    design: str  # its file's name
    period_s: float
    budget_s: float
    shadow: bool
    signals: list[SignalStatus]
    trend: list[list[float]]  # recent steps, oldest first: a value for each of ``signals``, or NaN
    setpoints: dict[str, ParameterStatus]
    limits: list[LimitStatus]
    steps: int
    statuses: dict[str, int]
    missed: int
    latency_s: Percentiles | None
    last: Step | None
    age_s: float  # since the last step, or since the start
    health_cause: str
    dropped: dict[str, int]  # of the plant's messages
    bad_requests: int
    fingerprint: str = ""
    reloads: int = 0
    mode: Mode = "auto"
    mode_source: Literal["operator", "plant"] | None = None  # who asks for "track"
    shutdown: bool = False
    manual: dict[str, float] = {}
    dither: dict[str, float] = {}  # amplitudes
    parameters: dict[str, ParameterStatus] = {}  # all that are not the design's
    targets: dict[str, float] = {}  # the steady state that is aimed at
    predicted: dict[str, list[float]] = {}  # each output's mean, from the next step on
    band: dict[str, list[float]] = {}  # and its standard deviation
    rejected: dict[str, str] = {}  # why a signal's last reading was not used
    ignored: str | None = None  # why the plant does not follow this controller
    trend_k: list[int] = []  # the `k` of each row of ``trend``
    trend_status: list[str] = []  # and its status
    planned: dict[str, list[float]] = {}  # each input, from the next step on
    histogram: Histogram | None = None  # of the latency
    slowest: list[SlowStep] = []
    changes: list[PastChange] = []  # oldest first
    log: str | None = None  # the run log's absolute path
    watch_only: bool = False  # the key of the client that asked may change nothing
    adaptation: AdaptationStatus | None = None


class Excerpt(Struct):
    """Consecutive recent steps, as the run log has them."""

    controller: str
    steps: list[Step]
    more: bool  # later steps did not fit in this reply
    reloads: int = 0


class TwinSettings(Struct):
    """What a client needs beside the design to build a controller like the daemon's."""

    controller: str
    reloads: int
    fingerprint: str
    patience: Patience
    shadow: bool


class Reply(Struct, kw_only=True):
    """The daemon's answer to a request: an error, what was asked for, or the status after the change."""

    v: int
    id: int = 0
    error: str | None = None  # why nothing was changed
    warning: str | None = None  # one a line
    status: DaemonStatus | None = None
    excerpt: Excerpt | None = None
    twin: TwinSettings | None = None  # the design file follows in a second frame
