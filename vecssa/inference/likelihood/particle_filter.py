"""Particle filters, side by side in one ensemble. Each gives an estimate of the likelihood whose mean is exact."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.inference.experiment import Points
from vecssa.inference.likelihood.ledger import Dropping, FilterSettings, Ledger, LikelihoodAlgorithm, Panel
from vecssa.inference.likelihood.lookahead import MOST_COUNTS, look_ahead, work_of_looking
from vecssa.inference.likelihood.measurement import Known
from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Integers, Mask, pick
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Needs, Span
from vecssa.kernels.run import Run
from vecssa.methods.base import Method

_WEIGHING = 200.0  # counted work of stopping, weighing and resampling one particle
_PAUSE = 5e5  # and of stopping a block
_SCOUTS, _TICK = 32, 15.0  # paths that show what a filter will cost, and the work of a tick beside its rates
_MOST_NUMBERS = 1 << 23  # in the state of one point's filters
_STEEPNESS = 3  # of the chance of passing a ceiling


class GrowthRoulette(Observer):
    """A path lives on to a count of n with probability (ceiling / n)^3, and its weight makes up for that.

    So one that explodes costs a bounded effort on average, and no mean changes. Without `rng`, none goes on.
    """

    def __init__(self, run: Run, count_rows: int, ceiling: float, rng: np.random.Generator | None) -> None:
        self._run, self._count_rows, self._ceiling = run, min(count_rows, run.network.counted), ceiling
        self._limits = ceiling * (np.exp(rng.standard_exponential(run.width) / _STEEPNESS) if rng else 1.0)
        self.peaks, self.lost = np.zeros(run.width), np.zeros(run.width, bool)

    def needs(self) -> Needs:
        return Needs(limits_growth=True)

    def observe(self, span: Span) -> None:
        pass

    def abandoned(self) -> Mask:
        run = self._run
        if run.state[: self._count_rows].max(initial=0) > self._ceiling:
            columns = run.columns if run.width < self.lost.size else EVERY
            self.peaks[columns] = np.maximum(
                pick(self.peaks, columns), run.state[: self._count_rows].max(axis=0)
            )
            self.lost = self.peaks > self._limits
        return self.lost

    def log_weights(self) -> Floats:
        return np.where(self.lost, -np.inf, _STEEPNESS * np.log(np.maximum(self.peaks / self._ceiling, 1.0)))


@dataclass(frozen=True)
class ParticleFilter(LikelihoodAlgorithm):
    """A filter for each point and group, which resamples at every row, and on the way if it looks ahead."""

    method: Method

    @property
    def can_look_ahead(self) -> bool:
        network, data = self.experiment.ensemble.network, self.experiment.data
        fits = 0 < network.counted <= MOST_COUNTS and len(data.values) <= MOST_COUNTS
        return fits and bool(network.size) and not data.snapshots and self.method.kind != "reduced"

    @property
    def fewest_particles(self) -> int:
        """One, or one for each snapshot."""
        data = self.experiment.data
        return int(np.bincount(data.groups, data.repeats).max()) if data.snapshots else 1

    @property
    def most_particles(self) -> int:
        numbers = len(self.experiment.ensemble.network.names) * max(each.groups.size for each in self.panels)
        return max(self.fewest_particles, _MOST_NUMBERS // max(numbers, 4))

    def paths_per_point(self, effort: FilterSettings) -> int:
        return effort.particles * self.experiment.data.group_count

    def work_per_particle(self, points: Points, rng: np.random.Generator) -> float:
        """About the counted work of one more particle in each filter of a point, from a few plain paths."""
        experiment, data = self.experiment, self.experiment.data
        lanes, groups = np.arange(_SCOUTS) % len(points), rng.integers(data.group_count, size=_SCOUTS)
        run = self.method.start(
            experiment.ensemble.network, experiment.start(points, lanes, groups, rng), rng
        )
        steps = run.finish([GrowthRoulette(run, experiment.count_rows, experiment.first_ceiling, None)]).steps
        each = steps.mean() * (_TICK + costs.rates(run.network))
        return float(each * data.group_count + _WEIGHING * data.times.size / (8 if data.snapshots else 1))

    def block_size(self, effort: FilterSettings) -> int:
        lanes = effort.particles * max(panel.groups.size for panel in self.panels)
        return max(1, 2 * self.experiment.ensemble.network.block_width // lanes)

    def run_panel(
        self,
        panel: Panel,
        points: Points,
        going: Integers,
        effort: FilterSettings,
        ledger: Ledger,
        rng: np.random.Generator,
        dropping: Dropping | None,
    ) -> None:
        experiment, measurement, size = self.experiment, self.measurement, effort.particles
        owners, members = going.repeat(panel.groups.size), np.tile(np.arange(panel.groups.size), going.size)
        state = experiment.start(points, owners.repeat(size), panel.groups[members].repeat(size), rng)
        run = self.method.start(experiment.ensemble.network, state, rng)
        if experiment.data.snapshots:
            self._match_snapshots(panel, run, owners, effort, ledger, dropping)
            return
        before, time_before = run.read(measurement.rows), 0.0
        logs, filters = np.zeros((owners.size, size)), np.arange(owners.size)
        for step, (time, rows) in enumerate(zip(panel.times, panel.rows, strict=True), panel.first_step):
            now, terms = time_before, np.zeros(filters.size)
            while now < time:
                guesses, stop = np.zeros((filters.size, size)), time
                if effort.looks_ahead:
                    state, past = (
                        a.reshape(len(a), len(logs), size)[:, filters] for a in (run.state, before)
                    )
                    weights, times = _normalised(logs[filters])[0], (time_before, now, time)
                    guesses, stop = look_ahead(
                        run.network, measurement, state, past, weights, times, rows[members]
                    )
                    np.add.at(
                        ledger.work, owners, work_of_looking(run.network, owners.size, size) / owners.size
                    )
                weights, log_means = _normalised(logs[filters] + guesses)
                chosen = resample(weights, rng)
                lanes = (chosen + size * filters[:, None]).ravel()
                run.take(lanes)
                roulette = GrowthRoulette(run, experiment.count_rows, effort.ceiling, rng)
                self._advance(run, stop, roulette, owners, ledger)
                logs = roulette.log_weights().reshape(-1, size) - np.take_along_axis(guesses, chosen, axis=1)
                before, filters, terms, now = (
                    pick(before, lanes),
                    np.arange(filters.size),
                    terms + log_means,
                    stop,
                )
            seen = run.read(measurement.rows)
            known = measurement.known(
                seen.reshape(-1, *logs.shape), time, before.reshape(-1, *logs.shape), time_before
            )
            logs += self._log_density(known, rows[members], logs.shape, ledger)
            weights, log_means = _normalised(logs)
            terms, fittest = terms + log_means, _one_each(weights, rng)
            survivors = np.where(terms > -np.inf, _effective(weights), 0.0)
            ledger.add(step, owners, panel.groups[members], rows[members], terms, survivors)
            ledger.by_step[step + 1 :, owners[survivors == 0]] = -np.inf
            filters = np.flatnonzero(ledger.thin(step, dropping, rng)[owners] & (survivors > 0))
            if not filters.size:
                return
            owners, members, fittest = owners[filters], members[filters], fittest[filters]
            np.maximum.at(ledger.peaks, owners, pick(run.state, fittest)[: experiment.count_rows].max(axis=0))
            logs[filters] -= log_means[filters, None]
            before, time_before = seen, time
        ledger.states[:, panel.groups[members], owners] = pick(run.read(experiment.kept_rows), fittest)

    def _advance(
        self, run: Run, time: float, roulette: GrowthRoulette, owners: Integers, ledger: Ledger
    ) -> None:
        """Bring the particles to `time`, and share the work out among the points that own the filters."""
        work, steps = run.work, run.steps.copy()
        run.advance_to(time, [roulette])
        steps = (run.steps - steps).reshape(owners.size, -1).sum(axis=1) + 1.0
        overhead = _WEIGHING * run.width + _PAUSE
        np.add.at(ledger.work, owners, (run.work - work) * steps / steps.sum() + overhead / owners.size)
        if (
            roulette.peaks.any()
        ):  # most of a filter's particles may have been stopped by a ceiling that is too low
            np.maximum.at(ledger.peaks, owners, np.median(roulette.peaks.reshape(owners.size, -1), axis=1))

    def _log_density(self, known: Known, rows: Integers, shape: tuple[int, ...], ledger: Ledger) -> Floats:
        """Of each filter's row, over (filter, particle)."""
        logs, undefined = self.measurement.log_density(known, rows[:, None], shape)
        if not ledger.complaints and undefined.any():
            first = int(undefined.any(axis=1).argmax())
            own = {
                name: each[first] if isinstance(each, np.ndarray) else each for name, each in known.items()
            }
            ledger.complaints.append(self.measurement.complaint(own, rows[first]))
        return logs

    def _match_snapshots(
        self,
        panel: Panel,
        run: Run,
        owners: Integers,
        effort: FilterSettings,
        ledger: Ledger,
        dropping: Dropping | None,
    ) -> None:
        """All rows share the paths. Each takes one away, drawn by weight, so that the product has no bias.

        That is sequential importance sampling of the ways to give every row a path of its own.
        """
        measurement, rng, shape = self.measurement, run.rng, (owners.size, effort.particles)
        roulette = GrowthRoulette(run, self.experiment.count_rows, effort.ceiling, rng)
        first, free, left = run.read(measurement.rows).reshape(-1, *shape), np.ones(shape), effort.particles
        filters, groups = np.arange(owners.size)[:, None], panel.groups.repeat(owners.size)
        for step, (time, rows) in enumerate(zip(panel.times, panel.rows, strict=True), panel.first_step):
            self._advance(run, time, roulette, owners, ledger)
            known = measurement.known(run.read(measurement.rows).reshape(-1, *shape), time, first, 0.0)
            boosts = roulette.log_weights().reshape(shape)
            for row, repeats in zip(rows, self.experiment.data.repeats[rows], strict=True):
                each = np.full(owners.size, row)
                weights, log_means = _normalised(self._log_density(known, each, shape, ledger) + boosts)
                survivors, scale, weights = (
                    _effective(weights),
                    log_means - np.log(weights.mean(axis=1)),
                    weights * free,
                )
                with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                    race = rng.standard_exponential(shape) / weights
                    taken = race.argpartition(repeats - 1, axis=1)[:, :repeats]
                    taken = taken[filters, race[filters, taken].argsort(axis=1, kind="stable")]
                    free[filters, taken] = 0
                    remaining = (
                        weights[filters, taken][:, ::-1].cumsum(axis=1) + (weights * free).sum(1)[:, None]
                    )
                    terms = (
                        np.log(remaining / np.arange(left - repeats + 1, left + 1)).sum(axis=1)
                        + repeats * scale
                    )
                left -= repeats
                ledger.add(
                    step, owners, groups, each, terms, np.where(terms > -np.inf, survivors / repeats, 0.0)
                )
                ledger.work[owners] += _WEIGHING / 8 * effort.particles
                heartbeat(float)
            if not (ledger.thin(step, dropping, rng) & (ledger.totals > -np.inf))[owners].any():
                ledger.by_step[step + 1 :, owners] = -np.inf
                return
        peaks = run.state[: self.experiment.count_rows].max(axis=0, initial=0).reshape(shape)
        ledger.peaks[owners] = np.maximum(ledger.peaks[owners], np.quantile(peaks, 0.99, axis=1))


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Weights (filter, particle) of which the largest is 1, and the log of their true mean. All zeros become ones."""
    top = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - np.maximum(top, -1e300)) + (top == -np.inf)
    return weights, top[:, 0] + np.log(weights.mean(axis=1))


def _effective(weights: Floats) -> Floats:
    return weights.sum(axis=1) ** 2 / np.einsum("fp,fp->f", weights, weights)


def _one_each(weights: Floats, rng: np.random.Generator) -> Integers:
    """The lane of one particle of each filter, drawn by weight."""
    sums = weights.cumsum(axis=1)
    places = np.count_nonzero(sums[:, :-1] <= rng.random((len(sums), 1)) * sums[:, -1:], axis=1)
    return places + np.arange(len(sums)) * sums.shape[1]


def resample(weights: Floats, rng: np.random.Generator) -> Integers:
    """For each row of `weights`, as many places in it, each of which comes on average in proportion to its weight."""
    filters, size = weights.shape
    edges = weights.cumsum(axis=1)
    edges = np.floor(edges / edges[:, -1:] * size + rng.random((filters, 1))).clip(max=size)
    counts = np.diff(edges.astype(np.intp), axis=1, prepend=0)
    return np.tile(np.arange(size), filters).repeat(counts.ravel()).reshape(filters, size)
