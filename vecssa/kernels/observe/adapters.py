"""Adapt observers to a subset of their paths, or to a reduced model's species."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.network.program import Program, Rows
from vecssa.kernels.observe.observers import Observer, Observers
from vecssa.kernels.observe.span import Span
from vecssa.kernels.run import RunStats

# Given rows of the observers' state: a program for them over the run's own state.
Reader = Callable[[tuple[int, ...]], Program]


def parts_of_block(width: int, widest: int) -> list[slice]:
    parts = -(-width // max(1, widest))
    return [slice(width * part // parts, width * (part + 1) // parts) for part in range(parts)]


def joined_stats(all_stats: Sequence[RunStats]) -> RunStats:
    """The stats of a block that was run in parts."""
    steps, trimmed = (
        np.concatenate([t.steps for t in all_stats]),
        np.concatenate([t.trimmed for t in all_stats]),
    )
    return RunStats(steps, trimmed, sum(stats.work for stats in all_stats))


class SubsetAdapter(Observers):
    """Lets the observers of a whole block watch a run of some of its columns."""

    def __init__(self, members: Iterable[Observer], part: slice) -> None:
        super().__init__(members)
        self._part = part

    def abandoned(self) -> Mask | None:
        return None if (whole := super().abandoned()) is None else whole[self._part]

    def observe(self, span: Span) -> None:
        if self._part.start:
            span = copy.copy(span)
            span.columns = span.columns + self._part.start
        super().observe(span)


class ReducedAdapter(Observers):
    """Lets the observers of one network watch a run of another, from whose state their rows can be worked out."""

    def __init__(self, members: Iterable[Observer], reader: Reader) -> None:
        super().__init__(members)
        self._reader = reader

    def observe(self, span: Span) -> None:
        super().observe(_TranslatedSpan(span, self._reader))


class _TranslatedSpan(Span):
    def __init__(self, span: Span, reader: Reader) -> None:
        self.network, self.columns, self.start, self.stop = span.network, span.columns, span.start, span.stop
        self._span, self._reader = span, reader

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        raise TypeError("Another model's path does not fire this model's channels.")

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        program = self._reader(tuple(rows))
        own = self._span.state_at(program.rows, lanes, times) if program.rows else ()
        return program(dict(zip(program.rows, own, strict=True)), lanes.shape)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        return self._span.integrate(_Chained(self._reader, program), lanes, times)

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        raise TypeError("Another model's path has no martingale for this model's control variates to read.")

    def first_time(self, condition: Program) -> Floats:
        return self._span.first_time(_Chained(self._reader, condition))


class _Chained(Program):
    """A program over the observers' rows, run on the translated state."""

    def __init__(self, reader: Reader, program: Program) -> None:
        self._first, self._second = reader(tuple(program.rows)), program
        self.rows, self.outputs = self._first.rows, program.outputs

    def __call__(self, state: Rows, shape: tuple[int, ...]) -> Floats:
        return self._second(dict(zip(self._second.rows, self._first(state, shape), strict=True)), shape)
