"""Independent systems of weighted particles, run together as one block."""

from __future__ import annotations

import numpy as np

from vecssa.estimators.record import patience
from vecssa.estimators.splitting.brief import Hurry, advance_briefly, can_be_brief
from vecssa.estimators.splitting.strata import ranked, resample
from vecssa.estimators.splitting.target import Target
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Needs, Span
from vecssa.methods.direct import Direct

STAGE_LATENCY, STAGE_WORK = 200 * costs.CALL, 70.0  # of resampling a block, and for each of its lanes
_PAUSE_LATENCY, _PAUSE_WORK = 2500 * costs.CALL, 200.0  # likewise of pausing stretches
_BRIEF = 24  # firings of a lane in a stage, from which stretches are quicker
_HURRIED = 0.1  # the share of particles that a stage gives to rare reactions
_SELDOM = 0.01  # firings in a stage, below which a reaction may be hurried


class _Hits(Observer):
    """Notes the lanes on which a condition has held, and keeps stretches about as short as a stage."""

    def __init__(self, test: Program | None, seen: Mask, ticks: int) -> None:
        self.test, self.seen = test, seen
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

    After a move, `hit` marks those that did so in it, and `events` is the mean number of firings that it took. If
    it hurried reactions, it multiplied the weights by `ratios`. `rates` are the propensities that it ended with.
    """

    def __init__(self, target: Target, systems: int, count: int, rng: np.random.Generator) -> None:
        ensemble, self.target, self.rng = target.ensemble, target, rng
        state = ensemble.start_paths(ensemble.draw_paths(rng, systems * count))
        self.run = Direct().start(ensemble.network, state, rng)
        self.weights, self.found = np.full((systems, count), 1 / count), np.zeros(systems)
        self.now, self.events, self.all_events, self._work = 0.0, 0.0, 0.0, 0.0
        self.ratios: Floats | None = None
        self._collect(np.zeros(systems * count, bool))
        self._pace = float(self.rates.sum(axis=0).mean())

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
        self.weights = self.weights.sum(axis=1, keepdims=True) * (edges[1:] - edges[:-1])
        self._work += STAGE_LATENCY + self.run.width * (STAGE_WORK + 3 * len(self.state))

    def advance_to(self, time: float) -> None:
        run, target, length = self.run, self.target, time - self.now
        test, hurried = target.test if target.by_then else None, target.hurried
        expected, before = float(np.fmin(self._pace * length, 1e6)), run.steps.sum()
        seen, self.ratios = np.zeros(run.width, bool), None
        if is_brief := can_be_brief(run.network) and bool(hurried or expected < _BRIEF):
            hurry = Hurry(np.array(hurried), _SELDOM / length, _HURRIED / length) if hurried else None
            seen, ratios = advance_briefly(run, time, int(64 + 4 * expected), test, target.alarm, hurry)
            if ratios is not None:
                self.ratios = ratios.reshape(self.weights.shape)
                self.weights *= self.ratios
        if not is_brief or run.now.min() < time:
            watch = _Hits(test, seen, 64 if is_brief else int(3 + 1.5 * expected))
            run.advance_to(time, [watch, *patience(run.network, run.width) * (time >= run.network.end)])
            self._work += _PAUSE_LATENCY + run.width * _PAUSE_WORK
            self._work += (run.steps.sum() - before) * costs.formula_tick(len(test.rows), 4) if test else 0
        self.now, self.events = time, float(run.steps.sum() - before) / run.width
        self._pace, self.all_events = self.events / length, self.all_events + self.events
        self._collect(seen)

    def finish(self) -> None:
        """With no last time, follow the particles that are left until they stop."""
        if self.target.endless and self.weights.any():
            self.target = self.target.to_the_end()
            self.advance_to(self.target.end)

    def _collect(self, seen: Mask) -> None:
        """Count the particles that have met the target, and drop those that never can."""
        target, network = self.target, self.run.network
        self.rates = network.rates(self.state, self.run.now)
        at_rest = ~self.rates.any(axis=0) if target.can_rest else np.zeros(seen.size, bool)
        if network.running_row is not None:
            at_rest |= self.state[network.running_row] == 0
        if target.by_then or (self.now >= target.end and not target.endless):
            seen |= target.holds(self.state)
        elif at_rest.any():
            seen |= at_rest & target.holds(self.state)
        self.hit = seen.reshape(self.weights.shape)
        if seen.any():
            self.found += (self.weights * self.hit).sum(axis=1)
        self.weights[(seen | at_rest).reshape(self.weights.shape)] = 0.0
