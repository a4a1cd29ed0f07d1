"""The faults that can be swept, each with the amounts of it that may be tried."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Literal, get_args

import numpy as np

from controller.wording import duration
from plant_sim.spec import AnyFault, Delay, Gain, Jitter, Loss, PlantSpec

SweepKind = Literal["delay", "gain", "loss"]
SWEEP_KINDS: tuple[SweepKind, ...] = get_args(SweepKind)

_DELAY_STEP, _GAIN_STEP, _LOSS_STEP = 0.1, 10 ** (1 / 80), 0.02  # the resolution: periods, a factor, and a share
_MOST_GAIN = 100.0
_STRIDE = 8  # steps of that resolution between the first amounts that are tried


@dataclass(frozen=True)
class SweptFault:
    """A fault, as a plant file would state it for each amount."""

    none: float  # the amount that changes nothing
    fault: Callable[[float], AnyFault]
    trials: int  # at each amount; a fault that comes at random needs more
    ladders: Sequence[Sequence[float]]  # the amounts in order, away from ``none``: upwards, and then any downwards
    effect: Callable[[float], float] = float  # amounts with the same effect give the same trials


def swept_fault(kind: SweepKind, plant: PlantSpec) -> SweptFault:
    if kind == "gain":
        gains = _GAIN_STEP ** np.arange(1, round(np.log(_MOST_GAIN) / np.log(_GAIN_STEP)) + 1)
        return SweptFault(1.0, lambda factor: Gain(factor=factor), 1, [_rounded(gains, 3), _rounded(1 / gains, 3)])
    if kind == "loss":
        shares = _LOSS_STEP * np.arange(1, round(1 / _LOSS_STEP) + 1)
        return SweptFault(0.0, lambda share: Loss(rate=share), 3, [_rounded(shares, 3)])
    # No plant follows a command that is older than its plan steps. The amounts lie between the round ones, so that
    # rounding never decides whether a command came before the cut-off.
    periods = np.arange(_DELAY_STEP / 2, min(plant.link.plan_steps, 10_000) + 2, _DELAY_STEP)
    delays = _rounded(periods * plant.period, 6)
    return SweptFault(0.0, lambda seconds: Delay(seconds=seconds), 1, [delays], partial(_effect_of_delay, plant))


def _effect_of_delay(plant: PlantSpec, seconds: float) -> float:
    """Return the delay as the plant can tell it. Of a late command it knows only how many cut-offs that has missed."""
    if any(isinstance(fault, Delay | Jitter) for fault in plant.faults):
        return seconds
    if (missed := ceil(seconds / plant.period - plant.link.cutoff)) > 0:
        return (plant.link.cutoff + missed) * plant.period
    return seconds if plant.link.true_arrival else 0.0


def last_that_holds(amounts: Sequence[float], holds: Callable[[float], bool]) -> int:
    """Return the place of the amount before the first that fails, or -1 if that is the first of all.

    It climbs in strides before it bisects, since a loop that fails at one amount may hold again at a larger one.
    """
    good, bad = -1, len(amounts)
    while bad - good > 1:
        stride = _STRIDE * max(1, (good + 1) // (2 * _STRIDE))
        place = min(good + stride, bad - 1) if bad == len(amounts) else (good + bad) // 2
        good, bad = (place, bad) if holds(amounts[place]) else (good, place)
    return good


def spelled(kind: SweepKind, amount: float) -> str:
    """Format an amount with its unit."""
    return {"delay": duration(amount) if amount else "0 s", "gain": f"{amount:g}", "loss": f"{100 * amount:g} %"}[kind]


def _rounded(values: np.ndarray, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values]
