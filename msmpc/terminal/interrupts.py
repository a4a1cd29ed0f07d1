"""Making Ctrl-C end a command, whichever library it happens to interrupt."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.01


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Make sure that Ctrl-C leaves this block as KeyboardInterrupt.

    A library that is being imported may turn that exception into another, such as ImportError. In a callback, such
    as those of the import system, Python would print it and carry on.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # it is ignored, as in a background job
        yield
        return
    interrupted, report = False, sys.unraisablehook

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        interrupted = True
        while frame is not None and frame.f_code is not retry.__code__:
            frame = frame.f_back
        if frame is None:
            raise KeyboardInterrupt
        _interrupt_again()  # inside the hook below, the exception would be lost for good

    def retry(unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            _interrupt_again()
        else:
            report(unraisable)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = retry
    try:
        yield
    except Exception as error:
        if interrupted:
            raise KeyboardInterrupt from error
        raise
    finally:
        sys.unraisablehook = report
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt_again() -> None:
    threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
