"""The algorithm of ``msmpc learn``: samples in, inputs out, with no sockets and no clock.

It probes until a response shows, and then alternates between a fit and a round of waves in closed loop, until more
data would improve little. Each fit is a job, which is done at once in a simulation and later by a worker process.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from copy import copy
from functools import partial
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Mask, Vector
from controller.decision import Decision
from controller.problem.input_set import safe_input
from controller.problem.tables import Problem, designed_setpoints
from controller.wording import quoted
from msmpc.experiment.actuation import Actuation
from msmpc.experiment.driving import sent_inputs
from msmpc.experiment.recording import log_step
from msmpc.experiment.trips import Stop, Trips
from msmpc.learning.fences import Fences, input_range
from msmpc.learning.finishing import Finished, best_so_far, finish
from msmpc.learning.helper import Helper
from msmpc.learning.live import LiveProblem
from msmpc.learning.piloting import Pilot
from msmpc.learning.probing import LISTENING_STEPS, Probe
from msmpc.learning.rounds import Round, plan_round
from msmpc.learning.rows import LoggedRows, believed, intervals, recent
from msmpc.learning.worker import Jobs, WorkerError
from protocol.errors import MsmpcError
from protocol.wire.messages import Sample

DONE = Stop("the model is good enough", alarm=False)
TRIALS = 32  # of `verify`, as by its own default

_FIRST_FIT = 100  # rows of a plant that something else drives
_UNSEEN_FIT = 500  # rows after which a fit is tried although the probe has seen nothing
_RETRY, _PASSIVE = 1.25, 1.5  # the growth of the log after a fit that failed, and between fits in track
_LEAST_NEWS = 8  # rows that a surprise must add, before it is worth a fit
_LEEWAY = 1.3  # by which each surprise widens what counts as the next, since its cause may be a load
_MOST_LOST_JOBS = 4  # in a row
_PAUSE, _GIVE_UP = (5, 2), (100, 10)  # steps and intervals without a reading, after which moves pause, or learning ends
_LONGEST_INTERVAL = 500  # steps, unless the problem gives a longer one
_REMEDY = "Check the plant, and give that output limits well inside this"


class Learner:
    """Experiments on a plant until a design is good enough. Call ``decide`` and then ``prepare`` for each sample.

    Args:
        problem: The signals, their bounds and limits, and ``data.period``.
        rows: Where the experiment is kept, after any earlier rows.
        jobs: What does the fits.
        folder: Where the designs go.
        tell: Called with each line of news.
        stand_by: Ask for track until a model is sound, so that the plant's own controller drives.
        trials: Of ``verify``, or 0 for none.

    Attributes:
        plan: The latest fit's round, with what it knows and lacks.
    """

    def __init__(
        self,
        problem: Problem,
        rows: LoggedRows,
        jobs: Jobs,
        folder: Path,
        *,
        tell: Callable[[str], None] = lambda line: None,
        stand_by: bool = False,
        trials: int = TRIALS,
        seed: int = 0,
    ) -> None:
        self.plan: Round | None = None
        self.design_file, self._round_file = folder / "final.npz", folder / "round.npz"
        self._problem, self._rows, self._jobs, self._tell = problem, rows, jobs, tell
        self._stand_by, self._trials, self._seed = stand_by, trials, seed
        self._trips = Trips(problem.outputs, blind=inf, remedy=_REMEDY)
        self._actuation, self._helper = Actuation(problem), Helper()
        self._position = dict(
            zip(problem.inputs, np.clip(safe_input(problem), *input_range(problem)).tolist(), strict=True)
        )
        self._last: tuple[Sample, Decision] | None = None
        self._probe: Probe | None = None
        self._pilot: Pilot | None = None
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None  # and what takes its result
        self._final: Future[Finished] | None = None
        self._rest = np.zeros(len(problem.inputs))  # inputs at which the plant is known to do no harm
        self._tracked = list(designed_setpoints(problem))
        self._live = LiveProblem(problem)
        self._review: Future[Mask] | None = None
        self._is_tracking = self._is_confirmed = self._lockstep = False
        has_evidence = rows.earlier > 0 or problem.data.file is not None
        self._overdue: float = LISTENING_STEPS if has_evidence else _UNSEEN_FIT  # rows at which to fit in any case
        self._taken_over = 0  # rows when the pilot began
        self._earliest = self._least_rows = self._lost_jobs = 0  # rows before which not to fit, and not to finish
        self._leeway, self._silent = 1.0, np.zeros(len(problem.outputs), dtype=int)
        self._distrusted: Counter[str] = Counter()
        self._end: Stop | None = None

    @property
    def job(self) -> Future[Any] | None:
        """The work that is under way. In lockstep, wait for it before the next sample."""
        return None if self._job is None else self._job[0]

    @property
    def activity(self) -> tuple[str, float]:
        """What is being done, and roughly the share of the work that is done."""
        share = 0.05 if self.plan is None else 0.15 + 0.8 * self.plan.progress
        if self._job is not None:
            return "Designing and verifying" if self._final else "Fitting a model", share
        if self._is_tracking:
            return "Watching the plant in track", share
        if self._probe is not None:
            return f"Probing with moves of {self._probe.moves.max():.2%} of the range", share
        return "Experimenting in closed loop", share

    def decide(self, sample: Sample) -> Decision | Stop:
        """Return this step's inputs, or why the experiment ends here."""
        self._helper.pause(sample.period)
        steps, self._lockstep = self._note(sample), sample.lockstep
        readings = believed(self._problem, sample.measured)
        measured = dict(zip([*self._problem.outputs, *self._problem.disturbances], readings, strict=True))
        self._silent = np.where(np.isnan(readings[: len(self._silent)]), self._silent + steps, 0)
        if self._live.follow(sample, steps):
            for part in (self._actuation, self._probe, self._pilot):
                if part is not None:
                    part.keep_to(self._live.problem)
        self._collect()
        if stop := self._trips.check(sample.measured) or self._lost_sensor() or self._end:
            return stop
        self._switch(sample.mode == "track" or self._stand_by)
        if self._pilot is not None:
            decision = self._piloted(self._pilot, sample, measured, steps)
        elif self._probe is not None:
            inputs = self._probe.next_inputs(self._position, paused=bool(self._unread(_PAUSE).any()))
            decision = Decision(inputs, {}, "optimal", None)
        else:
            decision = Decision(self._position, {}, "optimal", None, "track")
        self._last = sample, decision
        return decision

    def prepare(self) -> None:
        """Review the experiment, and ask for a fit if one is due."""
        if self._probe is not None:
            self._look_back(self._probe)
        if self._job is None and self._end is None and self._is_fit_due():
            self._fit()

    def conclude(self) -> Future[Finished]:
        """Return the job whose design is in ``design_file``: the final one, or else the best from the rows so far."""
        arguments = self._problem, self._rows.table, self._tracked_outputs(), self._trials, self.design_file
        return self._final or self._jobs.submit(best_so_far, *arguments, awaited=True)

    def close(self) -> None:
        self._helper.close()

    def _note(self, sample: Sample) -> int:
        """Keep the last step's row, and note where the actuators stand. Return the steps since the last sample."""
        known = sample.safe if self._last is None else sent_inputs(*self._last)
        for source in (known, sample.applied, sample.held):
            self._position = {u: source[u] if isfinite(source.get(u, nan)) else at for u, at in self._position.items()}
        if self._last is None:
            return 1
        log_step(self._rows, self._last[0], sample, known, inf)
        return sample.k - self._last[0].k

    def _look_back(self, probe: Probe) -> None:
        """Have the probe review its rows when that is due, and tell of each response that it has found."""
        if self._review is None and self._rows.rows >= probe.due:
            self._review = self._helper.submit(partial(probe.review, copy(self._rows)), self._lockstep)
        if self._review is not None and self._review.done():
            found, self._review = self._review.result(), None
            for i, j in np.argwhere(found):
                pair = quoted(list(self._problem.outputs)[i]), quoted(list(self._problem.inputs)[j])
                self._say("{} answers {}".format(*pair) + f", at moves of {probe.moves[j]:.2%} of its range.")

    def _switch(self, is_tracking: bool) -> None:
        """Follow a change of mode, and probe if there is nothing else to drive the plant."""
        rows = self._rows.rows
        if is_tracking and not self._is_tracking:
            self._say(
                "in track. Step the set-point of the plant's own controller, so that there is something to learn."
            )
            self._probe, self._overdue = None, min(self._overdue, max(round(_PASSIVE * rows), _FIRST_FIT))
        elif self._is_tracking and not is_tracking:
            self._say("in auto.")
            self._rest = self._usual_inputs(LISTENING_STEPS)
            is_fresh = self._pilot is not None and rows < _RETRY * self._taken_over
            self._earliest = max(rows, LISTENING_STEPS)
            self._overdue = inf if is_fresh else self._earliest
            if self._pilot is not None:
                self._pilot.take_over(self._fences(), self._leeway)
        elif self._last is None:
            self._rest = np.array(list(self._position.values()))
        self._is_tracking = is_tracking
        if not is_tracking and self._pilot is None and self._probe is None:
            self._probe = Probe(self._problem, self._rows, self._rest, self._seed + rows)
            self._probe.keep_to(self._live.problem)

    def _piloted(self, pilot: Pilot, sample: Sample, measured: dict[str, float], steps: int) -> Decision:
        surprise, names, pilot.resting = pilot.surprise, self._problem.outputs, self._final is not None
        applied = {name: sample.applied.get(name, nan) for name in self._position}
        ages = {name: age for name, age in sample.age.items() if name in names}
        decision = pilot.step(measured, applied, self._position, ages, steps, self._is_tracking)
        if pilot.surprise and not surprise:
            self._say(f"{pilot.surprise}, so the waves stop until it has been fitted again.")
            self._leeway *= _LEEWAY
            self._distrusted.update(pilot.controller.distrusted.keys())
        if decision.status != "safe" or self._is_tracking:
            return decision
        # The safe input may be far from here. Unless the sensors stay silent, that upset is not called for.
        return Decision(self._actuation.nearest(self._rest, self._position), {}, "fallback", None)

    def _unread(self, patience: tuple[int, int]) -> Mask:
        """Return whether each output has gone without a reading for so many steps and so many of its intervals."""
        if self._silent.max() <= patience[0]:
            return np.zeros(len(self._silent), dtype=bool)
        given = np.array([y.interval or 0.0 for y in self._problem.outputs.values()]) / (self._problem.data.period or 1)
        usual = np.maximum(np.minimum(intervals(self._rows.outputs), _LONGEST_INTERVAL), given)
        return np.asarray(self._silent > patience[0] + patience[1] * usual)

    def _lost_sensor(self) -> Stop | None:
        for i in np.flatnonzero(self._unread(_GIVE_UP)) if not self._is_tracking else ():
            name = quoted(list(self._problem.outputs)[i])
            return Stop(f"{name} has had no reading for {self._silent[i]} steps. Check its sensor")
        for name in (name for name, rounds in self._distrusted.items() if rounds > 1):
            return Stop(f"the reading of {quoted(name)} does not answer the inputs. Check its sensor")
        return None

    # ---- Jobs ----

    def _is_fit_due(self) -> bool:
        rows, pilot = self._rows.rows, self._pilot
        if rows < self._earliest or self._silent.max() >= rows:  # an output has never been read
            return False
        if pilot is not None and not self._is_tracking:
            return pilot.finished or pilot.is_cramped or bool(pilot.surprise) or rows >= self._overdue
        return rows >= self._overdue or (self._probe is not None and self._probe.ready)

    def _tracked_outputs(self) -> list[str]:
        """Return the outputs to steer: those with a set-point, or else those that answer, if possible with a limit."""
        names = list(self._problem.outputs)
        if not designed_setpoints(self._problem) and self._pilot is None:
            every = np.ones(len(names), dtype=bool)
            answering = every if self._probe is None else self._probe.seen.any(axis=1)
            choices = answering & Fences.of(self._problem, 0.0 * every).sums.any(axis=0), answering, every
            self._tracked = [names[i] for i in np.flatnonzero(next(one for one in choices if one.any()))]
        return self._tracked

    def _fit(self) -> None:
        passive, pilot = self._is_tracking and not self._stand_by, self._pilot
        # A model is not believed on the rows alone that it was fitted to.
        if pilot is not None:
            self._is_confirmed = not pilot.plan.lacks if passive else pilot.finished and not pilot.surprise
        arguments = self._live.for_design(), self._rows.table, self._tracked_outputs(), passive, self._round_file
        self._submit(plan_round, arguments, self._take_round)

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...], take: Callable[[Any], None]) -> None:
        self._job = self._jobs.submit(function, *arguments, awaited=self._lockstep), take

    def _collect(self) -> None:
        """Take the result of each job that is done. One may start the next."""
        while self._job is not None and self._job[0].done():
            (job, take), self._job = self._job, None
            try:
                take(job.result())
            except MsmpcError as error:
                was_final, self._final = self._final is not None, None
                self._go_on_without(error, was_final)

    def _take_round(self, plan: Round) -> None:
        self.plan, self._lost_jobs, rows = plan, 0, self._rows.rows
        self._say(
            "\n    ".join(["the model so far:", *plan.knows, *(f"Not enough yet: {lack}." for lack in plan.lacks)])
        )
        if not plan.lacks and self._is_confirmed and rows >= self._least_rows:
            self._say("more data would improve little. Designing and verifying.")
            self._submit(finish, (self._problem, self._rows.table, self._trials, self.design_file), self._take_design)
            self._final = self.job
        else:
            load = partial(Pilot, self._round_file, plan, self._rows, self._seed + rows)
            self._job = self._helper.submit(load, self._lockstep), self._take_pilot

    def _take_pilot(self, pilot: Pilot) -> None:
        if self._pilot is not None and self._pilot.finished and not self._pilot.surprise:
            self._rest = self._usual_inputs(sum(burst.steps for burst in self._pilot.plan.bursts) // 2)
        pilot.take_over(self._fences(), self._leeway)
        pilot.keep_to(self._live.problem)
        self._pilot, self._probe, rows = pilot, None, self._rows.rows
        self._stand_by = self._stand_by and not pilot.plan.is_sound
        self._taken_over, self._earliest = rows, rows + _LEAST_NEWS
        self._overdue = round(_PASSIVE * rows) + _FIRST_FIT if self._is_tracking else inf

    def _take_design(self, finished: Finished) -> None:
        if finished.verdict in ("pass", None) or self._least_rows:
            self._end = DONE
        else:
            self._say(f"the verdict is {finished.verdict}, so the experiment goes on for as long again.")
            self._final, self._least_rows = None, 2 * self._rows.rows
            self._earliest = round(_RETRY * self._rows.rows)

    def _go_on_without(self, error: MsmpcError, was_final: bool) -> None:
        """Carry on after a job that gave nothing, and try again when the log has grown."""
        rows, cause = self._rows.rows, str(error).removeprefix("the given data: ").split(". ")[0].rstrip(".")
        self._earliest, self._overdue = round(_RETRY * rows) + _LEAST_NEWS, 2 * rows + _FIRST_FIT
        if isinstance(error, WorkerError):
            self._say(f"a fit was lost, and will be tried again: {cause}.")
            # If it is lost again, the rows themselves may be the cause.
            self._overdue = self._earliest = self._earliest if self._lost_jobs else rows + _LEAST_NEWS
            self._lost_jobs += 1
            if self._lost_jobs == _MOST_LOST_JOBS:
                self._end = Stop(f"{_MOST_LOST_JOBS} fits in a row were lost: {cause}", alarm=False)
        elif was_final:
            self._end = Stop(f"no design can be made for this problem: {error}".rstrip("."), alarm=False)
        else:
            self._say(f"no usable model yet: {cause}.")
            if self._is_tracking:
                self._overdue = round(_PASSIVE * rows)
            elif self._probe is not None:
                self._probe.insist()
            elif self._pilot is not None and self._pilot.surprise:
                self._pilot, self._is_confirmed = None, False

    def _fences(self) -> Fences:
        return Fences.of(self._live.problem, np.array([own[0] for own in recent(self._rows.outputs, self._rows.rows)]))

    def _usual_inputs(self, rows: int) -> Vector:
        known = zip(recent(self._rows.inputs, rows), self._position.values(), strict=True)
        return np.array([own.mean() if len(own) else now for own, now in known])

    def _say(self, news: str) -> None:
        self._tell(f"step {self._rows.rows:,}: {news}")
