"""A pilot: one run of particles that chooses its stages as it goes, and notes what each did."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vecssa.estimators.splitting.bands import Bands, Move, solve_bands
from vecssa.estimators.splitting.effort import Effort, plan_effort
from vecssa.estimators.splitting.importance import Importance, LinearStage
from vecssa.estimators.splitting.particles import Particles
from vecssa.estimators.splitting.strata import depths_of, ranked
from vecssa.estimators.splitting.target import Target
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.reach import upstream

_MIXING = 0.7  # the change in depth that a stage should bring
_FIRING = 0.1  # the fewest firings of a particle in a stage, where all must come by one time
_FEWEST_STAGES = 64
_CLOUDS = 8  # of states, that are kept
_RARE = 0.02  # firings on a particle's whole path
_NEGLIGIBLE = 0.01  # of the chance


@dataclass
class Pilot:
    """Of `systems` with at most `count` particles each. Call `run` first.

    `exposure` is how often each kind of channel is expected to fire on a particle's path, and `plain_exposure` on
    an ordinary one.
    """

    importance: Importance
    effort: Effort
    systems: int
    count: int
    most_stages: int
    times: list[float] = field(default_factory=list)
    moves: list[Move] = field(default_factory=list)
    stages: list[LinearStage] = field(default_factory=list)
    clouds: list[tuple[float, Floats, Floats]] = field(default_factory=list)
    nearest: float = -np.inf  # the best margin that some particles had, when the condition counted
    has_neared: bool = False  # whether any particle came nearer than they all began

    @property
    def target(self) -> Target:
        return self.importance.features.target

    def run(self, rng: np.random.Generator) -> Pilot:
        features, target = self.importance.features, self.target
        self.exposure, self.plain_exposure = np.zeros((2, target.ensemble.network.kinetics.size))
        self.particles = particles = Particles(target, self.systems, self.count, rng)
        length = target.end / self.most_stages
        order, ahead = particles.ranked(self.importance(particles.state, particles.weights, 0.0))
        self.times.append(0.0)
        self._early, first_margin = 0.0, target.margin(particles.state).max()
        while not particles.finished:
            now, edges = particles.now, self.effort.edges(particles.now, self.count)
            particles.resample(order, ahead, edges)
            before, left, work = (
                features(particles.state),
                float(particles.weights.sum()) / self.systems,
                particles.run.work,
            )
            particles.advance_to(target.end if now + 1.3 * length >= target.end else now + length)
            self.times.append(particles.now)
            self.stages.append(LinearStage.fitted(before, features(particles.state), self.systems))
            order, ahead = particles.ranked(
                self.importance(particles.state, particles.weights, particles.now)
            )
            arrival = depths_of(order, ahead).reshape(self.systems, -1)
            live = (particles.weights > 0) & (not particles.finished)
            moved = (arrival + np.log((edges[1:] + edges[:-1]) / 2))[live]
            arrival = np.where(particles.hit, np.inf, np.where(live, arrival, np.nan)).astype(np.float32)
            work = (particles.run.work - work) / arrival.size
            self.moves.append(Move(edges, arrival, particles.ratios, left, work))
            self._look(particles, particles.now - now)
            length = self._next_length(particles.now - now, moved)
        self.has_neared = self.nearest > first_margin
        return self

    def _next_length(self, length: float, moved: Floats) -> float:
        """So that particles change places by about `_MIXING`, but some of them have the time for a firing."""
        particles, mixing = self.particles, float(np.mean(np.minimum(moved**2, 25.0))) if moved.size else 0.0
        wanted = length * min(max((_MIXING**2 / (mixing + 1e-9)) ** 0.5, 0.6), 2.0)
        target, left = particles.target, particles.target.end - particles.now
        if target.any_time:
            wanted = max(wanted, target.end / self.most_stages)
        else:  # only the last stretch of time may matter
            wanted = max(min(wanted, left / 3), 8 * max(left, 1e-5 * target.end) / self.most_stages)
        wanted = min(wanted, target.end / _FEWEST_STAGES)
        firings = 1.0 if target.any_time else _FIRING
        return max(
            wanted, min(firings * length / (particles.events + 1e-9), 2 * length, target.end / _FEWEST_STAGES)
        )

    def _look(self, particles: Particles, length: float) -> None:
        target, weights = particles.target, particles.weights.reshape(-1)
        rates = particles.rates.reshape(self.exposure.size, -1, weights.size).sum(axis=1)
        self.exposure += rates.mean(axis=1) * length
        self.plain_exposure += rates @ weights * (length / self.systems)
        if particles.now < 0.7 * target.end:
            self._early = self.chance
        if particles.now >= (len(self.clouds) + 0.5) * target.end / _CLOUDS:
            self.clouds.append((particles.now, particles.state.copy(), particles.weights.copy()))
        if (target.any_time or particles.finished) and not particles.found.any():
            self.nearest = max(
                self.nearest, float(np.quantile(target.margin(particles.state), 0.9, method="lower"))
            )

    def seldom_channels(self) -> tuple[int, ...]:
        """Those that can affect the condition, and that few particles fire or none."""
        network, until = self.target.ensemble.network, self.target.ensemble.network.running_row
        rows = upstream(network, [*self.target.margin_program.rows, *([] if until is None else [until])])
        names = {network.names[row].partition("[")[0] for row in rows}
        return tuple(
            index
            for index, channel in enumerate(network.kinetics.channels)
            if self.exposure[index] < _RARE and names & {*dict(channel.reactants), *dict(channel.products)}
        )

    def rare_channels(self) -> Integers:
        """Those of them that fire often enough to matter beside the chance."""
        seldom = np.array(self.seldom_channels(), np.intp)
        return seldom[self.plain_exposure[seldom] > _NEGLIGIBLE * self.chance]

    def ended_too_soon(self, depth: float) -> bool:
        """Whether paths that have no last time might still add much to the chance."""
        left, late = float(self.particles.weights.sum()) / self.systems, self.chance - self._early
        return min(left, late) > _NEGLIGIBLE * self.chance if self.chance else left > np.exp(-depth)

    def disagreement(self, other: Importance) -> float:
        """The typical difference in depth between its own ranking of its particles and the `other`'s."""
        squares = [0.0]
        for time, state, weights in self.clouds:
            own, new = (
                depths_of(*ranked(each(state, weights, time), weights)) for each in (self.importance, other)
            )
            squares.append(float(np.mean(((own - new) * (weights > 0).reshape(-1)) ** 2)))
        return float(np.sqrt(np.mean(squares)))

    @property
    def chance(self) -> float:
        return float(self.particles.found.mean())

    @cached_property
    def _bands(self) -> list[Bands]:
        return solve_bands(self.moves)

    def fitted_importance(self) -> Importance:
        return Importance.fitted(self.importance.features, np.array(self.times), self.stages, self._bands)

    def fitted_effort(self) -> Effort:
        """It must have met the target."""
        works = np.array([move.work for move in self.moves])
        return plan_effort(np.array(self.times), self._bands, works, self.chance, self.particles.target.end)
