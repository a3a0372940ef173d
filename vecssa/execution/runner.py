"""Runs blocks, wherever the caller asked, and hands their results back in order."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from types import TracebackType
from typing import Any, NamedTuple

from vecssa.errors import positive_number, whole_number
from vecssa.kernels.pulse import listening


class Task(NamedTuple):
    """A block: `function(*arguments)`, and its expected work relative to the others of its batch."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float = 1.0


class _OutOfTime(Exception):
    pass


class Runner:
    """A context manager for one call of a verb. `stopped` says why it was cut short, if it was."""

    def __init__(
        self,
        workers: int = 1,
        executor: Any = None,
        progress: bool | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.workers = whole_number(workers, "workers", 1)
        self.stopped: str | None = None
        limit = float("inf") if max_seconds is None else positive_number(max_seconds, "max_seconds")
        self._deadline = time.monotonic() + limit

    def __enter__(self) -> Runner:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        """Ctrl-C ends the `with` block quietly, so that the caller can return what it has."""
        if isinstance(error, KeyboardInterrupt):
            self.stopped = "Ctrl-C"
        return isinstance(error, KeyboardInterrupt)

    def map(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """Each task's result, in order. When time runs out, only those before the first unfinished one.

        Keeping a prefix, and never whichever blocks finished first, avoids favouring short paths.
        """
        for task in tasks:
            if self.stopped:
                return
            try:
                with listening(self._check_time):
                    result = task.function(*task.arguments)
            except _OutOfTime:
                self.stopped = "max_seconds"
            else:
                yield result

    def _check_time(self, share_done: Callable[[], float]) -> None:
        if time.monotonic() > self._deadline:
            raise _OutOfTime
