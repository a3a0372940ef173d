"""Running the planner's pilots, within bounds, and counting what they cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from vecssa.errors import SimulationError
from vecssa.estimators.controls.base import NoControl
from vecssa.estimators.samplers import Batch, Sampler
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span

Result = TypeVar("Result")


class _TooLong(Exception):
    pass


class _Limit(Observer):
    """Ends a pilot that takes far more steps than it was expected to."""

    def __init__(self, steps: float) -> None:
        self._left = steps

    def observe(self, span: Span) -> None:
        self._left -= len(span.channels) if isinstance(span, Stretch) else 1
        if self._left < 0:
            raise _TooLong


def _attempt(function: Callable[..., Result], *arguments: Any) -> Result | None:
    """A leap that blows up, or weights that cannot be made, only rule out that plan."""
    try:
        return function(*arguments)
    except (SimulationError, NoControl, _TooLong):
        return None


def _sides(sampler: Sampler, seed: int, number: int, paths: int, most_steps: float) -> list[Batch]:
    blocks = [
        sampler.by_term(
            stream(seed, Purpose.PLANNING, number, first), first, count, partial(_Limit, most_steps)
        )
        for first, count in split_evenly(0, paths, sampler.width)
    ]
    return [Batch.joined(side) for side in zip(*blocks, strict=True)]


@dataclass
class Pilots:
    """Each pilot gives None if it fails, or if the call has run out of time."""

    seed: int
    runner: Runner
    spent: float = 0.0
    _number: int = 0

    def attempt(self, work: float, function: Callable[..., Result], *arguments: Any) -> Result | None:
        self.spent += work
        results = list(self.runner.map([Task(_attempt, (function, *arguments), work)]))
        return results[0] if results else None

    def sides(self, work: float, sampler: Sampler, paths: int, most_steps: float) -> list[Batch] | None:
        self._number += 1
        return self.attempt(work, _sides, sampler, self.seed, self._number, paths, most_steps)
