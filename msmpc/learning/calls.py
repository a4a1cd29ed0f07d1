"""What a worker process and its parent say to each other, and the worker's own side of that."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from importlib import import_module
from queue import SimpleQueue
from typing import IO, Any, get_type_hints

import msgspec
import numpy as np

from protocol.errors import InputError

BEAT_SECONDS = 0.25  # between two signs of life
_LENGTH_BYTES = 8
_ARRAY = 1  # msgpack's extension code
_PR_SET_PDEATHSIG = 1


class Call(msgspec.Struct):
    """A job: a module's function, and its packed arguments."""

    module: str
    function: str
    arguments: list[bytes]


class Message(msgspec.Struct):
    """A job's outcome, or before that a sign that it is still computing."""

    done: bool
    cpu_seconds: float = 0.0
    result: bytes = b""
    error: str | None = None
    bad_input: bool = False


def pack(value: Any) -> bytes:
    """Encode a value as msgpack. It may hold arrays and paths."""
    return msgspec.msgpack.encode(value, enc_hook=_plain)


def unpack(data: bytes, kind: Any) -> Any:
    """Decode what ``pack`` gave, as a value of the type ``kind``."""
    return msgspec.msgpack.decode(data, type=kind, ext_hook=_array, dec_hook=_typed)


def write_frame(pipe: IO[bytes], data: bytes) -> None:
    """Write one message to a pipe, after its length."""
    pipe.write(len(data).to_bytes(_LENGTH_BYTES) + data)
    pipe.flush()


def read_frames(pipe: IO[bytes]) -> Iterator[bytes]:
    """Yield each whole message of a pipe, until it is closed."""
    while len(head := pipe.read(_LENGTH_BYTES)) == _LENGTH_BYTES:
        if len(data := pipe.read(length := int.from_bytes(head))) == length:
            yield data


def serve() -> None:
    """Answer the calls on standard input, until the parent closes it or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, ())  # the loop's process blocks the stop signals
    if sys.platform == "linux":  # this also ends a process that is stopped, or stuck in a library
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    pipe, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # so that nothing a library prints is taken for a message
    calls: SimpleQueue[bytes] = SimpleQueue()

    def say(message: Message) -> None:
        with lock:
            write_frame(pipe, pack(message))

    def listen() -> None:
        for frame in read_frames(sys.stdin.buffer):
            calls.put(frame)
        os._exit(0)

    def beat(finished: threading.Event) -> None:
        start = used = time.process_time() - time.thread_time()
        while not finished.wait(BEAT_SECONDS):
            if (now := time.process_time() - time.thread_time()) > used + 1e-3:
                say(Message(False, (used := now) - start))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call, finished = unpack(calls.get(), Call), threading.Event()
        (heart := threading.Thread(target=beat, args=(finished,), daemon=True)).start()
        outcome = _outcome(call)
        finished.set()
        heart.join()
        say(outcome)


def _outcome(call: Call) -> Message:
    try:
        function = getattr(import_module(call.module), call.function)
        kinds = get_type_hints(function).values()
        return Message(True, result=pack(function(*map(unpack, call.arguments, kinds))))
    except InputError as error:
        return Message(True, error=str(error), bad_input=True)
    except Exception as error:
        return Message(True, error=f"it failed with {error!r:.300}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode((value.dtype.str, value.shape, value.tobytes())))
    return value.item() if isinstance(value, np.generic) else os.fspath(value)


def _array(code: int, data: memoryview) -> Any:
    dtype, shape, content = msgspec.msgpack.decode(data)
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _typed(kind: Any, value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else kind(value)
