"""The tables of a problem file, in the user's own units.

``None`` means "not given". A design holds a copy in which the defaults have been filled in.
"""

from typing import Literal

from msgspec import Struct, field

Column = str | int
NumberOrRange = float | tuple[float | None, float | None]  # an end that is None is open
Estimator = Literal["auto", "gls", "ols", "propagated"]
RuleName = Literal["halfspace", "predictive", "ellipsoid", "nominal"]


class ProblemTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a problem file."""


class Data(ProblemTable, frozen=True, kw_only=True):
    file: str | tuple[str, ...] | None = None
    sheet: str | None = None
    time: Column | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    period: float | None = None
    rows: tuple[int, int] | None = None
    tag: Column | None = None
    value: Column | None = None
    on_change: bool | None = None
    encoding: str | None = None


class Input(ProblemTable, frozen=True, kw_only=True):
    column: Column | None = None
    min: float | None = None
    max: float | None = None
    weight: float = 0.0
    target: float = 0.0
    move_weight: float | None = None
    max_move: float | None = None
    safe: float | None = None
    price: float | None = None
    levels: tuple[float, ...] | None = None
    min_on: float | None = None  # the least time away from the lowest level, in seconds
    min_off: float | None = None  # the least time at it
    quality: Column | None = None
    shift: int = 0
    wrap: float | None = None
    at: float | None = None  # the operating point, for a design from a model


class Output(ProblemTable, frozen=True, kw_only=True):
    column: Column | None = None
    setpoint: float | None = None
    weight: float | None = None
    min: float | None = None
    max: float | None = None
    probability: float | None = None
    two_sided: bool = False
    trip: float | tuple[float, float] | None = None
    shutdown: float | tuple[float, float] | None = None
    valid: tuple[float, float] | None = None
    max_rate: float | None = None
    priority: int = 1
    interval: float | None = None  # between readings, in seconds
    age: float | None = None  # how old a reading is when it arrives, in seconds
    noise: float | None = None  # the sensor's standard deviation, for a design from a model
    quality: Column | None = None
    shift: int = 0
    wrap: float | None = None
    at: float | None = None  # the operating point, for a design from a model


class Disturbance(ProblemTable, frozen=True, kw_only=True):
    column: Column | None = None
    valid: tuple[float, float] | None = None
    max_rate: float | None = None
    quality: Column | None = None
    shift: int = 0
    wrap: float | None = None
    at: float | None = None  # the operating point, for a design from a model


class Limit(ProblemTable, frozen=True, kw_only=True):
    """``min <= sum(coefficient * signal) <= max``: a chance constraint over outputs, a hard one over inputs."""

    coefficients: dict[str, float]
    min: float | None = None
    max: float | None = None
    probability: float | None = None
    two_sided: bool = False
    priority: int = 1


class Known(ProblemTable, frozen=True, kw_only=True):
    """What the engineer knows of how one input or disturbance moves one output: numbers, or ``(low, high)``."""

    input: str
    output: str
    gain: NumberOrRange | None = None  # with ``integrating``, the slope per second
    dead_time: NumberOrRange | None = None
    time_constants: float | tuple[NumberOrRange, ...] | None = None
    integrating: bool | None = None


class ModelSettings(ProblemTable, frozen=True, kw_only=True):
    order: int | Literal["auto"] = "auto"
    estimator: Estimator = "auto"
    nonlinear: Literal["auto"] | bool = "auto"
    schedule: str | None = None
    known: tuple[Known, ...] = ()


class Control(ProblemTable, frozen=True, kw_only=True):
    horizon: int | None = None
    probability: float = 0.9
    tightening: RuleName = "halfspace"
    delta: float | None = None
    epsilon: float | None = None
    offset_free: bool | None = None
    adapt_margin: bool = True
    budget: float | None = None
    promise: Literal["loop", "plan"] | None = None
    settling_time: float | None = None


class Tolerance(ProblemTable, frozen=True, kw_only=True):
    """How far the plant may come to differ from its model."""

    gain: float | None = None  # every gain up or down by this factor
    imbalance: float | None = None  # each input's gain up or down by this share, apart from the others'
    delay: float | None = None  # added dead time, in seconds


class Problem(ProblemTable, frozen=True, kw_only=True):
    """A control problem. Signals keep the order in which they are given."""

    data: Data
    inputs: dict[str, Input]
    outputs: dict[str, Output]
    disturbances: dict[str, Disturbance] = field(default_factory=dict)
    limits: tuple[Limit, ...] = ()
    model: ModelSettings = field(default_factory=ModelSettings)
    control: Control = field(default_factory=Control)
    tolerance: Tolerance = Tolerance()


def designed_setpoints(problem: Problem) -> dict[str, float]:
    """Return the set-point of each output that has one."""
    return {name: y.setpoint for name, y in problem.outputs.items() if y.setpoint is not None}
