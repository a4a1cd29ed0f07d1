"""The requests and replies of the operator endpoint. docs/reference/operator.md has the keys."""

from typing import Literal

from msgspec import Struct, field

from controller.decision import Mode
from controller.parameters.names import Source
from controller.runlog import Step

VERSION = 1
MAX_REQUEST_BYTES = 16 * 1024


class Request(Struct, kw_only=True, omit_defaults=True):
    """What `watch`, `set` or `reload` asks of the daemon."""

    v: int
    type: Literal["status", "set", "reset", "reload"]
    id: int = 0  # comes back in the reply
    setpoints: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, float | None] = field(default_factory=dict)  # None withdraws the operator's value
    mode: Mode | None = None
    dither: dict[str, float] = field(default_factory=dict)  # amplitudes; 0 ends one
    force: bool = False  # a reload takes a design whose loop is unstable


class SignalStatus(Struct):
    name: str
    role: Literal["output", "disturbance", "input"]
    min: float | None  # in force
    max: float | None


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


class Reply(Struct, kw_only=True):
    """The daemon's answer to a request: an error, or the status after the change."""

    v: int
    id: int = 0
    error: str | None = None  # why nothing was changed
    warning: str | None = None  # one a line
    status: DaemonStatus | None = None
