"""The adaptive margin: a limit that is broken more often than promised is tightened until it no longer is.

Each limit has a *debt*: ``debt <- clip(debt + violated - AIM * (1 - p), 0, cap)``. So while the debt stays below its
cap, a run's violations exceed that share by no more than the debt, however long it is and whatever the plant does.
The margin is zero for a debt that chance explains. From there it grows in proportion to the noise, and then faster.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import expm1, isfinite, log1p, sqrt

from controller.problem.limits import ChanceLimit, width
from controller.synthesis.design import TightenedLimit

AIM = 0.8  # of the violations that are allowed: a margin that aimed at all of them would overshoot half of the time
GRACE = 3.0  # violations
GAIN = 0.2  # deviations of the one-step prediction, for the first violation beyond that
GROWTH = 0.05  # the share by which each further one adds more than the last
LEAST_DEVIATION = 1e-3  # spreads
CAP_DEVIATIONS, CAP_SPREADS = 6.0, 2.0  # the margin's cap is the larger, but leaves room between two limits


def is_violated(limit: ChanceLimit, measured: Mapping[str, float]) -> bool | None:
    """None where a reading is missing."""
    total = 0.0
    for name, coefficient in limit.coefficients.items():
        total += coefficient * measured[name]
    return not limit.low <= total <= limit.high if isfinite(total) else None


@dataclass(slots=True)
class _Account:
    name: str
    unit: float
    allowed: float  # the share of steps
    gain: float
    most_debt: float
    debt: float = 0.0
    streak: int = 0  # violations in a row


class Margins:
    """``scaled`` has one margin a limit, in the units of its normal; ``physical`` names them in the user's."""

    def __init__(self, limits: Sequence[TightenedLimit], horizon: int) -> None:
        plain = tuple(item.limit for item in limits)
        self._accounts = [_account(item, width(item.limit, plain) / item.unit) for item in limits]
        self._horizon = horizon
        self.reset()

    def reset(self) -> None:
        for account in self._accounts:
            account.debt, account.streak = 0.0, self._horizon  # a plant that starts outside is not held against it
        self._publish()

    def adapt(self, violated: Sequence[bool | None], struggling: bool) -> bool:
        """Whether a margin changed. ``struggling``: the last plan could not keep the limits, so more would wind up."""
        changed = False
        for account, verdict in zip(self._accounts, violated, strict=True):
            if verdict:
                account.streak += 1
                if not (struggling and account.streak > self._horizon):
                    account.debt = min(account.debt + 1 - account.allowed, account.most_debt)
                    changed = changed or account.debt > GRACE
            elif verdict is not None:
                account.streak = 0
                if account.debt:
                    changed = changed or account.debt > GRACE
                    account.debt = max(account.debt - account.allowed, 0.0)
        if changed:
            self._publish()
        return changed

    def _publish(self) -> None:
        accounts = self._accounts
        self.scaled = [a.gain / GROWTH * expm1(GROWTH * max(a.debt - GRACE, 0.0)) for a in accounts]
        self.physical = {a.name: a.unit * margin for a, margin in zip(accounts, self.scaled, strict=True)}


def _account(item: TightenedLimit, room: float) -> _Account:
    gain = GAIN * max(sqrt(item.rows[0].noise), LEAST_DEVIATION)
    cap = min(max(CAP_DEVIATIONS * sqrt(max(row.noise for row in item.rows)), CAP_SPREADS), max(room, 0.0) / 2)
    most_debt = GRACE + log1p(GROWTH * cap / gain) / GROWTH
    return _Account(item.limit.name, item.unit, AIM * (1 - item.limit.probability), gain, most_debt)
