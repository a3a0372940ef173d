"""Samplers turn a random stream and a count into samples and counted work.

A plain path, a multi-level correction and a finite difference are all one `Sampler` of one or two `Term`s.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.estimators.question import Question
from vecssa.estimators.rare.snapshots import Snapshots, SnapshotWatch
from vecssa.execution.deadline import Cutoff
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.leap.scarcity import ScarcityWatch
from vecssa.kernels.observe.observers import Noise, Observer
from vecssa.methods.base import Method

_BLOCK_VALUES = 3 << 23  # the most numbers that a block's observers should hold


class Control(Protocol):
    """A quantity of mean zero that follows the noise in a question's statistics."""

    @property
    def values_per_lane(self) -> int: ...

    @property
    def largest_firing(self) -> Floats | None:
        """The most that one firing moves each output, if the model says."""

    def observer(self, width: int) -> Noise: ...

    def values(self, observer: Noise, lanes: int) -> Floats:
        """Over (statistic, time, lane), for the first `lanes`."""

    def work(self, steps: float, lanes: int) -> float: ...

    def at(self, points: Integers) -> Control:
        """The same for these points of the sweep."""


@dataclass(frozen=True)
class Term:
    """`weight` times the question's statistics, on paths made by `method`, less a control if there is one."""

    question: Question
    method: Method
    weight: float | Floats = 1.0  # a number, or one for each output
    control: Control | None = None

    def at(self, points: Integers) -> Term:
        weight = self.weight
        if np.ndim(weight):
            weight = np.reshape(weight, self.question.shape)[:, points].reshape(-1)
        question = self.question.at(points)
        return Term(question, self.method, weight, self.control and self.control.at(points))


@dataclass(frozen=True)
class Samples:
    """Samples over (output, path), with and without controls. Of pairs, `coarse` is the first side's own."""

    values: Floats
    plain: Floats
    work: float
    control_work: float  # the part of `work` that the controls take
    trimmed: int
    steps: float  # of the last term, per lane
    snapshots: Snapshots | None = None
    coarse: Floats | None = None

    @property
    def paths(self) -> int:
        return self.values.shape[1]

    @classmethod
    def joined(cls, parts: Sequence[Samples]) -> Samples:
        return cls(
            np.hstack([part.values for part in parts]),
            np.hstack([part.plain for part in parts]),
            sum(part.work for part in parts),
            sum(part.control_work for part in parts),
            sum(part.trimmed for part in parts),
            float(np.mean([part.steps for part in parts])),
            parts[0].snapshots,
            None if parts[0].coarse is None else np.hstack([part.coarse for part in parts]),  # type: ignore[misc]
        )


@dataclass(frozen=True)
class Sampler:
    """The sum of one term, or of two on coupled paths.

    Paths that have values of their own take them in order if `in_order`, and otherwise draw them at random. The
    block that begins at path 0 takes `Snapshots` if `takes_snapshots`, and warns of leaps that are too long for
    scarce species if `watches_scarcity`.
    """

    terms: Sequence[Term]
    coupling: Coupling | None = None
    in_order: bool = False
    takes_snapshots: bool = False
    watches_scarcity: bool = False

    @property
    def question(self) -> Question:
        return self.terms[-1].question

    @property
    def outputs(self) -> int:
        return self.question.outputs

    @property
    def width(self) -> int:
        """The most paths in a block."""
        question, network = self.question, self.question.ensemble.network
        rows = len(question.probes) + len({row for probe in question.probes for row in probe.rows})
        held = sum(
            rows * question.times.size + (t.control.values_per_lane if t.control else 0) for t in self.terms
        )
        held += len(self.terms) * (len(network.names) + network.size)
        lanes = min(network.block_width, max(256, _BLOCK_VALUES // held))
        return max(question.fewest_paths, lanes // question.ensemble.points)

    @property
    def free_paths(self) -> int:
        """How many paths of leaps cost no more than the overhead of their block."""
        if not all(term.method.kind in ("leap", "partitioned") for term in self.terms):
            return 0
        return plan_costs.free_leaping_lanes(self.question.ensemble.network) // self.question.ensemble.points

    @property
    def step_latency(self) -> float:
        """About what a step of its last term costs on a block, however narrow."""
        network, is_exact = self.question.ensemble.network, self.terms[-1].method.exact
        own = plan_costs.narrow_tick_latency(network) if is_exact else plan_costs.leap_latency(network)
        return own * len(self.terms)

    def at(self, points: Integers) -> Sampler:
        """The same for these points of the sweep."""
        return replace(self, terms=[term.at(points) for term in self.terms])

    def __call__(
        self, rng: np.random.Generator, first: int, count: int, extra: Callable[[], Observer] | None = None
    ) -> Samples:
        """At a deadline it gives fewer than `count` paths."""
        halves = self.by_term(rng, first, count, extra)
        weights = [np.reshape(term.weight, (-1, 1)) for term in self.terms]
        values = plain = np.sum([w * half.plain for w, half in zip(weights, halves, strict=True)], axis=0)
        if any(term.control for term in self.terms):
            values = np.sum([w * half.values for w, half in zip(weights, halves, strict=True)], axis=0)
        work, control_work = sum(half.work for half in halves), sum(half.control_work for half in halves)
        trimmed = sum(half.trimmed for half in halves)
        last, coarse = halves[-1], halves[0].plain if self.coupling else None
        return Samples(values, plain, work, control_work, trimmed, last.steps, last.snapshots, coarse)

    def by_term(
        self, rng: np.random.Generator, first: int, count: int, extra: Callable[[], Observer] | None = None
    ) -> list[Samples]:
        """Each term's own samples, unweighted. `extra` makes a further observer for each."""
        ensemble, fewest = self.question.ensemble, self.question.fewest_paths
        paths: Integers = np.arange(first, first + max(count, fewest))
        if ensemble.paths_differ and not self.in_order:
            paths = ensemble.draw_paths(rng, paths.size)
        width, cutoff = (
            paths.size * ensemble.points,
            Cutoff(paths.size, ensemble.points, max(2, fewest)),
        )
        own = [term.question.observers(width) for term in self.terms]
        noises = [term.control.observer(width) if term.control else None for term in self.terms]
        watching = [
            [*filter(None, [*observers, noise]), cutoff.observer(), *([extra()] if extra else ())]
            for observers, noise in zip(own, noises, strict=True)
        ]
        watch = None
        if self.takes_snapshots and not first:
            watching[-1].append(watch := SnapshotWatch(self.question, self.terms[-1].method, paths.size))
        if self.watches_scarcity and not first:
            watching[-1].append(ScarcityWatch(ensemble.network, width))
        sides = [
            Side(term.method, term.question.ensemble.network, term.question.ensemble.start_paths(paths), seen)
            for term, seen in zip(self.terms, watching, strict=True)
        ]
        all_stats = self.coupling.run(sides[0], sides[1], rng) if self.coupling else [sides[0].run_alone(rng)]

        halves, lanes, snapshots = (
            [],
            cutoff.paths * ensemble.points,
            watch.taken(cutoff.paths) if watch else None,
        )
        for term, observers, noise, stats in zip(self.terms, own, noises, all_stats, strict=True):
            question, steps = term.question, float(stats.steps[:lanes].sum())
            values = plain = question.by_output(question.values(observers, lanes))[:, :count]
            control_work = 0.0
            if term.control and noise:
                values = plain - question.by_output(term.control.values(noise, lanes))[:, :count]
                control_work = term.control.work(steps, lanes)
            work = stats.work * (1.0 if lanes == width else steps / max(stats.steps.sum(), 1))
            work += question.work(steps, lanes) + control_work
            trimmed = int(stats.trimmed[:lanes].sum())
            halves.append(Samples(values, plain, work, control_work, trimmed, steps / lanes, snapshots))
        return halves
