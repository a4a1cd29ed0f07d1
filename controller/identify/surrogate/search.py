"""The choice of order and dead time, by an information criterion over maximum-likelihood fits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.identify.surrogate.deadtime import candidate_taps
from controller.identify.surrogate.likelihood import Core, cost
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord, Taps
from controller.identify.surrogate.refine import refine
from controller.identify.surrogate.subspace import Subspace, blank, grown, shrunk
from controller.problem.size_limits import MAX_PARAMETERS

MAX_AUTO_ORDER = 24
_MAX_PARAMETERS = 700
_FEWEST_STATES = 12  # that those parameters must allow; with more signals than that, the model would be cut short
_READINGS_PER_PARAMETER = 5
_STATE_PENALTY = 0.25  # each step of dead time is one more state for the controller to carry
_SECOND_CHANCE = 20.0  # a score this far behind a neighbour's may be a local minimum


@dataclass(frozen=True)
class ScoredFit:
    core: Core
    taps: Taps
    score: float  # the information criterion: lower is better


def parameter_count(order: int, columns: int, outputs: int) -> int:
    """Count the free parameters of a core whose B has so many columns."""
    return order * (2 * outputs + columns + 1)


def has_many_signals(record: SignalRecord) -> bool:
    """Return whether a useful model has so many parameters that only a few fits of it can be afforded."""
    return parameter_count(_FEWEST_STATES, record.filled.shape[1], record.outputs.shape[1]) > _MAX_PARAMETERS


def parameter_penalty(rows: int) -> float:
    """Return what a parameter costs in Hannan and Quinn's criterion."""
    return float(2 * np.log(np.log(max(rows, 16))))


class _Search:
    """A search over orders and dead times, which keeps the best fit of each structure."""

    def __init__(self, record: SignalRecord, order: int | None, tick: Callable[[], None]) -> None:
        self.record, self.tick = record, tick
        self.rows, self.outputs = record.rows, record.outputs.shape[1]
        allowed = MAX_PARAMETERS if has_many_signals(record) else _MAX_PARAMETERS
        affordable = min(allowed, self.rows * self.outputs // _READINGS_PER_PARAMETER)
        most = affordable // parameter_count(1, record.filled.shape[1], self.outputs)
        self.orders = range(order, order + 1) if order else range(1, int(np.clip(most, 1, MAX_AUTO_ORDER)) + 1)
        self.fits: dict[tuple[Taps, int], ScoredFit] = {}
        self.retried: set[Taps] = set()
        self.subspaces: dict[Taps, list[Subspace]] = {}

    def best(self, taps: Taps | None = None) -> ScoredFit:
        return min((fit for fit in self.fits.values() if taps in (None, fit.taps)), key=lambda fit: fit.score)

    def penalty(self, taps: Taps, order: int) -> float:
        """Return Hannan and Quinn's penalty for the parameters, plus one that grows with each dead time."""
        each = parameter_penalty(self.rows)
        delays = np.array(taps)[:, 1]
        dead_time = np.sum(each * (delays > 0) + 2 * np.log1p(delays) + _STATE_PENALTY * delays)
        return float(each * parameter_count(order, len(taps), self.outputs) + dead_time)

    def guesses(self, taps: Taps, order: int) -> list[Core]:
        """Return subspace estimates from a short and a long past."""
        if taps not in self.subspaces:
            width, least = self.outputs + len(taps), -(-self.orders[0] // self.outputs) + 1
            longest = max(least, min(40, 300 // width, self.rows // (5 * width)))
            pasts = sorted({longest, max(least, longest // 3)})
            self.subspaces[taps] = [Subspace(self.record.stretches(taps), lags) for lags in pasts]
        return [space.model(order) for space in self.subspaces[taps] if order <= space.states.shape[1]]

    def attempt(self, taps: Taps, starts: list[Core], target: float) -> bool:
        """Refine the best of some starts of one order, and return whether that beats the score ``target``."""
        if not starts:
            return False
        stretches, order = self.record.stretches(taps), starts[0].order
        start = min(starts, key=lambda core: cost(core, stretches)) if len(starts) > 1 else starts[0]
        penalty = self.penalty(taps, order)
        core, reached = refine(start, stretches, tolerance=0.5, iterations=30, target=target - penalty)
        earlier = self.fits.get((taps, order))
        if earlier is None or reached + penalty < earlier.score:
            self.fits[taps, order] = ScoredFit(core, taps, reached + penalty)
        self.tick()
        return reached + penalty < target - 0.5

    def open(self, taps: Taps) -> None:
        """Fit the order whose subspace estimate scores best as it stands."""
        stretches, scored = self.record.stretches(taps), []
        for order in self.orders:
            penalty = self.penalty(taps, order)
            scored += [(cost(core, stretches) + penalty, core) for core in self.guesses(taps, order)]
            score, start = min(scored, key=lambda pair: pair[0])
            if order >= start.order + 4 and np.isfinite(score):
                break
        if not self.attempt(taps, [start], np.inf):
            self.attempt(taps, [blank(self.orders[0], len(taps), self.outputs)], np.inf)

    def vary_order(self, taps: Taps, directions: tuple[int, ...] = (-1, 1)) -> None:
        """Go down and then up from the best order, each way until two orders in a row bring nothing."""
        stretches = self.record.stretches(taps)
        for direction in directions:
            core, failures = self.best(taps).core, 0
            while failures < 2 and (order := core.order + direction) in self.orders:
                if direction < 0:
                    near = [shrunk(core, stretches, order)]
                else:
                    near = [grown(core, stretches, pole) for pole in (0.1, 0.7, 0.95)]
                target = self.best(taps).score
                gained = self.attempt(taps, near, target)
                gained |= self.attempt(taps, self.guesses(taps, order), self.best(taps).score)
                failures = 0 if gained else failures + 1
                core = self.fits[taps, order].core
                if not np.isfinite(self.fits[taps, order].score):
                    break

    def vary_taps(self) -> bool:
        """Move one delay at a time for as long as the score improves, and return whether any moved."""
        first = self.best()
        for drive in range(self.record.filled.shape[1]):
            while any(self.attempt(taps, [core], self.best().score) for taps, core in self._moves(drive)):
                pass
        return self.best().taps != first.taps

    def _moves(self, drive: int) -> Iterator[tuple[Taps, Core]]:
        fit = self.best()
        for taps, core in _tap_moves(fit, drive):
            earlier = self.fits.get((taps, core.order))
            if earlier is None:
                yield taps, core
            elif earlier.score > fit.score + _SECOND_CHANCE and taps < fit.taps and taps not in self.retried:
                self.retried.add(taps)
                yield taps, core
            # A state may have stood in for a step of dead time.
            later = len(taps) == len(fit.taps) and taps > fit.taps
            if later and core.order - 1 in self.orders and (taps, core.order - 1) not in self.fits:
                yield taps, shrunk(core, self.record.stretches(taps), core.order - 1)


def _tap_moves(fit: ScoredFit, drive: int) -> Iterator[tuple[Taps, Core]]:
    """Yield the fit with one of a drive's delays shifted, dropped, or joined by the next (a fractional dead time)."""
    columns = dict(zip(fit.taps, fit.core.B.T, strict=True))
    own = [tap for tap in fit.taps if tap[0] == drive]
    variants = []
    for tap in own:
        rest = {other: column for other, column in columns.items() if other != tap}
        near = [(drive, delay) for delay in (tap[1] - 1, tap[1] + 1) if 0 <= delay <= MAX_DELAY]
        near = [new for new in near if new not in columns]
        variants += [rest | {new: columns[tap]} for new in near]
        if len(own) > 1:
            heir = min((other for other in own if other != tap), key=lambda other: abs(other[1] - tap[1]))
            variants.append(rest | {heir: columns[heir] + columns[tap]})
        if tap[1] > 0:
            variants += [columns | {new: 0 * columns[tap]} for new in near]
    for variant in variants:
        taps = tuple(sorted(variant))
        yield taps, replace(fit.core, B=np.column_stack([variant[tap] for tap in taps]))


def search_upwards(record: SignalRecord, fit: ScoredFit, tick: Callable[[], None]) -> ScoredFit:
    """Try higher orders on a longer record than ``fit`` was chosen on, in which fainter modes show."""
    state = _Search(record, None, tick)
    if has_many_signals(record):
        state.open(fit.taps)
    else:
        state.attempt(fit.taps, [fit.core], np.inf)
        state.vary_order(fit.taps, directions=(1,))
    return state.best()


def search(record: SignalRecord, order: int | None, tick: Callable[[], None], given: Taps | None = None) -> ScoredFit:
    """Find the best model of a record, with any order and taps that are given. ``tick`` is called after each fit."""
    state = _Search(record, order, tick)
    candidates = [given] if given else candidate_taps(record)
    for taps in candidates:
        state.open(taps)
    if has_many_signals(record):  # the subspace estimates alone choose the order
        return state.best()
    for taps in candidates:
        state.vary_order(taps)
    for _ in range(3):
        if given or not state.vary_taps():
            break
        state.vary_order(state.best().taps)
    return state.best()
