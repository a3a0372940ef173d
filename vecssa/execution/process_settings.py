"""Settings of the whole process that blocks need while they run, perhaps on several threads at once."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


class _SharedSetting:
    """A context that the first thread in enters, and the last one out leaves."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@cache
def _thread_pools() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# Also with one worker: the order of a threaded sum, and so its rounding, depends on the number of threads.
one_blas_thread = _SharedSetting(lambda: _thread_pools().limit(limits=1, user_api="blas"))


@contextmanager
def _limit_numexpr() -> Iterator[None]:
    import numexpr

    before = numexpr.set_num_threads(1)
    try:
        yield
    finally:
        numexpr.set_num_threads(before)


one_numexpr_thread = _SharedSetting(_limit_numexpr)

Caught = dict[tuple[type[Warning], str, str, int], Warning]  # by category, text, file and line
_caught: ContextVar[Caught | None] = ContextVar("caught", default=None)


@contextmanager
def _divert_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Warning, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        if (caught := _caught.get()) is None:
            show(message, category, filename, lineno, *rest)
        else:
            caught[category, str(message), filename, lineno] = message

    with warnings.catch_warnings():
        warnings.simplefilter("always")  # the caller's filters decide
        warnings.showwarning = divert  # type: ignore[assignment]
        yield


_diverted_warnings = _SharedSetting(_divert_warnings)


@contextmanager
def catching_warnings(caught: Caught) -> Iterator[None]:
    """Collect this thread's warnings. `warnings.catch_warnings` alone would mix up those of several."""
    token = _caught.set(caught)
    try:
        with _diverted_warnings:
            yield
    finally:
        _caught.reset(token)
