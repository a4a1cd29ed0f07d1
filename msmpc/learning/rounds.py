"""The worker's job between two rounds of an experiment: fit a model, judge it, and plan the next round.

A round runs in closed loop. Its controller is designed for a problem of its own, which has the user's signals and
stricter limits, but only set-points for a cost.
"""

import math
from itertools import compress, islice
from pathlib import Path

import numpy as np
from msgspec import Struct, structs
from scipy.optimize import lsq_linear

from controller.arrays import Matrix, Vector
from controller.assess.gains import PlantResponses
from controller.assess.weakest_direction import weakest_direction
from controller.data.load import read_whole
from controller.data.log import Log
from controller.problem.checks import log_patterns
from controller.problem.input_set import is_input_limit, nearest_allowed
from controller.problem.tables import Control, Limit, Output, Problem, Tolerance
from controller.storage.designfile import save_design
from controller.synthesis.design import Design, build_design, tightening_profile
from controller.synthesis.effects import clarity
from controller.wording import listed, quoted
from msmpc.learning.aim import Enough, LoopDoubt, Room
from msmpc.learning.fences import Fences, input_range
from msmpc.learning.knowledge import described, least_known, spelled_move
from msmpc.learning.rows import evidence, recent
from msmpc.learning.waves import Burst
from protocol.errors import InputError

_CLEAR = 5.0  # standard deviations by which a response must show before a loop is closed on it
_PLAIN = 15.0  # and by which an input's must, unless it has been tried as far as it may be
_STRICTER = 0.98  # the least probability of each limit, which leaves the rest of its promise for surprises
_NEVER, _SHORT_OF = 0.9999, 0.25  # the same for a trip or a shutdown, and the share of the way that is left unused
_SWING = 0.65  # of the distance from the centre to a bound
_LEAST_SWING, _LEAST_MOVE = 15.0, 0.02  # for a set-point near a limit: noises, and the effect of this share of an input
_WIDEST, _ONE_SIDED = 0.2, 0.1  # of an input's range: the largest wave, and the largest beside a bound
# Times the range that an input has covered, as far as a round may take it: at least, as a rule, and on a sound model.
_LEAST_TRUST, _TRUST, _SOUND_TRUST = 1.7, 4.0, 6.0
_FOR_WAVES = 0.6  # of that; feedback needs the rest
_EXPLORED = 1.7  # a signal has covered enough of its room once a wave could only be so many times as large
_UNCLEAR, _BRIEF = 0.4, 0.05  # an effect's interval over its size; and a share of the rows that covers no range
_LEAKING = 1e-3  # a step: what makes an integrator's steady gain finite
# A model is good enough with this little excess cost, error of the loop's gain, and back-off for its uncertainty.
# With several inputs the gain is a determinant, all of whose error may lie in one direction.
_ENOUGH_EXCESS, _ENOUGH_GAINS = 0.04, (0.14, 0.1)
# Each further percent takes more steps than the last, so beyond so many rows those variances may be somewhat larger.
_LONG_LOG, _MOST_LENIENCE = 1000, 2.5
_SOUND_GAIN = 0.2  # an error of the loop's gain that the default tolerance covers twice over
_ENOUGH_BACKOFF = 0.5, 0.05  # of the back-off for noise, or of the swing
_READINGS_A_SIGNAL, _SLOW_READINGS_A_SIGNAL = 50, 25  # with fewer, `design` warns that it cannot check the model
# Of so many parts of the log, one with this share of an output's variance may widen its bands by this much.
_FOLDS, _LOPSIDED, _WIDENED = 4, 0.6, 1.2
_SHORTEST_ROUND, _ROUND_PACES, _LEAST_GROWTH = 30, 2, 0.2  # a round's least steps, response times, and share of the log
_AIMED_WORTH = 2.0  # rows so far: the least that an aimed row is taken to be worth
_TO_SPARE = 1.3  # the factor by which a round aims below the variances that are good enough
_PACES_A_LOG = 8  # the fewest response times of the loop that the log is taken to span
_SURVEY_SHARE = 0.2  # of the log: the longest hold with which an output is taken across its room


class Round(Struct, frozen=True, kw_only=True):
    """What is known so far, and the plan for the next steps. Its controller's design is in a file."""

    centre: dict[str, float]  # the set-points about which the bursts swing
    bursts: list[Burst]
    trusted: dict[str, tuple[float, float]]  # each input's bounds in this round
    tried: dict[str, tuple[float, float]]  # and the range that it has covered
    scatter: dict[str, float]  # each output's standard deviation from noise and disturbances
    pace: int  # the loop's response time in steps
    knows: list[str]  # a line for each pair
    lacks: list[str]  # what more data would still improve. With nothing here, the model is good enough
    progress: float  # from 0 to 1
    is_sound: bool  # whether its controller is fit to take over from another


def plan_round(problem: Problem, table: Matrix, tracked: list[str], passive: bool, out: Path) -> Round:
    """Fit the rows of ``table`` and any logs that the problem names, and plan a round that controls ``tracked``.

    ``passive`` says that something else drives the plant. Raises InputError, with the reason, if there is no model
    yet on which a loop can be closed.
    """
    problem, log = evidence(problem, table)
    level = np.array([own.mean() for own in recent(log.outputs, 5)])
    fences = Fences.of(problem, np.array([own[0] for own in recent(log.outputs, len(log.outputs))]))
    goal = np.array(
        [now if y.setpoint is None else y.setpoint for y, now in zip(problem.outputs.values(), level, strict=True)]
    )
    design = build_design(_for_experiment(problem, fences, tracked, level), log)
    clear = clarity(design.identified)[:, : len(problem.inputs)].max(axis=1)
    if silent := [quoted(y) for y, own in zip(problem.outputs, clear, strict=True) if y in tracked and own < _CLEAR]:
        raise InputError(f"no input has a clear effect on {listed(silent)} yet")
    save_design(design, out)
    return _Planner(design, log, fences, goal).round(len(table), passive)


def check_logs(problem: Problem) -> None:
    """Raise InputError if a log that the problem names cannot be read. It need not be enough for a design."""
    for path in log_patterns(problem.data):
        read_whole(problem, Path(path))


def _for_experiment(problem: Problem, fences: Fences, tracked: list[str], level: Vector) -> Problem:
    """Return the problem of a round's controller. Its loop has the default tuning, and a linear model."""
    inputs = {
        name: structs.replace(signal, weight=0.0, move_weight=None, price=None)
        for name, signal in problem.inputs.items()
    }
    outputs = {
        name: Output(
            setpoint=now if name in tracked else None,
            min=y.min,
            max=y.max,
            probability=max(y.probability or problem.control.probability, _STRICTER),
            interval=y.interval,
            age=y.age,
            noise=y.noise,
            wrap=y.wrap,
        )
        for (name, y), now in zip(problem.outputs.items(), level.tolist(), strict=True)
    }
    # The outputs keep their own limits, which come first among the fences, so that the plant can change them live.
    own = sum((y.min is not None) + (y.max is not None) for y in outputs.values())
    limits = [limit for limit in problem.limits if is_input_limit(problem, limit)]
    bounds = fences.bounds - _SHORT_OF * np.maximum(fences.distances(level), 0) * (fences.probabilities == 1)
    sides = zip(fences.sums, bounds.tolist(), fences.probabilities.tolist(), strict=True)
    for sums, bound, probability in islice(sides, own, None):
        if bound == bounds[(fences.sums == sums).all(axis=1)].min():
            coefficients = {name: value for name, value in zip(outputs, sums.tolist(), strict=True) if value}
            probability = _NEVER if probability == 1 else max(probability, _STRICTER)
            limits.append(Limit(coefficients=coefficients, max=bound, probability=probability))
    model = structs.replace(problem.model, nonlinear=False, schedule=None, estimator="propagated")
    return structs.replace(
        problem,
        inputs=inputs,
        outputs=outputs,
        limits=tuple(limits),
        model=model,
        control=Control(),
        tolerance=Tolerance(),
    )


class _Planner:
    """Sizes a round from the design of its controller. Signals are in the user's units."""

    def __init__(self, design: Design, log: Log, fences: Fences, goal: Vector) -> None:
        self._design, self._log, self._fences, self._doubt = design, log, fences, LoopDoubt(design)
        problem, found, count = design.problem, design.identified, len(design.problem.inputs)
        self._tracked = np.array([y.setpoint is not None for y in problem.outputs.values()])
        # A loop that is slow for its doubt needs a better model soon, and not a long round.
        self._pace = math.ceil(min(self._doubt.pace, np.isfinite(log.drives[:, 0]).sum() / _PACES_A_LOG))
        ahead = found.predictors[min(self._pace, design.horizon) - 1]
        self._scatter = np.sqrt((ahead.noise + ahead.forecast).diagonal()) * found.outputs.std
        self._low, self._high = input_range(problem)
        self._tried = found.drives.low[:count], found.drives.high[:count]
        stepped = np.array([signal.levels is not None for signal in problem.inputs.values()])
        span, middle = self._high - self._low, np.mean(self._tried, axis=0)
        reach = np.where(stepped, span, self._trust() * np.ptp(self._tried, axis=0) / 2)
        self._trusted = np.maximum(middle - reach, self._low), np.minimum(middle + reach, self._high)

        model, units = found.model, found.outputs.std[:, None] / found.drives.std[:count]
        gains, early = (
            units * (model.C @ np.linalg.solve((1 + leak) * np.eye(len(model.A)) - model.A, model.B[:, :count]))
            for leak in (_LEAKING, 1 / (4 * self._pace))
        )
        least = np.maximum(_LEAST_SWING * self._scatter, _LEAST_MOVE * np.abs(early * span).max(axis=1))
        swings = np.maximum(_SWING * fences.distances(goal), fences.deviations(least))
        swings = np.minimum(swings, _SWING * fences.widths / 2)
        inside = fences.bounds - swings / _SWING * (1 - 1e-9)
        scale = found.outputs.std
        nearest = nearest_allowed(goal / scale, goal - np.inf, goal + np.inf, fences.sums * scale, inside)
        self._goal = goal if nearest is None else nearest * scale
        self._centre, rest = self._reachable(gains)
        swings = np.minimum(swings, np.maximum(_SWING * fences.distances(self._centre), swings / 3))
        free = np.maximum(np.minimum(rest - self._low, self._high - rest), _ONE_SIDED * span)
        self._full = Room(np.minimum(_WIDEST * span * (1 + stepped), free + stepped * span), fences.sums, swings)
        self._room = Room(np.minimum(self._full.inputs, _FOR_WAVES * reach), fences.sums, swings)

    def _trust(self) -> float:
        """Return how many times as far as before the inputs may go.

        A doubtful model may have far too low a gain, so a single input then goes by what the outputs have done so far.
        Several inputs cannot, since their weak direction needs large moves just while it is in doubt.
        """
        if self._doubt.loop_gain < _SOUND_GAIN:
            return _SOUND_TRUST
        if len(self._design.problem.inputs) > 1:
            return _TRUST
        fences, logged = self._fences, self._design.identified.outputs
        swings = np.abs(fences.sums) @ (logged.high - logged.low) / 2
        rooms = np.abs(fences.distances((logged.high + logged.low) / 2))
        return float(np.clip(np.min(rooms / (swings + 1e-300), initial=np.inf), _LEAST_TRUST, _TRUST))

    def _reachable(self, gains: Matrix) -> tuple[Vector, Vector]:
        """Return the outputs nearest to the goal that the trusted inputs reach with room to swing, and those inputs."""
        log, count, rows = self._log, gains.shape[1], max(8 * self._pace, _SHORTEST_ROUND)
        inputs = np.array([own.mean() for own in recent(log.drives[:, :count], rows)])
        outputs = np.array(
            [
                own[-max(round(rows / gap), 2) :].mean()
                for own, gap in zip(recent(log.outputs, rows), log.spacing, strict=True)
            ]
        )
        width = np.ptp(self._trusted, axis=0)
        low, high = self._trusted[0] + _ONE_SIDED * width, self._trusted[1] - _ONE_SIDED * width
        weights = self._tracked / self._design.identified.outputs.std
        effects = np.vstack([weights[:, None] * gains * width, 0.1 * np.eye(count)])  # a spare input stays where it is
        wanted = np.pad(weights * (self._goal - outputs), (0, count))
        moves = width * lsq_linear(effects, wanted, ((low - inputs) / width, (high - inputs) / width), "bvls").x
        reached = outputs + gains @ moves
        between = np.clip(reached, np.minimum(outputs, self._goal), np.maximum(outputs, self._goal))
        return np.where(self._tracked, between, reached), inputs + moves

    def round(self, rows: int, passive: bool) -> Round:
        """Plan the round that follows so many rows."""
        problem, doubt = self._design.problem, self._doubt
        longest = max(round(rows * _SURVEY_SHARE), _ROUND_PACES * self._pace)
        unexplored = [] if passive else self._unexplored(longest)
        lenience = np.clip(rows / _LONG_LOG, 1.0, _MOST_LENIENCE)
        shortfalls = {lack: float(shortfall / lenience) for lack, shortfall in self._shortfalls().items()}
        # The set-points take the inputs along, so these get their own turn only if that has not been enough.
        steered = [name for name in unexplored if name in problem.outputs]
        survey = [doubt.survey(self._room, name, longest) for name in steered or unexplored]
        weak = None if passive else self._weak_direction(longest)
        survey += [] if weak is None else [doubt.along(self._room, weak, longest)]
        # The round ends once it should have brought the variances down far enough. It at most doubles the log.
        needed = _TO_SPARE * max(*shortfalls.values(), 1e-9)
        least = max(_SHORTEST_ROUND, _ROUND_PACES * self._pace, rows * np.clip(self._missing_rows(), _LEAST_GROWTH, 1))
        most = round(max(least, 2 * _ROUND_PACES * self._pace, rows * min((needed - 1) / _AIMED_WORTH, 1)))
        enough = Enough(round(least), 1 / needed)
        bursts = doubt.aimed(self._room, most, after=survey, enough=enough)[0]
        lacks = [lack for lack, shortfall in shortfalls.items() if shortfall > 1]
        if self._missing_rows() > 0:
            lacks.append("there are too few readings to check the model")
        if unchecked := self._unchecked():
            lacks.append(f"there are too few large moves of {listed(unchecked)} to check the model")
        if unexplored:
            lacks.append(f"{listed(map(quoted, unexplored))} could move much further than so far")
        if weak is not None:
            lacks.append(f"the effect of {spelled_move(dict(zip(problem.inputs, weak, strict=True)))} is not clear")
        if not passive and (away := self._away()):
            lacks.append(f"the log does not reach the set-point of {listed(away)}")
        worst = max(*shortfalls.values(), 1 + self._missing_rows(), 1.0) * (2.0 if survey else 1.0)
        return Round(
            centre={
                y: now for y, now, own in zip(problem.outputs, self._centre.tolist(), self._tracked, strict=True) if own
            },
            bursts=survey + bursts,
            trusted=dict(zip(problem.inputs, map(tuple, np.transpose(self._trusted).tolist()), strict=True)),
            tried=dict(zip(problem.inputs, map(tuple, np.transpose(self._tried).tolist()), strict=True)),
            scatter=dict(zip(problem.outputs, self._scatter.tolist(), strict=True)),
            pace=self._pace,
            knows=described(self._design),
            lacks=lacks,
            is_sound=doubt.loop_gain < _SOUND_GAIN,
            progress=float(worst**-0.5),
        )

    def _unexplored(self, longest: int) -> list[str]:
        """Return the steered outputs, and the inputs with a faint effect, that have covered little of their room."""
        problem, found = self._design.problem, self._design.identified
        names = [*problem.inputs, *problem.disturbances, *problem.outputs]
        covered = dict(zip(names, _EXPLORED * (found.signals.high - found.signals.low) / 2, strict=True))
        chosen = [*compress(problem.outputs, self._tracked), *compress(problem.inputs, clarity(found).max(0) < _PLAIN)]
        return [name for name in chosen if self._doubt.survey(self._full, name, longest).peaks[name] > covered[name]]

    def _weak_direction(self, hold: int) -> Vector | None:
        """Return the direction of the inputs whose effect is least clear, if they could go much further along it.

        A model that has seen no effect there has no parameter for one, so its own uncertainty would never ask for it.
        """
        problem, span = self._design.problem, self._high - self._low
        if min(len(span), self._tracked.sum()) < 2:
            return None
        weakest = weakest_direction(problem, PlantResponses.of(self._design.identified))
        if weakest is None or weakest.relative_error < _UNCLEAR or not any(weakest.moves.values()):
            return None
        dither = self._doubt.along(self._full, np.array(list(weakest.moves.values())), hold).dither
        moves = np.array([dither.get(name, 0.0) for name in problem.inputs])
        shares = self._log.drives[:, : len(span)] / span @ (moves / span) / (np.sum((moves / span) ** 2) + 1e-300)
        low, high = np.nanquantile(shares, [_BRIEF, 1 - _BRIEF])
        return moves if moves.any() and _EXPLORED * (high - low) / 2 < 1 else None

    def _away(self) -> list[str]:
        """Return the outputs whose next centre lies outside all that the log has seen."""
        logged = self._design.identified.outputs
        outside = self._tracked & ((self._centre < logged.low) | (self._centre > logged.high))
        return [quoted(name) for name, away in zip(self._design.problem.outputs, outside, strict=True) if away]

    def _unchecked(self) -> list[str]:
        """Return the outputs whose bands were widened only because the held-out rows had most of the large moves."""
        outputs, widening = self._log.outputs, self._design.identified.checks.widening
        squares = np.nan_to_num(outputs - np.nanmedian(outputs, axis=0)) ** 2
        most = np.max([part.sum(axis=0) for part in np.array_split(squares, _FOLDS)], axis=0)
        unchecked = (most > _LOPSIDED * squares.sum(axis=0)) & (widening > _WIDENED).any(axis=0)
        return list(map(quoted, compress(self._design.problem.outputs, unchecked)))

    def _missing_rows(self) -> float:
        """Return the share by which the log must still grow, before there is enough of it to check a model on."""
        log, signals = self._log, len(self._log.names)
        slow = _SLOW_READINGS_A_SIGNAL * (log.drives.shape[1] + 1)
        needed = np.where(np.array(log.spacing) > 1, slow, _READINGS_A_SIGNAL * signals)
        return float(np.max(needed / np.isfinite(log.outputs).sum(axis=0)) - 1)

    def _shortfalls(self) -> dict[str, float]:
        """Return each thing that is uncertain, with the factor by which its variance is above what is good enough."""
        doubt, problem = self._doubt, self._design.problem
        found = {
            f"the model's error adds about {doubt.excess:.0%} to the loop's cost": doubt.excess / _ENOUGH_EXCESS,
            f"the loop's gain is uncertain by {doubt.loop_gain:.0%}{least_known(self._design)}": (
                doubt.loop_gain / _ENOUGH_GAINS[len(problem.inputs) > 1]
            )
            ** 2,
        }
        for one in tightening_profile(self._design):
            sums = one.limit.sides[0][0] * np.array([one.limit.coefficients.get(y, 0.0) for y in problem.outputs])
            swing = self._full.outputs[(self._fences.sums == sums).all(axis=1)].min()
            allowed = max(_ENOUGH_BACKOFF[0] * one.by_noise[-1], _ENOUGH_BACKOFF[1] * swing)
            names = listed(map(quoted, one.limit.coefficients))
            lack = f"{names} must stay {one.by_model[-1]:.2g} further from its limit for the model's error"
            found[lack] = float(one.by_model[-1] / allowed) ** 2
        return found
