"""Hold signals back while foreign code runs that would swallow what their handlers raise."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Ctrl-C, and the signals that programs use to stop work or to time it out.
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]


@contextmanager
def deferred() -> Iterator[None]:
    """Run the Python handlers of the signals that arrive meanwhile once the context ends."""
    if threading.current_thread() is not threading.main_thread():  # no handler runs here
        yield
        return
    handlers: dict[int, Any] = {number: h for number in _STOPPING if callable(h := signal.getsignal(number))}
    arrived: list[tuple[int, Any]] = []
    over = False

    def note(number: int, frame: Any) -> None:
        if over:  # the handlers are being put back
            handlers[number](number, frame)
        else:
            arrived.append((number, frame))

    try:
        for number in handlers:
            signal.signal(number, note)
        yield
    finally:
        over = True
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived:
            handlers[number](number, frame)
