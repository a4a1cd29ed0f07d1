"""The schema of a device file. docs/reference/device-file.md explains each key."""

from math import inf
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from protocol.wire.following import DEFAULT_CUTOFF, DEFAULT_PLAN_STEPS

SIGNAL_GROUPS = ("inputs", "outputs", "disturbances")

Unit = Annotated[int, Meta(ge=0, le=255)]


class DeviceTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a device file, which refuses unknown keys."""


class AddressTable(DeviceTable, frozen=True, kw_only=True):
    """Where the device keeps a number, and in which form."""

    address: str
    type: Literal["uint16", "int16", "int32", "uint32", "int64", "uint64", "float32", "float64"] | None = None
    word_order: Literal["big", "little"] | None = None
    byte_order: Literal["big", "little"] | None = None
    bit: Annotated[int, Meta(ge=0, le=15)] | None = None
    unit: Unit | None = None
    field: str | None = None
    on: str | bool | int | None = None
    off: str | bool | int | None = None


class SignalTable(AddressTable, frozen=True, kw_only=True):
    """A number in the user's units: ``value = raw * scale + offset``."""

    scale: float = 1.0
    offset: float = 0.0
    max_age: Annotated[float, Meta(gt=0)] | None = None


class InputTable(SignalTable, frozen=True, kw_only=True):
    safe: float | Literal["hold"]
    min: float | None = None
    max: float | None = None
    readback: SignalTable | bool = True  # true: at the input's own address, if it can be read
    tolerance: Annotated[float, Meta(ge=0)] | None = None
    refresh: Annotated[float, Meta(ge=0)] | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return -inf if self.min is None else self.min, inf if self.max is None else self.max


class SecurityTable(DeviceTable, frozen=True, kw_only=True):
    user: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    certificate: str | None = None
    key: str | None = None
    server_certificate: str | None = None
    insecure: bool = False


class DeviceSpec(DeviceTable, frozen=True, kw_only=True):
    period: Annotated[float, Meta(ge=1e-4, le=1e6)]
    url: str
    inputs: dict[str, InputTable]
    outputs: dict[str, SignalTable]
    disturbances: dict[str, SignalTable] = field(default_factory=dict)
    heartbeat: AddressTable | None = None
    mode: AddressTable | None = None
    security: SecurityTable | None = None
    cutoff: Annotated[float, Meta(gt=0, le=1)] = DEFAULT_CUTOFF
    plan_steps: Annotated[int, Meta(ge=0)] = DEFAULT_PLAN_STEPS
    timeout: Annotated[float, Meta(gt=0, le=600)] | None = None
    unit: Unit | None = None
    baud: Annotated[int, Meta(ge=50, le=20_000_000)] | None = None
    parity: Literal["none", "even", "odd"] | None = None
    stop_bits: Literal[1, 2] | None = None

    @property
    def reply_timeout(self) -> float:
        """The seconds without a reply after which a connection is given up. Few, so that control resumes soon."""
        return self.timeout or min(max(2 * self.period, 0.03), 3.0)
