"""Weights from the adjoint of the rate equations: the best ones that do not look at the state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.controls import mean_field
from vecssa.estimators.controls.base import MOST_KNOTS, Fitted, Martingale, NoControl, Weights, knot_count
from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import ZERO

_MOST_EULER_STEPS = 2500  # finer leaps are close enough to the rate equations
_MOST_WEIGHTS = 1 << 24


@dataclass(frozen=True, repr=False)
class AdjointWeights(Weights):
    def fit(self, question: Question, rng: np.random.Generator | None = None) -> Adjoints:
        return Adjoints(question)


@dataclass(frozen=True)
class _Adjoint:
    """`cells` (cell, count, output): how noise in each cell of the mesh moves each statistic at each time."""

    path: MeanPath
    cells: Floats

    def averages(self, knots: Floats) -> Floats:
        """The mean weight between knots."""
        mesh = self.path.mesh
        integral = np.cumsum(self.cells * np.diff(mesh)[:, None, None], axis=0)
        cell = np.clip(np.searchsorted(mesh, knots) - 1, 0, mesh.size - 2)
        at_knots = integral[cell] - self.cells[cell] * (mesh[cell + 1] - knots)[:, None, None]
        return np.diff(at_knots, axis=0) / np.diff(knots)[:, None, None]

    def noise(self, weights: Floats) -> Floats:
        """The variance that `weights` gather per unit of time, over (cell, output)."""
        rates, change = self.path.rates(), self.path.network.stoichiometry.matrix
        per_firing = (change.T @ weights.transpose(1, 0, 2).reshape(weights.shape[1], -1)).reshape(
            len(rates), len(weights), -1
        )
        return np.einsum("jc,jco->co", (rates[:, 1:] + rates[:, :-1]) / 2, per_firing**2)

    def knot_density(self) -> Floats:
        """Knots are best spent in proportion to the cube root of the noise that the weights' slope gathers."""
        mesh, widths = self.path.mesh, np.diff(self.path.mesh)
        variance = widths @ self.noise(self.cells)
        slopes = np.gradient(self.cells, (mesh[1:] + mesh[:-1]) / 2, axis=0)
        return np.cbrt((self.noise(slopes) / np.where(variance > 0, variance, np.inf)).sum(axis=1))


class Adjoints(Fitted):
    def __init__(self, question: Question) -> None:
        self.question = question
        self.network = network = question.ensemble.network
        if not network.end or question.outputs * network.counted * 2 * MOST_KNOTS > _MOST_WEIGHTS:
            raise NoControl
        ensemble = question.ensemble
        typical = ensemble.start_paths(np.arange(min(ensemble.own_paths or 1, 100)))
        self._columns = np.median(typical.reshape(len(typical), -1, ensemble.points), axis=1).T
        # A fast mode matters only just before an output, so the mesh closes in on the last.
        near_end = network.end * (1 - 0.5 ** np.arange(6, 16, 0.5))
        even = np.linspace(0, network.end, 2 * knot_count(network, np.inf) + 1)
        wanted = np.unique([*even, *near_end, *self._output_knots()])
        self.paths = [mean_field.solve(network, column, wanted) for column in self._columns]
        self.events = float(np.mean([path.events_by(path.mesh)[-1] for path in self.paths]))
        self._adjoints: dict[Method | None, list[_Adjoint]] = {}

    def _output_knots(self) -> Floats:
        times = self.question.times
        return times[:: -(-times.size // MOST_KNOTS)]

    def _own_steps(self, method: Method) -> int | None:
        steps = int(np.ceil(self.network.end / method.tau - 1e-9)) if isinstance(method, TauLeap) else None
        return (
            steps if steps and steps * self.network.counted**2 < 2e7 and steps <= _MOST_EULER_STEPS else None
        )

    def _solved(self, method: Method | None) -> list[_Adjoint]:
        """For each sweep point: the adjoint of a fixed-step leap's own Euler map, or of the rate equations."""
        key = method if method and self._own_steps(method) else None
        if key not in self._adjoints:
            paths = self.paths
            if isinstance(key, TauLeap):
                paths = [mean_field.leap(self.network, column, key) for column in self._columns]
            with np.errstate(all="ignore"):
                self._adjoints[key] = [self._solve_backwards(path, euler=key is not None) for path in paths]
        return self._adjoints[key]

    def _solve_backwards(self, path: MeanPath, euler: bool) -> _Adjoint:
        from scipy.linalg import expm

        network, mesh, widths = self.network, path.mesh, np.diff(path.mesh)
        jacobians = mean_field.jacobians(network, path.states, mesh).transpose(0, 2, 1)
        if euler:
            steps = np.eye(network.counted) + jacobians[:-1] * widths[:, None, None]
        else:
            steps = expm((jacobians[1:] + jacobians[:-1]) * (widths[:, None, None] / 2))
        sources = self._sources(path)
        cells = np.empty((widths.size, *sources.shape[1:]))
        adjoint = np.zeros(sources.shape[1:])
        for cell in range(widths.size - 1, -1, -1):
            cells[cell] = adjoint + sources[cell + 1]
            adjoint = steps[cell] @ cells[cell]
            if not euler:  # noise falls all through the cell, and not at its end
                cells[cell] = (cells[cell] + adjoint) / 2
        return _Adjoint(path, np.nan_to_num(cells.clip(-1e30, 1e30)))

    def _sources(self, path: MeanPath) -> Floats:
        """Each output's derivative in the counts at each node, the others held fixed: (node, count, output)."""
        probes, times, mesh = self.question.probes, self.question.times, path.mesh
        widths = np.diff(mesh)[:, None]
        covered = np.clip((times - mesh[:-1, None]) / widths, 0, 1)  # the share of each cell before each time
        at_time = -np.diff(covered, axis=0, prepend=1.0, append=0.0)
        late = widths * covered**2 / 2
        averaged = (
            np.pad(widths * covered - late, ((0, 1), (0, 0))) + np.pad(late, ((1, 0), (0, 0)))
        ) / np.where(times > 0, times, 1.0)
        shares = np.array([averaged if probe.averaged else at_time for probe in probes])
        slopes = mean_field.gradients(
            [probe.formula or ZERO for probe in probes], self.network, path.states, mesh
        )
        return np.einsum("qnt,nqs->nsqt", shares, slopes).reshape(mesh.size, self.network.counted, -1)

    def follows_noise(self) -> bool:
        """False for a probability, say, whose formula is flat along the mean path."""
        return any(adjoint.cells.any() for adjoint in self._solved(None))

    def graded_knots(self) -> Floats:
        """Knots for paths that have no grid of their own, placed where the weights change."""
        end, count = self.network.end, knot_count(self.network, self.events)
        grid = self.paths[0].mesh
        spent = grid / end / 4
        for adjoint in self._solved(None):
            gathered = np.cumsum([0, *(adjoint.knot_density() * np.diff(adjoint.path.mesh))])
            if 0 < gathered[-1] < np.inf:
                spent += np.interp(grid, adjoint.path.mesh, gathered / gathered[-1]) / len(self.paths)
        inner = np.interp(np.linspace(0, spent[-1], count + 1)[1:-1], spent, grid)
        return np.unique([0.0, *inner, *self._output_knots(), end])

    def knots(self, methods: Sequence[Method]) -> list[Floats]:
        """Knots for each side. A pair's must agree, so that the two sides' errors between knots cancel."""
        coarse, end = methods[0], self.network.end
        if not isinstance(coarse, TauLeap):
            return [self.graded_knots()] * len(methods)
        most = knot_count(self.network, np.inf)
        own = coarse.tau * np.ceil(end / coarse.tau / most - 1e-9)
        fine = (
            methods[-1].tau
            if isinstance(methods[-1], TauLeap)
            else end / knot_count(self.network, self.events)
        )
        parts = max(1, min(round(own / fine), int(most * own / end + 1e-9)))
        spacings = [own, own / parts][: len(methods)]
        return [np.append(np.arange(0, end * (1 - 1e-9), spacing), end) for spacing in spacings]

    def control(self, method: Method, knots: Floats) -> Martingale:
        weights = np.array([adjoint.averages(knots) for adjoint in self._solved(method)])
        events = np.min([path.events_by(knots) for path in self.paths], axis=0)
        return _LinearControl(self.question, knots, weights, method.exact, events)

    def controls(self, methods: Sequence[Method]) -> list[Martingale]:
        return [
            self.control(method, knots) for method, knots in zip(methods, self.knots(methods), strict=True)
        ]


class _LinearControl(Martingale):
    def __init__(
        self, question: Question, knots: Floats, weights: Floats, exact: bool, events: Floats
    ) -> None:
        super().__init__(question, knots, exact, events)
        self._shape = question.shape
        # Summed by parts, the weights multiply the noise at the knots, and no differences need be taken.
        by_parts = -np.diff(weights, axis=1, prepend=0.0, append=0.0)
        self._matrices = by_parts.transpose(0, 3, 2, 1).reshape(len(weights), weights.shape[3], -1)

    def values(self, observer: Noise) -> Floats:
        statistics, points, times = self._shape
        noise = observer.values.reshape(self._matrices.shape[2], -1, points).transpose(2, 0, 1)
        return (
            (self._matrices @ np.ascontiguousarray(noise)).transpose(1, 2, 0).reshape(statistics, times, -1)
        )

    def knot_cost(self) -> float:
        return self.network.counted * (0.5 + 0.1 * self._matrices.shape[1])
