"""The likelihood from the master equation: carry the law to each row, weigh it by the row, and go on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vecssa.errors import ModelError
from vecssa.inference.experiment import Points
from vecssa.inference.likelihood.fence import Fence, OneWay
from vecssa.inference.likelihood.ledger import Dropping, FilterSettings, Ledger, LikelihoodAlgorithm, Panel
from vecssa.inference.likelihood.measurement import Known
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.kernels.arrays import Floats, Integers
from vecssa.master.allowance import Allowance, TooLarge
from vecssa.master.chain import Chain
from vecssa.master.law import Law
from vecssa.model.expression import TIME
from vecssa.model.history import BEFORE

_POINT = "@point"
_BLOCK, _BATCHED_STATES = 240, 50_000
_TIGHTEST = 1e-270  # tolerance, near the least that a float holds
_AT_ONCE = 1 << 21  # densities


@dataclass(frozen=True)
class ForwardAlgorithm(LikelihoodAlgorithm):
    """Solves each point until its log-likelihood is within `allowed_error`, or roughly if the effort is for a search.

    `name` is that of its method. A point that needs more than the `allowance` is an error if that `is_named` by
    the call. Otherwise the point is marked as unsolved, and goes to the `fallback` if there is one.
    """

    allowed_error: float
    name: str
    is_named: bool
    allowance: Allowance = field(default_factory=Allowance)
    fallback: ParticleFilter | None = None
    by_row: bool = False
    tolerance: float = 0.0
    precision: float = 0.0
    hints: dict[tuple[int, int], Floats] = field(default_factory=dict)  # states that a step of a group needed

    def within(self, work: float) -> ForwardAlgorithm:
        return replace(self, allowance=Allowance(work))

    @cached_property
    def one_way(self) -> OneWay | None:
        return OneWay.find(self.experiment, self.measurement)

    def block_size(self, effort: FilterSettings) -> int:
        """Each block finds the states afresh. With rates in time, points are mostly solved one by one anyway."""
        return _BLOCK // (5 if self.experiment.ensemble.network.time_dependent else 1)

    def paths_per_point(self, effort: FilterSettings) -> int:
        return 1

    def run(
        self,
        points: Points,
        effort: FilterSettings,
        rng: np.random.Generator,
        dropping: Dropping | None = None,
    ) -> Ledger:
        """The first point shows how many states there are, and so how many points to solve at once."""
        ensemble, data = self.experiment.ensemble, self.experiment.data
        each_row = self.allowed_error / data.repeats.sum() / effort.power
        tolerance = 0.01 * each_row if data.snapshots else min(1e-3 * each_row, 1e-10 / effort.power)
        precision = float(np.clip(each_row / 3, 1e-11, 1.0))
        solver = replace(self, tolerance=min(tolerance, 1e-4), precision=precision, hints={})
        parts, first, count = [self.new_ledger(0, self.by_row)], 0, 1
        while first < len(points):
            some = slice(first, first := first + count)
            parts.append(solver._solve(points.take(some), effort, rng, dropping and dropping.take(some)))
            states = max((each.shape[1] for each in solver.hints.values()), default=np.inf)
            # With rates in time, each state of a batch has factors of its own.
            few = 100 if ensemble.network.time_dependent else _BATCHED_STATES / 4
            if not ensemble.own_paths and states < few and not parts[-1].unsolved.any():
                count = int(_BATCHED_STATES // max(states, 1))
            else:
                count = 1
                solver.hints.clear()
        return Ledger.join(parts)

    def _solve(
        self, points: Points, effort: FilterSettings, rng: np.random.Generator, dropping: Dropping | None
    ) -> Ledger:
        """Whatever roulette a point has come through stands when it is solved again, and is not played twice."""
        ledger, solver = (
            self.new_ledger(len(points), self.by_row),
            self.within(self.allowance.work * len(points)),
        )
        try:
            solver.fill(ledger, points, effort, rng, dropping)
        except TooLarge as error:
            if len(points) == 1 and self.is_named:
                raise ModelError(
                    f"{self.name} cannot find this likelihood: {error}. Leave method out, to use particle filters."
                ) from None
            ledger.unsolved[:] = 1
        ledger.work[:] = solver.allowance.spent / len(points)
        again = (ledger.errors > self.allowed_error) | (ledger.unsolved > 0)
        for point in np.flatnonzero(again & (ledger.boosts > -np.inf)).tolist():
            one, error_bound = points.take(np.array([point])), ledger.errors[point]
            if ledger.unsolved[point] and len(points) > 1:
                ledger.put(point, replace(self, hints={})._solve(one, effort, rng, None))
            elif ledger.unsolved[point]:
                if self.fallback:
                    ledger.put(point, self.fallback.run(one, effort, rng))
                    ledger.unsolved[point] = 1
            elif effort.power == 1 and (self.tolerance > _TIGHTEST or effort.ceiling < np.inf):
                factor = 0.01 * self.allowed_error / error_bound if error_bound < 1 else self.tolerance
                tighter = replace(self, tolerance=max(self.tolerance * factor, _TIGHTEST), hints={})
                ledger.put(point, tighter._solve(one, replace(effort, ceiling=np.inf), rng, None))
            elif effort.power == 1 and error_bound == np.inf:
                ledger.by_step[-1, point] = ledger.by_group[-1, point] = -np.inf
        return ledger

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
        experiment, measurement, ensemble = self.experiment, self.measurement, self.experiment.ensemble
        varied = [*ensemble.varied, *points.values] if len(points) > 1 or ensemble.own_paths else []
        past = [
            name
            for name in sorted(measurement.used)
            if name.startswith(BEFORE) and name != BEFORE + TIME.name
        ]
        fence = Fence(self.one_way, experiment.count_rows, effort.ceiling)
        chain = Chain(
            ensemble.network,
            [*measurement.rows, *experiment.kept_rows],
            [row for row in varied if row >= ensemble.network.counted],
            memory=[*past, _POINT],
            keep=fence,
        )
        fence.names, paths = chain.names, ensemble.own_paths or 1
        for member, group in enumerate(panel.groups):
            lanes = going.repeat(paths)
            states = ensemble.start(
                np.tile(np.arange(paths), going.size) * ensemble.points + points.places[lanes]
            )
            states = experiment.adjusted(states, points, lanes, np.full(lanes.size, group))
            states = chain.settled(chain.start(states), 0.0)
            states[-1] = lanes
            # Rows of a panel's other series are still to come, so the roulette waits for the last.
            own = dropping if group == panel.groups[-1] else None
            self._follow(
                chain, fence, states, np.full(lanes.size, 1 / paths), panel, member, ledger, rng, own
            )

    def _follow(
        self,
        chain: Chain,
        fence: Fence,
        states: Floats,
        weights: Floats,
        panel: Panel,
        member: int,
        ledger: Ledger,
        rng: np.random.Generator,
        dropping: Dropping | None,
    ) -> None:
        """Enter the rows of one group, whose paths begin in these states."""
        snapshots, group, before, law = self.experiment.data.snapshots, panel.groups[member], 0.0, None
        for step, (time, rows) in enumerate(zip(panel.times, panel.rows, strict=True), panel.first_step):
            if law is None or not snapshots:
                self._remember(chain, states)
                fence.row, points = None if snapshots else rows[member], np.unique(states[-1])
                if (hint := self.hints.get((step, member))) is not None:
                    hint = _for_each_point(hint, states, chain)
                law = Law(
                    chain,
                    states,
                    weights,
                    before,
                    tolerance=self.tolerance * points.size**0.5,
                    precision=self.precision,
                    horizon=max((panel.times[-1] if snapshots else time) - before, 1e-300),
                    known=hint,
                    allowance=self.allowance,
                )
            law.advance_to(time)
            if points.size == 1:
                self.hints.setdefault((step, member), law.known)
            known = _known(chain.names, law.states, time, before)
            weights = self._enter(
                law,
                fence,
                known,
                rows if snapshots else rows[[member]],
                step,
                group,
                points.astype(np.intp),
                ledger,
            )
            going = (
                ledger.thin(step, dropping, rng)
                & (ledger.errors < np.inf)
                & (ledger.by_group[group] > -np.inf)
            )
            stuck = points[~going[points.astype(np.intp)]].astype(np.intp)
            ledger.by_step[step + 1 : panel.first_step + panel.times.size, stuck] += ledger.by_step[
                step, stuck
            ]
            kept = going[law.states[-1].astype(np.intp)] & (weights > 1e-6 * self.tolerance * (not snapshots))
            if not kept.any():
                return
            if not snapshots:
                states, weights, before = law.states[:, kept], weights[kept], time
        for point in np.unique(states[-1]).astype(np.intp) if self.experiment.kept_rows else ():
            own = weights * (states[-1] == point)
            ledger.states[:, group, point] = states[
                self.experiment.kept_rows, rng.choice(own.size, p=own / own.sum())
            ]

    def _remember(self, chain: Chain, states: Floats) -> None:
        """Note the values that the next row's increments start from. A count that only they read begins again."""
        for name in self.measurement.restartable:
            states[chain.row_of[name]] = 0
        for name in chain.names[chain.own : -1]:
            states[chain.row_of[name]] = states[chain.row_of[name.removeprefix(BEFORE)]]

    def _enter(
        self,
        law: Law,
        fence: Fence,
        known: Known,
        rows: Integers,
        step: int,
        group: int,
        points: Integers,
        ledger: Ledger,
    ) -> Floats:
        """Enter some rows of one time. Gives each state's probability given the last of them."""
        from scipy.sparse import csr_array

        states, measurement, repeats = law.states, self.measurement, self.experiment.data.repeats[rows, None]
        owners, over = points.searchsorted(states[-1]), fence.overflows(states) & fence.reaches(states)
        size, probability = owners.size, law.probability * ~over
        by_point = csr_array((probability, owners, np.arange(size + 1)), (size, points.size))
        logs, tops = np.empty((rows.size, points.size)), np.empty((rows.size, 1))
        for first in range(0, rows.size, at_once := max(1, _AT_ONCE // size)):
            some = slice(first, first + at_once)
            densities, undefined = measurement.log_density(known, rows[some, None], (rows[some].size, size))
            if not ledger.complaints and (undefined := undefined & (probability > 0)).any():
                ledger.complaints.append(
                    measurement.complaint(known, rows[some][undefined.any(axis=1).argmax()])
                )
            tops[some] = densities.max(axis=1, keepdims=True)
            densities = np.exp(densities - np.maximum(tops[some], -1e300))
            logs[some] = sums = densities @ by_point
        self.allowance.spend(4e5 + size * (40 + 10 * rows.size))
        # What was lost could at most have gone where a row is likeliest, and into no two rows of counts at once.
        lost = law.lost + np.bincount(owners, law.probability * over, points.size)
        impossible = (tops == -np.inf) & (law.is_closed and not over.any())
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = np.log(logs) + tops
            best = 0.0 if measurement.is_discrete else np.maximum(tops, 0.0)
            slack = np.where(
                impossible, 0.0, repeats * np.exp(np.log(np.maximum(lost, 1e-300)) + best - logs)
            )
        ledger.errors[points] += slack.max(axis=0) if measurement.is_discrete else slack.sum(axis=0)
        ledger.relative_errors[points] += repeats.sum() * law.relative_error
        # A search is told that a row is very unlikely, which says more than that it is impossible.
        terms = np.where(np.isinf(logs) & ~impossible, np.log(self.tolerance) - 10, logs) * repeats
        if self.by_row:
            ledger.by_row[rows[:, None], points] = terms / repeats
        worst = logs.argmin(axis=0)
        ledger.add(
            step,
            points,
            np.full(points.size, group),
            rows[worst],
            terms.sum(axis=0),
            np.exp(np.minimum(logs.min(axis=0), 0)),
        )
        weights = probability * densities[-1] / np.maximum(sums[-1], 1e-300)[owners]
        largest = states[: self.experiment.count_rows].max(axis=0)
        likely = (law.probability if self.experiment.data.snapshots else weights) > 1e-4
        np.maximum.at(ledger.peaks, points[owners], largest * (likely | over & (law.probability > 0.1)))
        return law.probability if self.experiment.data.snapshots else weights


def _known(names: list[str], states: Floats, time: float, time_before: float) -> Known:
    return {**dict(zip(names, states, strict=True)), TIME.name: time, BEFORE + TIME.name: time_before}


def _for_each_point(hint: Floats, states: Floats, chain: Chain) -> Floats:
    """The states of a hint, with the parameters and the number of each point."""
    firsts = states[:, np.unique(states[-1], return_index=True)[1]]
    found = np.tile(hint, firsts.shape[1])
    shared = [*range(chain.network.counted, chain.own), -1]
    found[shared] = firsts[shared].repeat(hint.shape[1], axis=1)
    return found
