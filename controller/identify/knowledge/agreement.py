"""Whether a nonlinear model, which is fitted without what is known, keeps to it at every logged operating point."""

from collections.abc import Iterator, Sequence

import numpy as np

from controller.arrays import Vector
from controller.identify.knowledge.contradictions import LATE
from controller.identify.knowledge.statements import Statement, statements_of
from controller.identify.linear import observability
from controller.identify.model import Identified
from controller.identify.nonlinear.tangent import tangents
from controller.problem.findings import Finding
from controller.problem.known import KnownPair
from controller.wording import listed, toml_key

_STEPS = 4000  # of a response, after which it is taken to have settled
_RAMP_STEPS = 400  # for which a ramp keeps half its slope. A fitted integrator is seldom exact
_EARLY_STEPS = 20  # after a dead time, at which a response's size is taken
_SLACK = 0.1  # a share of a response or of a time that a loop does not notice


def disagreement(found: Identified, pairs: Sequence[KnownPair], period: float) -> Finding | None:
    """Return a warning that names the statements which a nonlinear model breaks, or None if it keeps them all."""
    broken = dict[str, None]()
    for _, local in tangents(found):
        known = statements_of(pairs, local.outputs.std[:, None] / local.drives.std, period)
        with np.errstate(all="ignore"):  # an unstable model overflows, and then keeps to no gain
            impulses = observability(local.model.A, local.model.C, _STEPS) @ local.model.B
            strongest = np.abs(np.cumsum(impulses[:_RAMP_STEPS], axis=0)).max(axis=(0, 2))
            for pair in pairs:
                i, j = pair.output, pair.drive
                keys = _broken_keys(known[i][j], impulses[:, i, j], int(local.delays[i, j]), strongest[i])
                broken |= dict.fromkeys(toml_key(*pair.key, key) for key in keys)
    if not broken:
        return None
    message = (
        "The model is linear: a nonlinear one predicted held-out rows better, but somewhere in the logged range it "
        f"does not keep to {listed(sorted(broken))}."
    )
    remedy = "If that holds only near one operating point, give a range that holds at all of them, or leave it out."
    return Finding("stays_linear", "warning", message, remedy)


def _broken_keys(statement: Statement, impulses: Vector, delay: int, strongest: float) -> Iterator[str]:
    """Yield the keys that an impulse response breaks. ``strongest`` is the largest step response of its output."""
    steps, steepest = np.cumsum(impulses), impulses[np.abs(impulses[:_RAMP_STEPS]).argmax()]
    if statement.no_effect:
        yield from ["gain"] * (not np.abs(steps[:_RAMP_STEPS]).max() <= _SLACK / 2 * strongest)
        return
    if statement.integrating is not None:
        later = impulses[_RAMP_STEPS if statement.integrating else -1]
        yield from ["integrating"] * (bool(later / steepest > 0.5) != statement.integrating)
    # A ramp's slope rises as a settling response does.
    rises = np.diff(impulses[:_RAMP_STEPS], prepend=0) if statement.integrating else impulses
    gain = rises.sum()
    if statement.gain and not abs(gain - np.clip(gain, *statement.gain)) <= _SLACK * abs(gain):
        yield "gain"
    low, high = statement.dead_time or (max(delay - LATE, 0), delay + LATE)
    early = np.abs(steps[: int(low) + _EARLY_STEPS])
    if statement.dead_time and (early[: int(low)].max(initial=0) > _SLACK * early.max() or delay > high + LATE):
        yield "dead_time"
    if statement.time_constants is not None:  # the mean time of the rise is the dead time plus their sum
        least, most = np.sum([(low, high), *statement.time_constants], axis=0)
        if not (1 - _SLACK) * least - 1 <= np.arange(len(rises)) @ rises / gain <= (1 + _SLACK) * most + 1:
            yield "time_constants"
