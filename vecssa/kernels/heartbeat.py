"""Lets a running block report its progress, so that deadlines and progress bars work inside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[Callable[[], float]], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


def heartbeat(share_done: Callable[[], float]) -> None:
    """Call between steps. A listener may ask how much of the block is done, or raise to end it."""
    for listener in _listeners.get():
        listener(share_done)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Add a listener to the heartbeats of this thread."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)
