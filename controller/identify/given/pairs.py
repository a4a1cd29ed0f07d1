"""The system that ``[[model.known]]`` describes in full, and how far its ranges leave it open."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix
from controller.identify.given.realisation import System, check_states
from controller.identify.lags import chain, sampled
from controller.problem.known import KnownPair, Range, known_pairs
from controller.problem.tables import Problem, Tolerance
from controller.wording import toml_key
from protocol.errors import InputError

DEVIATIONS = 3.0  # standard deviations from the middle of a range, or of a tolerance, to its end
_INSTANT = 1e-6  # periods. A shorter lag is left out, and a dead time this near to whole periods is taken as whole
_NUDGE = 1e-4  # standard deviations, over which a derivative is taken
_OPEN_FACTOR = 2.0  # between the middle and the far end of a range that starts at 0


class _Values(NamedTuple):
    """One pair's gain and, in periods, its dead time and lags. The gain of an integrator is its slope for a period."""

    gain: float
    dead_time: float
    lags: tuple[float, ...]


def known_system(problem: Problem) -> tuple[System, list[System]]:
    """Return the sampled system in the middle of the ranges, and its change for a standard deviation of each range.

    Raises InputError if a pair is not known in full, or if the system is too large.
    """
    pairs = [_completed(pair) for pair in known_pairs(problem) if not pair.no_effect]
    layout = _Layout(problem, pairs)
    system = layout.system([layout.block(pair, layout.middle(pair)) for pair in pairs])
    return system, [change for pair in pairs for change in layout.changes(pair)]


def tolerance_of_ranges(problem: Problem, effects: Matrix) -> Tolerance:
    """Return the gain and the delay that cover the ranges on the inputs' pairs, for the output that needs most.

    A pair counts by its share of its output's ``effects``. The longest lag of a pair that settles acts like a gain on
    the loop, and any other like a dead time.
    """
    factors, delays = np.zeros((2, *effects.shape))
    for pair in map(_completed, (one for one in known_pairs(problem) if not one.no_effect)):
        assert pair.gain is not None and pair.dead_time is not None and pair.time_constants is not None
        if pair.drive < effects.shape[1]:
            lags = sorted(pair.time_constants, key=_middle, reverse=True)
            longest = 0 if pair.integrating else 1
            factors[pair.output, pair.drive] = sum(math.log(_factor(one)) for one in (pair.gain, *lags[:longest]))
            late = pair.dead_time.high - pair.dead_time.middle
            delays[pair.output, pair.drive] = late + sum(lag.high - _middle(lag) for lag in lags[longest:])
    shares = effects / effects.sum(axis=1, keepdims=True)
    factor, delay = (float(np.sum(shares * values, axis=1).max()) for values in (factors, delays))
    return Tolerance(gain=math.exp(factor), delay=delay)


def _completed(pair: KnownPair) -> KnownPair:
    """Return a pair that has an effect, with no dead time unless one is given. Refuse one that leaves more open."""
    need = "With no data.file to fit it to, "
    if pair.gain is None:
        raise InputError(f"{toml_key(*pair.key, 'gain')}: this is missing. {need}give it, or 0 for no effect.")
    if pair.time_constants is None and not pair.integrating:
        key = toml_key(*pair.key, "time_constants")
        raise InputError(f"{key}: this is missing. {need}give the lags in seconds, or [] for none.")
    pair = pair._replace(dead_time=pair.dead_time or Range(0, 0), time_constants=pair.time_constants or ())
    lags = (("time_constants", lag) for lag in pair.time_constants or ())
    for name, ends in (("gain", pair.gain), ("dead_time", pair.dead_time), *lags):
        if ends is not None and not ends.bounded:
            raise InputError(f"{toml_key(*pair.key, name)}: {ends} has an open end. {need}give both ends, or a number.")
    return pair


def _middle(ends: Range) -> float:
    """Return the value from which both ends are the same factor away, or the plain middle if the range holds 0."""
    if ends.exact or ends.low <= 0 <= ends.high:
        return ends.middle
    return ends.low * math.sqrt(ends.high / ends.low)


def _factor(ends: Range) -> float:
    return _OPEN_FACTOR if ends.low <= 0 <= ends.high else max(end / _middle(ends) for end in ends)


class _Layout:
    """The places of the states: each pair's lags and integrator, and then the past values of each delayed drive."""

    def __init__(self, problem: Problem, pairs: Sequence[KnownPair]) -> None:
        assert problem.data.period is not None
        self._period, self._pairs = problem.data.period, pairs
        self._outputs, self._drives = len(problem.outputs), len(problem.inputs) + len(problem.disturbances)
        sizes = [max(len(self._lags(pair)) + bool(pair.integrating), 1) for pair in pairs]
        stored = [0] * self._drives
        for pair in pairs:
            assert pair.dead_time is not None
            dead_time = self.middle(pair).dead_time
            longest = math.ceil(dead_time) if pair.dead_time.exact else math.floor(dead_time) + 1
            stored[pair.drive] = max(stored[pair.drive], longest)
        check_states(sum(sizes) + sum(stored))
        starts = np.cumsum([0, *sizes, *stored]).tolist()
        self._own = {pair.place: slice(*starts[i : i + 2]) for i, pair in enumerate(pairs)}
        self._order = starts[-1]
        # For each drive, the columns of [A, B] that hold it now, one step ago, and so on.
        self._past = [[self._order + j, *range(*starts[len(pairs) + j :][:2])] for j in range(self._drives)]

    def middle(self, pair: KnownPair) -> _Values:
        assert pair.gain is not None and pair.dead_time is not None
        dead_time = pair.dead_time.middle / self._period
        dead_time = round(dead_time) if abs(dead_time - round(dead_time)) < _INSTANT else dead_time
        lags = tuple(_middle(lag) / self._period for lag in self._lags(pair))
        return _Values(_middle(pair.gain) * (self._period if pair.integrating else 1), dead_time, lags)

    def changes(self, pair: KnownPair) -> Iterator[System]:
        """Yield the change of the matrices for one standard deviation of each of a pair's ranges."""
        assert pair.gain is not None and pair.dead_time is not None
        middle, share = self.middle(pair), _NUDGE / (2 * DEVIATIONS)
        gain = share * (pair.gain.high - pair.gain.low) * (self._period if pair.integrating else 1)
        late = share * (pair.dead_time.high - pair.dead_time.low) / self._period
        nudged = [middle._replace(gain=middle.gain + gain), middle._replace(dead_time=middle.dead_time + late)]
        for place, lag in enumerate(self._lags(pair)):
            longer = middle.lags[place] * _factor(lag) ** (2 * share)
            nudged.append(middle._replace(lags=(*middle.lags[:place], longer, *middle.lags[place + 1 :])))
        for values in nudged:
            if values != middle:
                change = (self.block(pair, values) - self.block(pair, middle)) / _NUDGE
                yield self._split(change, np.zeros((self._outputs, self._order)))

    def block(self, pair: KnownPair, values: _Values) -> Matrix:
        """Return ``[A, B]`` with only this pair's rows filled in. The last of its states is its share of the output."""
        table, own = np.zeros((self._order, self._order + self._drives)), self._own[pair.place]
        whole = math.floor(self.middle(pair).dead_time)
        arrivals = np.eye(1, 2)  # with no lag, a state holds the reading
        if values.lags or pair.integrating:
            table[own, own], arrivals = sampled(chain(values.lags), bool(pair.integrating), values.dead_time - whole)
        for column, arrival in zip(self._past[pair.drive][whole:], arrivals.T, strict=False):
            table[own, column] = values.gain * arrival
        return table

    def system(self, blocks: Sequence[Matrix]) -> System:
        table = sum(blocks, np.zeros((self._order, self._order + self._drives)))
        C = np.zeros((self._outputs, self._order))
        for columns in self._past:
            table[columns[1:], columns[:-1]] = 1.0
        for pair in self._pairs:
            C[pair.output, self._own[pair.place].stop - 1] = 1.0
        return self._split(table, C)

    def _split(self, table: Matrix, C: Matrix) -> System:
        return System(table[:, : self._order], table[:, self._order :], C)

    def _lags(self, pair: KnownPair) -> list[Range]:
        return [lag for lag in pair.time_constants or () if _middle(lag) > _INSTANT * self._period]
