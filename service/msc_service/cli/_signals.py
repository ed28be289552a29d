"""Stop at SIGTERM, also as process 1 of a container, which has no default action for it."""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stopping_at_sigterm(*, removing: str | None = None) -> Iterator[None]:
    """End the process at once, after removing a folder. An exception would wait for threads."""

    def stop(*_: object) -> None:
        if removing:
            shutil.rmtree(removing, ignore_errors=True)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        os._exit(128 + signal.SIGTERM)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
