"""Runs one list of tasks, in this process or on a pool, and gives their results in order."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

from vecssa.execution.deadline import BlockCancelled, Deadline
from vecssa.execution.pools import Pool, WorkerLost, losing_workers
from vecssa.execution.progress import Progress
from vecssa.execution.remote import RemoteResult, RemoteTask
from vecssa.execution.worker_signals import Signals
from vecssa.kernels.heartbeat import listening

_LOOK_EVERY = 0.02  # seconds between looks at the pool
_SHOW_EVERY = 0.2
_WORTH_WORKERS = 1.0  # seconds of work in a call; starting them takes nearly that
_QUEUED = 2  # unfinished blocks for each slot of a pool
_AHEAD = 16  # blocks for each slot, finished or not, past the one that is waited for


class Task(NamedTuple):
    """A block: `function(*arguments)`, and its expected work relative to the others of its list."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    work: float = 1.0


class Scheduler:
    """Keeps the pool fed and the bar moving. `later` is the work that is expected to follow these tasks."""

    def __init__(
        self, tasks: Sequence[Task], later: float, pool: Pool | None, progress: Progress, deadline: Deadline
    ) -> None:
        self._tasks, self._progress, self._deadline = tasks, progress, deadline
        self._pool = None if pool and pool.own and len(tasks) == 1 else pool
        self._work = sum(task.work for task in tasks) + later
        self._work_taken = 0.0
        self._index = 0  # of the task whose result is due
        self._unsent = 0  # the first task that has been neither submitted nor begun here
        self._futures: dict[int, Future[RemoteResult]] = {}
        self._shares: dict[int, float] = {}
        self._signals: Signals | None = None
        self._news = threading.Event()
        self._start = time.monotonic()
        self._next_look = self._next_show = 0.0

    def next_result(self) -> tuple[Any, bool]:
        """The result, and whether the deadline cost it some paths. Raises `BlockCancelled` or `WorkerLost`."""
        self._feed(busy=False)
        result = self._wait() if self._index in self._futures else self._run_here()
        self._work_taken += self._tasks[self._index].work
        self._shares.pop(self._index, None)
        self._index += 1
        return result

    def close(self) -> None:
        futures, self._futures = self._futures, {}
        # Our own executor trips over cancelled futures when it is killed, and a signal stops its blocks anyway.
        if self._pool is not None and not self._pool.own:
            for future in reversed(futures.values()):
                future.cancel()
        if self._signals is not None:
            self._signals.close()
            self._signals = None

    def _run_here(self) -> tuple[Any, bool]:
        self._unsent += 1
        task = self._tasks[self._index]
        with listening(self._listen):
            self._listen(float)
            return replace(self._deadline).run(task.function, task.arguments)

    def _listen(self, share_done: Callable[[], float]) -> None:
        if (now := time.monotonic()) < self._next_look:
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
        return now - self._progress.start + (left if left < math.inf else 0.0) > _WORTH_WORKERS

    def _wait(self) -> tuple[Any, bool]:
        assert self._pool is not None
        while True:
            self._news.clear()
            self._show()
            if done := (future := self._futures[self._index]).done():
                with losing_workers():
                    result = future.result()
                if result.finished:
                    del self._futures[self._index]
                    return result.unwrap()
            if time.monotonic() > self._deadline.at + (0.0 if done else self._deadline.grace):
                raise BlockCancelled
            if done:  # cancelled though still wanted: signals do not reach that worker
                self._pool.local = False
                self._submit(self._index)
            self._feed(busy=False)
            self._news.wait(5 * _LOOK_EVERY)

    def _feed(self, busy: bool) -> None:
        """Top up the pool. While this process is `busy` with a block, it counts as one of the workers."""
        if self._pool is None or not self._pool.ready() or self._deadline.passed():
            return
        try:
            slots = self._pool.slots()
            room = (slots - 1 if busy else _QUEUED * slots) - sum(
                not f.done() for f in self._futures.values()
            )
            last = min(len(self._tasks), self._unsent + room, self._index + _AHEAD * slots)
            while self._unsent < last:
                self._submit(self._unsent)
                self._unsent += 1
        except WorkerLost:  # the blocks before the loss are still handed back
            if not (busy or (self._index in self._futures and self._futures[self._index].done())):
                raise

    def _submit(self, index: int) -> None:
        assert self._pool is not None
        with losing_workers():
            self._signals = self._signals or self._pool.open_signals()
        task, signals = self._tasks[index], self._signals if self._pool.local else Signals()
        remote = RemoteTask(task.function, task.arguments, index, signals, self._deadline)
        with losing_workers():
            self._futures[index] = self._pool.submit(remote)
        news = self._news
        self._futures[index].add_done_callback(lambda _: news.set())

    def _seconds_left(self) -> float:
        for index, future in self._futures.items():
            assert self._signals is not None
            share = 1.0 if future.done() else self._signals.share(index)
            self._shares[index] = max(share, self._shares.get(index, 0.0))
        done = self._work_taken + sum(self._tasks[i].work * share for i, share in self._shares.items())
        now = time.monotonic()
        left = (now - self._start) * (self._work - done) / done if done > 0 else math.inf
        return max(0.0, min(left, self._deadline.at - now))

    def _show(self) -> None:
        if (now := time.monotonic()) >= self._next_show and self._progress.due():
            self._next_show = now + _SHOW_EVERY
            self._progress.show(self._seconds_left())
