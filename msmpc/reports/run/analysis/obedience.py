"""Whether the plant did what it was told, as far as the positions that it reported show."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Vector
from msmpc.reports.run.analysis.episodes import whole_streaks
from msmpc.reports.run.analysis.quality import HUGE, extremes
from msmpc.reports.run.data import Flags, RunData
from protocol.wire.messages import STATUSES

_SAME = 1e-6  # of an input's range, which allows for a position in single precision
_ASTRAY = 0.01  # of the range; a smaller difference from the command is no matter
_USUAL = 5.0  # times the median difference while it moves, which a coarse, noisy or lagging read-back stays within
_LATE = 0.25  # of a period; a command that acts sooner leaves no trace in the model's errors


class Obedience(NamedTuple):
    """Flags for each step, by what the plant did with that step's command."""

    known: Flags  # the next sample reports the position of every input
    safe: Flags  # it stood at the safe input, although it was told otherwise
    stuck: dict[str, Flags]  # the input stayed where it was, away from its command
    astray: Flags  # an input was somewhere else than commanded, for any reason
    late: Flags  # the command acted only after much of its period, and it was a large move


def obedience(run: RunData) -> Obedience:
    """Compare each command with the positions in the next sample. In shadow and in track nothing is commanded."""
    commanded = ~run.track & (run.status != STATUSES.index("safe")) & (not run.header.shadow)
    known, at_safe, astray, late, stuck = (*np.ones((2, run.steps), bool), *np.zeros((2, run.steps), bool), {})
    for name in run.inputs:
        before = np.where(np.isnan(run.held[name]), run.applied[name], run.held[name]).clip(-HUGE, HUGE)
        after, command, size = run.following(before), run.inputs[name].clip(-HUGE, HUGE), _range(run, name)
        moved, difference = np.abs(after - before), np.abs(after - command)
        moving = commanded & (moved > _SAME * size)
        usual = np.median(difference[moving]) if moving.any() else 0.0
        off = commanded & (difference > max(_ASTRAY * size, _USUAL * usual))
        known &= ~np.isnan(after)
        at_safe &= np.abs(after - run.in_force["designed_safe", name]) <= _SAME * size
        astray |= off
        still = commanded & (moved <= _SAME * size) & (difference > _SAME * size)
        stuck[name] = whole_streaks(still, off)
        share = np.abs(run.following(run.applied[name]).clip(-HUGE, HUGE) - after)
        late |= commanded & (moved > _ASTRAY * size) & (share > _LATE * moved) & (share <= moved)
    safe = whole_streaks(at_safe & commanded, astray) & _differs(run)
    return Obedience(known, safe, {name: flags & ~safe for name, flags in stuck.items()}, astray & ~safe, late)


def _differs(run: RunData) -> Flags:
    """Flag the steps whose command is not the safe input itself."""
    return np.any([run.inputs[name] != run.in_force["designed_safe", name] for name in run.inputs], axis=0)


def _range(run: RunData, name: str) -> float:
    """Return the distance between an input's bounds, or else between its extremes in the run."""
    widths: Vector = run.in_force["designed_max", name] - run.in_force["designed_min", name]
    least, most = extremes(run.inputs[name].clip(-HUGE, HUGE))
    return float(np.nan_to_num(extremes(widths[np.isfinite(widths)])[1], nan=most - least))
