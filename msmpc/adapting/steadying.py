"""What is in force in place of the design as it was given: a detuning, a rescaled copy, or a new design."""

from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from controller.daemon.operator.messages import Proposal
from msmpc.adapting import jobs
from msmpc.adapting.judging import PlantChange
from msmpc.adapting.loop import AdaptedLoop, Waiting, ask
from msmpc.adapting.rows import RowRecorder
from msmpc.adapting.watching import Watcher
from msmpc.adapting.wording import sentence
from protocol.errors import MsmpcError


class Steadier:
    """Keeps a changed plant's loop stable until there is a new design, and changes over to that and back.

    Attributes:
        change: How the plant is believed to differ from the design in force.
        detuning: The move weights that are in force for the time being, by input.
        basis: The design that the one in force was rescaled from, if it was.
    """

    def __init__(self, loop: AdaptedLoop, recorder: RowRecorder, watcher: Watcher, may_change_over: bool) -> None:
        self._loop, self._rows, self._watcher, self._may_change_over = loop, recorder, watcher, may_change_over
        self.change: PlantChange | None = None
        self.detuning: Mapping[str, float] = {}
        self.basis: Path | None = None
        self._detuned_for: PlantChange | None = None
        self._refused: PlantChange | None = None  # the last for which a stand-in failed its checks
        # Those three attributes before the last change-over.
        self._earlier: tuple[PlantChange | None, Mapping[str, float], Path | None] = None, {}, None

    def note(self, change: PlantChange | None) -> None:
        """Take this as what is known of the plant, also after a restart."""
        self.change = change
        self._loop.remember(change)

    def steady(self, change: PlantChange) -> Waiting[PlantChange]:
        """Detune the loop for a change that the last look has found, or else rescale it. Return what is left of it."""
        yield from self.detune(change)
        is_urgent = self._rows.is_suffering or change.is_alarming
        is_new = self._refused is None or not change.is_near(self._refused)
        if self._may_change_over and is_urgent and is_new and self.basis is None and not self.detuning:
            try:
                yield from self._rescale(change)
            except MsmpcError as error:
                self._refused = change
                self._loop.announce("failed", sentence("No copy with the estimated gains can stand in", error))
        return self.change or change

    def detune(self, change: PlantChange) -> Waiting[None]:
        """Raise the move weights if that helps the changed plant's loop."""
        self.note(change)
        if self._detuned_for is not None and change.is_near(self._detuned_for):
            return
        recent = self._rows.rows(self._rows.end - self._watcher.stretches.look)
        try:
            weights = yield from ask(self._loop, jobs.detune, change, recent)
            if weights and weights != self.detuning:
                yield from self.weigh(weights)
                self._loop.announce("detuned", "The move weights are heavier for now, which calms the changed plant.")
            self._detuned_for = change
        except MsmpcError as error:
            self._loop.announce("failed", sentence("The loop could not be detuned", error))

    def weigh(self, weights: Mapping[str, float]) -> Waiting[None]:
        """Put these move weights in force, or with none the design's."""
        if weights != self.detuning:
            yield from self._loop.weigh(weights)
        self.detuning, self._detuned_for = weights, None

    def change_over(self, proposal: Proposal | None) -> Waiting[None]:
        """Let a stored design take over with its own weights, or with None the one before the last change-over."""
        yield from self._loop.change_over(proposal)
        self._earlier = self.change, self.detuning, self.basis
        self.change, self.detuning, self.basis, self._detuned_for, self._refused = None, {}, None, None, None
        yield from self._watcher.meet_design()

    def go_back(self, as_it_was: bool) -> Waiting[None]:
        """Undo the last change-over. ``as_it_was`` brings the detuning back too, for a plant that is still changed."""
        change, detuning, basis = self._earlier
        yield from self.change_over(None)
        if as_it_was:
            self.change, self.basis = change, basis
            yield from self.weigh(detuning)

    def _rescale(self, change: PlantChange) -> Waiting[None]:
        loop, watcher = self._loop, self._watcher
        given = *watcher.excerpt(watcher.looked_from), loop.controller.setpoints
        end = self._rows.end
        if (proposal := (yield from ask(loop, jobs.rescale, change, *given))) is None or self._rows.sound_from > end:
            return
        basis = yield from loop.filed()
        yield from self.change_over(proposal := (yield from loop.keep(proposal)))
        self.basis, watcher.since = basis, self._rows.end
        self.note(replace(change, gains=change.gains**0, noise=1.0))
        reason = f"No detuning helps, so {proposal.file} stands in, which has the estimated gains."
        loop.announce("rescaled", reason, proposal.fingerprint)
