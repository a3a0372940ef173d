"""Weights from the adjoint of the rate equations: the best ones that do not look at the state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vecssa.errors import whole_number
from vecssa.estimators.controls import mean_field
from vecssa.estimators.controls.adjoint_path import AdjointPath
from vecssa.estimators.controls.base import (
    MOST_KNOTS,
    Fitted,
    Martingale,
    NoControl,
    Weights,
    knot_count,
    relevant_counts,
)
from vecssa.estimators.controls.by_clock import ClockControl, PointWeights
from vecssa.estimators.controls.by_phase import Course, PhaseControl
from vecssa.estimators.controls.draw_noise import ExtraNoise, LateWeights, NoiseAlong
from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.controls.thresholds import RestOfNoise, SignalSet
from vecssa.estimators.controls.transit import typical_delays
from vecssa.estimators.question import Question
from vecssa.estimators.slopes import TypicalPath
from vecssa.kernels.arrays import Floats
from vecssa.kernels.heartbeat import heartbeat
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import TIME, ZERO, evaluate

_MOST_EULER_STEPS = 2500  # finer leaps are close enough to the rate equations
_MOST_WEIGHTS = 1 << 25
_AT_REST = 1e-3  # of the greatest propensity
_EXPONENTIATED = 64  # counts, up to which the Jacobians are held all at once


@dataclass(frozen=True, repr=False)
class AdjointWeights(Weights):
    """Weights from the rate equations, which stay constant between at most `knots` times."""

    knots: int = MOST_KNOTS

    def __post_init__(self) -> None:
        self._set(knots=whole_number(self.knots, "knots", 2))


class Adjoints(Fitted):
    """The rate equations at each point of the sweep, and their adjoint for every signal. Raises `NoControl`."""

    def __init__(self, question: Question) -> None:
        self.question, self.signals, self.end = question, SignalSet(question), question.horizon
        self.network = network = question.ensemble.network
        ensemble, self.most_knots = question.ensemble, knot_count(network, np.inf)
        outputs, self.extras = len(self.signals) * question.times.size, ExtraNoise(network)
        rows = network.counted + self.extras.size
        if (
            not self.end
            or outputs * max(rows * ensemble.points, network.size) * 3 * self.most_knots > _MOST_WEIGHTS
        ):
            raise NoControl
        typical = ensemble.start_paths(np.arange(min(ensemble.own_paths or 1, 100)))
        self._columns = np.median(typical.reshape(len(typical), -1, ensemble.points), axis=1).T
        # A fast mode matters only just before an output, so the mesh closes in on the last.
        near_end = self.end * (1 - 0.5 ** np.arange(6, 16, 0.5))
        # What is sent after these times comes too late for the last output, so the weights jump there.
        delays = [typical_delays(network, mark, self._columns[0]) for mark in network.kinetics.delays]
        lags = np.unique([each[0] for each in delays if not np.ptp(each) and each[0] < self.end])[:8, None]
        self._jumps = (late := self._output_knots()[-8:] - lags)[late > 0]
        near_end = np.append(near_end, near_end - lags).clip(0)
        wanted = np.unique(
            [
                *np.linspace(0, self.end, 2 * self.most_knots + 1),
                *near_end,
                *self._output_knots(),
                *self._jumps,
            ]
        )
        self.paths = [mean_field.solve(network, column, wanted) for column in self._columns]
        self.events = float(np.mean([path.events_by(path.mesh)[-1] for path in self.paths]))
        self._adjoints: dict[Method | None, list[AdjointPath]] = {}
        self._solved(None)

    def with_knots(self, most: int) -> Adjoints:
        fewer = copy.copy(self)
        fewer.most_knots = knot_count(self.network, np.inf, most)
        return fewer

    def _output_knots(self) -> Floats:
        times = self.question.times
        return times[:: -(-times.size // MOST_KNOTS)]

    def _has_own_map(self, method: Method | None) -> bool:
        steps = self.end / method.tau if isinstance(method, TauLeap) else np.inf
        return steps <= _MOST_EULER_STEPS and steps * self.network.counted**2 < 2e7

    def _solved(self, method: Method | None) -> list[AdjointPath]:
        """For each sweep point: the adjoint of a fixed-step leap's own Euler map, or of the rate equations."""
        key = method if self._has_own_map(method) else None
        if key not in self._adjoints:
            paths = self.paths
            if isinstance(key, TauLeap):
                paths = [mean_field.leap(self.network, column, key, self.end) for column in self._columns]
            with np.errstate(all="ignore"):
                self._adjoints[key] = [
                    self._solve_backwards(path, point, key is not None) for point, path in enumerate(paths)
                ]
        return self._adjoints[key]

    def _stepper(self, path: MeanPath, euler: bool) -> Callable[[int, Floats], Floats]:
        """Takes the adjoint back across a cell."""
        from scipy.linalg import expm, lu_factor, lu_solve

        network, mesh, widths = self.network, path.mesh, np.diff(path.mesh)
        middles, identity = mesh[:-1] + widths / 2, np.eye(network.counted)
        states = path.states[:, 1:].copy()  # whose switches are those within the cell
        counts = path.states[: network.counted]
        states[: network.counted] = counts[:, :-1] if euler else (counts[:, :-1] + counts[:, 1:]) / 2
        if euler or network.counted <= _EXPONENTIATED:
            scaled = mean_field.jacobians(network, states, middles).transpose(0, 2, 1) * widths[:, None, None]
            steps = identity + scaled if euler else expm(scaled)
            return lambda cell, adjoint: steps[cell] @ adjoint

        def implicit(cell: int, adjoint: Floats) -> Floats:
            """Alexander's two-stage method, which damps stiff modes."""
            heartbeat(float)
            jacobian, gamma = (
                mean_field.jacobians(network, states[:, [cell]], middles[[cell]])[0],
                1 - 0.5**0.5,
            )
            factors = lu_factor(identity - gamma * widths[cell] * jacobian.T, check_finite=False)
            stage = lu_solve(factors, adjoint, check_finite=False)
            return lu_solve(factors, adjoint + (1 / gamma - 1) * (stage - adjoint), check_finite=False)

        return implicit

    def _solve_backwards(self, path: MeanPath, point: int, euler: bool) -> AdjointPath:
        step, sources = self._stepper(path, euler), self._sources(path, point)
        along, (counted, outputs) = NoiseAlong(path), sources.shape[1:]
        cells = np.zeros((path.mesh.size - 1, counted + self.extras.size, outputs))
        adjoint, late = np.zeros((counted, outputs)), LateWeights(along, outputs)
        for cell in range(len(cells) - 1, -1, -1):
            own = cells[cell, :counted]
            own[:] = adjoint + sources[cell + 1]
            if late.rows:
                late.record(cell, own)  # for now, as what is sent in this cell may arrive in it
                own[late.rows], cells[cell, counted : counted + self.extras.binned] = late.at(cell)
            adjoint = step(cell, own)
            if not euler:  # noise falls all through the cell, and not at its end
                own[:] = (own + adjoint) / 2
            if late.rows:
                late.record(cell, own)
            if cell in path.resets:
                adjoint = path.resets[cell].T @ adjoint
        along.weigh_drawn_counts(cells)
        return AdjointPath(path, np.nan_to_num(cells.clip(-1e30, 1e30)), along)

    def _sources(self, path: MeanPath, point: int) -> Floats:
        """Each signal's derivative in the counts at each node, the others held fixed: (node, count, output)."""
        network, times = self.network, self.question.times
        typical = TypicalPath(
            path.mesh,
            dict(zip(network.names, path.states, strict=True)) | {TIME.name: path.mesh},
            lambda formula: mean_field.gradients([formula], network, path.states, path.mesh)[:, 0],
            point,
        )
        found = np.zeros((path.mesh.size, network.counted, len(self.signals), times.size))
        for index, signal in enumerate(self.signals.each):
            if signal.statistic is None:
                found[:, :, index] = typical.of_value(signal.formula or ZERO, times, signal.probe.view.until)
            elif (slopes := self.question.slopes(signal.statistic, typical)) is not None:
                found[:, :, index] = slopes
        return np.nan_to_num(found.reshape(*found.shape[:2], -1))

    @cached_property
    def goes_by_phase(self) -> bool:
        """Whether the answers depend on the course that a path takes, but not on how early it takes it."""
        question, network = self.question, self.network
        timed = (
            network.time_dependent or network.kinetics.instants or question.times.size > 1 or question.pooled
        )
        if timed or self.extras.size or self.signals.thresholded.size or network.counted > _EXPONENTIATED:
            return False
        # Either nothing is read at the end, as for a peak or a passage, or by then the path has come to rest.
        return all(
            not self._sources(path, point)[-1].any() or path.rates[:, -1].sum() < _AT_REST * path.rates.max()
            for point, path in enumerate(self.paths[:8])
        )

    def follows_noise(self) -> bool:
        """False for a statistic that is flat along the mean path."""
        return any(adjoint.cells.any() for adjoint in self._solved(None))

    def _by_output(self, values: Sequence[Floats], thresholded: float) -> Floats:
        """From each point's values over (signal, time) to the question's outputs."""
        found = np.reshape(values, (len(values), len(self.signals), -1)).transpose(1, 0, 2)[
            self.signals.of_statistic
        ]
        found[self.signals.thresholded] = thresholded
        return found.reshape(-1)

    def _along(self, path: MeanPath) -> Floats:
        """Each signal's formula, over (signal, node)."""
        values = dict(zip(self.network.names, path.states, strict=True)) | {TIME.name: path.mesh}
        with np.errstate(all="ignore"):
            found = [evaluate(each.formula or ZERO, values) + 0 * path.mesh for each in self.signals.each]
        return np.nan_to_num(found)

    def _means(self, path: MeanPath) -> Floats:
        return np.array([np.interp(self.question.times, path.mesh, each) for each in self._along(path)])

    def means(self) -> Floats:
        """Each output's size, roughly."""
        return self._by_output([self._means(path) for path in self.paths], 0.3)

    def variances(self) -> Floats:
        """Each output's, roughly."""
        return self._by_output([adjoint.variance for adjoint in self._solved(None)], 0.1)

    def largest_firings(self) -> Floats:
        return self._by_output([adjoint.largest_firing for adjoint in self._solved(None)], 1.0)

    def _spread_out(self, count: int, even: float, density: Callable[[AdjointPath], Floats]) -> Floats:
        """Knots, of which a share are `even`, and the rest follow each point's density over its cells."""
        grid = self.paths[0].mesh
        spent = even * grid / self.end
        for adjoint in self._solved(None):
            with np.errstate(all="ignore"):
                gathered = np.cumsum([0, *(density(adjoint) * np.diff(adjoint.path.mesh))])
            if 0 < gathered[-1] < np.inf:
                spent += (
                    np.interp(grid, adjoint.path.mesh, gathered / gathered[-1]) * (1 - even) / len(self.paths)
                )
        inner = np.interp(np.linspace(0, spent[-1], count + 1)[1:-1], spent, grid)
        return np.unique([0.0, *inner, *self._output_knots(), *self._jumps, self.end])

    def knots_by_noise(self, count: int) -> Floats:
        """Knots for weights that read the state, placed where the noise is."""
        passing = bool(self.signals.thresholded.size)
        return self._spread_out(count, 0.3, lambda adjoint: adjoint.noise_density(passing))

    def graded_knots(self) -> Floats:
        """Knots for paths that have no grid of their own, placed where the weights change."""
        count = knot_count(self.network, self.events, self.most_knots)
        if self.signals.thresholded.size:
            return self.knots_by_noise(count)
        if self.goes_by_phase:
            return self._spread_out(count, 0.2, AdjointPath.events_while_weighed)
        return self._spread_out(count, 0.2, lambda adjoint: adjoint.knot_density)

    def knots_to_leave(self, share: float) -> int:
        """The fewest knots between which the weights change little enough to leave only this share of a variance."""
        for count in () if self.signals.thresholded.size or self.goes_by_phase else (16, 32, 64, 128):
            knots = self.with_knots(count).graded_knots()
            if max(adjoint.left_between(knots) for adjoint in self._solved(None)[:8]) < share:
                return count
        return MOST_KNOTS

    def knots(self, methods: Sequence[Method]) -> list[Floats]:
        """Knots for each side. A pair's must agree, so that the two sides' errors between knots cancel."""
        coarse, fine, end, most = methods[0], methods[-1], self.end, self.most_knots
        if not isinstance(coarse, TauLeap):
            return [self.graded_knots()] * len(methods)
        own = coarse.tau * np.ceil(end / coarse.tau / most - 1e-9)
        step = fine.tau if isinstance(fine, TauLeap) else end / max(self.events / 16, 1)
        # A leap with a knot at every step has no such error, so the exact side's should be small.
        most *= 2 if own == coarse.tau and not isinstance(fine, TauLeap) else 1
        parts = max(1, min(round(own / step), int(most * own / end + 1e-9)))
        spacings = [own, own / parts][: len(methods)]
        return [np.append(np.arange(0, end * (1 - 1e-9), spacing), end) for spacing in spacings]

    def control(self, method: Method, knots: Floats, sharp: bool = False) -> Martingale:
        """If `sharp`, an exact path reads every knot at just its time, as a leap that follows it does."""
        counts, adjoints = relevant_counts(self.question), self._solved(method)
        events = (
            np.min([path.events_by(knots) for path in self.paths], axis=0) * (not sharp)
            if method.exact
            else None
        )
        parts = [self._part(adjoint, knots, counts) for adjoint in adjoints]
        sharp_at = np.append(self.question.times, self._jumps)
        control: Martingale
        if self.goes_by_phase:
            courses = [
                Course(part.weights, adjoint.path.counts_at(knots[:-1])[counts].T)
                for part, adjoint in zip(parts, adjoints, strict=True)
            ]
            control = PhaseControl(self.network, courses, knots, events, sharp_at, counts, counts)
        else:
            control = ClockControl(self.network, parts, knots, events, sharp_at, counts, self.extras.rows)
            control.extras, control.extra_work = self.extras, self.extras.work(self.paths[0])
        control.largest_firing = self.largest_firings() if method.exact else None
        return control

    def _part(self, adjoint: AdjointPath, knots: Floats, counts: list[int]) -> PointWeights:
        signals, times, path = self.signals, self.question.times, adjoint.path
        extras = range(self.network.counted, adjoint.cells.shape[1])
        weights = adjoint.averages(knots)[:, [*counts, *extras]].transpose(0, 2, 1)
        if not signals.thresholded.size:
            return PointWeights(signals, weights, np.empty(0), [])
        rates = np.stack([adjoint.gathering, adjoint.noise(adjoint.cells, 3)], axis=1)
        gathered = adjoint.averages(knots, rates) * np.diff(knots)[:, None, None]
        gathered = gathered.reshape(-1, 2, len(signals), times.size, 1)[:, :, signals.sources]
        levels, laws = signals.levels(self._along(path)[:, 0] % 1 == 0), []
        for (second, third), (variance, cumulant) in zip(
            gathered, np.cumsum(gathered[::-1], axis=0)[::-1], strict=True
        ):
            spreads = np.sqrt(np.abs(variance) + 1e-4 * gathered[:, 0].sum(axis=0) + 1e-12)
            laws.append(RestOfNoise(levels - third / (second + 1e-300) / 2, spreads, cumulant / spreads**3))
        return PointWeights(signals, weights, self._means(path)[..., None], laws)

    def controls(self, methods: Sequence[Method]) -> list[Martingale]:
        return [
            self.control(method, knots, len(methods) > 1)
            for method, knots in zip(methods, self.knots(methods), strict=True)
        ]
