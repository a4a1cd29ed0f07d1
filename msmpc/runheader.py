"""The first line of a run log."""

from datetime import UTC, datetime

from controller.runtime.runlog import FORMAT_VERSION, Header, encode_line
from controller.runtime.step import Stepper
from msmpc import __version__
from msmpc.designfile import fingerprint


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
