"""Splitting as a sampler: each sample of each output is the estimate of one system of particles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vecssa.errors import shorten
from vecssa.estimators.path_statistics import ReachedProbe
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Samples, Term
from vecssa.estimators.splitting.scheme import Scheme, Schemes
from vecssa.estimators.splitting.target import Target
from vecssa.estimators.statistics import FormulaProbe, Probe
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Integers
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.observe.observers import Observer
from vecssa.methods.direct import Direct
from vecssa.model.bounds import bounds
from vecssa.model.expression import LOGICAL, TIME, Call, Expression, Number, names_in, substitute

MOST_OUTPUTS = 1000
_NOTE_PATHS = 32  # plain ones to a sample, for what is only reported beside the answers


def _condition(probe: Probe) -> Expression | None:
    if isinstance(probe, ReachedProbe):
        return probe.wants[0].formula
    node = probe.formula if type(probe) is FormulaProbe else None
    if isinstance(node, Number):
        return node if node.value in (0, 1) else None
    if isinstance(node, Call) and node.function in LOGICAL:
        return node
    anything = dict.fromkeys(names_in(node), (-np.inf, np.inf)) if node else {}
    return node if node and probe.whole and bounds(node, anything) == (0, 1) else None


def why_not_split(question: Question) -> str | None:
    """What splitting cannot be used with, if the question has any such thing."""
    if type(question) is not Question:
        return "for a distribution"
    if question.pooled:
        return "for the long run"
    for probe in question.probes[: len(question.probes) - question.carried]:
        if probe.view.own is not probe.view.ensemble:
            return "with baseline="
        if _condition(probe) is None:
            return f"for {shorten(probe.text)}, which is not a condition on the state"
    if (count := int(question.demanded.sum())) > MOST_OUTPUTS:
        return f"for {count:,} probabilities at once, as each has its own pilot and the limit is {MOST_OUTPUTS:,}"
    return None


def targets_of(question: Question) -> list[Target]:
    """One for each output that is not carried."""
    found, ensembles = [], [question.ensemble.at(np.array([p])) for p in range(question.ensemble.points)]
    for probe in question.probes[: len(question.probes) - question.carried]:
        condition, by_then = _condition(probe), isinstance(probe, ReachedProbe)
        assert condition is not None
        flags = {name: 0.0 for name in names_in(condition) if name.startswith("@met")}
        for ensemble in ensembles:
            for time in question.readings.tolist():
                then = substitute(condition, {TIME.name: time})
                found.append(Target(ensemble, then, substitute(then, flags), time, by_then, time >= FOR_EVER))
    return found


@dataclass(frozen=True)
class SplittingSampler(Sampler):
    """Its term only names the question. An output that was not reached has samples of 0."""

    schemes: Schemes = ()

    @property
    def _running(self) -> list[Scheme]:
        return [scheme for scheme in self.schemes if isinstance(scheme, Scheme)]

    @property
    def work(self) -> float:
        """The forecast for one sample."""
        return sum(scheme.work for scheme in self._running)

    @property
    def width(self) -> int:
        """Wide enough to repay the stages' overhead, yet so that workers share blocks and a deadline loses little."""
        lanes = max((s.particles * s.effort.shares.mean() for s in self._running), default=1.0)
        fitting = 1.5 * self.question.ensemble.network.block_width / lanes
        return max(1, int(min(fitting, max(plan_costs.SECOND / (self.work + 1), fitting / 6))))

    def at(self, points: Integers) -> SplittingSampler:
        places = np.arange(len(self.schemes)).reshape(-1, *self.question.shape[1:])[:, points].reshape(-1)
        terms = [term.at(points) for term in self.terms]
        return replace(self, terms=terms, schemes=[self.schemes[place] for place in places.tolist()])

    def __call__(
        self, rng: np.random.Generator, first: int, count: int, extra: Callable[[], Observer] | None = None
    ) -> Samples:
        values, work, events = np.zeros((self.outputs, count)), 1.0, 0.0
        for row, scheme in zip(values, self.schemes, strict=False):
            if isinstance(scheme, Scheme):
                particles = scheme.run(count, rng)
                # Weights that add up to 1 must not seem to vary by their rounding.
                row[:] = np.where(particles.found > 1 - 1e-12, 1.0, particles.found)
                work, events = work + particles.work, max(events, particles.all_events)
        if self.question.carried:
            plain = Sampler([Term(self.question, Direct())])(rng, 0, count * _NOTE_PATHS)
            notes = np.resize(plain.plain.T, (count * _NOTE_PATHS, self.outputs))[:, len(self.schemes) :]
            values[len(self.schemes) :] = notes.reshape(count, _NOTE_PATHS, -1).mean(axis=1).T
            work += plain.work
        return Samples(values, values, work, 0.0, 0, events)
