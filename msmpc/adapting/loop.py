"""The running loop as the state machine sees it, and the ways to wait for it."""

from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol, TypeVar

from controller.daemon.operator.messages import Proposal
from controller.parameters.layers import Weights
from controller.runlog.lines import AdaptationEvent
from controller.runtime.controller import Controller
from controller.runtime.dither import Dither
from msmpc.adapting.judging import PlantChange
from protocol.errors import MsmpcError

Result = TypeVar("Result")
Wait = Future[Any] | int | None  # a job, the number of rows that must have been recorded, or just a moment
Waiting = Generator[Wait, None, Result]


class AdaptedLoop(Protocol):
    """What adaptation can see of a loop, and do to it. The generators raise MsmpcError if they fail."""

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

    def remember(self, change: PlantChange | None) -> None:
        """Save how the plant differs from the design in force, so that a restart need not find that out again."""

    def announce(self, event: AdaptationEvent, reason: str, design: str | None = None) -> None:
        """Record a decision."""


def ask(
    loop: AdaptedLoop,
    function: Callable[..., Result],
    *arguments: Any,
    file: Path | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Waiting[Result]:
    """Return the result of a job on a design, by default that in force. Raise MsmpcError if it fails."""
    return (yield from awaited(loop.submit(function, file or (yield from loop.filed()), *arguments), meanwhile))


def awaited(future: Future[Result], meanwhile: Callable[[], None] = lambda: None) -> Waiting[Result]:
    """Return a future's result, or raise MsmpcError. ``meanwhile`` is called after each wait."""
    while not future.done():
        yield future
        meanwhile()
    if (error := future.exception()) is not None:  # raising that very error would tie it into a reference cycle
        raise MsmpcError(str(error))
    return future.result()
