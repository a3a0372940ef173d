"""Independent systems of weighted particles, run together as one block."""

from __future__ import annotations

import numpy as np

from vecssa.estimators.splitting.strata import ranked, resample
from vecssa.estimators.splitting.target import Target
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Needs, Span
from vecssa.methods.direct import Direct

STAGE_LATENCY = 1500 * costs.CALL  # of pausing and resampling a block, however narrow
STAGE_WORK = 250.0  # and for each of its lanes


class _Hits(Observer):
    """Notes the lanes on which a condition has held, and keeps stretches about as short as a stage."""

    def __init__(self, test: Program | None, width: int, ticks: int) -> None:
        self.test, self.seen = test, np.zeros(width, bool)
        self._needs = Needs(values_per_tick=len(test.rows) + 1 if test else 0, longest_stretch=ticks)

    def needs(self) -> Needs:
        return self._needs

    def observe(self, span: Span) -> None:
        if self.test is None or not span.columns.size:
            return
        if isinstance(span, Stretch):  # when it held does not matter, so the ticks need no times
            self.seen[span.columns[span.evaluate(self.test)[0].any(axis=0)]] = True
        else:
            self.seen[span.columns[span.first_time(self.test) < np.inf]] = True


class Particles:
    """`weights` is over (system, particle). A particle that meets the target adds its weight to its system's `found`.

    After a move, `hit` marks those that did so in it, and `events` is the mean number of firings that it took.
    """

    def __init__(self, target: Target, systems: int, count: int, rng: np.random.Generator) -> None:
        ensemble, self.target, self.rng = target.ensemble, target, rng
        state = ensemble.start_paths(ensemble.draw_paths(rng, systems * count))
        self.run = Direct().start(ensemble.network, state, rng)
        self.weights, self.found = np.full((systems, count), 1 / count), np.zeros(systems)
        self.now, self.events, self.all_events, self._pace, self._work = 0.0, 0.0, 0.0, np.inf, 0.0
        self._collect(np.zeros(systems * count, bool))

    @property
    def state(self) -> Floats:
        return self.run.state

    @property
    def work(self) -> float:
        return self.run.work + self._work

    @property
    def finished(self) -> bool:
        return self.now >= self.target.end or not self.weights.any()

    def ranked(self, distances: Floats) -> tuple[Integers, Floats]:
        return ranked(distances, self.weights)

    def resample(self, order: Integers, ahead: Floats, edges: Floats) -> None:
        self.run.take(resample(order, ahead, edges, self.rng))
        self.weights = self.weights.sum(axis=1, keepdims=True) * np.diff(edges)

    def advance_to(self, time: float) -> None:
        run, target, length = self.run, self.target, time - self.now
        expected = min(self._pace * length, 1e6)
        watch = _Hits(target.test if target.by_then else None, run.width, int(3 + 1.5 * expected))
        before = run.steps.mean()
        run.advance_to(time, [watch])
        self.now, self.events = time, float(run.steps.mean() - before)
        self._pace, self.all_events = self.events / length, self.all_events + self.events
        self._work += STAGE_LATENCY + run.width * (STAGE_WORK + 3 * len(run.state))
        self._work += run.width * self.events * target.by_then * costs.formula_tick(len(target.test.rows), 4)
        self._collect(watch.seen)

    def _collect(self, seen: np.ndarray) -> None:
        target, running = self.target, self.run.network.running_row
        if target.by_then or self.now >= target.end:
            seen |= target.holds(self.state)
        self.hit = seen.reshape(self.weights.shape)
        if seen.any():
            self.found += (self.weights * self.hit).sum(axis=1)
            self.weights[self.hit] = 0.0
        if running is not None:  # a path that has stopped short of the target never meets it
            lost = self.state[running] == 0
            self.weights.reshape(-1)[lost if target.by_then else lost & ~target.holds(self.state)] = 0.0
