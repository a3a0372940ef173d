"""The life cycle that every kind of run shares: advance, pause, drop or copy paths, and carry on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask, aligned, pick, retain_freed_memory
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.marks import KEY, fresh_keys
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer, Observers
from vecssa.kernels.observe.span import Rest


@dataclass(frozen=True)
class RunStats:
    """Per path, the steps taken and the leaps trimmed; and the block's counted work (see `costs`)."""

    steps: Integers
    trimmed: Integers
    work: float


class Run(ABC):
    """A block of paths in progress: `state` (row, lane), each lane's time `now`, and in `columns` which path it is.

    While it advances, lanes that are done are set aside, so that the rest run on narrower arrays. Between calls
    of `advance_to`, every path is back in its own column.
    """

    per_lane: tuple[str, ...] = (
        "columns",
        "now",
    )  # beside `state`, the attributes whose last axis is the lane

    def __init__(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats
    ) -> None:
        retain_freed_memory()
        self.network, self.rng, width = network, rng, state.shape[1]
        self.state, self.now = aligned(state.shape), np.full(width, time, np.float64)
        self.state[...] = state
        if KEY in network.row_of:
            keys = self.state[network.row_of[KEY]]
            keys[:] = np.where(keys < 0, -keys, fresh_keys(rng, width))
        self.columns: Integers = np.arange(width)
        self.steps, self.trimmed = np.zeros(width, np.int64), np.zeros(width, np.int64)  # by column
        self.work = 0.0
        self.until, self.observer = network.end, Observers(())
        self._set_aside: list[dict[str, np.ndarray]] | None = None

    @property
    def width(self) -> int:
        return self.columns.size

    @property
    def stats(self) -> RunStats:
        return RunStats(self.steps, self.trimmed, self.work)

    def read(self, rows: Sequence[int]) -> Floats:
        """Rows of the state as it is now, over (row, path)."""
        return self.state[list(rows)]

    def advance_to(self, time: float, observers: Iterable[Observer] = ()) -> None:
        """Bring every path to `time`, with the events due then. One that an observer abandons stops short.

        Observers know a path by its column. They are shown the state at `time` itself only when the run goes on,
        or if that is the network's end.
        """
        self.until, self._set_aside = min(time, self.network.end), []
        self.watch(observers)
        self._advance()
        order = np.concatenate([part["columns"] for part in self._set_aside]).argsort()
        for name in ("state", *self.per_lane):
            setattr(self, name, np.concatenate([part[name] for part in self._set_aside], axis=-1))
        self.keep(order)
        self.renumbered(np.arange(self.width))

    def finish(self, observers: Iterable[Observer] | None = None) -> RunStats:
        """Run to the network's end, and keep nothing to carry on from."""
        self.until, self._set_aside = self.network.end, None
        if observers is not None:
            self.watch(observers)
        self._advance()
        return self.stats

    def take(self, columns: Integers) -> None:
        """Go on with these paths, in this order. One that is named twice becomes two, whose futures differ."""
        self.keep(columns)
        self.columns, self.steps, self.trimmed = (
            np.arange(self.width),
            self.steps[columns],
            self.trimmed[columns],
        )
        if KEY in self.network.row_of:
            keys = self.state[self.network.row_of[KEY]]
            keys[:] = fresh_keys(self.rng, self.width) * (keys > 0)
        self.renumbered(columns)

    def watch(self, observers: Iterable[Observer]) -> None:
        self.observer = Observers(observers)

    def _advance(self) -> None:
        with np.errstate(all="ignore"):
            while True:
                if self.worth_retiring(done := self.done()):
                    self.retire(done)
                if not self.width:
                    return
                self.step()
                heartbeat(self.share_done)

    @abstractmethod
    def step(self) -> None:
        """Move every lane on, but none past `until`, and show the observer."""

    def done(self) -> Mask:
        done = self.now >= self.until
        abandoned = self.observer.abandoned()
        return done if abandoned is None else done | abandoned[self.columns]

    def worth_retiring(self, done: Mask) -> bool:
        return bool(np.count_nonzero(done))

    def retire(self, done: Mask) -> Integers:
        """Drop these lanes, and show the observer those that are at the end. Gives the lanes that are left."""
        ended = np.flatnonzero(done & (self.now >= self.network.end))
        self.observer.observe(Rest(self.network, self.columns[ended], pick(self.state, ended)))
        if self._set_aside is not None:
            lanes = np.flatnonzero(done)
            self._set_aside.append(
                {name: pick(getattr(self, name), lanes) for name in ("state", *self.per_lane)}
            )
        self.keep(left := np.flatnonzero(~done))
        return left

    def keep(self, lanes: Integers) -> None:
        self.state = self.state.take(lanes, 1, aligned((len(self.state), lanes.size)), "clip")
        for name in self.per_lane:
            setattr(self, name, pick(getattr(self, name), lanes))

    def renumbered(self, columns: Integers) -> None:  # noqa: B027
        """The run is paused, and each path now goes on from the one that had this column."""

    def share_done(self) -> float:
        return float(1 - (1 - self.now / (self.until or 1)).sum() / self.steps.size)
