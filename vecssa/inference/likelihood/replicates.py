"""The log-likelihood at each point of a sweep to a stated accuracy, from independent filters.

A filter's estimate is close to log-normal, so their mean is slow to settle unless each has particles enough to keep
its relative variance well under 1. Those are found first, and filters are then added until the interval is narrow.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.errors import ModelError
from vecssa.estimators.accuracy import Accuracy
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.inference.experiment import Points
from vecssa.inference.likelihood.ledger import FilterSettings, Ledger, LikelihoodAlgorithm
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.kernels.arrays import Floats, Integers

FILTERS, FIRST_PARTICLES = 16, 32  # at least, for each point; and in each of the first
_NOISY, _QUIET = 0.6, 0.25  # a filter's relative variance: that which is too much, and that to aim for
_PATIENCE = 3e10  # counted work of a round for filters that have not yet settled


@dataclass
class PointEstimate:
    """What is known of one point. `logs` are the log-likelihoods over (group, filter) that `effort` gave."""

    effort: FilterSettings
    logs: Floats = field(default_factory=lambda: np.empty((1, 0)))
    worst_rows: Counter[int] = field(default_factory=Counter)
    peak: float = 0.0
    work: float = 0.0

    @property
    def filters(self) -> int:
        return self.logs.shape[1]

    def add(self, ledger: Ledger) -> None:
        self.logs = np.hstack([self.logs, ledger.by_group]) if self.filters else ledger.by_group
        self.worst_rows.update(ledger.worst_rows.tolist())
        self.peak, self.work = max(self.peak, ledger.peaks.max()), self.work + ledger.work.sum()

    @property
    def value(self) -> float:
        """Groups are independent, so each is averaged by itself."""
        return (
            float((np.logaddexp.reduce(self.logs, 1) - np.log(self.filters)).sum())
            if self.filters
            else np.nan
        )

    @property
    def noises(self) -> Floats:
        """The relative variance of one filter, for each group."""
        if self.filters < 2 or self.value == -np.inf:
            return np.full(1, np.inf)
        ratios = np.exp(self.logs - self.logs.max(axis=1, keepdims=True))
        return ratios.var(axis=1, ddof=1) / ratios.mean(axis=1) ** 2

    @property
    def noise(self) -> float:
        """That of the groups that matter most."""
        total = (noises := self.noises).sum()
        return float(noises @ noises / total if 0 < total < np.inf else total)

    @property
    def cramped(self) -> bool:
        return self.peak > 0.75 * self.effort.ceiling

    @property
    def settled(self) -> bool:
        return self.noise <= _NOISY * (1 if self.filters <= FILTERS else 3) and not self.cramped

    @property
    def shortfall(self) -> float:
        """About how many times more particles would make a filter quiet."""
        if self.value == -np.inf:
            return float(FILTERS)
        spread = self.logs.var(axis=1, ddof=1).max() if np.isfinite(self.logs).all() else 0.0
        return float(max(spread, self.noise) / _QUIET)

    def beats(self, other: PointEstimate) -> bool:
        """Whether it is clearly the cheaper. The log of a noisy filter's estimate is mostly too low."""
        if self.settled:
            return 1.3 * self.noise * self.work / self.filters < other.noise * other.work / other.filters
        return bool(np.median(self.logs.sum(axis=0)) > np.median(other.logs.sum(axis=0)) + 1)

    @property
    def standard_error(self) -> float:
        if self.noise > 3 * _NOISY and np.isfinite(self.logs).all() and self.filters > 1:
            return float(
                np.sqrt(self.logs.var(axis=1, ddof=1).sum())
            )  # the mean is little better than one filter
        return float(np.sqrt(self.noises.sum() / max(self.filters, 1)))

    def half_width(self, confidence: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(max(self.filters - 1, 1), 0.5 + confidence / 2) * self.standard_error)

    @property
    def worst_row(self) -> int:
        return self.worst_rows.most_common(1)[0][0] if self.worst_rows else 0


class Replicates:
    """Runs rounds of filters for these `places` in the sweep. `stopped` says what cut it short."""

    def __init__(
        self,
        filters: ParticleFilter,
        places: Integers,
        accuracy: Accuracy,
        runner: Runner,
        seed: int,
        max_paths: float,
    ) -> None:
        self._filters, self._accuracy, self._runner, self._seed = filters, accuracy, runner, seed
        self._max_paths, self._rounds = max_paths, 0
        particles = min(FIRST_PARTICLES * filters.fewest_particles, filters.most_particles)
        if accuracy.paths is not None:
            particles = -(-accuracy.paths_by_level(1)[0] // FILTERS)
            if not filters.fewest_particles <= particles <= filters.most_particles:
                raise ModelError(
                    f"paths must be from {FILTERS * filters.fewest_particles:,} to "
                    f"{FILTERS * filters.most_particles:,} for these data. Or give atol= instead."
                )
        effort = FilterSettings(particles, filters.experiment.first_ceiling)
        self.estimates = {place: PointEstimate(effort) for place in places.tolist()}
        self.paths = 0
        self._rivals: dict[
            int, PointEstimate | None
        ] = {}  # for looking ahead to beat; None once it has tried
        self.stopped: str | None = None
        self._next = dict.fromkeys(self.estimates, (effort, FILTERS))

    def is_converged(self, estimate: PointEstimate) -> bool:
        return estimate.settled and self._filters_needed(estimate) <= estimate.filters

    def _filters_needed(self, estimate: PointEstimate) -> float:
        accuracy = self._accuracy
        if accuracy.paths is not None:
            return FILTERS
        allowed = accuracy.allowed_variance(np.array(estimate.value)) * accuracy.score**2
        return estimate.filters * float(estimate.half_width(accuracy.confidence) ** 2 / allowed)

    def run(self) -> None:
        while self._next and not self.stopped:
            groups = self._filters.experiment.data.group_count
            paths = groups * sum(effort.particles * count for effort, count in self._next.values())
            if self.paths and self.paths + paths > self._max_paths:
                self.stopped = "max_paths"
                return
            self._round(self._next)
            self.paths, self.stopped, self._next = self.paths + paths, self._runner.stopped, self._plan()

    def _plan(self) -> dict[int, tuple[FilterSettings, int]]:
        """The effort and the number of filters that each point is to have next."""
        for place, rival in self._rivals.items():
            if rival and rival.beats(self.estimates[place]):
                self.estimates[place] = rival
            self._rivals[place] = None
        if not (found := {place: each for place, each in self.estimates.items() if each.filters}):
            return {}
        best, plan = max(found.values(), key=lambda each: each.value), {}
        widest = min(self._filters.most_particles, self._filters.experiment.ensemble.network.block_width)
        # A point that fits poorly may need any number of particles, and must not hold up those that fit.
        share = _PATIENCE / 4 / len(found)
        for place, estimate in found.items():
            effort, work = estimate.effort, estimate.work * FILTERS / estimate.filters
            allowed = _PATIENCE if estimate is best else min(_PATIENCE, 64 * best.work * best.settled)
            allowed = np.inf if self._max_paths < np.inf else allowed
            if estimate.cramped:
                if 4 * work <= max(share, allowed):
                    plan[place] = replace(effort, ceiling=4 * max(estimate.peak, effort.ceiling)), FILTERS
            elif self._accuracy.paths is not None:
                continue
            elif (
                self._filters.can_look_ahead
                and place not in self._rivals
                and (not estimate.settled or self._filters_needed(estimate) > 8 * FILTERS)
            ):
                self._rivals[place], plan[place] = estimate, (replace(effort, looks_ahead=True), FILTERS)
            elif not estimate.settled:
                growth = _power_of_two(min(estimate.shortfall, 8))
                affordable = growth * work <= share or estimate.shortfall * work <= allowed
                if affordable and effort.particles < self._filters.most_particles:
                    particles = min(growth * effort.particles, self._filters.most_particles)
                    plan[place] = replace(effort, particles=particles), FILTERS
            elif (needed := self._filters_needed(estimate)) > estimate.filters:
                # Fewer and larger filters cost the same, and their mean is nearer to normal.
                growth = _power_of_two(min(needed / FILTERS / 8, widest / effort.particles / 2, 64))
                if growth >= 4:
                    plan[place] = replace(effort, particles=growth * effort.particles), FILTERS
                else:
                    more = np.clip(1.05 * needed - estimate.filters, FILTERS / 2, 4 * estimate.filters)
                    plan[place] = effort, int(more)
        return plan

    def _round(self, plan: Mapping[int, tuple[FilterSettings, int]]) -> None:
        self._rounds += 1
        by_effort: dict[FilterSettings, list[int]] = defaultdict(list)
        for place, (effort, count) in plan.items():
            by_effort[effort] += [place] * count
        blocks = [
            (effort, np.array(places[first : first + count]))
            for effort, places in by_effort.items()
            for first, count in split_evenly(0, len(places), self._filters.block_size(effort))
        ]
        tasks = [
            Task(
                run_block,
                (self._filters, places, effort, self._seed, (self._rounds, n)),
                places.size * effort.particles,
            )
            for n, (effort, places) in enumerate(blocks)
        ]
        fresh: dict[int, PointEstimate] = {}
        for ledger, (effort, places) in zip(self._runner.map(tasks), blocks, strict=False):
            for place in np.unique(places).tolist():
                estimate = self.estimates[place]
                if estimate.effort != effort:
                    estimate = fresh.setdefault(place, PointEstimate(effort))
                estimate.add(ledger.take(np.flatnonzero(places == place)))
                if estimate.filters >= FILTERS:
                    self.estimates[place] = estimate


def run_block(
    algorithm: LikelihoodAlgorithm, places: Integers, effort: FilterSettings, seed: int, key: tuple[int, ...]
) -> Ledger:
    ledger = algorithm.run(Points(places), effort, stream(seed, Purpose.INFERENCE, *key))
    for complaint in ledger.complaints:
        raise ModelError(f"{complaint} Keep its arguments in range, say with max(...) or min(...).")
    return replace(ledger, by_step=ledger.by_step[:0], states=ledger.states[:0])


def _power_of_two(factor: float) -> int:
    return 1 << int(np.ceil(np.log2(max(factor, 2.0))))
