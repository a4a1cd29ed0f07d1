"""What a step answers, and when it gives up."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from msgspec import Struct

Status = Literal["optimal", "softened", "fallback", "safe"]
Mode = Literal["auto", "track"]
Cause = Literal["late", "failed", "blind", "shutdown"]
Distrust = Literal["frozen", "low", "high"]  # a reading repeats exactly, or stays below or above where it should be


class Decision(Struct):
    """The answer to one step's readings, in the user's units."""

    inputs: dict[str, float]  # to apply now
    plan: dict[str, list[float]]  # for the steps after that
    status: Status
    cause: Cause | None  # why there is no fresh plan
    mode: Mode = "auto"  # in "track" the inputs are where the actuators stand
    predicted: dict[str, list[float]] = {}  # each output's mean, from the next step to the horizon; empty with no plan
    targets: dict[str, float] = {}  # the steady state that is aimed at, for each output and input


@dataclass(frozen=True)
class Patience:
    """For how many steps the controller goes on by prediction before it gives the safe input."""

    blind: int = 10  # with no reading of any output
    partly_blind: int = 50  # with no reading of one that has a `shutdown`, or cannot be left alone


class Health(NamedTuple):
    """``mismatch`` is near 0 on the plant of the log. From 1 on the plant has ``drifted``, and ``cause`` says how.

    That need not harm control. ``suffering`` says that it does: a limit or a target is being missed, with no progress.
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
