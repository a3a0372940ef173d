"""How a running block reports that it is alive, so that deadlines and progress bars work inside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[Callable[[], float]], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def heartbeat(share_done: Callable[[], float]) -> None:
    """Call between steps. The listener may ask how much of the block is done, or raise to end it."""
    if (listener := _listener.get()) is not None:
        listener(share_done)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
