"""One thread at a time, and Ctrl-C only where it is safe.

A model is run under handlers, flags and modes that are global, some of which torch and Pyro change
in several steps. An interrupt between two of those would leave the process changed for good.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# In seconds: after this long, a second Ctrl-C is not held back, since the model may hang.
_PATIENCE = 1.0


class _Guard:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        # The user's own handler, while ours stands in for it, and when a signal came for it.
        self.handler: Callable[..., Any] | None = None
        self.since: float | None = None

    def hold(self, number: int, frame: FrameType | None) -> None:
        if self.since is None:
            self.since = time.monotonic()
        elif time.monotonic() - self.since > _PATIENCE:
            self.deliver()

    def deliver(self) -> None:
        if self.since is not None and self.handler is not None:
            self.since = None
            self.handler(signal.SIGINT, None)


_GUARD = _Guard()
if hasattr(os, "register_at_fork"):  # the thread that holds it may not be in the child
    os.register_at_fork(after_in_child=lambda: setattr(_GUARD, "lock", threading.RLock()))


def safe_point() -> None:
    """Raises `KeyboardInterrupt` if Ctrl-C has been held back."""
    if _GUARD.since is not None and threading.current_thread() is threading.main_thread():
        _GUARD.deliver()


@contextmanager
def guarded() -> Iterator[None]:
    """Other threads wait outside, and Ctrl-C waits for a `safe_point` or for the end."""
    guard = _GUARD
    with guard.lock:
        is_first = guard.handler is None and threading.current_thread() is threading.main_thread()
        if not (is_first and callable(own := signal.getsignal(signal.SIGINT))):
            yield
            return
        signal.signal(signal.SIGINT, guard.hold)
        guard.handler = own
        try:
            yield
        finally:
            guard.handler = None
            signal.signal(signal.SIGINT, own)
            is_due, guard.since = guard.since is not None, None
            if is_due:
                own(signal.SIGINT, None)
