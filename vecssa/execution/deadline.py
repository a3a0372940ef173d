"""A call's deadline, and how a block that would miss it saves some of its paths."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.heartbeat import listening
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span

GRACE = 0.15  # of `max_seconds`: how late a block with a `Cutoff` may finish
_LOOKS = 10  # the pace is measured over this part of the time that is left


class BlockCancelled(BaseException):
    """Ends a block from within. Not an `Exception`, so that no handler on the way mistakes it for a fault."""


@dataclass
class Deadline:
    """A call's deadline, on this process's monotonic clock. Each block runs under a copy of its own."""

    at: float = math.inf
    grace: float = 0.0  # seconds
    has_cutoff: bool = False
    dropped_paths: bool = False

    def passed(self) -> bool:
        return time.monotonic() > self.at + self.grace * self.has_cutoff

    def run(self, function: Callable[..., object], arguments: tuple[object, ...]) -> tuple[object, bool]:
        """A block's result, and whether it dropped paths to be in time. Raises `BlockCancelled` if it is late."""
        token = _current.set(self)
        try:
            self._check()
            with listening(self._check):
                return function(*arguments), self.dropped_paths
        finally:
            _current.reset(token)

    def _check(self, _: object = None) -> None:
        if self.passed():
            raise BlockCancelled


@dataclass
class MachinePace:
    """The seconds that some counted work has taken. It begins with a guess, which soon counts for little."""

    taken: float = 0.01
    work: float = 5e6

    def seconds(self, work: float) -> float:
        return work * self.taken / self.work


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


class Cutoff:
    """Drops the last paths of a block that will miss the deadline, so that the first `paths` of them finish.

    Make one inside the block, and give each side an `observer()`. A path is `lanes_per_path` adjacent columns.
    Observers hold nothing of use for the paths that were dropped.

    Keeping whichever paths finished first would favour short ones. A pace can also fall, as when an epidemic
    ends, so nothing is dropped in the first half of the block's time, and then only by steps.
    """

    def __init__(self, paths: int, lanes_per_path: int = 1, fewest: int = 1) -> None:
        self.paths, self._lanes_per_path, self._fewest = paths, lanes_per_path, fewest
        self._width = paths * lanes_per_path
        self._deadline = _current.get() or Deadline()
        self._deadline.has_cutoff = True
        self._sides: list[_Pace] = []
        self._abandoned: Mask | None = None
        self._start = self._last_look = time.monotonic()
        self._next_look = self._start + (self._deadline.at - self._start) / _LOOKS

    def observer(self) -> Observer:
        self._sides.append(_Pace(self, self._width))
        return self._sides[-1]

    def abandoned(self) -> Mask | None:
        if (now := time.monotonic()) > self._next_look:
            self._look(now)
        return self._abandoned

    def _look(self, now: float) -> None:
        left = max(self._deadline.at + self._deadline.grace / 3 - now, self._deadline.grace / 10, 0.0)
        seconds, self._last_look, self._next_look = now - self._last_look, now, now + left / _LOOKS
        moving = np.any([side.moved() for side in self._sides], axis=0)
        by_lane = np.sum([side.measure(moving) for side in self._sides], axis=0)
        gained, to_go = by_lane.reshape(2, -1, self._lanes_per_path).sum(axis=2)[:, : self.paths]
        possible, needed = gained.sum() * left / seconds, to_go.sum()
        if self._abandoned is None:
            # The first cut costs the user a whole result, so the earlier it is, the plainer the need must be.
            unused = max(self._deadline.at - now, 0.0) / max(self._deadline.at - self._start, 1e-9)
            if unused > 0.5 or needed <= possible * (1 + 4 * unused):
                return
        elif needed <= possible:
            return
        # Steps shrink with the block, as a narrow one gains little speed from being narrower.
        step = np.clip(self.paths**0.25, 1.5, 4 if self._abandoned is None else 8)
        affordable = max(0.9 * possible, needed / step)
        paths = max(self._fewest, int(np.searchsorted(to_go.cumsum(), affordable, "right")))
        if paths < self.paths:
            self.paths, self._deadline.dropped_paths = paths, True
            self._abandoned = np.arange(self._width) >= paths * self._lanes_per_path


class _Pace(Observer):
    """Notes how far each column of one side has come, for a `Cutoff`."""

    def __init__(self, cutoff: Cutoff, width: int) -> None:
        self._cutoff, self._end = cutoff, math.inf
        self._reached, self._before, self._to_go = np.zeros(width), np.zeros(width), np.ones(width)

    def abandoned(self) -> Mask | None:
        return self._cutoff.abandoned()

    def observe(self, span: Span) -> None:
        self._reached[span.columns], self._end = span.stop, span.network.end

    def moved(self) -> Mask:
        return self._reached > self._before

    def measure(self, moving: Mask) -> tuple[Floats, Floats]:
        """By column, the share of the way that was gained since last asked, and the share still to go."""
        # One that began and now stands still on every side has been stopped by another observer.
        going = (moving | (self._reached == 0)) & (self._reached < self._end)
        to_go = np.zeros(going.size)
        to_go[going] = 1 - self._reached[going] / self._end
        gained = np.maximum(self._to_go - to_go, 0)
        self._before, self._to_go = self._reached.copy(), to_go
        return gained, to_go
