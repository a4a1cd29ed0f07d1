"""The choice of maps, scheduling signal and order: a best-first search, scored on held-out rows."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.model import InnerKind
from controller.identify.nonlinear.fit.estimate import SmoothFit, estimate
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, Smooth
from controller.identify.nonlinear.fit.starts import ModelStructure, restructured, schedule_terms, with_pursued_signal
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.nonlinear.runs import FAR_OFF

# What each part must take off the logarithm of the held-out error.
_PRICE = 0.015
_PRICE_OF_UNSTABLE_END, _STABLE = 0.1, 1.005  # such a model runs away outside the log, where nothing can check it
_FIRST_ORDER, _HIGHEST_ORDER = 6, 12  # the first has two more states for each output
_GLANCE, _PROMISING = 2, 0.97  # steps in which a new inner signal must bring the errors down to this share
_SIGN_HANDICAP = 1.1  # a switch has smooth terms too, and must not be called friction for what those explain
_SCHEDULES = 4  # that are tried
_ITERATIONS, _TOLERANCE = 20, 2.0
# Work is counted, not timed, so that a log gives the same design on any machine. A unit is about a second.
_BUDGET, _INNER_BUDGET = 9.0, 7.0
_STRIKING, _SHARE_BESIDE_STRIKING = 0.7, 0.4  # an inner signal that gains so much at once leaves the others less work
_WITHIN_REACH, _PRICE_OF_FAILURE = 0.4, 0.08
_ADEQUATE, _HOPELESS = 0.25, 1.0  # how much worse a linear model of lower order may score
_PRICE_OF_POSITION = 0.3  # a drive's position stands in for its direction wherever the log repeats one path
_AT_THE_NOISE = 1.1
_SLOW = 10.0  # a mode is slow if the log lasts fewer of its time constants
_PRICE_OF_SLOW_MODE = 0.3  # if it stands in for drift, its faint link to an input can turn the steady gain's sign
_PRICE_OF_SECOND_DRIFT = 1.0  # beside a random walk, a slow mode only lets a free run copy the path that the drift took


@dataclass(frozen=True, eq=False)
class ScoredStructure:
    """A fit of one structure, with its errors on held-out rows."""

    structure: ModelStructure
    model: Smooth
    errors: Matrix  # (blocks, some steps ahead, outputs): mean absolute errors on held-out rows
    optimism: float  # parameters for each independent error; the refits start from the optimum, and remember it
    on_position: bool  # whether it is scheduled on an output that integrates

    @property
    def log_error(self) -> float:
        return float(np.log(self.errors).mean())

    @property
    def at_the_noise(self) -> bool:
        """Whether its errors do not grow along the horizon, so that nothing is left to find."""
        return bool(np.all(self.errors[:, -1].mean(axis=0) < _AT_THE_NOISE * self.errors[:, 0].mean(axis=0)))

    @cached_property
    def slow(self) -> bool:
        return _slow_modes(self.model) > 0

    @cached_property
    def score(self) -> float:
        """The merit plus a price for a slow mode. It ranks the trials, and lower is better."""
        return self.merit + self.slow * (_PRICE_OF_SECOND_DRIFT if self.structure.drifts else _PRICE_OF_SLOW_MODE)

    @cached_property
    def merit(self) -> float:
        """The logarithm of the held-out error plus a price for each part. It is compared with a linear model's."""
        maps, schedule, order, drifts, inner = self.structure
        price = self.optimism + _PRICE * (len(maps) + order + drifts) + _PRICE_OF_POSITION * self.on_position
        if schedule is not None:
            # A plan can follow an input's map exactly, and a schedule on an input only a step late.
            price += _PRICE * (5 if schedule < self.model.rows.drives else 2 + (inner > InnerKind.CURVE))
            ends = self.model.blend.tables[[0, -1], :order, :order]
            price += _PRICE_OF_UNSTABLE_END * (max(map(spectral_radius, ends)) > _STABLE)
        return self.log_error + price


class Hints(NamedTuple):
    """What the linear fit says of each signal."""

    curvature: Vector  # it ranks them
    positions: frozenset[int]  # the outputs that integrate
    zeros: Vector  # the scaled value at which the user's is 0, where a speed changes its direction


class _Glance(NamedTuple):
    ratio: float  # of its one-step errors to the linear model's
    structure: ModelStructure
    model: Smooth


class Search:
    """A search that starts from the lowest adequate order of a linear model."""

    def __init__(
        self, start: Smooth, request: NonlinearRequest, hints: Hints, horizon: int, done: Callable[[float], None]
    ) -> None:
        self.fixed_order, self.hints, self.horizon, self.done = request.fixed_order, hints, horizon, done
        self.work, self.drives, self.positions = 0.0, start.rows.drives, hints.positions - {request.schedule}
        # A signal with two values gets no map. Of those with most curvature, outputs are tried as the schedule first.
        varied = {j for j, signal in enumerate(start.rows.signals.T) if len(np.unique(signal[np.isfinite(signal)])) > 2}
        strongest = sorted(varied, key=lambda j: -hints.curvature[j])[:_SCHEDULES]
        strongest.sort(key=lambda j: j < self.drives)
        self.schedules = strongest if request.schedule is None else [request.schedule]
        self.mappable = request.mappable & varied
        self.trials: dict[ModelStructure, ScoredStructure | None] = {}
        # A linear fit spends states on curvature, and it is safer to add a state than to take one away.
        order = start.order if self.fixed_order else min(start.order, _FIRST_ORDER + 2 * len(start.C))
        self._attempt(root := ModelStructure(frozenset(), None, order), start)
        while not self.fixed_order and root.order > 1 and (larger := self.trials[root]):
            fewer = 2 if root.order > 4 + 2 * len(start.C) else 1
            self._attempt(lower := root._replace(order=root.order - fewer), larger.model)
            smaller = self.trials[lower]
            if smaller is None or smaller.score > self.ranked()[0].score + _ADEQUATE:
                break
            root = lower
        self.root = root
        hopeless = [t for t in self.ranked() if t.score > self.ranked()[0].score + _HOPELESS]
        self.lowest = 1 + max(
            (trial.structure.order for trial in hopeless if trial.structure.order < root.order), default=0
        )

    def ranked(self) -> list[ScoredStructure]:
        return sorted((trial for trial in self.trials.values() if trial), key=lambda trial: trial.score)

    def run(self) -> None:
        """Search among the logged signals as the schedule, and then among inner ones, unless only noise is left."""
        spent, glances = self.work, self._glances()
        striking = bool(glances) and glances[0].ratio < _STRIKING
        self._explore(self.work - spent + _BUDGET * (_SHARE_BESIDE_STRIKING if striking else 1.0), inner=False)
        if not glances or self.ranked()[0].at_the_noise:
            return
        best, limit = self.ranked()[0], self.work + _INNER_BUDGET
        for _, structure, start in glances[: 1 if striking else 2]:
            self._attempt(structure, start)
        if not best.structure.linear:  # the same signal with the curves and the drift that have been found
            signal, kind = glances[0].structure.line
            self._attempt(best.structure._replace(schedule=signal, inner=kind), best.model)
        self._explore(limit, inner=True)

    def _explore(self, limit: float, inner: bool) -> None:
        """Try a neighbour of the most promising structure, until none is promising or the work is at its limit.

        Each scheduling signal has a line of search of its own, which loses promise with each trial that gains nothing.
        """
        failures: Counter[tuple[int | None, InnerKind]] = Counter()
        while self.work < limit and (ranked := self.ranked()):
            ranked = [trial for trial in ranked if not trial.structure.linear or trial.structure == self.root]
            leaders = {trial.structure.line: trial for trial in reversed(ranked)}
            promise = {t: t.score + _PRICE_OF_FAILURE * failures[t.structure.line] for t in ranked}
            untried = (
                (trial, structure)
                for trial in sorted(ranked, key=promise.__getitem__)
                if trial is ranked[0]
                or (not ranked[0].at_the_noise and promise[trial] < ranked[0].score + _WITHIN_REACH)
                for structure in map(self._plain, self._neighbours(trial))
                if structure not in self.trials and bool(structure.inner) == inner
            )
            if (found := next(untried, None)) is None:
                return
            parent, structure = found
            self._attempt(structure, parent.model)
            trial, leader = self.trials[structure], leaders.get(structure.line)
            gained = trial and (leader is None or trial.score < leader.score - _PRICE)
            failures[structure.line] = 0 if gained else failures[structure.line] + 1
            self.done(min(self.work / (_BUDGET + _INNER_BUDGET), 1.0))

    def _glances(self) -> list[_Glance]:
        """Fit each first guess of an inner signal for a few steps. Return those that gain, the best first."""
        glances = []
        for structure, start in self._inner_guesses():
            if fit := self._fit(structure, replace(start, free_run=False), _GLANCE):
                ratio = _one_step_error(fit.model) / _one_step_error(start)
                if ratio < _PROMISING:
                    handicap = _SIGN_HANDICAP if structure.inner == InnerKind.SIGN else 1.0
                    glances.append(_Glance(ratio * handicap, structure, replace(fit.model, free_run=start.free_run)))
        return sorted(glances, key=lambda glance: glance.ratio)

    def _inner_guesses(self) -> Iterator[tuple[ModelStructure, Smooth]]:
        """Yield each kind of inner signal for each output, with the model to start from."""
        if (root := self.trials[self.root]) is None:
            return
        # A signal between two filters needs the states of both, of which a linear model can spare some.
        roomy = max((t for t in self.ranked() if t.model.order <= self.root.order + 2), key=lambda t: t.model.order)
        for signal in (signal for signal in self.schedules if signal >= self.drives):
            kinds = [InnerKind.DIRECTION] * (self.root.order > 1)
            kinds += [InnerKind.CURVE, InnerKind.SIGN] * (signal not in self.positions)
            yield from ((self.root._replace(schedule=signal, inner=kind), root.model) for kind in kinds)
            if signal not in self.positions and roomy.model.order > 1:
                structure = roomy.structure._replace(schedule=signal, inner=InnerKind.CURVE)
                yield structure, with_pursued_signal(roomy.model, signal)

    def _plain(self, structure: ModelStructure) -> ModelStructure:
        """Drop the map of a scheduling input, since the schedule can already curve that input's effect."""
        scheduling = {structure.schedule} & set(range(self.drives))
        return structure._replace(maps=structure.maps - scheduling)

    def _neighbours(self, trial: ScoredStructure) -> Iterator[ModelStructure]:
        """Yield the structures one change away, the cheapest and the likeliest to gain first."""
        here = trial.structure
        outputs = {signal for signal in self.mappable if signal >= self.drives}
        lower = here._replace(order=here.order - 1)
        reducible = not self.fixed_order and lower.order >= self.lowest
        may_drift = not here.linear and not trial.model.integrators
        if trial.slow and may_drift:
            yield (lower if reducible else here)._replace(drifts=True)
        if reducible and not here.linear:
            yield lower
        yield from (here._replace(maps=here.maps | group) for group in (outputs, self.mappable - outputs))
        if schedule_terms(trial.model):
            yield from (here._replace(schedule=signal, inner=InnerKind.NONE) for signal in self.schedules)
        if may_drift and not trial.at_the_noise:
            yield here._replace(drifts=True)
        if not self.fixed_order and here.order < _HIGHEST_ORDER and not here.linear:
            yield here._replace(order=here.order + 1)
        weakest_first = sorted(here.maps, key=lambda signal: trial.model.scales.get(f"map {signal}", 0.0))
        yield from (here._replace(maps=here.maps - {signal}) for signal in weakest_first)
        yield (fixed := here._replace(schedule=None, inner=InnerKind.NONE))
        if here.schedule in self.mappable:
            yield fixed._replace(maps=here.maps | {here.schedule})

    def _fit(self, structure: ModelStructure, parent: Smooth, most: int) -> SmoothFit | None:
        """Fit a structure in at most so many steps, and count the work. Return None if that fails."""
        rows, outputs = parent.rows.outputs.shape
        integrators = max(len(self.hints.positions), min(_slow_modes(parent), outputs))
        fit, iterations, each = None, 1, 0.0
        with suppress(np.linalg.LinAlgError, ValueError):  # the filter overflowed, or the log does not suit it
            start = restructured(parent, structure, self.hints.zeros, integrators)
            parameters = start.table.size + MAP_TERMS * len(start.shapes) + start.varying.size
            parameters += start.inner.effects.size if start.inner else 0
            each = 3e-3 + rows * (1e-6 + parameters * (1.2e-8 * len(start.table) + 2e-11 * outputs * parameters))
            each *= 1 + start.free_run
            fit, iterations = estimate(start, min(max(int(_BUDGET / 4 / each), 4), most), _TOLERANCE)
        self.work += (iterations + 3 * (most > _GLANCE)) * each
        return fit

    def _attempt(self, structure: ModelStructure, parent: Smooth) -> None:
        """Fit and score a structure. Of two attempts at one, the better is kept."""
        earlier = self.trials.setdefault(structure, None)
        on_position = structure.schedule in self.positions and structure.inner != InnerKind.DIRECTION
        if fit := self._fit(structure, parent, _ITERATIONS):
            with suppress(np.linalg.LinAlgError, ValueError):
                trial = _scored(structure, fit, self.horizon, on_position)
                self.trials[structure] = earlier if earlier and earlier.score < trial.score else trial
        self.work += 3e-8 * len(parent.rows.outputs) * self.horizon * parent.table.size**0.5


def _slow_modes(model: Smooth) -> int:
    poles = np.abs(np.linalg.eigvals(model.driven_core().A))
    return int(np.sum(np.abs(poles - 1) < _SLOW / len(model.rows.outputs)))


def _one_step_error(model: Smooth) -> float:
    """Return the geometric mean over the outputs of the rms error."""
    return float(np.exp(np.log(np.nanmean((model.predicted - model.rows.outputs) ** 2, axis=0)).mean() / 2))


def _scored(structure: ModelStructure, fit: SmoothFit, horizon: int, on_position: bool) -> ScoredStructure:
    rows, reach = fit.model.rows, 2 * horizon
    predicted = fit.held_out(reach)[[0, reach // 4, reach // 2, reach - 1]]
    if fit.model.free_run:
        predicted[2], predicted[3] = predicted[3], fit.held_out_free_run()
    scored = np.isfinite(rows.outputs)
    for span in rows.spans:
        scored[span.start : span.start + reach] = False
    errors = np.nan_to_num(predicted - rows.outputs, nan=FAR_OFF).clip(-FAR_OFF, FAR_OFF) * scored
    means = [np.abs(errors[:, block]).sum(axis=1) / np.maximum(scored[block].sum(axis=0), 1) for block in fit.blocks]
    # An error is as good as a new one after half the rows that its sign lasts.
    read = errors[:, scored.any(axis=1)]  # a slow sensor has rows between its readings
    independent = 2 * np.sum(read[:, 1:] * read[:, :-1] < 0, axis=(1, 2)) + 1
    optimism = 0.5 * fit.effective_parameters * float(np.mean(1 / independent))
    return ScoredStructure(structure, replace(fit.model), np.array(means) + 1e-4, optimism, on_position)
