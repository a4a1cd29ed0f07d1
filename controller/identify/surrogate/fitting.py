"""The whole fit of a surrogate: its structure from an excerpt of the log, its parameters from all of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from controller.identify.surrogate.full_model import Surrogate, surrogate_of
from controller.identify.surrogate.likelihood import Core, TableEntries
from controller.identify.surrogate.outliers import find_outliers
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord, Taps
from controller.identify.surrogate.refine import refine
from controller.identify.surrogate.restrictions import with_restrictions
from controller.identify.surrogate.search import ScoredFit, search, search_upwards

_SEARCH_ROWS, _SEARCH_READINGS = (1200, 3000), 18_000
_ORDER_ROWS = 15_000
FIT_ROWS = 200_000
_STEP_TEST_MOVES, _FIRST_ROWS = 3, 10
_SMALL_MOVE = 0.2  # of the largest
_LONGEST_REST = 2000  # rows
_REST_ALLOWANCE = 0.2  # in the cost of each reading: errors that are a tenth larger
_CLEANINGS = 3


class Estimate(Protocol):
    """A way to get a surrogate from a record, which can be repeated on other rows."""

    @property
    def record(self) -> SignalRecord: ...

    @property
    def reason(self) -> str | None:
        """Why the predictors must come from the surrogate, or None if they may be fitted directly."""

    def surrogate(self) -> Surrogate: ...

    def refitted(self, record: SignalRecord) -> "Estimate": ...


@dataclass(frozen=True)
class Fitted:
    """A fitted core, with its dead times and the signals that it was fitted to."""

    core: Core
    taps: Taps
    record: SignalRecord  # without its outliers
    free: TableEntries | None = None  # of the core's table, where restrictions have fixed some entries
    reason = None

    def posterior(self) -> Posterior:
        """Return the core with the uncertainty of the entries that no restriction has fixed."""
        return Posterior.of(self.core, self.taps, self.record.excerpt(FIT_ROWS), self.free)

    def surrogate(self) -> Surrogate:
        return surrogate_of(self.core.normalised(), self.taps, self.record.excerpt(FIT_ROWS))

    def refitted(self, record: SignalRecord) -> "Fitted":
        """Fit a model of the same structure to other rows."""
        stretches = record.excerpt(FIT_ROWS).stretches(self.taps)
        core, _ = refine(self.core, stretches, tolerance=0.05, iterations=25, only=self.free)
        return replace(self, core=core, record=record)


def search_excerpt(record: SignalRecord) -> SignalRecord:
    return record.excerpt(int(np.clip(_SEARCH_READINGS // record.outputs.shape[1], *_SEARCH_ROWS)))


def _from_rest(record: SignalRecord) -> SignalRecord | None:
    """Return the record as starting from rest, if some drive has so few steps that its level before them matters.

    That applies to the later experiments too if one of them has a step in its first rows.
    """
    squares, later = np.diff(record.filled[MAX_DELAY:], axis=0) ** 2, record.beginnings[1:]
    squares[np.isin(np.arange(1, len(squares) + 1), [stop for _, stop in record.spans])] = 0.0
    steps = squares > _SMALL_MOVE**2 * squares.max(axis=0)
    beginnings = record.beginnings if any(steps[row : row + _FIRST_ROWS].any() for row in later) else (0,)
    if steps.sum(axis=0).min() > _STEP_TEST_MOVES * len(beginnings):
        return None
    longest = int(np.diff([*beginnings, len(record.outputs)]).max())
    return replace(record, rest=min(2 * longest, _LONGEST_REST // min(len(beginnings), 4)), beginnings=beginnings)


def _start_score(fit: ScoredFit, record: SignalRecord) -> float:
    """Return the fit's score, with an allowance for starts from rest where there are several experiments.

    Each free start takes up some of what a linear model misses, such as friction. So free starts fit a little better,
    even where the plant did rest, and they take the response to each early step with them.
    """
    return fit.score - _REST_ALLOWANCE * record.rows * (record.rest > 0 and len(record.beginnings) > 1)


def _best_start(
    record: SignalRecord, order: int | None, tick: Callable[[], None], taps: Taps | None
) -> tuple[ScoredFit, SignalRecord]:
    """Search for the best structure, with and without assuming that the plant rested before the first row.

    From an unknown start, the response to a step in the first rows cannot be told from the start dying away.
    """
    records = filter(None, (record, _from_rest(record)))
    fits = ((search(search_excerpt(r), order, tick, taps), r) for r in records)
    return min(fits, key=lambda pair: _start_score(*pair))


def _cleaned(fit: ScoredFit, record: SignalRecord) -> SignalRecord:
    """Return the record without its outliers, or itself if it has none. Large ones hide small ones, so it repeats."""
    core = fit.core
    for _ in range(_CLEANINGS):
        outliers = find_outliers(core, fit.taps, record)
        if not outliers.any():
            break
        record = replace(record, outputs=np.where(outliers, np.nan, record.outputs))
        core, _ = refine(core, search_excerpt(record).stretches(fit.taps), tolerance=0.5, iterations=15)
    return record


def fit_surrogate(
    record: SignalRecord, order: int | None, tick: Callable[[], None], taps: Taps | None = None
) -> Fitted:
    """Choose the order and the taps, unless they are given, and fit the model. ``tick`` follows each trial fit."""
    fit, record = _best_start(record, order, tick, taps)
    for _ in range(2):
        if (clean := _cleaned(fit, record)) is record:
            break
        fit, record = _best_start(replace(clean, rest=0), order, tick, taps)
    if order is None and search_excerpt(record) is not record:
        fit = search_upwards(record.excerpt(_ORDER_ROWS), fit, tick)
    core = Fitted(fit.core, fit.taps, record).refitted(record).core
    core, free = with_restrictions(core, record.excerpt(FIT_ROWS).stretches(fit.taps))
    return Fitted(core, fit.taps, record, free)
