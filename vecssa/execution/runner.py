"""Runs blocks, wherever the caller asked, and hands their results back in order."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Any

from vecssa.errors import positive_number, warning_scope
from vecssa.execution.batch import Batch, Call, Task
from vecssa.execution.deadline import GRACE
from vecssa.execution.parcels import GiveUp
from vecssa.execution.pools import choose_pool
from vecssa.execution.progress import Progress
from vecssa.execution.shared import one_blas_thread

__all__ = ["Runner", "Task"]


class Runner:
    """A context manager for one call of a verb. `stopped` says why it was cut short, if it was."""

    def __init__(
        self,
        workers: int = 1,
        executor: Any = None,
        progress: bool | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.stopped: str | None = None
        start = time.monotonic()
        limit = math.inf if max_seconds is None else positive_number(max_seconds, "max_seconds")
        self.seconds_allowed = limit
        grace = 0.0 if max_seconds is None else GRACE * limit
        self._call = Call(choose_pool(workers, executor), Progress(progress), start, start + limit, grace)
        self._batches: set[Batch] = set()
        self._settings = ExitStack()

    def __enter__(self) -> Runner:
        self._settings.enter_context(one_blas_thread)
        self._settings.enter_context(warning_scope())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        """Ctrl-C ends the `with` block quietly, so that the caller can return what it has."""
        if isinstance(error, KeyboardInterrupt):
            self.stopped = "Ctrl-C"
        with self._settings as undo:  # each step is taken, even if a second Ctrl-C ends another
            undo.callback(self._call.progress.close)
            if self._call.pool is not None:
                undo.callback(self._call.pool.release, bool(self.stopped or error))
            while self._batches:
                undo.callback(self._batches.pop().close)
        return isinstance(error, KeyboardInterrupt)

    def map(self, tasks: Sequence[Task], later: float = 0.0) -> Iterator[Any]:
        """Each task's result, in order. When time runs out, only those before the first unfinished one.

        Keeping a prefix, and never whichever blocks finished first, avoids favouring short paths. Dropping the
        iterator stops the remaining tasks. `later` tells the bar how much more work is expected after these.
        A block whose `Cutoff` dropped paths is the last, and `stopped` is set by the time it is handed back.
        """
        if self.stopped:
            return
        batch = Batch(tasks, later, self._call)
        self._batches.add(batch)
        try:
            for _ in tasks:
                result = batch.next_result()
                if batch.partial:
                    self.stopped = "max_seconds"
                yield result
                if batch.partial:
                    return
        except GiveUp:
            self.stopped = "max_seconds"
        finally:
            batch.close()
            self._batches.discard(batch)
