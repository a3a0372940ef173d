"""Samplers turn a random stream and a count into samples and counted work.

A plain path, a multi-level correction and a finite difference are all one `Sampler` of one or two `Term`s.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.observers import Observer
from vecssa.methods.base import Method

_BLOCK_VALUES = 1 << 24  # the most numbers that a block's observers should hold


class Control(Protocol):
    """A quantity of mean zero that follows the noise in a question's statistics."""

    @property
    def values_per_lane(self) -> int: ...

    def observer(self, width: int) -> Observer: ...

    def values(self, observer: Any) -> Floats:
        """Over (statistic, time, lane)."""

    def work(self, steps: float, lanes: int) -> float: ...


@dataclass(frozen=True)
class Term:
    """`weight` times the question's statistics, on paths made by `method`, less a control if there is one."""

    question: Question
    method: Method
    weight: float | Floats = 1.0  # a number, or one for each output
    control: Control | None = None


@dataclass(frozen=True)
class Batch:
    """Samples over (output, path), with and without controls."""

    values: Floats
    plain: Floats
    work: float
    control_work: float  # the part of `work` that the controls take
    trimmed: int
    steps: float  # of the last term, per lane

    @classmethod
    def joined(cls, batches: Sequence[Batch]) -> Batch:
        return cls(
            np.hstack([batch.values for batch in batches]),
            np.hstack([batch.plain for batch in batches]),
            sum(batch.work for batch in batches),
            sum(batch.control_work for batch in batches),
            sum(batch.trimmed for batch in batches),
            float(np.mean([batch.steps for batch in batches])),
        )


@dataclass(frozen=True)
class Sampler:
    """The sum of one term, or of two on coupled paths.

    Paths that have values of their own take them in order if `in_order`, and otherwise draw them at random.
    """

    terms: Sequence[Term]
    coupling: Coupling | None = None
    in_order: bool = False

    @property
    def outputs(self) -> int:
        return self.terms[-1].question.outputs

    @property
    def width(self) -> int:
        """The most paths in a block."""
        question = self.terms[-1].question
        network = question.ensemble.network
        rows = len(question.probes) + len({row for probe in question.probes for row in probe.rows})
        held = sum(
            rows * question.times.size + (t.control.values_per_lane if t.control else 0) for t in self.terms
        )
        held += len(self.terms) * (len(network.names) + network.size)
        lanes = min(network.block_width, max(256, _BLOCK_VALUES // held))
        return max(question.fewest_paths, lanes // question.ensemble.points)

    def __call__(self, rng: np.random.Generator, first: int, count: int) -> Batch:
        halves = self.by_term(rng, first, count)
        weights = [np.reshape(term.weight, (-1, 1)) for term in self.terms]
        plain = np.sum([weight * half.plain for weight, half in zip(weights, halves, strict=True)], axis=0)
        values = plain
        if any(term.control for term in self.terms):
            values = np.sum(
                [weight * half.values for weight, half in zip(weights, halves, strict=True)], axis=0
            )
        work, control_work = sum(half.work for half in halves), sum(half.control_work for half in halves)
        return Batch(
            values, plain, work, control_work, sum(half.trimmed for half in halves), halves[-1].steps
        )

    def by_term(
        self, rng: np.random.Generator, first: int, count: int, extra: Callable[[], Observer] | None = None
    ) -> list[Batch]:
        """Each term's own samples, unweighted. `extra` makes a further observer for each."""
        own = self.terms[-1].question.ensemble.own_paths
        paths = np.arange(first, first + max(count, self.terms[-1].question.fewest_paths))
        if own:
            paths = paths % own if self.in_order else rng.integers(own, size=paths.size)
        sides, watchers = [], []
        for term in self.terms:
            state = term.question.ensemble.start_paths(paths)
            observers = term.question.observers(state.shape[1])
            observers.append(term.control.observer(state.shape[1]) if term.control else None)
            watchers.append(observers)
            watching = [*filter(None, observers), *([extra()] if extra else ())]
            sides.append(Side(term.method, term.question.ensemble.network, state, watching))
        all_stats = self.coupling.run(sides[0], sides[1], rng) if self.coupling else [sides[0].run_alone(rng)]

        batches = []
        for term, (*observers, noise), stats in zip(self.terms, watchers, all_stats, strict=True):
            question, steps, lanes = term.question, float(stats.steps.sum()), stats.steps.size
            values = plain = question.by_output(question.values(observers))[:, :count]
            control_work = 0.0
            if term.control:
                values = plain - question.by_output(term.control.values(noise))[:, :count]
                control_work = term.control.work(steps, lanes)
            work = stats.work + question.work(steps, lanes) + control_work
            batches.append(Batch(values, plain, work, control_work, int(stats.trimmed.sum()), steps / lanes))
        return batches
