"""Where `run --adapt` joins the daemon. The state machine itself is in ``msmpc.adapting``."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from controller.daemon.adapted import Adapted
from controller.daemon.loop import Daemon
from controller.daemon.operator.messages import AdaptationStatus
from controller.daemon.operator.reloading import Reloader
from controller.daemon.operator.tasks import Task
from controller.daemon.supervisor import Supervisor
from controller.daemon.worker import Worker
from controller.synthesis.design import Design


@dataclass(frozen=True)
class Attachment:
    """The parts of a daemon that an adaptation works with."""

    daemon: Daemon
    reloader: Reloader
    loader: Worker  # the thread for files
    design_file: Path
    supervise: Callable[[Design, Adapted | None], Supervisor]  # builds a controller with the options of `run`


class Adapting(Protocol):
    """What the daemon asks of an adaptation."""

    def keep_house(self) -> bool: ...
    def status(self) -> AdaptationStatus: ...
    def proposed(self) -> Adapted | None: ...
    def reject(self) -> Task: ...


Attach = Callable[[Attachment], AbstractContextManager[Adapting]]
