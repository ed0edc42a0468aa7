"""Ctrl-C while z3's Python bindings run.

They lose a `KeyboardInterrupt` that is raised in a destructor, and turn one that is raised while an
argument is converted into another error. So it is put off until the code is ours again.
"""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.002


def _in_z3(frame: FrameType | None) -> bool:
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "z3":
            return True
        frame = frame.f_back
    return False


@contextmanager
def interruptible() -> Iterator[None]:
    """Put it round all work that asks z3. It also serves as a decorator."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return
    waiting: list[threading.Timer] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if _in_z3(frame):
            waiting.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            waiting[-1].start()
        else:
            before(number, frame)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        try:
            for timer in waiting:
                timer.join()
        finally:
            signal.signal(signal.SIGINT, before)
