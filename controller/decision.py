"""What a step of the controller returns, and what it reports of the plant's condition."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from msgspec import Struct

Status = Literal["optimal", "softened", "fallback", "safe"]
Mode = Literal["auto", "track"]
Cause = Literal["late", "failed", "blind", "shutdown"]
Distrust = Literal["frozen", "low", "high"]  # a reading repeats exactly, or stays below or above where it should be


class Decision(Struct):
    """The controller's answer to one step's readings, by signal name and in the user's units.

    Attributes:
        inputs: The inputs to apply now.
        plan: Each input's planned values for the steps after this one.
        status: "optimal"; "softened" if the limits could not all be kept; "fallback" if the solve did not
            finish, and these are the regulator's inputs; or "safe" for the safe input.
        cause: Why there is no solved plan: "late", "failed", "blind" or "shutdown". Otherwise None.
        mode: "auto", or "track", in which the inputs are where the actuators stand.
        predicted: Each output's predicted mean, from the next step to the horizon. It is empty without a plan.
        targets: The steady state that is aimed at, for each output and input.
    """

    inputs: dict[str, float]
    plan: dict[str, list[float]]
    status: Status
    cause: Cause | None
    mode: Mode = "auto"
    predicted: dict[str, list[float]] = {}
    targets: dict[str, float] = {}


@dataclass(frozen=True)
class Patience:
    """For how many steps the controller goes on by prediction before it gives the safe input."""

    blind: int = 10  # with no reading of any output
    partly_blind: int = 50  # with no reading of one that has a `shutdown`, or cannot be left alone


class Health(NamedTuple):
    """How well the model fits the plant, and whether control is good.

    ``mismatch`` is near 0 on the plant of the log. From 1 on the plant has ``drifted``, and ``cause`` says how. That
    need not harm control. ``suffering`` says that a limit or a target is being missed, with no progress.
    """

    mismatch: float
    drifted: bool
    cause: str
    suffering: bool = False


class SensorFaults(NamedTuple):
    """What is wrong with the sensors, beyond a single reading."""

    frozen: tuple[str, ...]  # outputs whose reading is stuck while their prediction moves
    lost: tuple[str, ...]  # outputs that have long had no usable reading, and are only predicted
    distrusted: dict[str, Distrust]  # outputs whose reading does not answer the inputs. This is a latch
    probed: str | None  # the output for whose sake the inputs are being held back
    readbacks: tuple[str, ...]  # inputs whose read-back is stuck, and is passed over
