"""What the console keeps of a chunk of a run log. It depends on no other chunk, so many can be digested at once."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np

from controller.arrays import Indices, Mask, Vector
from controller.runlog import Step
from controller.runlog.reading import MOST_VALUES
from msmpc.console.trends import chunks
from msmpc.console.trends.chunks import UNREADABLE, Chunk, LogChunks, Place, damaged, label
from msmpc.console.trends.clock import restarts
from msmpc.console.trends.columns import Layout, brief_decoder, signal_columns
from msmpc.console.trends.envelope import Key
from msmpc.console.trends.events import turning_points

BOUND_ENDINGS = (".min", ".max")
SLOWEST = 10

_whole = msgspec.json.Decoder(Step).decode


class Digest(NamedTuple):
    """A chunk's steps as columns, and the few that matter beyond those."""

    end: Place
    k: Indices
    restarts: Mask  # the plant is another than at the step before, within the chunk
    columns: dict[Key, Vector]
    notable: dict[int, Step]  # by their place: the first, the last, and each with news of a bound, setting or fault
    latency: Vector
    slowest: list[Step]
    statuses: Counter[str]
    missed: int


def digested(files: LogChunks, span: tuple[Place, Place], layout: Layout) -> Digest | None:
    """Return a chunk's digest, or None if it has no step. A damaged line raises InputError."""
    chunk = files.between(*span)
    steps, lines = _brief_steps(chunk, layout)
    if not steps:
        return None

    def whole(place: int) -> Step:
        return _step_of(chunk, lines[place], _whole)

    news = [place for place, s in enumerate(steps) if s.reset or s.checkpoint or (s.parameters and _has_news(s))]
    notable = {place: whole(place) for place in sorted({*turning_points(steps), *news, len(steps) - 1})}
    columns = signal_columns(steps, layout)
    problems = [step.checkpoint.problem for step in notable.values() if step.checkpoint and step.checkpoint.problem]
    for other in set(map(Layout.of, problems)) - {layout}:  # a reload may have brought further signals
        columns |= signal_columns(_brief_steps(chunk, other)[0], other)
    latency = np.array([step.latency_s for step in steps])
    return Digest(
        chunk.end,
        np.array([step.k for step in steps]),
        restarts([step.run for step in steps]),
        columns,
        notable,
        latency,
        [whole(place) for place in np.argsort(latency)[-SLOWEST:]],
        Counter([step.status for step in steps]),
        sum([step.missed for step in steps]),
    )


def _has_news(step: Step) -> bool:
    """Return whether a step changes a bound, or may change what the operator has set. A plant's values never rest."""
    return any(change.source != "plant" or name.endswith(BOUND_ENDINGS) for name, change in step.parameters.items())


def _brief_steps(chunk: Chunk, layout: Layout) -> tuple[list[Step], list[bytes]]:
    """Return a chunk's steps and their lines. It is decoded at once, or if that fails or is unsafe, line by line."""
    decoder, lines = brief_decoder(layout), chunk.lines.removesuffix(b"\n").split(b"\n")
    if len(chunk.lines) <= 2 * chunks.CHUNK_BYTES:
        with suppress(*UNREADABLE):
            if len(steps := decoder.decode_lines(chunk.lines)) == len(lines):
                return steps, lines
    steps, kept = [], []
    for line in filter(bytes.strip, lines):
        if line.count(b",") > MOST_VALUES:
            raise damaged(chunk.path, _start(chunk, line), f"it has more than the limit of {MOST_VALUES:,} values")
        if not (b'"format_version"' in line and (found := label(line)) and found.controller == chunk.controller):
            steps.append(_step_of(chunk, line, decoder.decode))  # parts that were concatenated keep their headers
            kept.append(line)
    return steps, kept


def _step_of(chunk: Chunk, line: bytes, decode: Callable[[bytes], Step]) -> Step:
    try:
        return decode(line)
    except UNREADABLE as error:
        raise damaged(chunk.path, _start(chunk, line), str(error)) from None


def _start(chunk: Chunk, line: bytes) -> int:
    """Return the byte of its file at which a line of a chunk begins."""
    return chunk.end.offset - len(chunk.lines) + (b"\n" + chunk.lines + b"\n").index(b"\n" + line + b"\n")
