"""Runs blocks, wherever the caller asked, and hands their results back in order."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from types import FrameType, TracebackType
from typing import Any

from vecssa.errors import SimulationError, note_interrupt, positive_number, users_frame, warn, warning_scope
from vecssa.execution.deadline import GRACE, BlockCancelled, Deadline, MachinePace
from vecssa.execution.pools import WorkerLost, choose_pool
from vecssa.execution.process_settings import one_blas_thread, one_numexpr_thread
from vecssa.execution.progress import Progress
from vecssa.execution.scheduler import Scheduler, Task

__all__ = ["Runner", "Task"]

_INSISTING = 5.0  # seconds within which a second Ctrl-C is meant for the loop around a call
_interrupted: dict[tuple[FrameType, int], float] = {}  # the lines that made the last call, if Ctrl-C ended it


class Runner:
    """A context manager for one call of a verb.

    If the call was cut short, `stopped` says by what: "max_seconds", "Ctrl-C" or "a lost worker".
    """

    def __init__(
        self,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.stopped: str | None = None
        self.seconds_allowed = (
            math.inf if max_seconds is None else positive_number(max_seconds, "max_seconds")
        )
        self._progress = Progress(progress)
        grace = 0.0 if max_seconds is None else GRACE * self.seconds_allowed
        self._deadline = Deadline(self._progress.start + self.seconds_allowed, grace)
        self._pool = choose_pool(workers, executor)
        self._schedulers: set[Scheduler] = set()
        self._settings = ExitStack()
        self._has_results, self.pace = False, MachinePace()
        if self._progress.start > max(_interrupted.values(), default=0.0) + _INSISTING:
            _interrupted.clear()  # its frames keep their variables alive

    @property
    def seconds_left(self) -> float:
        return max(self._deadline.at - time.monotonic(), 0.0)

    @contextmanager
    def timing(self, work: float) -> Iterator[None]:
        """Note the pace of that much counted work, unless it is cut short."""
        start = time.monotonic()
        yield
        if work and not self.stopped:
            self.pace.taken += time.monotonic() - start
            self.pace.work += work

    def __enter__(self) -> Runner:
        self._settings.enter_context(one_blas_thread)
        if self._pool and not self._pool.own:  # its workers may be threads of this process
            self._settings.enter_context(one_numexpr_thread)
        self._settings.enter_context(warning_scope())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        """Ctrl-C only ends the `with` block, if the caller has something to return and is not being insisted on."""
        if interrupted := isinstance(error, KeyboardInterrupt):
            self.stopped = "Ctrl-C"
            note_interrupt()
        with self._settings as undo:  # each step is taken, even if a second Ctrl-C ends another
            undo.callback(self._progress.close)
            if self._pool is not None:
                undo.callback(self._pool.release, bool(self.stopped or error))
            while self._schedulers:
                undo.callback(self._schedulers.pop().close)
        return interrupted and not _interrupts_a_loop() and self._has_results

    def map(self, tasks: Sequence[Task], later: float = 0.0) -> Iterator[Any]:
        """Each task's result, in order. If the call is stopped, only those before the first unfinished one.

        Keeping a prefix, and never whichever blocks finished first, avoids favouring short paths. A block whose
        `Cutoff` dropped paths is the last, and `stopped` is set by the time it is handed back. Dropping the
        iterator stops the remaining tasks. `later` tells the bar how much more work is expected after these.
        """
        scheduler = Scheduler(tasks, later, self._pool, self._progress, self._deadline)
        self._schedulers.add(scheduler)
        try:
            for left in reversed(range(len(tasks))):
                if self.stopped:
                    return
                result, partial = scheduler.next_result()
                self._has_results, self.stopped = True, "max_seconds" if partial else None
                if partial or not left:  # not left to the garbage collector, in which a Ctrl-C would be lost
                    scheduler.close()
                yield result
        except BlockCancelled:
            self.stopped = "max_seconds"
        except WorkerLost as lost:
            if not self._has_results:
                raise SimulationError(str(lost)) from lost.__cause__
            self.stopped = "a lost worker"
            warn(str(lost))
        finally:
            scheduler.close()
            self._schedulers.discard(scheduler)


def _interrupts_a_loop() -> bool:
    """Note a Ctrl-C, and tell whether it follows another at the same line of the same running function.

    That function may call the verb through two others.
    """
    frame, now = users_frame()[0], time.monotonic()
    lines: list[tuple[FrameType, int]] = []
    while frame is not None and len(lines) < 3:
        lines.append((frame, frame.f_lineno))
        frame = frame.f_back
    again = any(now - _interrupted.get(line, -math.inf) < _INSISTING for line in lines)
    _interrupted.clear()
    _interrupted.update(dict.fromkeys([] if again else lines, now))
    return again
