"""The first line of a run log, and the designs that are kept beside it."""

from datetime import UTC, datetime
from pathlib import Path

from controller.daemon.supervisor import Supervisor
from controller.runlog import FORMAT_VERSION, RunHeader
from controller.synthesis.constants import LAW_REVISION
from msmpc import __version__


def first_header(supervisor: Supervisor, solver: str, identity: str) -> RunHeader:
    return RunHeader(
        format_version=FORMAT_VERSION,
        msmpc=__version__,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        controller=identity,
        design=supervisor.fingerprint,
        solver=solver,
        budget_s=supervisor.budget,
        shadow=supervisor.stepper.shadow,
        patience=supervisor.stepper.patience,
        law=LAW_REVISION,
        problem=supervisor.stepper.design.problem,
    )


def design_beside(log: Path, fingerprint: str) -> Path:
    """A reload replaces the design file, so the designs on either side of it are copied here for `replay`."""
    return log.parent / f"design-{''.join(filter(str.isalnum, fingerprint))[:64]}.npz"
