"""The run log: JSON Lines, a header and then one line a step. JSON has no NaN, so a missing reading is null."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from controller.core.decision import Cause, Patience, Status
from controller.problem.tables import Problem
from protocol.errors import InputError

FORMAT_VERSION = 1
_LONGEST_LINE = 2**22


class Header(msgspec.Struct, kw_only=True):
    format_version: int
    type: str = "header"
    msmpc: str  # its version
    started: str  # ISO 8601
    controller: str
    design: str  # its fingerprint
    solver: str
    budget_s: float
    shadow: bool
    patience: Patience
    problem: Problem  # with the defaults filled in


class Step(msgspec.Struct, omit_defaults=True, gc=False):
    k: int
    t: float
    run: str
    n: int  # counts this log's steps from 0, so that a lost line shows
    measured: dict[str, float | None]
    applied: dict[str, float | None]
    setpoints: dict[str, float]
    inputs: dict[str, float]
    status: Status
    margins: dict[str, float]  # the adaptive margin of each limit, after this step's readings
    health: str  # "ok", or "drifted": time to identify again
    mismatch: float  # from 1 on the health is "drifted"
    received_s: float  # since the controller was ready
    decode_s: float  # these four add up to the latency
    filter_s: float
    solve_s: float
    send_s: float
    latency_s: float
    budget_s: float
    missed: bool  # the latency exceeded the budget
    cause: Cause | None = None  # of a fallback or the safe input
    reset: bool = False  # the estimate started afresh
    lockstep: bool = False
    dropped: dict[str, int] | None = None  # messages so far, by reason; only where that has changed


class _Version(msgspec.Struct):
    format_version: int


encode_line = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode


def read_run(path: Path) -> tuple[Header, Iterator[Step]]:
    """A run log's header, and its steps as they are read. A last line that was cut short is left out."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read the run log ({error.strerror}). Check the path.") from error
    try:
        header = _header(path, file.readline(_LONGEST_LINE).removeprefix(b"\xef\xbb\xbf"))
    except BaseException:
        file.close()
        raise
    return header, _steps(path, file)


def _header(path: Path, line: bytes) -> Header:
    try:
        version = msgspec.json.decode(line, type=_Version).format_version
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path}: line 1: this is not a run log. Make one with `msmpc run --log FILE`.") from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: the log has format {version}, and this msmpc reads {FORMAT_VERSION}. Upgrade msmpc.")
    try:
        return msgspec.json.decode(line, type=Header)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path}: line 1: the header is damaged ({error}). Use the log as `run` wrote it.") from error


def _steps(path: Path, file: BinaryIO) -> Iterator[Step]:
    decode = msgspec.json.Decoder(Step).decode
    with file:
        for number, line in enumerate(file, start=2):
            try:
                yield decode(line)
            except (msgspec.DecodeError, UnicodeError) as error:
                if line.endswith(b"\n") and line.strip():
                    raise InputError(
                        f"{path}: line {number}: this is not a step ({error}). Remove the line."
                    ) from error
