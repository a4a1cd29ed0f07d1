"""Square waves on the set-points and the dither, step by step. This needs no model, so a control loop can load it."""

import random
from collections.abc import Iterable, Iterator, Mapping
from math import inf

from msgspec import Struct

_JITTER = 1.22  # the most by which a hold is longer or shorter, so that no dead time can hide in a whole cycle


class Burst(Struct, frozen=True, kw_only=True):
    """A square wave that moves some set-points and some inputs together. Amplitudes have signs and the user's units."""

    setpoints: dict[str, float]
    dither: dict[str, float]
    hold: int  # steps from one switch to the next
    steps: int
    peaks: dict[str, float]  # how far each input and output may move either way, by the model and its uncertainty
    ramp: int = 0  # steps that the set-points take to switch


def played(
    bursts: Iterable[Burst], max_move: Mapping[str, float], seed: int = 0
) -> Iterator[tuple[dict[str, float], dict[str, float]]]:
    """Yield the offsets of the set-points and the dither at each step, until the bursts are over.

    Each cycle begins and ends with half a hold, so that it leaves a slow or integrating plant where it found it.
    Set-points that move by ramps have whole holds, to get there both ways. The dither of an input changes by at most
    its ``max_move`` a step.
    """
    chance, dither = random.Random(seed), dict[str, float]()
    for burst in bursts:
        sign, ramped = chance.choice((-1.0, 1.0)), 0.0
        for _ in range(max(round(burst.steps / (2 * burst.hold)), 1)):
            hold = int(burst.hold * _JITTER ** chance.uniform(-1, 1) + chance.random()) or 1
            last = 0 if burst.ramp and burst.setpoints else hold // 2
            for level in [sign] * (hold - last) + [-sign] * hold + [sign] * last:
                wanted = dict.fromkeys(dither, 0.0) | {name: level * size for name, size in burst.dither.items()}
                dither = {u: _towards(dither.get(u, 0.0), value, max_move.get(u, inf)) for u, value in wanted.items()}
                ramped = _towards(ramped, level, 2 / max(burst.ramp, 1))
                yield {name: ramped * size for name, size in burst.setpoints.items()}, dither


def _towards(start: float, end: float, most: float) -> float:
    return min(max(end, start - most), start + most)
