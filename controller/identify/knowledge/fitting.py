"""The fit of a surrogate that agrees with what is known.

An output with known time constants gets a transfer function for each drive. The others get the better of that and the
black box, which is conditioned on the knowledge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Indices, Matrix
from controller.identify.knowledge.conditioning import conditioned, integrating
from controller.identify.knowledge.statements import Statement, Statements
from controller.identify.knowledge.transfer_fit import TransferFit, fit_transfers
from controller.identify.surrogate.fitting import FIT_ROWS, Fitted, fit_surrogate, search_excerpt
from controller.identify.surrogate.full_model import Surrogate, dead_times, responding, surrogate_from
from controller.identify.surrogate.joining import placed, side_by_side
from controller.identify.surrogate.likelihood import Core, cost, entries_of, slope, start_cost, sweeps
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord, Taps
from controller.identify.surrogate.regularised import Regularised, is_short, rebased, regularised
from controller.identify.surrogate.search import parameter_penalty

MOST_PAIRS = 36  # that get transfer functions by choice; each adds a state or two
_BY_PAIR = "The log is short, and lags with a dead time for each pair suit it best, so the predictors come from those."
_UNSEEN = 1e-9  # of the largest entry of B


@dataclass(frozen=True)
class _BlackBox:
    """A black-box fit of some outputs, and what is known of them."""

    source: Fitted | Regularised
    known: Statements
    delays: Indices

    @cached_property
    def agreeing(self) -> Posterior | None:
        """The fit given the knowledge, or None if its structure cannot agree with it."""
        alone, record = self.source.posterior(), self.source.record.excerpt(FIT_ROWS)
        if (fit := conditioned(alone, self.known, lambda core: rebased(alone, core, record))) is None:
            return None
        open_gains = np.array([[not (s.gain and s.gain.bounded) for s in row] for row in self.known])
        beyond = None if fit.beyond is None else fit.beyond * open_gains
        delays = _within(self.delays if alone.delays is None else alone.delays, self.known)
        return replace(fit, delays=delays, beyond=beyond)

    def posterior(self) -> Posterior:
        """Return that, or else the fit alone. That happens only with rows left out, to check the predictions."""
        return self.agreeing or replace(self.source.posterior(), delays=self.delays)

    def refitted(self, record: SignalRecord) -> "_BlackBox":
        return replace(self, source=self.source.refitted(record))


_Parts = dict[tuple[int, ...], _BlackBox | TransferFit]  # by the outputs that each describes


@dataclass(frozen=True)
class Informed:
    """Models of separate outputs, which together agree with what is known."""

    record: SignalRecord
    known: Statements
    parts: _Parts
    reason: str = "Only the state-space model can keep to [[model.known]], so the predictors come from it."

    def posterior(self) -> Posterior:
        fit = joined({outputs: part.posterior() for outputs, part in self.parts.items()}, self.record)
        assert fit.delays is not None
        # A pair with no effect leaves the shortest dead time of its output, and that of its drive, as they are.
        idle = np.array([[statement.no_effect for statement in row] for row in self.known])
        padded = np.where(idle, fit.delays[~idle].max(), fit.delays)
        return replace(fit, delays=np.where(idle, np.maximum.outer(padded.min(axis=1), padded.min(axis=0)), padded))

    def surrogate(self) -> Surrogate:
        return surrogate_from(self.posterior(), self.record)

    def refitted(self, record: SignalRecord) -> "Informed":
        parts = {outputs: part.refitted(record.only(outputs)) for outputs, part in self.parts.items()}
        return replace(self, record=record, parts=parts)


def transfer_fits(record: SignalRecord, known: Statements, delays: Indices) -> dict[int, TransferFit]:
    """Fit transfer functions to each output, or in a large plant to each whose known form calls for them."""
    few, excerpt = delays.size <= MOST_PAIRS, search_excerpt(record)
    wanted = [i for i, row in enumerate(known) if few or any(s.shaped or s.integrating is not None for s in row)]
    return {i: fit_transfers(excerpt.only([i]), known[i], delays[i]) for i in wanted}


def informed(
    fitted: Fitted,
    delays: Indices,
    known: Statements,
    transfers: dict[int, TransferFit],
    order: int | None,
    tick: Callable[[], None],
) -> Informed:
    """Choose a model for each output. ``fitted`` and its ``delays`` are the black box's, which was told nothing."""
    record = fitted.record
    rest = tuple(i for i, row in enumerate(known) if not any(statement.shaped for statement in row))
    parts: _Parts = {}
    if rest:
        box = _black_box(fitted, rest, known, delays, order, tick)
        fit, part = box.agreeing, search_excerpt(record).only(rest)
        if fit is not None and order is None and transfers.keys() >= set(rest):
            rival = joined({(k,): transfers[i].posterior() for k, i in enumerate(rest)}, part)
            fit = fit if _criterion(fit, part) < _criterion(rival, part) else None
        if fit is not None:
            parts[rest] = box
    for i in range(len(known)):
        if not any(i in outputs for outputs in parts):
            one = transfers.get(i) or fit_transfers(search_excerpt(record).only([i]), known[i], delays[i])
            parts[i,] = one.refitted(record.only([i]))
    return Informed(record, known, parts)


def by_pair(fitted: Fitted, surrogate: Surrogate) -> Informed | None:
    """Return a transfer function for each pair, with nothing known, if the criterion prefers that to the black box.

    The black box delays a drive alike for all outputs, unless the log pays for a whole further column of B. A short
    log seldom does, although it shows each pair's dead time to a model with few parameters.
    """
    if len(fitted.core.C) == 1 or not is_short(fitted):
        return None
    shown, box = responding(surrogate), fitted.posterior()
    if shown.sum(axis=0).max() < 2 or integrating(box).any():
        return None
    delays = dead_times(surrogate)
    known, record = ((Statement(),) * delays.shape[1],) * len(delays), fitted.record
    fits = transfer_fits(record, known, delays)
    if not all(np.isfinite(one.cost) for one in fits.values()):
        return None
    rival, part = Informed(record, known, {(i,): one for i, one in fits.items()}, _BY_PAIR), search_excerpt(record)
    try:  # a fit on the edge of overflow is no rival
        with np.errstate(all="ignore"):
            if not _criterion(rival.posterior(), part) < _criterion(box, part):
                return None
    except np.linalg.LinAlgError:
        return None
    # Of the many dead times that were tried for a pair with no effect, one may fit well by chance.
    return rival if shown.all() or not (responding(rival.surrogate()) & ~shown).any() else None


def _criterion(fit: Posterior, record: SignalRecord) -> float:
    """Return the criterion without the price of the states. A parameter counts as far as the log sets it."""
    stretches = record.stretches(fit.taps)
    if not np.isfinite(reached := cost(fit.core, stretches)):
        return np.inf
    determined = np.sum(fit.root * (slope(fit.core, stretches, fit.free).information @ fit.root))
    return reached - len(stretches) * start_cost(fit.core) + parameter_penalty(record.rows) * float(determined)


def _black_box(
    fitted: Fitted,
    outputs: Sequence[int],
    known: Statements,
    delays: Indices,
    order: int | None,
    tick: Callable[[], None],
) -> _BlackBox:
    """Return the black box of some outputs. It is sought again if they are not all, or need other taps."""
    every = len(outputs) == len(known)
    known = tuple(known[i] for i in outputs)
    delays = _within(delays[list(outputs)], known)
    taps = _taps(fitted.taps, known, delays)
    if not every or taps != fitted.taps:
        fitted = fit_surrogate(replace(fitted.record.only(outputs), rest=0), order, tick, taps)
        delays = _within(dead_times(fitted.surrogate()), known)
    averaged = None if order else regularised(fitted, fitted.surrogate())
    return _BlackBox(replace(averaged, delays=delays) if averaged else fitted, known, delays)


def _within(delays: Indices, known: Statements) -> Indices:
    """Clip each pair's whole steps of dead time to its known range."""
    ranges = np.array([[statement.dead_time or (0, MAX_DELAY) for statement in row] for row in known])
    return np.clip(delays, *np.minimum(ranges, MAX_DELAY).astype(np.int64).transpose(2, 0, 1))


def _taps(found: Taps, known: Statements, delays: Indices) -> Taps:
    """Return a tap for each known dead time. A drive keeps the taps that were found if it has others too."""
    taps = set()
    for drive, column in enumerate(zip(*known, strict=True)):
        acting: dict[int, Statement] = {i: statement for i, statement in enumerate(column) if not statement.no_effect}
        for i, statement in acting.items():
            if statement.dead_time:
                taps.add((drive, int(delays[i, drive])))
                if statement.dead_time.low > delays[i, drive]:  # it ends between two taps
                    taps.add((drive, int(delays[i, drive]) + 1))
        if not acting or not all(statement.dead_time for statement in acting.values()):
            taps.update(tap for tap in found if tap[0] == drive)
    return tuple(sorted(taps))


def joined(parts: dict[tuple[int, ...], Posterior], record: SignalRecord) -> Posterior:
    """Join independent models of separate outputs. Their innovations are correlated as they are in the record."""
    fits, order = list(parts.values()), np.argsort(np.concatenate(list(parts)))
    taps = _used_taps(fits)
    together = partial(side_by_side, places=[placed(fit.taps, taps) for fit in fits], order=order)

    def numbered(fit: Posterior, first: int) -> Core:
        table = np.zeros(fit.core.table().shape)
        table[fit.free] = first + 1 + np.arange(len(fit.root))
        return Core.from_table(table, fit.core.S)

    firsts = np.cumsum([0, *(len(fit.root) for fit in fits)])
    numbers = together([numbered(fit, first) for fit, first in zip(fits, firsts, strict=False)]).table().astype(int)
    free, core = entries_of(numbers > 0), together([fit.core for fit in fits])
    root = block_diag(*(fit.root for fit in fits))[numbers[free] - 1]
    if len(fits) > 1:
        core = replace(core, S=_correlated(core, taps, record))
    delays = np.vstack([fit.delays for fit in fits if fit.delays is not None])[order]
    beyond = None
    for outputs, fit in parts.items():
        if fit.beyond is not None:  # only the one black box has any
            beyond = np.zeros((*fit.beyond.shape[:2], *delays.shape))
            beyond[:, :, list(outputs)] = fit.beyond
    return Posterior(core, taps, free, root, delays, beyond)


def _used_taps(fits: Sequence[Posterior]) -> Taps:
    """Return the taps that have an effect or may have one. Every drive keeps at least one."""
    used = set()
    for fit in fits:
        sizes = np.abs(fit.core.B).max(axis=0) + np.abs(fit.changes.B).max(axis=(0, 1))
        used |= {tap for tap, size in zip(fit.taps, sizes, strict=True) if size > _UNSEEN * sizes.max()}
    return tuple(sorted(used | {(drive, 0) for drive, _ in fits[0].taps if drive not in dict(used)}))


def _correlated(core: Core, taps: Taps, record: SignalRecord) -> Matrix:
    """Return S with its own variances, and nearly the correlations of the whitened innovations."""
    errors = np.vstack([done.whitened for _, done in sweeps(core, search_excerpt(record).stretches(taps))])
    moments = errors.T @ errors + len(core.S) * np.eye(len(core.S))
    root = np.linalg.cholesky(core.S) / np.sqrt(moments.diagonal())
    return root @ moments @ root.T
