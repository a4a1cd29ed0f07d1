"""The experiment before there is a model: doublets that grow from tiny, until the outputs answer.

A doublet moves an input one way and then as far the other, so an integrating plant ends where it began. While nothing
shows, the doublets grow so slowly that a response which a dead time still hides will fit within the limits.
"""

import random
from collections import deque
from collections.abc import Mapping

import numpy as np

from controller.arrays import Indices, Mask, Vector
from controller.problem.known import known_pairs
from controller.problem.tables import Problem
from msmpc.experiment.actuation import Actuation
from msmpc.learning.detection import noise_of, responses
from msmpc.learning.fences import Fences, input_ends, input_range
from msmpc.learning.rows import LoggedRows, intervals, recent

LISTENING_STEPS, _LISTENING_READINGS = 10, 3  # before the first move, to measure the noise
_NOTICED = 6.0  # standard deviations of the noise: the size of a response by the time that it is seen
_CLEAR = 5.0  # standard deviations of the test, which chance seldom reaches in its few thousand trials
_SUSPECTED, _WARY = 3.7, 0.6  # from so many on, moves grow at only this share of their rate
_CERTAIN = 7.0  # and from so many on, a response is beyond doubt, so that moves may grow quickly
_STRONGEST = 300.0  # times the room of an output: the largest effect of an input's whole range that is expected
_FIRST_MOVES = 3e-5, 1e-3  # the least and the most, as shares of an input's range
_FIRST_DUTY = 0.02  # the same for an input with levels, which can only be moved for a share of the time
_HIDDEN_STEPS, _HIDDEN_SHARE = 35.0, 0.5  # the dead time that is allowed for: these steps, and this share of all so far
_HIDDEN_GROWTH = 5.0, 40.0  # the least and the most by which moves grow in that time
_LATEST, _LEAST_LAG = 90, 10.0  # steps after which even the strongest plant may first answer, if it has this lag
_LEAST_LATE_GROWTH = 3.0  # in those steps, or a noisy plant would never answer
_FIRST_HOLD, _HOLD_SHARE, _LONGEST_HOLD = 2.0, 0.08, 0.2  # steps, and shares of all steps so far
_JITTER = 0.4  # the share by which holds vary, so that no dead time can hide in a whole doublet
_WIDEST = 0.25  # of an input's range. Beyond it the doublets grow longer instead
_SWING = 0.6  # of an output's room, to which the height of a response that has been seen is brought
_KNOWN_SWING, _UNKNOWN = 0.15, 1e100  # of that room, for the first moves by a stated gain; and one that is not stated
# A limit leaves at least so many noises of room, and so many of the output's own swings, or no response would be seen.
_LEAST_ROOM, _LEAST_SWINGS = 6.0, 1.5
_QUICKEST, _REVIEWS_A_HOLD = 2.0, 1.5  # growth from one review to the next, and how often they come
_AMPLE_MOVE, _AMPLE_SWING = 0.02, 25.0  # of the input's range, and standard deviations: enough for a first model
# A plant that will reach a bound by itself in so many steps, and is not slowing down, cannot wait for slow growth.
_URGENT_STEPS, _UNSLOWED, _HURRY = 150, 0.9, 2.5
_WINDOW = 300  # readings that the test looks back


class Probe:
    """Moves each input about ``rest``. Call ``next_inputs`` once a step, and ``review`` when ``due``.

    Another thread may do the review while the steps go on.

    Attributes:
        sizes: Those of ``moves``, and beyond the widest move the factor by which the doublets are longer.
        seen: Whether each input has shown in each output, as (outputs, inputs).
        ready: Whether the rows should now be enough for a first model.
        due: The number of rows at which to review them next.
    """

    def __init__(self, problem: Problem, rows: LoggedRows, rest: Vector, seed: int) -> None:
        self._home, self._rest, self.ready, count = rest, rest, False, len(problem.inputs)
        self.sizes, self.seen = np.zeros(count), np.zeros((len(problem.outputs), count), dtype=bool)
        self._problem, self._rows, self._first = problem, rows, rows.rows
        self._now = rows.rows  # the step under way, which may be ahead of the rows of the last review
        self._actuation, self._chance = Actuation(problem), random.Random(seed)
        self._low, self._high = input_range(problem)
        self._span = self._high - self._low
        self._stepped = np.array([signal.levels is not None for signal in problem.inputs.values()])
        self._queues = [deque[float]() for _ in range(count)]
        self._owed, self._moments = np.zeros(count), np.zeros(count)
        self._fences: Fences | None = None
        self._noise, self._least = np.zeros(len(problem.outputs)), np.zeros(count)
        self._dead_times, self._seen_at = np.zeros(count, dtype=np.int64), np.full(count, np.inf)
        self._history: list[tuple[int, Vector]] = []  # each review's step, and the sizes from then on
        self._unforced: list[tuple[int, Vector]] = []  # the same for the outputs' swings, until a move has shown
        self._own_swings, self._start = self._noise, self._noise  # and the outputs' first readings
        self._turns = [list[tuple[int, float]]() for _ in range(count)]  # each doublet's turn, and size times hold
        self._certain = self._reported = self.seen  # what is seen beyond doubt, and what ever has been
        self._doubled = self._least  # the sizes that may be taken at once, to settle a doubt
        self._interval, self._hidden, self.due = 1.0, _HIDDEN_STEPS, rows.rows + LISTENING_STEPS

    @property
    def steps(self) -> int:
        """The steps since the first move."""
        return self._rows.rows - self._history[0][0] if self._history else 0

    @property
    def moves(self) -> Vector:
        """Each input's present amplitude, as a share of its range."""
        return np.minimum(self.sizes, _WIDEST)

    def keep_to(self, problem: Problem) -> None:
        """Take new limits and bounds. Sizes stay shares of the ranges that the inputs had at first."""
        self._problem, (self._low, self._high) = problem, input_ends(problem)
        self._rest = np.clip(self._home, self._low, self._high)
        self._actuation.keep_to(problem)
        if self._fences is not None:
            self._fences = Fences.of(problem, self._start)

    def next_inputs(self, position: Mapping[str, float], paused: bool = False) -> dict[str, float]:
        """Return this step's inputs, for actuators at this position. While ``paused``, no new doublet begins."""
        self._now += 1
        for j, queue in enumerate(self._queues):
            if not queue and self.sizes[j] and not paused:
                queue.extend(self._doublet(j))
        offsets = np.array([queue.popleft() if queue else 0.0 for queue in self._queues])
        # An input with levels is switched so that its mean is the wanted value.
        wanted = np.clip(self._rest + offsets, self._low, self._high) + self._owed
        inputs = self._actuation.nearest(wanted, position)
        self._owed = (wanted - list(inputs.values())) * self._stepped
        return inputs

    def insist(self) -> None:
        """Go on with larger moves, if the rows seemed enough for a model and were not."""
        if self.ready:
            self._least, self.ready = np.minimum(1.5 * np.maximum(self._least, self.sizes), _WIDEST), False

    def review(self, rows: LoggedRows) -> Mask:
        """Size the next doublets from these rows, which must not grow meanwhile. Return the responses found anew."""
        self._rows, now, known = rows, rows.rows, self._reported
        if not (self._history or self._begin()):
            return known & False
        self.due = now + max(round(self._hold() / _REVIEWS_A_HOLD), 3)
        suspected = self._detect()
        use, swings, is_urgent = self._use()
        seen, (before, sizes) = self.seen.any(axis=0), self._history[-1]
        growth, hurry = self._clearance() / _NOTICED, _HURRY if is_urgent and self._is_ramping() else 1.0
        # Whatever moves the outputs that far may be an input that the test has missed.
        rate = hurry / (self._hidden + _HIDDEN_SHARE * self.steps) / max(use, 1.0) ** 2
        blind = sizes * np.clip(growth, *_HIDDEN_GROWTH) ** (rate * (now - before) * np.where(suspected, _WARY, 1.0))
        if hurry == 1:
            blind = np.minimum(blind, np.maximum(self._harmless(growth), sizes))
        shown = self._shown(now - self._dead_times - round(self._hold() / 2))
        ample = (sizes >= _AMPLE_MOVE) & (swings >= _AMPLE_SWING)
        sighted = np.clip(shown / use, sizes / 2, sizes * np.where(ample, 1.0, _QUICKEST))
        sighted = np.minimum(sighted, np.maximum(sizes, _WIDEST) * blind / sizes)
        # What was seen may have been chance. If not, one doubling will soon make it certain.
        sighted = np.minimum(sighted, np.where(self._certain.any(axis=0), np.inf, np.maximum(blind, self._doubled)))
        self.sizes = np.minimum(np.where(seen, np.maximum(sighted, self._least), blind), 1e3)
        self._history.append((now, self.sizes))
        watched = now - self._seen_at >= 2 * self._hold()
        widest = self._sizes_at(now - self._dead_times - round(2 * self._hold())) >= _WIDEST
        sized = watched & (ample | (use > 0.5) | widest)
        overdue = self.steps > 2 * (self._seen_at.min() - self._history[0][0]) + self._hidden
        self.ready = bool(
            sized.all() or (watched.any() and overdue) or (is_urgent and seen.all() and self._is_ramping())
        )
        self._reported = known | self._certain
        return self._certain & ~known

    def _harmless(self, growth: float) -> Vector:
        """Return the largest sizes that a very late plant can take, if its room is ``growth`` times what would show."""
        unseen = self._sizes_at(np.full(len(self.sizes), self._rows.rows - _LATEST)) * (self.steps >= _LATEST)
        longest = 2 * self._hold() / self._interval  # one doublet may begin the way that the last one ended
        strongest = _STRONGEST * (1 - np.exp(-longest / _LEAST_LAG))
        growth = np.clip(growth, _LEAST_LATE_GROWTH, _HIDDEN_GROWTH[1])
        return np.asarray(np.maximum(growth * unseen, 1 / strongest))

    def _begin(self) -> bool:
        """Measure the noise and choose the first moves, once every output has been read a few times."""
        problem, outputs = self._problem, self._rows.outputs
        readings = recent(outputs, 2 * LISTENING_STEPS)
        if min(map(len, readings)) < _LISTENING_READINGS:
            return False
        self._noise = np.array([noise_of(own) for own in readings])
        self._start = np.array([own[0] for own in readings])
        self._fences = Fences.of(problem, self._start)
        period, pairs = problem.data.period or 1.0, known_pairs(problem)
        self._interval = max(
            intervals(outputs).max(), *((y.interval or 0.0) / period for y in problem.outputs.values())
        )
        ages = [*np.nan_to_num(self._rows.ages).max(axis=0), *(y.age or 0.0 for y in problem.outputs.values())]
        known = [end for pair in pairs for end in pair.dead_time or () if np.isfinite(end)]
        self._hidden = max(_HIDDEN_STEPS, 1.5 * max(known, default=0.0) / period)
        self._hidden += 3 * (self._interval - 1) + max(ages) / period
        first = np.clip(_NOTICED / self._clearance() / _STRONGEST, *_FIRST_MOVES)
        first = first if len(self._fences.bounds) else _FIRST_MOVES[1]
        self.sizes = np.where(self._stepped, _FIRST_DUTY, np.maximum(first, self._known_sizes()))
        self._history.append((self._rows.rows, self.sizes))
        return True

    def _known_sizes(self) -> Vector:
        """Return the moves that the stated gains show to be harmless, with 0 where one of them is missing."""
        assert self._fences is not None
        gains, count = np.full(self.seen.shape, _UNKNOWN), len(self.sizes)
        for pair in known_pairs(self._problem):
            if pair.drive < count and pair.gain and pair.gain.bounded and not pair.integrating:
                gains[pair.output, pair.drive] = np.abs(pair.gain).max()
        rooms = self._rooms(np.array([own.mean() for own in recent(self._rows.outputs, 4)]))[:, None]
        effects = np.abs(self._fences.sums) @ gains * self._span / rooms
        return _KNOWN_SWING / count / effects.max(axis=0, initial=_KNOWN_SWING / _AMPLE_MOVE) * (len(rooms) > 0)

    def _hold(self) -> float:
        return _FIRST_HOLD * self._interval + _HOLD_SHARE * self.steps

    def _doublet(self, j: int) -> list[float]:
        """Return an input's offsets over its next doublet. Its sign also takes a double integrator back."""
        signal, size = list(self._problem.inputs.values())[j], min(self.sizes[j], _WIDEST)
        amplitude = size * self._span[j] * (1 + self._stepped[j])
        hold = max(min(self._hold() * self.sizes[j] / size, _LONGEST_HOLD * self.steps), self._hold())
        hold = max(round(hold * (jitter := self._chance.uniform(1 - _JITTER, 1 + _JITTER))), 1)
        amplitude /= max(jitter, 1.0)  # or a long doublet would take a slow plant further than those before it
        self._turns[j].append((self._now + hold, self.sizes[j] * self._hold()))
        # Near a bound the move is as far as it can be undone. At the bound, it can only be taken back.
        free = min(self._rest[j] - self._low[j], self._high[j] - self._rest[j])
        amplitude = min(amplitude, free) if free > amplitude / 4 and not self._stepped[j] else amplitude
        half = np.full(hold, amplitude)
        if signal.max_move and not self._stepped[j]:
            half = np.minimum(half, signal.max_move * (np.minimum(np.arange(hold), np.arange(hold)[::-1]) + 0.5))
        moment = half.sum() * hold
        sign = -np.sign(self._moments[j] + moment * self._chance.uniform(-1, 1))
        self._moments[j] += sign * moment
        return [*(sign * half).tolist(), *(-sign * half).tolist()]

    def _detect(self) -> Mask:
        """Note each response that has become clear, and return which inputs may be about to show their first."""
        rows, now = self._rows, self._rows.rows
        window = slice(max(self._first, now - round(_WINDOW * self._interval)), None)
        clarity, dead_times = responses(
            rows.inputs[window], rows.outputs[window], rows.disturbances[window], self._hold()
        )
        self._certain = clarity > _CERTAIN  # a false alarm's score falls again, as larger moves bring no answer
        clear, before = clarity > _CLEAR, self.seen.any(axis=0)
        self.seen = clear | (self.seen & (clarity > _SUSPECTED))
        answered, first = self.seen.any(axis=0), clear.any(axis=0) & ~before
        # The first sign of a response can suggest any dead time, so the latest counts.
        self._dead_times = np.where(clear.any(axis=0), (dead_times * clear).max(axis=0), self._dead_times * answered)
        self._least = np.where(first, np.minimum(self._sizes_at(now - self._dead_times), _WIDEST) / 2, self._least)
        self._doubled = np.where(first, _QUICKEST * self.sizes, self._doubled)
        self._seen_at = np.where(first, now, np.where(answered, self._seen_at, np.inf))
        if not answered.any():  # the few readings before the first move may understate the noise by half
            self._noise = np.array([noise_of(own) for own in recent(rows.outputs[window], _WINDOW)])
        return np.asarray((clarity > _SUSPECTED).any(axis=0) & ~self.seen.any(axis=0))

    def _is_ramping(self) -> bool:
        """Return whether an output moves as fast as ever, which one that is only settling does not."""
        for own, noise in zip(recent(self._rows.outputs[self._first :], _WINDOW), self._noise, strict=True):
            early, late = np.diff([part.mean() for part in np.array_split(own, 3)]) if len(own) > 2 else (0.0, 0.0)
            if abs(early) > _NOTICED * noise and late / early > _UNSLOWED:
                return True
        return False

    def _shown(self, steps: Indices) -> Vector:
        """Return the size of each input's latest doublet that had turned round by its own step.

        Holds have grown since, so it is the size that would now take an integrator as far.
        """
        areas = (
            next((area for turn, area in reversed(turns) if turn <= step), 0.0)
            for turns, step in zip(self._turns, steps, strict=True)
        )
        return np.asarray(np.maximum(np.fromiter(areas, float) / self._hold(), self._history[0][1]))

    def _sizes_at(self, steps: Indices) -> Vector:
        """Return each input's size at its own step."""
        places = np.searchsorted([step for step, _ in self._history], steps, side="right") - 1
        return np.array([self._history[max(place, 0)][1][j] for j, place in enumerate(places)])

    def _rooms(self, level: Vector) -> Vector:
        """Return how far each bound lets the outputs move from here. One that is already broken may get no worse."""
        assert self._fences is not None
        least = np.maximum(_LEAST_ROOM * self._noise, _LEAST_SWINGS * self._own_swings)
        floors = self._fences.deviations(least) * (self._fences.probabilities < 1)
        return np.maximum(np.abs(self._fences.distances(level)), floors + 1e-100)

    def _clearance(self) -> float:
        """Return the least room, in standard deviations of the noise."""
        assert self._fences is not None
        level = np.array([own.mean() for own in recent(self._rows.outputs, 4)])
        ratios = self._rooms(level) / np.maximum(self._fences.deviations(self._noise), 1e-300)
        return float(np.min(ratios, initial=np.inf))

    def _use(self) -> tuple[float, float, bool]:
        """Return the outputs' swing from peak to peak: over what is allowed, and over the noise.

        The last value says whether the trend will soon reach a bound.
        """
        assert self._fences is not None
        outputs, steps = self._rows.outputs, max(round(4 * self._hold()), LISTENING_STEPS)
        swings, levels, slopes = np.zeros((3, outputs.shape[1]))
        for i, values in enumerate(outputs.T):
            at = np.flatnonzero(np.isfinite(values))
            at = at[min(np.searchsorted(at, len(values) - steps), len(at) - _LISTENING_READINGS) :]
            slopes[i], levels[i] = line = np.polyfit(at - len(values), values[at], 1)
            # Once an output answers, its trend may be the inputs' doing too.
            swings[i] = np.ptp(values[at] - np.polyval(line, at - len(values)) * ~self.seen[i].any())
        if not self.seen.any():
            self._unforced.append((len(outputs), swings))
        # What the plant did before any move showed is not the moves' doing.
        before = min(self._seen_at.min(), len(outputs)) - self._dead_times.max() - steps
        self._own_swings = np.max([3 * self._noise, *(own for step, own in self._unforced if step <= before)], axis=0)
        swings = np.sqrt(np.maximum(swings**2 - self._own_swings**2, self._own_swings**2 / 4))
        fences = self._fences
        use = np.max(np.abs(fences.sums) @ swings / (_SWING * self._rooms(levels)), initial=1e-9)
        is_urgent = (
            fences.distances(levels + _URGENT_STEPS * slopes * (np.abs(slopes) * steps > _NOTICED * self._noise)) < 0
        ) & (fences.distances(levels) > 0)
        answering = self.seen.any(axis=1)
        ratios = swings[answering] / np.maximum(self._noise[answering], 1e-300)
        return float(use), float(ratios.min()) if len(ratios) else 0.0, bool(is_urgent.any())
