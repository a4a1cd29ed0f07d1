"""The state machine of `run --adapt`. It has no socket, file or clock, and counts time in steps.

It is one generator: watch, detune, excite, design, compare, propose or change over, and judge the result. It yields
whatever it must wait for, and acts on the controller only through an ``AdaptedLoop``.
"""

from collections.abc import Callable
from math import sqrt
from pathlib import Path
from typing import Any, Literal

from msgspec.structs import replace

from controller.daemon.operator.messages import Phase, Proposal
from controller.runlog.lines import AdaptationEvent
from controller.runtime.dither import Dither
from msmpc.adapting import jobs
from msmpc.adapting.exciting import LOUDNESS
from msmpc.adapting.judging import EVIDENCE, EVIDENCE_A_ROW, PlantChange
from msmpc.adapting.loop import AdaptedLoop, Result, Waiting, ask
from msmpc.adapting.rows import RowRecorder
from msmpc.adapting.steadying import Steadier
from msmpc.adapting.watching import Watcher
from msmpc.adapting.wording import described, sentence
from protocol.errors import MsmpcError

BATCHES = 1.0, 1.5, 2.5  # of dithered rows, after which a design is tried. A louder dither soon outweighs the first
LOUDER = 5.0  # the most by which the dither grows after a try
LONGEST_REST = 256  # batches. The rest after a failure doubles with each one in a row, up to this
WORSE = 2.0  # times the mean square error before a change-over, from which poor control is the new design's fault
_COMPARISONS = 3  # each on more fresh rows, while the new design has a small lead
_EXCUSED = 2  # interruptions in a row that do not count as failures
_ATTENTIVE = 5  # steps between two checks that the dither may go on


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
        steadier: What keeps the loop stable meanwhile.
        failures: The attempts that have failed in a row. The rest before the next one grows with them.
    """

    def __init__(
        self, loop: AdaptedLoop, recorder: RowRecorder, mode: Literal["propose", "apply"], failures: int = 0
    ) -> None:
        self._loop, self._rows, self._mode, self.failures = loop, recorder, mode, failures
        self._watcher = Watcher(loop, recorder)
        self.steadier = Steadier(loop, recorder, self._watcher, may_change_over=mode == "apply")
        self.phase: Phase = "watching"
        self.proposal: Proposal | None = None
        self._dither: Dither | None = None
        self._start = 0  # the first row of the attempt

    def run(self, change: PlantChange | None = None) -> Waiting[None]:
        """Adapt without end, beginning with a ``change`` that is known. Closing the generator ends its dither."""
        try:
            yield from self._watcher.meet_design()
            if change is not None:
                self._loop.announce("detected", "The plant had changed before the restart, and is still to be learned.")
                yield from self.steadier.detune(change)
            rest, interruptions = self._rest(), 0
            while True:
                change = yield from self._await_start(change, self._rows.end + rest)
                if (setback := (yield from self._outcome(change))) is None:
                    change, self.failures, rest, interruptions = None, 0, 0, 0
                else:
                    interruptions += setback.interrupted
                    has_failed = not setback.interrupted or interruptions > _EXCUSED
                    self.failures += has_failed
                    rest, change = self._rest() if has_failed else 0, None if setback.doubted else self.steadier.change
                    again = f" No new attempt begins for {rest:,} steps." * bool(rest)
                    self._loop.announce(setback.event, setback.reason + again)
                self._end_dither()
                self.steadier.note(change)
                self.phase, self.proposal, self._watcher.since = "watching", None, self._rows.end
        finally:
            self._end_dither()

    def _await_start(self, change: PlantChange | None, earliest: int) -> Waiting[PlantChange]:
        """Return a change once an attempt may begin. Until then, steady the loop whenever it needs that."""
        rows = self._rows
        while True:
            ready = (lambda: False) if change is None else lambda: rows.end >= earliest and self._is_calm()
            if (found := (yield from self._watcher.watch(None, ready))) is None:
                assert change is not None
                return change
            if change is None:
                self._loop.announce("detected", described(found, self._loop.controller.design))
            change = yield from self.steadier.steady(found)

    def _is_calm(self) -> bool:
        """Return whether the loop has lately been closed, with sound devices and with nobody else driving."""
        rows, look = self._rows, self._watcher.stretches.look
        return rows.sound_from <= rows.end - look and not rows.probing and rows.usable(rows.end - look) > look / 4

    def _rest(self) -> int:
        return self._watcher.stretches.batch * min(2**self.failures // 2, LONGEST_REST) // 2

    # ---- An attempt ----

    def _outcome(self, change: PlantChange) -> Waiting[_Setback | None]:
        """Make an attempt, and return why nothing came of it."""
        try:
            yield from self._attempt(change)
        except _Setback as setback:
            return setback.with_traceback(None)  # which would keep the attempt's rows in a reference cycle
        except MsmpcError as error:
            return _Setback("failed", sentence("No design came of it", error))
        return None

    def _attempt(self, change: PlantChange) -> Waiting[None]:
        """Learn the plant, and put the result to use."""
        rows, self._start, errors = self._rows, self._rows.end, self._rows.squared_errors
        candidate = yield from self._learn(change)
        assert candidate.proposal is not None
        file, proposal = Path(candidate.proposal.file), candidate.proposal
        proposal = replace(proposal, error_ratio=(yield from self._compare(file)))
        before = (rows.squared_errors - errors) / (rows.end - self._start)
        self._end_dither()
        proposal = yield from self._loop.keep(proposal)
        better = f"On fresh rows its prediction errors are {proposal.error_ratio:.2g} times the present design's."
        if self._mode == "apply" and not candidate.caveat:
            old = yield from self._loop.filed()
            yield from self.steadier.change_over(proposal)
            self._loop.announce("changed_over", f"{proposal.file} has taken over. {better}", proposal.fingerprint)
            yield from self._probation(old, before)
            return
        reason = f"{proposal.file} waits for `msmpc reload`. {better} {candidate.caveat}".rstrip()
        self.phase, self.proposal, self._watcher.since = "proposed", proposal, rows.end
        self._loop.announce("proposed", reason, proposal.fingerprint)
        if (yield from self._watcher.watch(file, lambda: self.proposal is None)) is None:
            self.failures += 2
            raise _Setback("rejected", "The operator has rejected the proposal.")
        raise _Setback("withdrawn", "The plant has changed again, so the proposal no longer fits it.", interrupted=True)

    def _learn(self, change: PlantChange) -> Waiting[jobs.Candidate]:
        """Dither and design, more loudly after each try that leaves the model unsure."""
        loudness, done = LOUDNESS, 0.0
        for tried, batches in enumerate(BATCHES, 1):
            self.phase = "exciting"
            yield from self._excite(change, loudness, tried)
            batch = max(self._watcher.stretches.batch, 6 * int(change.delays.max()))
            for share in (done + 1 / 3, done := batches):
                yield from self._gather(self._start, share * batch)
                if (found := (yield from self._watcher.look(self._start))) is not None:
                    change = yield from self.steadier.steady(found)
                elif change.is_faint:
                    yield from self._test_gain(change)
            self.phase, is_last = "designing", tried == len(BATCHES)
            given = self._rows.rows(self._start), self._loop.controller.setpoints, self._loop.live_weights, is_last
            candidate = yield from self._ask(jobs.renew, change, *given, file=self.steadier.basis)
            if candidate.proposal is not None:
                break
            loudness *= min(3 * sqrt(candidate.excess), LOUDER)  # the tuning hides part of a doubt, by being cautious
        return candidate

    def _test_gain(self, change: PlantChange) -> Waiting[None]:
        """End the attempt early if the dither clearly shows that the gain has not changed that way after all."""
        stronger = bool(change.gains[change.beyond][0] > 1)
        found = yield from self._ask(jobs.weigh_gain, *self._watcher.excerpt(self._start), stronger)
        if found.evidence[change.beyond.any(axis=1)].max() < -EVIDENCE:
            yield from self._keep_design("The dither has not borne out the change")

    def _keep_design(self, reason: str) -> Waiting[None]:
        yield from self.steadier.weigh({})
        raise _Setback("kept", f"{reason}, so the design stays.", doubted=True)

    def _excite(self, change: PlantChange, loudness: float, seed: int) -> Waiting[None]:
        """Put a dither in force, unless the operator has one."""
        stretches, names = self._watcher.stretches, self._loop.controller.design.problem.inputs
        waves = yield from self._ask(jobs.aim, change, self._rows.rows(self._rows.end - stretches.look), loudness)
        if self._loop.dither is not self._dither:
            self._loop.announce("exciting", "The operator's dither serves as the experiment.")
            return
        hold = stretches.hold + max(int(change.delays.max()), 0)
        self._dither = Dither([dict(zip(names, wave, strict=True)) for wave in waves.tolist()], hold, seed)
        self._loop.excite(self._dither)
        sizes = ", ".join(f"{name} by {size:.3g}" for name, size in zip(names, abs(waves).sum(axis=0), strict=True))
        self._loop.announce("exciting", f"A dither moves {sizes} at most, to learn the plant again.")

    def _end_dither(self) -> None:
        if self._dither is not None and self._loop.dither is self._dither:
            self._loop.excite(None)
        self._dither = None

    def _gather(self, since: int, count: float) -> Waiting[None]:
        """Wait for so many usable rows from ``since`` on."""
        while self._rows.usable(since) < count:
            yield self._rows.end + _ATTENTIVE
            self._check()

    def _ask(self, function: Callable[..., Result], *arguments: Any, file: Path | None = None) -> Waiting[Result]:
        return ask(self._loop, function, *arguments, file=file, meanwhile=self._check)

    def _check(self) -> None:
        """Raise ``_Setback`` if the attempt cannot go on."""
        rows, start, stretches = self._rows, self._start, self._watcher.stretches
        if self._dither is not None and self._loop.dither is None:
            self._dither = None
            self.failures += 2
            raise _Setback("paused", "The operator has ended the dither.")
        if rows.sound_from > start:
            reason = f"Nothing is learned from the last rows, since {rows.interruption}."
            raise _Setback("paused", reason, True, rows.by_fault and not self.steadier.detuning)
        lately = max(stretches.window // 2, 2 * stretches.look)
        if rows.end - start >= lately and not rows.usable(rows.end - lately):
            raise _Setback("paused", "An actuator is saturated, stuck or clipped, so nothing can be learned.", True)
        if rows.end - start > 4 * (rows.usable(start) + lately):
            raise _Setback("failed", "The actuators were saturated for most of the time.")

    def _compare(self, file: Path) -> Waiting[float]:
        """Return a design's error ratio on rows that it has not seen. Raise ``_Setback`` unless it is the better."""
        self.phase, fresh, watcher = "comparing", self._rows.end, self._watcher
        needed = EVIDENCE if self.steadier.basis is None else -EVIDENCE  # a rescaled design is only first aid
        for tried in range(1, _COMPARISONS + 1):
            yield from self._gather(fresh, tried * watcher.stretches.fresh)
            contest = yield from self._ask(jobs.compare, file, *watcher.excerpt(fresh))
            if not 0 < contest.evidence <= needed:  # a small lead may grow
                break
        if contest.evidence > needed:
            if not (yield from self._ask(jobs.fits, *watcher.excerpt(self._start), watcher.stretches.fresh, file=file)):
                raise _Setback("failed", "Some rows do not fit the new design, as after a fault or a second change.")
            return contest.error_ratio
        if (yield from self._ask(jobs.look, *watcher.excerpt(self._start))) is None:
            yield from self._keep_design("Under the dither the plant answers as its model does")
        raise _Setback("failed", "The new design predicts fresh rows no better than the present one.")

    def _probation(self, old: Path, before: float) -> Waiting[None]:
        """Go back if the ``old`` design predicts better after all, or if control has become poor and worse."""
        rows, watcher, start, poor = self._rows, self._watcher, self._rows.end, 0
        self.phase = "probation"
        while rows.end - start < watcher.stretches.batch:
            mark, errors, suffered = rows.end, rows.squared_errors, rows.suffered
            yield mark + watcher.stretches.look
            steps = rows.end - mark
            is_worse = rows.suffered - suffered > steps / 2 and rows.squared_errors - errors > WORSE * before * steps
            poor = (poor + 1) * (is_worse and rows.sound_from <= mark and rows.usable(mark) > 0)
            if not rows.probing and rows.troubled_at >= mark:
                yield from self._reconsider(old, max(start, rows.end - watcher.stretches.window // 2))
            if poor > 1:
                yield from self.steadier.go_back(as_it_was=True)
                raise _Setback("went_back", "Control was worse with the new design.")
        self._loop.announce("confirmed", "The new design has done well since it took over.")

    def _reconsider(self, old: Path, start: int) -> Waiting[None]:
        """Raise ``_Setback`` if the plant has changed back since this row, or has changed still further."""
        rows, (excerpt, first) = self._rows, self._watcher.excerpt(start)
        if (found := (yield from self._watcher.look(start))) is None:
            return
        try:
            contest = yield from ask(self._loop, jobs.compare, old, excerpt, first)
        except MsmpcError:  # the next look gets a new worker
            return
        if rows.sound_from > start:
            return
        if contest.evidence > EVIDENCE + EVIDENCE_A_ROW * excerpt.outputs[first:].size:
            yield from self.steadier.go_back(as_it_was=False)
            raise _Setback("went_back", "The earlier design predicts the plant better after all.", doubted=True)
        if found.is_alarming and rows.is_suffering:  # the earlier design would be still further from this plant
            self._loop.announce("detected", described(found, self._loop.controller.design))
            yield from self.steadier.steady(found)
            raise _Setback("paused", "The probation ends, since the plant has changed again.", interrupted=True)
