"""Handing the running design to clients, from which they build their twins."""

from collections.abc import Generator
from concurrent.futures import Future
from functools import partial

from controller.daemon.loop import Daemon
from controller.daemon.operator.messages import TwinSettings
from controller.daemon.operator.tasks import awaited
from controller.daemon.worker import Worker
from controller.storage.designfile import design_bytes


class DesignHandout:
    """Has a worker pack the design once, when it is first asked for. Its file may have been replaced by then."""

    def __init__(self, daemon: Daemon, worker: Worker) -> None:
        self._daemon, self._worker = daemon, worker
        self._packed: tuple[int, Future[bytes]] | None = None  # after so many reloads

    def packed(self) -> Generator[None, None, tuple[TwinSettings, bytes]]:
        """Yield until the design is packed, and return what a twin needs."""
        daemon, reloads = self._daemon, self._daemon.tally.reloads
        stepper = daemon.supervisor.controller.stepper
        settings = TwinSettings(
            daemon.identity, reloads, daemon.supervisor.fingerprint, stepper.patience, stepper.shadow
        )
        if self._packed is None or self._packed[0] != reloads:
            self._packed = reloads, self._worker.submit(partial(design_bytes, stepper.design))
        return settings, (yield from awaited(self._packed[1]))
