"""Samplers turn a random stream and a count into samples and counted work.

A plain path, a multi-level correction and a finite difference are all one `Sampler` of one or two `Term`s.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observers import Observer
from vecssa.methods.base import Method

_BLOCK_VALUES = 1 << 23  # the most numbers that a block's observers should hold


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
    trimmed: int
    steps: float  # of the last term, per lane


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
        lanes = min(network.block_width // len(self.terms), max(256, _BLOCK_VALUES // held))
        return max(1, lanes // question.ensemble.points)

    def __call__(self, rng: np.random.Generator, first: int, count: int) -> Batch:
        own = self.terms[-1].question.ensemble.own_paths
        paths = (
            rng.integers(own, size=count) if own and not self.in_order else np.arange(first, first + count)
        )
        sides, watchers = [], []
        for term in self.terms:
            state = term.question.ensemble.start_paths(paths)
            observers = term.question.observers(state.shape[1])
            observers.append(term.control.observer(state.shape[1]) if term.control else None)
            watchers.append(observers)
            sides.append(
                Side(term.method, term.question.ensemble.network, state, list(filter(None, observers)))
            )
        tallies = self.coupling.run(sides[0], sides[1], rng) if self.coupling else [sides[0].run_alone(rng)]

        plain, controls = np.zeros((self.outputs, count)), np.zeros((self.outputs, 1))
        work = 0.0
        for term, (*observers, noise), tally in zip(self.terms, watchers, tallies, strict=True):
            weight, steps, lanes = (
                np.reshape(term.weight, (-1, 1)),
                float(tally.steps.sum()),
                tally.steps.size,
            )
            plain += weight * term.question.by_output(term.question.values(observers))
            work += tally.work + term.question.work(steps, lanes)
            if term.control:
                controls = controls + weight * term.question.by_output(term.control.values(noise))
                work += term.control.work(steps, lanes)
        trimmed = sum(int(tally.trimmed.sum()) for tally in tallies)
        controlled = any(term.control for term in self.terms)
        return Batch(plain - controls if controlled else plain, plain, work, trimmed, steps / lanes)
