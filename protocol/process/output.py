"""Standard output and error for a loop: a terminal or a pipe that nobody reads must not stop it."""

import io
import os
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from protocol.process.stopping import leave_signals_to_others

_RELAY_SECONDS = 0.2
_STREAMS = {1: "stdout", 2: "stderr"}


@contextmanager
def unblocked_output() -> Iterator[None]:
    """Keep every write to descriptors 1 and 2 from blocking, whether it comes from Python or from a C library.

    Each goes into a pipe that never blocks, and a thread passes it on. What does not fit in that pipe is lost.
    """
    descriptors = [descriptor for descriptor in _STREAMS if _can_stall(descriptor)]
    shared = len(descriptors) == 2 and os.name == "posix" and os.path.sameopenfile(1, 2)  # so lines keep their order
    with ExitStack() as stack:
        for group in [descriptors] if shared else [[descriptor] for descriptor in descriptors]:
            for descriptor in group:
                stack.enter_context(_dropping_stream(descriptor))
            stack.callback(_Relay(group).close)
        yield


class _Relay:
    def __init__(self, descriptors: list[int]) -> None:
        self._originals = {descriptor: os.dup(descriptor) for descriptor in descriptors}
        self._writing = False
        source, sink = os.pipe()
        with suppress(AttributeError):  # Windows can only from Python 3.12 on
            os.set_blocking(sink, False)
        self._thread = threading.Thread(target=self._pass_on, args=(source, os.dup(descriptors[0])), daemon=True)
        self._thread.start()
        for descriptor in descriptors:
            os.dup2(sink, descriptor)
        os.close(sink)

    def close(self) -> None:
        """Restore the descriptors. One whose reader has stalled stays shut, or the last output would block the exit."""
        _flush_c_streams()
        with open(os.devnull, "wb") as nowhere:
            for descriptor in self._originals:
                os.dup2(nowhere.fileno(), descriptor)
        self._thread.join(_RELAY_SECONDS)
        for descriptor, original in self._originals.items():
            if not self._writing:
                os.dup2(original, descriptor)
            os.close(original)

    def _pass_on(self, source: int, target: int) -> None:
        leave_signals_to_others()
        while data := os.read(source, 2**16):
            self._writing = True
            with suppress(OSError):
                while data:
                    data = data[os.write(target, data) :]
            self._writing = False
        os.close(source)
        os.close(target)


class _DroppingStream(io.FileIO):
    """A stream that drops what does not fit in the pipe, where Python's own would raise."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._terminal = os.isatty(descriptor)

    def write(self, data: Any) -> int:
        with suppress(OSError):
            os.write(self.fileno(), data)
        return len(data)

    def isatty(self) -> bool:
        return self._terminal


@contextmanager
def _dropping_stream(descriptor: int) -> Iterator[None]:
    name = _STREAMS[descriptor]
    stream = getattr(sys, name)
    if stream is not None and stream is getattr(sys, f"__{name}__"):
        with suppress(OSError):
            stream.flush()
        raw = _DroppingStream(descriptor)
        setattr(sys, name, io.TextIOWrapper(raw, stream.encoding, "backslashreplace", write_through=True))
    try:
        yield
    finally:
        setattr(sys, name, stream)


def _can_stall(descriptor: int) -> bool:
    try:
        mode = os.fstat(descriptor).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(descriptor)


def _flush_c_streams() -> None:
    """Flush C's buffers now. They would otherwise go to the real output at exit."""
    with suppress(ImportError, OSError, AttributeError):
        import ctypes

        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
