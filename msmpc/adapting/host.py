"""The state machine's place in the daemon: it feeds it the steps, lets it act, and takes the operator's word."""

import logging
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from time import sleep
from typing import Any, Literal

import numpy as np

from controller.daemon.adaptation import Attachment
from controller.daemon.adapted import Adapted, Unlearned, store_adapted
from controller.daemon.operator.messages import AdaptationStatus, Proposal
from controller.daemon.operator.tasks import Task
from controller.parameters.layers import Weights
from controller.runlog.lines import Adaptation, AdaptationEvent
from controller.runtime.controller import Controller
from controller.runtime.dither import Dither
from controller.storage.designfile import load_design, save_design
from controller.synthesis.design import Design
from msmpc.adapting.jobs import is_far_from_linear
from msmpc.adapting.judging import PlantChange, Reference
from msmpc.adapting.loop import Result, Wait, Waiting, awaited
from msmpc.adapting.machine import Adapter
from msmpc.adapting.rows import RowRecorder
from msmpc.learning.worker import Jobs, WorkerProcess
from protocol.errors import InputError

FIRST_STEPS = 10  # that pass before anything is done, so that a start is as quick as without adaptation
_PAUSE_SECONDS = 0.02  # for which a loop in lockstep waits for a job, between two rounds of housekeeping
_KEPT_FILES = 6  # in the scratch folder
_AFTER_A_FAULT = 6  # failures that a fault of the state machine itself counts for

logger = logging.getLogger("msmpc")


@contextmanager
def adapting(mode: Literal["propose", "apply"], jobs: Jobs | None, attachment: Attachment) -> Iterator["Host"]:
    """Yield the adaptation of a daemon. Its ``jobs`` go to a worker process unless another is given."""
    with TemporaryDirectory(prefix="msmpc-", ignore_cleanup_errors=True) as scratch, WorkerProcess() as process:
        yield Host(mode, jobs or process, attachment, Path(scratch))


class Host:
    """Runs an ``Adapter`` between the daemon's steps, and is its ``AdaptedLoop``.

    In real time the housekeeping drives it, and never waits. In lockstep it acts at steps of its own choosing and holds
    the plant meanwhile, so the outcome does not depend on the machine's speed.
    """

    def __init__(self, mode: Literal["propose", "apply"], jobs: Jobs, attachment: Attachment, scratch: Path) -> None:
        self._mode, self._jobs, self._attachment, self._scratch = mode, jobs, attachment, scratch
        self._daemon = daemon = attachment.daemon
        self._seen = 0  # steps
        self._last: Adaptation | None = None
        self._earlier: tuple[Design, Adapted | None] | None = None  # before the last change-over
        self._wait: Wait = None
        self._begin(0, self._remembered())
        daemon.appointment, daemon.on_appointment = FIRST_STEPS, self._hold
        design = self.controller.design
        if mode == "apply" and design.identified.nonlinear is not None and is_far_from_linear(Reference(design)):
            logger.warning(
                "--adapt apply: this design is far from linear, and a new one would be linear. So a changed plant is "
                "detuned, but its new design waits for `msmpc reload`, which needs --operator."
            )
        if (adapted := daemon.supervisor.adapted) is not None:
            reason = f"{adapted.file} is in force, as it was when the controller last ran."
            self.announce("resumed", reason, adapted.base)

    # ---- What the daemon calls ----

    def keep_house(self) -> bool:
        """Go on as far as possible without waiting, unless the plant is in lockstep. Return whether to hurry back."""
        daemon = self._daemon
        if daemon.tally.last is None or self._is_in_lockstep():
            if daemon.tally.reloads != self._reloads or (daemon.tally.last and daemon.appointment == inf):
                daemon.appointment = 0
            return False
        self._advance()
        return self._wait is None

    def status(self) -> AdaptationStatus:
        """Return what the operator is to see."""
        if self._daemon.tally.reloads != self._reloads and not self._changing:
            self._follow_operator()
        adapter = self._adapter
        return AdaptationStatus(
            self._mode, adapter.phase, bool(adapter.steadier.detuning), self._last, adapter.proposal
        )

    def proposed(self) -> Adapted | None:
        """Return the design that a `reload` is to take, if one waits."""
        proposal = self._adapter.proposal
        return None if proposal is None else self._adapted(proposal)

    def reject(self) -> Task:
        """Drop the proposal."""
        if self._adapter.proposal is None:
            raise InputError("no proposal waits. Look with `msmpc watch --once`.")
        self._adapter.proposal = None
        if isinstance(self._wait, int):
            self._wait = 0
            self._advance()
        yield from ()
        return []

    # ---- Driving the state machine ----

    def _begin(self, failures: int, change: PlantChange | None = None) -> None:
        self._recorder, self._reloads = RowRecorder(self.controller.design.problem), self._daemon.tally.reloads
        self._adapter = Adapter(self, self._recorder, self._mode, failures)
        self._machine, self._changing = self._adapter.run(change), False
        self._wait = FIRST_STEPS

    def _remembered(self) -> PlantChange | None:
        """Return the change that had been found when the controller last ran, unless its record is damaged."""
        saved, problem = self._daemon.supervisor.unlearned, self.controller.design.problem
        shape = [len(problem.inputs)] * len(problem.outputs)
        if saved is None or any([*map(len, table)] != shape for table in (saved.gains, saved.delays)):
            return None
        gains, delays = np.array(saved.gains), np.array(saved.delays)
        return PlantChange(gains, delays, (gains != 1) | (delays != 0))

    def _is_in_lockstep(self) -> bool:
        return (last := self._daemon.tally.last) is not None and last.lockstep

    def _hold(self) -> bool:
        """Do what is due at this step of a plant in lockstep. Return whether the plant must wait still longer."""
        daemon, daemon.appointment = self._daemon, inf
        if not self._is_in_lockstep():
            return False
        self._advance()
        if isinstance(self._wait, int):
            daemon.appointment = self._seen + min(self._wait - self._recorder.end, (daemon.journal.history.maxlen or 1))
            return False
        if self._wait is None:
            sleep(_PAUSE_SECONDS / 20)
        else:
            wait([self._wait], _PAUSE_SECONDS)
        return True

    def _advance(self) -> None:
        if self._daemon.tally.reloads != self._reloads and not self._changing:
            self._follow_operator()
        self._record()
        if not isinstance(self._wait, int) or self._recorder.end >= self._wait:
            try:
                self._wait = next(self._machine)
            except Exception as error:  # no adaptation is worth stopping the plant for
                self.announce("failed", f"Adaptation has failed with {error!r:.300}, and starts again after a rest.")
                self._begin(max(self._adapter.failures + 1, _AFTER_A_FAULT))

    def _record(self) -> None:
        new, self._seen = self._daemon.tally.steps - self._seen, self._daemon.tally.steps
        parameters, bounds = self.controller.parameters, {}
        for name, signal in self.controller.design.problem.inputs.items() if new else ():
            live = (parameters.names.by_key.get((name, key)) for key in ("min", "max"))
            low, high = (
                own if p is None else parameters.value(p) for p, own in zip(live, (signal.min, signal.max), strict=True)
            )
            bounds[name] = low or 0.0, high or 0.0
        for past in list(islice(reversed(self._daemon.journal.history), new))[::-1]:
            self._recorder.add(past.step, bounds)

    def _follow_operator(self) -> None:
        """Start afresh with the design that the operator has loaded."""
        supervisor, adapter = self._daemon.supervisor, self._adapter
        is_accepted = adapter.proposal is not None and adapter.proposal.fingerprint == supervisor.fingerprint
        self._machine.close()
        if is_accepted:
            self.announce("accepted", "The operator has accepted the proposal.", supervisor.fingerprint)
        elif is_overruled := adapter.phase != "watching" or bool(adapter.steadier.detuning) or self._was_adapted:
            self.announce("overruled", "The operator has loaded the design file.", supervisor.fingerprint)
        self._seen, self._earlier = self._daemon.tally.steps, None
        self._begin(0 if is_accepted or not is_overruled else adapter.failures + 3)

    @property
    def _was_adapted(self) -> bool:
        return self._last is not None and self._last.event in ("confirmed", "accepted", "resumed")

    # ---- The state machine's ``AdaptedLoop`` ----

    @property
    def controller(self) -> Controller:
        return self._daemon.supervisor.controller

    @property
    def dither(self) -> Dither | None:
        return self._daemon.supervisor.dither

    @property
    def live_weights(self) -> Weights:
        parameters = self.controller.parameters
        return parameters.weights("adaptation", dict.fromkeys(parameters.layers["adaptation"]))

    def excite(self, dither: Dither | None) -> None:
        self._daemon.supervisor.excite(dither)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        return self._jobs.submit(function, *arguments, awaited=self._is_in_lockstep())

    def filed(self) -> Waiting[Path]:
        supervisor = self._daemon.supervisor
        path = self._scratch / f"{supervisor.fingerprint}.npz"
        return (
            yield from self._in_thread(
                partial(_filed, supervisor.controller.design, path, self._adapter.steadier.basis)
            )
        )

    def weigh(self, move_weights: Mapping[str, float]) -> Waiting[None]:
        supervisor, parameters, law = self._daemon.supervisor, self.controller.parameters, None
        names = parameters.names.by_key
        changes: Any = {
            names[name, "move_weight"].name: move_weights.get(name) for name in self.controller.design.problem.inputs
        }
        # The operator may change another weight while the law is computed.
        while (weights := parameters.weights("adaptation", changes)) not in (parameters.weights(), law and law.weights):
            law = yield from awaited(supervisor.retune(weights))
        if law is not None and weights == law.weights:
            supervisor.controller.offer(law)
        parameters.take("adaptation", changes)

    def keep(self, proposal: Proposal) -> Waiting[Proposal]:
        store = partial(store_adapted, Path(proposal.file), self._attachment.design_file, proposal.fingerprint)
        proposal.file = yield from self._in_thread(store)
        return proposal

    def change_over(self, proposal: Proposal | None) -> Waiting[None]:
        attachment, earlier = self._attachment, (self.controller.design, self._daemon.supervisor.adapted)
        if proposal is None:
            assert self._earlier is not None
            build = partial(attachment.supervise, *self._earlier)
        else:
            build = partial(_supervised, attachment, self._adapted(proposal))
        task = attachment.reloader.reload(build)
        yield next(task)  # it refuses at once if the operator's reload is under way
        self._changing = True
        try:
            yield from task
        finally:
            self._changing, self._reloads = False, self._daemon.tally.reloads
        self._earlier = earlier if proposal else None

    def remember(self, change: PlantChange | None) -> None:
        saved = None if change is None else Unlearned(change.gains.tolist(), change.delays.tolist())
        self._daemon.supervisor.unlearned = saved

    def announce(self, event: AdaptationEvent, reason: str, design: str | None = None) -> None:
        self._last = Adaptation(event, reason, design)
        self._daemon.journal.adaptations += (self._last,)
        step = "" if (last := self._daemon.tally.last) is None else f"step {last.k}: "
        level = logging.WARNING if event in ("detected", "proposed", "failed", "went_back") else logging.INFO
        logger.log(level, "%sadaptation, %s: %s", step, event.replace("_", " "), reason)

    def _adapted(self, proposal: Proposal) -> Adapted:
        supervisor = self._daemon.supervisor
        return Adapted(supervisor.fingerprint if supervisor.adapted is None else supervisor.adapted.base, proposal.file)

    def _in_thread(self, job: Callable[[], Result]) -> Waiting[Result]:
        return (yield from awaited(self._attachment.loader.submit(job)))


def _supervised(attachment: Attachment, adapted: Adapted) -> Any:
    return attachment.supervise(load_design(adapted.path(attachment.design_file)), adapted)


def _filed(design: Design, path: Path, needed: Path | None) -> Path:
    """See that the design is in this file, which a cleaner of temporary files may have taken, and drop old ones."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    if not path.exists():
        save_design(design, path)
    others = sorted(set(path.parent.glob("*.npz")) - {path, needed}, key=lambda other: other.stat().st_mtime_ns)
    for other in others[:-_KEPT_FILES]:
        other.unlink(missing_ok=True)
    path.touch()
    return path
