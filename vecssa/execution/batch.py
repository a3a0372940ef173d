"""One list of blocks on its way through this process or a pool."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

from vecssa.errors import SimulationError
from vecssa.execution.deadline import Deadline
from vecssa.execution.lines import Line
from vecssa.execution.parcels import GiveUp, Outcome, Parcel
from vecssa.execution.pools import Pool
from vecssa.execution.progress import Progress
from vecssa.kernels.heartbeat import listening

_LOOK_EVERY = 0.02  # seconds between looks at the pool
_SHOW_EVERY = 0.2
_WORTH_WORKERS = 1.0  # seconds of work in a call; starting them takes nearly that
_QUEUED = 2  # unfinished blocks for each slot of a pool
_AHEAD = 16  # blocks for each slot, finished or not, past the one that is waited for


class Task(NamedTuple):
    """A block: `function(*arguments)`, and its expected work relative to the others of its batch."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float = 1.0


class Call(NamedTuple):
    """What the batches of one call share. Times are on the monotonic clock."""

    pool: Pool | None
    progress: Progress
    start: float
    deadline: float
    grace: float


class Batch:
    """`later` is the work that is expected to follow these tasks, for the bar's sake."""

    def __init__(self, tasks: Sequence[Task], later: float, call: Call) -> None:
        self._tasks, self._call = tasks, call
        lone = len(tasks) == 1 and call.pool is not None and call.pool.own
        self._pool = None if lone else call.pool
        self._work = sum(task.work for task in tasks) + later
        self._work_taken = 0.0
        self._index = 0  # of the task whose result is due
        self._unsent = 0  # the first task that has been neither submitted nor begun here
        self._futures: dict[int, Future[Outcome]] = {}
        self._shares: dict[int, float] = {}
        self._line: Line | None = None
        self._news = threading.Event()
        self._start = time.monotonic()
        self._next_look = self._next_show = 0.0
        self.partial = False  # whether the last result lacks some of its paths

    def next_result(self) -> Any:
        """Raises `GiveUp` when time has run out."""
        try:
            self._feed(busy=False)
            result = self._wait() if self._index in self._futures else self._run_here()
        except BrokenExecutor as error:
            raise SimulationError(
                "A worker process died, perhaps for lack of memory. Use fewer workers, or keep fewer times and "
                "species. A Dask client as executor= carries on when a worker is lost."
            ) from error
        self._work_taken += self._tasks[self._index].work
        self._shares.pop(self._index, None)
        self._index += 1
        return result

    def close(self) -> None:
        futures, self._futures = self._futures, {}
        # Our own executor trips over cancelled futures when it is killed, and the line stops its blocks anyway.
        if self._pool is not None and not self._pool.own:
            for future in reversed(futures.values()):
                future.cancel()
        if self._line is not None:
            self._line.close()
            self._line = None

    def _run_here(self) -> Any:
        self._unsent += 1
        self._deadline = Deadline(self._call.deadline, self._call.grace)
        self._listen(float)
        task = self._tasks[self._index]
        with listening(self._listen), self._deadline.in_force():
            result = task.function(*task.arguments)
        self.partial = self._deadline.dropped_paths
        return result

    def _listen(self, share_done: Callable[[], float]) -> None:
        now = time.monotonic()
        if self._deadline.passed():
            raise GiveUp
        if now < self._next_look:
            return
        self._next_look = now + _LOOK_EVERY
        self._shares[self._index] = float(share_done())
        if self._pool is not None and self._unsent < len(self._tasks):
            if self._worth_workers(now):
                self._pool.start()
            self._feed(busy=True)
        self._show()

    def _worth_workers(self, now: float) -> bool:
        left = self._seconds_left() if now - self._start > 0.1 else 0.0  # a block's first steps mislead
        return now - self._call.start + (left if left < math.inf else 0.0) > _WORTH_WORKERS

    def _wait(self) -> Any:
        while True:
            self._news.clear()
            self._show()
            future = self._futures[self._index]
            if future.done() and (outcome := future.result()).finished:
                del self._futures[self._index]
                self.partial = outcome.partial
                return outcome.unwrap()
            if time.monotonic() > self._call.deadline + (0 if future.done() else self._call.grace):
                raise GiveUp
            if (
                future.done() and not future.result().finished
            ):  # given up though still wanted: the line does not reach that worker
                assert self._pool is not None
                self._pool.local = False
                self._submit(self._index)
            self._feed(busy=False)
            self._news.wait(5 * _LOOK_EVERY)

    def _feed(self, busy: bool) -> None:
        """Top up the pool. While this process is `busy` with a block, it counts as one of the workers."""
        if self._pool is None or not self._pool.ready() or time.monotonic() > self._call.deadline:
            return
        slots = self._pool.slots()
        room = (slots - 1 if busy else _QUEUED * slots) - sum(not f.done() for f in self._futures.values())
        for index in range(
            self._unsent, min(len(self._tasks), self._unsent + room, self._index + _AHEAD * slots)
        ):
            self._submit(index)
            self._unsent += 1

    def _submit(self, index: int) -> None:
        assert self._pool is not None
        self._line = self._line or self._pool.open_line()
        task, deadline = self._tasks[index], Deadline(self._call.deadline, self._call.grace)
        line = self._line if self._pool.local else Line()
        self._futures[index] = self._pool.submit(Parcel(task.function, task.arguments, index, line, deadline))
        news = self._news
        self._futures[index].add_done_callback(lambda _: news.set())

    def _seconds_left(self) -> float:
        for index, future in self._futures.items():
            assert self._line is not None
            share = 1.0 if future.done() else self._line.share(index)
            self._shares[index] = max(share, self._shares.get(index, 0.0))
        done = self._work_taken + sum(self._tasks[i].work * share for i, share in self._shares.items())
        now = time.monotonic()
        left = (now - self._start) * (self._work - done) / done if done > 0 else math.inf
        return max(0.0, min(left, self._call.deadline - now))

    def _show(self) -> None:
        if (now := time.monotonic()) >= self._next_show and self._call.progress.due():
            self._next_show = now + _SHOW_EVERY
            self._call.progress.show(self._seconds_left())
