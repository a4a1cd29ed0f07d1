"""The tables of a plant file. docs/reference/plant-file.md explains each key. Times are the plant's own seconds."""

from bisect import bisect_right
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta, Struct, field

from protocol.wire.following import DEFAULT_CUTOFF, DEFAULT_PLAN_STEPS
from protocol.wire.messages import MAX_SIGNALS

CHAIN_INPUT = "force"
CHAIN_PERIOD = 0.5
TIME_ROUNDING = 1e-6  # of a period: 3 * 0.1 counts as 0.3

Positive = Annotated[float, Meta(gt=0)]
NotNegative = Annotated[float, Meta(ge=0)]
Period = Annotated[float, Meta(ge=1e-9, le=1e9)]
MatrixRows = list[list[float]]
Covariance = NotNegative | list[NotNegative | list[float]]  # one variance for all, one for each, or a matrix
Profile = float | list[tuple[float, float]]  # a constant, or (time, value) pairs
PlantMode = Literal["auto", "track"]
Scheduled = TypeVar("Scheduled")


class PlantTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a plant file."""


class Chain(PlantTable, frozen=True, kw_only=True):
    """Masses in a row. Spring and damper i tie mass i to the one before it, and the first to a wall."""

    masses: Annotated[int, Meta(ge=1, le=MAX_SIGNALS)] = 3
    mass: Positive | list[Positive] = 1.0
    spring: NotNegative | list[NotNegative] = 10.0
    damping: NotNegative | list[NotNegative] = 2.0
    process_noise: Covariance = 1e-3  # added to the velocities at each step
    sensor_noise: Covariance = 1e-3
    initial: list[float] | None = None  # positions, then velocities


class StateSpace(PlantTable, frozen=True, kw_only=True):
    """``x' = A x + B v + drift`` and ``y = C x + e``, about the signals' offsets; ``v`` is inputs, then disturbances.

    ``x'`` is the next state, or the derivative if ``continuous``. Each step adds process noise and ``K e``.
    """

    A: MatrixRows
    B: MatrixRows
    C: MatrixRows
    continuous: bool = False
    drift: list[float] | None = None
    K: MatrixRows | None = None
    process_noise: Covariance = 0.0
    sensor_noise: Covariance = 0.0
    initial: list[float] | None = None


class External(PlantTable, frozen=True, kw_only=True):
    """The user's own simulator."""

    file: str  # MODEL.py or MODEL.fmu, from the plant file's folder
    parameters: dict[str, Any] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # the simulator's variable for a signal, where they differ
    sensor_noise: dict[str, NotNegative] = field(default_factory=dict)  # variances, by output
    step: Positive | None = None  # an FMU's longest communication step


class Pid(PlantTable, frozen=True, kw_only=True):
    """The plant's own controller of one input. It acts in "track", and when msmpc cannot be followed."""

    output: str
    setpoint: Profile
    gain: float
    integral_time: Positive | None = None
    derivative_time: NotNegative = 0.0


class PlantInput(PlantTable, frozen=True, kw_only=True):
    min: float | None = None
    max: float | None = None
    safe: float | None = None
    offset: float = 0.0
    dead_time: NotNegative = 0.0
    pid: Pid | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return bounds(self.min, self.max)

    def allowed(self, value: float) -> float:
        low, high = self.limits
        return min(max(value, low), high)


class PlantOutput(PlantTable, frozen=True, kw_only=True):
    offset: float = 0.0
    setpoint: Profile | None = None
    interval: Positive | None = None  # between readings
    age: NotNegative | None = None  # of a reading when it is reported
    hold: bool = False  # the last reading is repeated until the next


class AssumedSensor(PlantOutput, frozen=True, kw_only=True):
    """An output whose timing is a design's. It applies once the simulator has shown that its own sensor is fast."""


class PlantDisturbance(PlantTable, frozen=True, kw_only=True):
    offset: float = 0.0
    dead_time: NotNegative = 0.0
    value: Profile | None = None
    spread: NotNegative = 0.0  # the standard deviation of a random part
    time_constant: NotNegative = 0.0  # of that part


class Link(PlantTable, frozen=True, kw_only=True):
    cutoff: Annotated[float, Meta(gt=0, le=1)] = DEFAULT_CUTOFF
    plan_steps: Annotated[int, Meta(ge=0)] = DEFAULT_PLAN_STEPS
    true_arrival: bool = False
    mode: PlantMode | list[tuple[float, PlantMode]] = "auto"  # a constant, or (time, mode) pairs


class Fault(PlantTable, frozen=True, kw_only=True, tag_field="kind"):
    """A fault from ``start`` to ``end``. It acts throughout, or with a ``rate`` in episodes that begin at random."""

    start: NotNegative = 0.0
    end: Positive | None = None
    rate: Annotated[float, Meta(ge=0, le=1)] | None = None
    duration: Positive | None = None  # of an episode; one step if not given


class MessageFault(Fault, frozen=True, kw_only=True):
    messages: Literal["samples", "commands", "both"] = "commands"


class Loss(MessageFault, frozen=True, kw_only=True, tag="loss"):
    pass


class Delay(MessageFault, frozen=True, kw_only=True, tag="delay"):
    seconds: NotNegative


class Jitter(MessageFault, frozen=True, kw_only=True, tag="jitter"):
    seconds: NotNegative


class Reorder(MessageFault, frozen=True, kw_only=True, tag="reorder"):
    pass


class Duplicate(MessageFault, frozen=True, kw_only=True, tag="duplicate"):
    pass


class SensorFault(Fault, frozen=True, kw_only=True):
    signal: str | None = None  # an output or a disturbance; all outputs if not given


class Dropout(SensorFault, frozen=True, kw_only=True, tag="dropout"):
    pass


class Bias(SensorFault, frozen=True, kw_only=True, tag="bias"):
    size: float


class Spike(SensorFault, frozen=True, kw_only=True, tag="spike"):
    size: float


class StuckSensor(SensorFault, frozen=True, kw_only=True, tag="stuck_sensor"):
    value: float | None = None


class Quantisation(SensorFault, frozen=True, kw_only=True, tag="quantisation"):
    size: Positive


class ActuatorFault(Fault, frozen=True, kw_only=True):
    signal: str | None = None  # all inputs if not given


class Saturation(ActuatorFault, frozen=True, kw_only=True, tag="saturation"):
    min: float | None = None
    max: float | None = None


class StuckActuator(ActuatorFault, frozen=True, kw_only=True, tag="stuck_actuator"):
    value: float | None = None


class Gain(ActuatorFault, frozen=True, kw_only=True, tag="gain"):
    factor: float


class ForceFault(Fault, frozen=True, kw_only=True, tag="force"):
    size: float
    signal: str | None = None  # the input that it adds to, or the position of the mass that it pushes


class Noise(Fault, frozen=True, kw_only=True, tag="noise"):
    factor: NotNegative  # on the standard deviation
    source: Literal["process", "sensor", "both"] = "both"


class ChainFault(Fault, frozen=True, kw_only=True):
    signal: str | None = None  # a mass's position, for that mass or the spring or damper before it; all if not given


class Mass(ChainFault, frozen=True, kw_only=True, tag="mass"):
    factor: Positive


class Spring(ChainFault, frozen=True, kw_only=True, tag="spring"):
    factor: NotNegative


class Damping(ChainFault, frozen=True, kw_only=True, tag="damping"):
    factor: NotNegative


class Stiffening(ChainFault, frozen=True, kw_only=True, tag="stiffening"):
    size: NotNegative  # the spring pulls with size * stretch**3 more


AnyFault = (
    (Loss | Delay | Jitter | Reorder | Duplicate)
    | (Dropout | Bias | Spike | StuckSensor | Quantisation)
    | (Saturation | StuckActuator | Gain)
    | (ForceFault | Noise | Mass | Spring | Damping | Stiffening)
)


class PlantSpec(PlantTable, frozen=True, kw_only=True):
    """A plant: a ``model``, a ``simulator``, or else a ``chain``. With no argument, the paper's three masses."""

    period: Period = CHAIN_PERIOD
    chain: Chain | None = None
    model: StateSpace | None = None
    simulator: External | None = None
    inputs: dict[str, PlantInput] = field(default_factory=dict)
    outputs: dict[str, PlantOutput] = field(default_factory=dict)
    disturbances: dict[str, PlantDisturbance] = field(default_factory=dict)
    link: Link = field(default_factory=Link)
    faults: tuple[AnyFault, ...] = ()

    @property
    def is_chain(self) -> bool:
        return self.model is None and self.simulator is None

    @property
    def initial(self) -> dict[str, float]:
        """The values of the inputs and disturbances before the first step."""
        inputs = {name: signal.allowed(signal.offset) for name, signal in self.all_inputs.items()}
        return inputs | {name: signal.offset for name, signal in self.disturbances.items()}

    @property
    def body(self) -> Chain | StateSpace:
        return self.model or self.chain or Chain()

    @property
    def all_inputs(self) -> dict[str, PlantInput]:
        """The inputs, including a chain's, which needs no table."""
        return {CHAIN_INPUT: self.inputs.get(CHAIN_INPUT, PlantInput())} if self.is_chain else self.inputs

    @property
    def all_outputs(self) -> dict[str, PlantOutput]:
        if not self.is_chain:
            return self.outputs
        return {f"x{i}": self.outputs.get(f"x{i}", PlantOutput()) for i in range(1, (self.chain or Chain()).masses + 1)}


def bounds(low: float | None, high: float | None) -> tuple[float, float]:
    """Return the bounds, with infinity for one that is missing."""
    return float("-inf") if low is None else low, float("inf") if high is None else high


def scheduled(schedule: Scheduled | list[tuple[float, Scheduled]] | None, k: int, period: float) -> Scheduled | None:
    """Return a constant, or the value of the last (time, value) pair that step ``k`` has reached, or else None."""
    if not isinstance(schedule, list):
        return schedule
    passed = bisect_right(schedule, (k + TIME_ROUNDING) * period, key=lambda pair: pair[0])
    return schedule[passed - 1][1] if passed else None
