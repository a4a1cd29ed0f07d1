"""The first line of a run log."""

from datetime import UTC, datetime

from controller.core.stepper import Stepper
from controller.daemon.runlog import FORMAT_VERSION, Header, encode_line
from msmpc import __version__
from msmpc.formats.designfile import fingerprint


def header_line(stepper: Stepper, solver: str, identity: str, budget: float) -> bytes:
    header = Header(
        format_version=FORMAT_VERSION,
        msmpc=__version__,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        controller=identity,
        design=fingerprint(stepper.design),
        solver=solver,
        budget_s=budget,
        shadow=stepper.shadow,
        patience=stepper.patience,
        problem=stepper.design.problem,
    )
    return encode_line(header) + b"\n"
