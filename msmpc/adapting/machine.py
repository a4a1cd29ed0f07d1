"""The state machine of `run --adapt`. It has no socket, file or clock, and counts time in steps.

It is one generator: watch, detune, excite, design, compare, propose or change over, and judge the result. It yields
whatever it must wait for, and acts on the controller only through a ``Loop``.
"""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future
from math import inf, sqrt
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

from msgspec.structs import replace

from controller.daemon.operator.messages import Phase, Proposal
from controller.parameters.layers import Weights
from controller.runlog.lines import AdaptationEvent
from controller.runtime.controller import Controller
from controller.runtime.dither import Dither
from msmpc.adapting import jobs
from msmpc.adapting.exciting import LOUDNESS
from msmpc.adapting.jobs import Pace
from msmpc.adapting.judging import EVIDENCE, EVIDENCE_A_ROW, Change
from msmpc.adapting.rows import Recorder, Rows
from msmpc.adapting.wording import described
from protocol.errors import MsmpcError

TRIES = 3  # at a design from one dither, each after another batch of rows
LOUDER = 5.0  # the most by which the dither grows after a try
LONGEST_REST = 256  # batches. The rest after a failure doubles with each one in a row, up to this
WORSE = 2.0  # times the mean square error before a change-over, from which poor control is the new design's fault
_EXCUSED = 2  # interruptions in a row that do not count as failures
_ATTENTIVE = 5  # steps between two checks that the dither may go on
_REMEMBERED = 20  # windows for which one sign of a change waits for a second
_SELDOM = 4  # while the controller finds its model healthy, only one look in so many is taken
_SPAN = 3  # times as many rows as the next shorter look judges

Result = TypeVar("Result")
Wait = Future[Any] | int | None  # a job, the number of rows that must have been recorded, or just a moment
Waiting = Generator[Wait, None, Result]


class Loop(Protocol):
    """The running loop, as the state machine sees it. The generators raise MsmpcError if they fail."""

    @property
    def controller(self) -> Controller: ...

    @property
    def dither(self) -> Dither | None:
        """The dither in force, which may be the operator's."""

    @property
    def live_weights(self) -> Weights:
        """The weights that the operator, the plant or the schedule has changed."""

    def excite(self, dither: Dither | None) -> None:
        """Put this dither in force, or with None end it."""

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Give the worker a job."""

    def filed(self) -> Waiting[Path]:
        """Return a file of the design in force, for the worker."""

    def weigh(self, move_weights: Mapping[str, float]) -> Waiting[None]:
        """Put these move weights in force, below the operator's, or with none go back to the design's."""

    def keep(self, proposal: Proposal) -> Waiting[Proposal]:
        """Store a design for good, and return the proposal with the name of that file."""

    def change_over(self, proposal: Proposal | None) -> Waiting[None]:
        """Let a stored design take over, or with None the one that was in force before the last change-over."""

    def announce(self, event: AdaptationEvent, reason: str, design: str | None = None) -> None:
        """Record a decision."""


class _Setback(Exception):
    """The end of an attempt. It is a failure unless the plant or the operator only ``interrupted`` it."""

    def __init__(self, event: AdaptationEvent, reason: str, interrupted: bool = False, doubted: bool = False) -> None:
        self.event, self.reason, self.interrupted = event, reason, interrupted
        self.doubted = doubted  # the plant may not have changed after all


class Adapter:
    """Adapts one design's loop, and those of the designs that it puts in its place. Drive ``run()``.

    Attributes:
        phase: What it is doing.
        proposal: The design that waits for the operator.
        detuning: The move weights that are in force for the time being, by input.
        failures: The attempts that have failed in a row. The rest before the next one grows with them.
    """

    def __init__(self, loop: Loop, recorder: Recorder, mode: Literal["propose", "apply"], failures: int = 0) -> None:
        self._loop, self._rows, self._mode, self.failures = loop, recorder, mode, failures
        self.phase: Phase = "watching"
        self.proposal: Proposal | None = None
        self.detuning: Mapping[str, float] = {}
        self._dither: Dither | None = None
        self._since = recorder.end  # earlier rows say nothing about the design in force
        self._detuned_for: Change | None = None
        self._pace = Pace(0, 0, 0, 0, 0, 0)
        self._basis: Path | None = None  # the design that the one in force was rescaled from, if it was

    def run(self) -> Waiting[None]:
        """Adapt without end. Closing the generator ends its dither."""
        try:
            yield from self._take_pace()
            change, rest, interruptions = None, self._rest(), 0
            while True:
                change = yield from self._await_start(change, self._rows.end + rest)
                try:
                    yield from self._attempt(change)
                    change, self.failures, rest, interruptions = None, 0, 0, 0
                except _Setback as setback:
                    interruptions += setback.interrupted
                    has_failed = not setback.interrupted or interruptions > _EXCUSED
                    self.failures += has_failed
                    rest, change = self._rest() if has_failed else 0, None if setback.doubted else change
                    again = f" No new attempt begins for {rest:,} steps." * bool(rest)
                    self._loop.announce(setback.event, setback.reason + again)
                self._end_dither()
                self.phase, self.proposal, self._since = "watching", None, self._rows.end
        finally:
            self._end_dither()

    # ---- Watching ----

    def _take_pace(self) -> Waiting[None]:
        pause = 100
        while True:
            try:
                self._pace = yield from self._ask(jobs.pace_of)
                return
            except _Setback as setback:
                self._loop.announce(setback.event, setback.reason)
            yield self._rows.end + (pause := 2 * pause)

    def _await_start(self, change: Change | None, earliest: int) -> Waiting[Change]:
        """Return a change once an attempt may begin. Until then, detune the loop whenever it needs that."""
        rows = self._rows
        while True:
            ready = (lambda: False) if change is None else lambda: rows.end >= earliest and self._is_calm()
            if (found := (yield from self._watch(None, ready))) is None:
                assert change is not None
                return change
            if change is None:
                self._loop.announce("detected", described(found, self._loop.controller.design))
            yield from self._detune(found)
            change = yield from self._rescale(found)

    def _watch(self, file: Path | None, done: Callable[[], bool]) -> Waiting[Change | None]:
        """Return how the plant has left a design, by default that in force, or None as soon as ``done()``.

        A change counts only if the rows after its first sign show it again by themselves, unless it is alarming.
        """
        rows, pace, count = self._rows, self._pace, 0
        suspected, since = None, self._since
        while not done():
            yield rows.end + pace.look
            if done():
                break
            count += 1
            if rows.sound_from > since or rows.end - since > _REMEMBERED * pace.window:
                suspected = None
            is_quiet = suspected is None and rows.end - rows.troubled_at > pace.look
            if rows.probing or (is_quiet and count % _SELDOM):
                continue
            # Rows from before a change dilute it, so most looks take only the newest. A faint change needs many.
            span = pace.window * _SPAN ** ((count % _SELDOM == 0) + (count % _SELDOM**2 == 0)) // _SPAN
            end = rows.end
            found = yield from self._look(file, max(since, end - span))
            if found is None or rows.sound_from > end:
                continue
            if (suspected is not None and found.agrees_with(suspected)) or (found.is_alarming and rows.is_suffering):
                self._since = rows.end
                return found
            suspected, since = found, end
        return None

    def _look(self, file: Path | None, start: int) -> Waiting[Change | None]:
        try:
            return (yield from self._ask(jobs.look, *self._excerpt(start), file=file))
        except _Setback:  # the next look gets a new worker
            return None

    def _excerpt(self, start: int) -> tuple[Rows, int]:
        """Return the sound rows from ``start`` on with their history, and the place of the first to be judged."""
        rows, history = self._rows.rows(start - self._pace.history), self._pace.history
        return rows, max(len(rows.outputs) - (self._rows.end - start), history)

    def _is_calm(self) -> bool:
        """Return whether the loop has lately been closed, with sound devices and with nobody else driving."""
        rows, start = self._rows, self._rows.end - self._pace.look
        return rows.sound_from <= start and not rows.probing and rows.usable(start) > self._pace.look / 4

    def _detune(self, change: Change) -> Waiting[None]:
        if self._detuned_for is not None and change.is_near(self._detuned_for):
            return
        try:
            weights = yield from self._ask(jobs.detune, change, self._rows.rows(self._rows.end - self._pace.look))
            if weights and weights != self.detuning:
                yield from self._weigh(weights)
                self._loop.announce("detuned", "The move weights are heavier for now, which calms the changed plant.")
            self._detuned_for = change
        except _Setback as setback:
            self._loop.announce(setback.event, setback.reason)

    def _rescale(self, change: Change) -> Waiting[Change]:
        """Correct the design's gains if that is urgent and no detuning helps. Return the change that is left."""
        is_urgent = self._rows.is_suffering or change.is_alarming
        if self._mode != "apply" or self._basis is not None or self.detuning or not is_urgent:
            return change
        try:
            if (proposal := (yield from self._ask(jobs.rescale, change))) is None:
                return change
            basis = yield from self._acting(self._loop.filed())
            yield from self._change_over(proposal := (yield from self._acting(self._loop.keep(proposal))))
        except _Setback as setback:
            self._loop.announce(setback.event, setback.reason)
            return change
        self._basis, self._since = basis, self._rows.end
        reason = f"No detuning helps, so {proposal.file} stands in, which has the estimated gains."
        self._loop.announce("rescaled", reason, proposal.fingerprint)
        return replace(change, gains=change.gains**0, noise=1.0)

    # ---- An attempt ----

    def _attempt(self, change: Change) -> Waiting[None]:
        """Learn the plant, and put the result to use. Raise ``_Setback`` if nothing comes of it."""
        start, errors = self._rows.end, self._rows.squared_errors
        candidate = yield from self._learn(change, start)
        assert candidate.proposal is not None
        file, proposal = Path(candidate.proposal.file), candidate.proposal
        proposal = replace(proposal, error_ratio=(yield from self._compare(file, start)))
        before = (self._rows.squared_errors - errors) / (self._rows.end - start)
        self._end_dither()
        proposal = yield from self._acting(self._loop.keep(proposal))
        better = f"On fresh rows its prediction errors are {proposal.error_ratio:.2g} times the present design's."
        if self._mode == "apply" and not candidate.partial:
            old, detuning = (yield from self._acting(self._loop.filed())), self.detuning
            yield from self._change_over(proposal)
            self._loop.announce("changed_over", f"{proposal.file} has taken over. {better}", proposal.fingerprint)
            yield from self._probation(old, detuning, before)
            return
        local = " It is linear, so it holds only near the present operating point." * candidate.partial
        reason = f"{proposal.file} waits for `msmpc reload`. {better}{local}"
        self.phase, self.proposal, self._since = "proposed", proposal, self._rows.end
        self._loop.announce("proposed", reason, proposal.fingerprint)
        if (yield from self._watch(file, lambda: self.proposal is None)) is None:
            self.failures += 2
            raise _Setback("rejected", "The operator has rejected the proposal.")
        raise _Setback("withdrawn", "The plant has changed again, so the proposal no longer fits it.", interrupted=True)

    def _learn(self, change: Change, start: int) -> Waiting[jobs.Candidate]:
        """Dither and design, more loudly after each try that leaves the model unsure."""
        rows, loudness = self._rows, LOUDNESS
        for tried in range(1, TRIES + 1):
            self.phase = "exciting"
            yield from self._excite(change, start, loudness, tried)
            batch = max(self._pace.batch, 6 * int(change.delays.max()))
            for share in (tried - 2 / 3, tried):
                yield from self._gather(start, start, share * batch)
                if (found := (yield from self._look(None, start))) is not None:
                    yield from self._detune(found)
                    change = yield from self._rescale(found)
            self.phase, given = "designing", (self._loop.controller.setpoints, self._loop.live_weights, tried == TRIES)
            candidate = yield from self._ask(
                jobs.renew, change, rows.rows(start), *given, file=self._basis, start=start
            )
            if candidate.proposal is not None:
                break
            loudness *= min(3 * sqrt(candidate.excess), LOUDER)  # the tuning hides part of a doubt, by being cautious
        return candidate

    def _excite(self, change: Change, start: int, loudness: float, seed: int) -> Waiting[None]:
        """Put a dither in force, unless the operator has one."""
        recent, names = self._rows.rows(self._rows.end - self._pace.look), self._loop.controller.design.problem.inputs
        waves = yield from self._ask(jobs.aim, change, recent, loudness, start=start)
        if self._loop.dither is not self._dither:
            self._loop.announce("exciting", "The operator's dither serves as the experiment.")
            return
        hold = self._pace.hold + max(int(change.delays.max()), 0)
        self._dither = Dither([dict(zip(names, wave, strict=True)) for wave in waves.tolist()], hold, seed)
        self._loop.excite(self._dither)
        sizes = ", ".join(f"{name} by {size:.3g}" for name, size in zip(names, abs(waves).sum(axis=0), strict=True))
        self._loop.announce("exciting", f"A dither moves {sizes} at most, to learn the plant again.")

    def _gather(self, start: int, since: int, count: float) -> Waiting[None]:
        """Wait for so many usable rows from ``since`` on, in the attempt that began at ``start``."""
        while self._rows.usable(since) < count:
            yield self._rows.end + _ATTENTIVE
            self._check(start)

    def _check(self, start: int) -> None:
        """Raise ``_Setback`` if the attempt that began at this row cannot go on."""
        rows, pace = self._rows, self._pace
        if self._dither is not None and self._loop.dither is None:
            self._dither = None
            self.failures += 2
            raise _Setback("paused", "The operator has ended the dither.")
        if rows.sound_from > start:
            reason = f"Nothing is learned from the last rows, since {rows.interruption}."
            raise _Setback("paused", reason, True, rows.by_fault and not self.detuning)
        lately = max(pace.window // 2, 2 * pace.look)
        if rows.end - start >= lately and not rows.usable(rows.end - lately):
            raise _Setback("paused", "An actuator is saturated, stuck or clipped, so nothing can be learned.", True)
        if rows.end - start > 4 * (rows.usable(start) + lately):
            raise _Setback("failed", "The actuators were saturated for most of the time.")

    def _compare(self, file: Path, start: int) -> Waiting[float]:
        """Return a design's error ratio on rows that it has not seen. Raise ``_Setback`` unless it is the better."""
        self.phase, fresh = "comparing", self._rows.end
        needed = EVIDENCE if self._basis is None else -EVIDENCE  # a rescaled design is only first aid
        for tried in range(1, TRIES + 1):
            yield from self._gather(start, fresh, tried * self._pace.fresh)
            contest = yield from self._ask(jobs.compare, file, *self._excerpt(fresh), start=start)
            if not 0 < contest.evidence <= needed:  # a small lead may grow
                break
        if contest.evidence > needed:
            if (yield from self._ask(jobs.look, *self._excerpt(fresh), file=file, start=start)) is not None:
                raise _Setback("failed", "Fresh rows do not fit the new design either.")
            return contest.error_ratio
        if (yield from self._ask(jobs.look, *self._excerpt(start), start=start)) is not None:
            raise _Setback("failed", "The new design predicts fresh rows no better than the present one.")
        yield from self._weigh({})
        raise _Setback(
            "kept", "Under the dither the plant answers as its model does, so the design stays.", False, True
        )

    def _probation(self, old: Path, detuning: Mapping[str, float], before: float) -> Waiting[None]:
        """Go back if the ``old`` design predicts better after all, or if control has become poor and worse."""
        rows, start, poor = self._rows, self._rows.end, 0
        self.phase = "probation"
        while rows.end - start < self._pace.batch:
            mark, errors, suffered = rows.end, rows.squared_errors, rows.suffered
            yield mark + self._pace.look
            steps = rows.end - mark
            is_worse = rows.suffered - suffered > steps / 2 and rows.squared_errors - errors > WORSE * before * steps
            poor = (poor + 1) * (is_worse and rows.sound_from <= mark and rows.usable(mark) > 0)
            if poor > 1:
                yield from self._change_over(None)
                yield from self._weigh(detuning)
                raise _Setback("went_back", "Control was worse with the new design.")
            if rows.probing or rows.troubled_at < mark:
                continue
            excerpt, first = self._excerpt(max(start, rows.end - self._pace.window // 2))
            try:
                contest = yield from self._ask(jobs.compare, old, excerpt, first)
            except _Setback:
                continue
            needed = EVIDENCE + EVIDENCE_A_ROW * excerpt.outputs[first:].size
            if contest.evidence > needed and (yield from self._look(None, start)) and rows.sound_from <= mark:
                yield from self._change_over(None)
                raise _Setback("went_back", "The earlier design predicts the plant better after all.", doubted=True)
        self._loop.announce("confirmed", "The new design has done well since it took over.")

    # ---- Acting and waiting ----

    def _change_over(self, proposal: Proposal | None) -> Waiting[None]:
        yield from self._acting(self._loop.change_over(proposal))
        self.detuning, self._detuned_for, self._basis = {}, None, None
        yield from self._take_pace()

    def _weigh(self, weights: Mapping[str, float]) -> Waiting[None]:
        if weights != self.detuning:
            yield from self._acting(self._loop.weigh(weights))
        self.detuning, self._detuned_for = weights, None

    def _end_dither(self) -> None:
        if self._dither is not None and self._loop.dither is self._dither:
            self._loop.excite(None)
        self._dither = None

    def _rest(self) -> int:
        return self._pace.batch * min(2**self.failures // 2, LONGEST_REST) // 2

    def _ask(
        self, function: Callable[..., Result], *arguments: Any, file: Path | None = None, start: float = inf
    ) -> Waiting[Result]:
        """Return the result of a job on a design, by default that in force. ``start`` is that of an attempt."""
        job = self._loop.submit(function, file or (yield from self._acting(self._loop.filed())), *arguments)
        while not job.done():
            yield job
            if start < inf:
                self._check(int(start))
        if (error := job.exception()) is not None:
            raise _Setback("failed", f"No design came of it: {str(error).rstrip('.')}.")
        return job.result()

    def _acting(self, action: Waiting[Result]) -> Waiting[Result]:
        try:
            return (yield from action)
        except MsmpcError as error:
            reason = f"{str(error).rstrip('.')}."
        raise _Setback("failed", reason)
