"""What passes through the operator endpoint: one msgpack map asks, and one answers. docs/operating.md has the keys."""

from typing import Literal

from msgspec import Struct, field

from controller.daemon.runlog import Step
from controller.daemon.setpoints import Source

VERSION = 1
DEFAULT_OPERATOR = "tcp://127.0.0.1:5572"
MAX_REQUEST_BYTES = 16 * 1024


class Request(Struct, kw_only=True):
    v: int
    type: Literal["status", "set", "reset"]
    id: int = 0  # comes back in the reply
    setpoints: dict[str, float] = field(default_factory=dict)


class SignalStatus(Struct):
    name: str
    role: Literal["output", "disturbance", "input"]
    min: float | None
    max: float | None


class SetpointStatus(Struct):
    value: float
    source: Source


class LimitStatus(Struct):
    name: str
    probability: float
    violated: int
    read: int  # steps at which the limit could be judged
    violated_lately: int
    read_lately: int


class Percentiles(Struct):
    median: float
    p99: float
    max: float


class Status(Struct, kw_only=True):
    controller: str
    design: str  # its file's name
    period_s: float
    budget_s: float
    shadow: bool
    signals: list[SignalStatus]
    trend: list[list[float]]  # recent steps, oldest first: a value for each of ``signals``, or NaN
    setpoints: dict[str, SetpointStatus]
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


class Reply(Struct, kw_only=True):
    v: int
    id: int = 0
    error: str | None = None  # why nothing was changed
    warning: str | None = None
    status: Status | None = None
