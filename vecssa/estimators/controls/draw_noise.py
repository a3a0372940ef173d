"""What bursts, delays and the draws of events add to the adjoint's weights.

A burst's size is part of the noise in the counts. The other draws have weights of their own, in *extra* rows after
those of the counts: one for each bin of a random delay's uniform, and one for each count that an event draws.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.controls.transit import typical_delays
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.events import surprise_name, tally_name
from vecssa.kernels.network.marks import KEY, streams_of, uniforms_for
from vecssa.kernels.network.network import Network
from vecssa.model.random_formulas import RandomFormula

BINS = 64
_SAMPLED_NODES = 9  # at which the moments of a size are worked out


class ExtraNoise:
    """Reads the extra rows' increments from the state's `rows` at the knots. Each has mean zero."""

    def __init__(self, network: Network) -> None:
        kinetics = network.kinetics
        local = not network.spatial
        self.delays = [mark for mark in kinetics.delays if mark.formula.uniforms and local]
        self.drawn = [name for name in kinetics.species if surprise_name(name) in kinetics.row_of and local]
        self.binned = BINS * sum(len(mark.formula.uniforms) for mark in self.delays)
        self.size = self.binned + len(self.drawn)
        names = [*map(surprise_name, self.drawn), *(mark.counter for mark in self.delays)]
        self.rows = network.rows_of(names + [KEY] * bool(self.delays))

    def increments(self, states: Floats, knot: int) -> Floats:
        """From this knot to the next, over (extra, lane). A delay's uniforms are made again from the path's key."""
        lanes, surprises, found = np.arange(states.shape[2]), states[: len(self.drawn)], []
        for mark, sent in zip(self.delays, states[len(self.drawn) :], strict=False):
            first, last = sent[knot : knot + 2].astype(np.int64)
            counts = last - first
            numbers = np.arange(counts.sum()) + (last - counts.cumsum()).repeat(counts)
            streams = streams_of(states[len(self.rows) - 1, knot], mark.stream).repeat(counts)
            for uniforms in uniforms_for(mark.formula, streams, numbers):
                cells = (uniforms * BINS).astype(np.intp) * lanes.size + lanes.repeat(counts)
                found.append(
                    np.bincount(cells, minlength=BINS * lanes.size).reshape(BINS, -1) - counts / BINS
                )
        # What events draw at time 0 goes with the first increment.
        return np.vstack([*found, surprises[:, knot + 1] - surprises[:, knot] * (knot > 0)])

    def work(self, path: MeanPath) -> float:
        """Of making one path's uniforms again."""
        sent = [
            path.states[path.network.row_of[m.counter], -1] * len(m.formula.uniforms) for m in self.delays
        ]
        return costs.KEYED_DRAW * float(sum(sent))


def _by_cell(values: Floats) -> Floats:
    return (values[..., 1:] + values[..., :-1]) / 2


def _per_row(matrix: Floats, weights: Floats) -> Floats:
    """`matrix` (row, source) applied to `weights` (cell, row, output), over (source, cell, output)."""
    found = matrix.T @ weights[:, : matrix.shape[0]].transpose(1, 0, 2).reshape(matrix.shape[0], -1)
    return np.asarray(found).reshape(matrix.shape[1], len(weights), -1)


class NoiseAlong:
    """The sources of noise along a mean path. Weights are over (cell, count or extra, output)."""

    def __init__(self, path: MeanPath) -> None:
        self.path, self.network, self.extras = path, path.network, ExtraNoise(path.network)
        self.bursts, self.rates = bursts_of(path.network), _by_cell(path.rates)

    @cached_property
    def _mean_sizes(self) -> Floats:
        assert self.bursts
        return _by_cell(self.bursts.means(self.path.states, self.path.mesh))

    def per_event(self, weights: Floats, events: slice, cells: slice = slice(None)) -> Floats:
        """The weight of these firings or arrivals, with bursts of the mean size, over (event, cell, output)."""
        found = _per_row(self.network.stoichiometry.matrix[:, events], weights)
        if bursts := self.bursts:
            extra = (self._mean_sizes[:, cells, None] - 1) * _per_row(bursts.gains, weights)
            found += _per_row(bursts.fired_by[:, events], extra.transpose(1, 0, 2))
        return found

    def per_firing(self, weights: Floats) -> Floats:
        """Over (channel, cell, output)."""
        return self.per_event(weights, slice(self.network.size))

    def _trials(self, formula: RandomFormula, nodes: Integers | Floats, voxel: int = 0) -> Floats:
        """Over (node, trial), at whole counts."""
        network, at = self.network, np.asarray(nodes, np.intp)
        states = self.path.states[:, at]
        states[: network.counted] = np.rint(states[: network.counted])
        lanes = np.arange(at.size)
        known = {name: network.gather(states, name, lanes, np.full(at.size, voxel)) for name in formula.names}
        known |= {"time": self.path.mesh[at]}
        values = formula.trials({name: each[:, None] for name, each in known.items()})
        return np.nan_to_num(values, posinf=0.0) + np.zeros((at.size, 1))

    @cached_property
    def _size_cumulants(self) -> dict[int, Floats]:
        """What the spread of sizes adds per unit of time, for each power, over (burst, cell)."""
        assert self.bursts
        path, voxels = self.path, self.network.voxels
        nodes = np.unique(np.linspace(0, path.mesh.size - 1, _SAMPLED_NODES).round())
        sizes = [self._trials(mark.formula, nodes) for mark in self.network.kinetics.bursts]
        paces, everywhere = (
            self.bursts.fired_by @ np.vstack([path.rates, path.arrivals]),
            range(path.mesh.size),
        )
        found = {}
        for power in (2, 3):
            excess = [(each**power).mean(axis=1) - each.mean(axis=1) ** power for each in sizes]
            spread = np.array([np.interp(everywhere, nodes, each) for each in excess]).repeat(voxels, axis=0)
            found[power] = _by_cell(spread * paces)
        return found

    @cached_property
    def _event_draws(self) -> list[tuple[int, RandomFormula, Integers]]:
        """For each assignment that draws: its place in `extras.drawn`, and the cells in which its event fires."""
        path, drawn = self.path, self.extras.drawn
        return [
            (drawn.index(target), formula, np.flatnonzero(np.diff(path.states[self.network.row_of[tally]])))
            for index, rule in enumerate(self.network.kinetics.rules)
            if (tally := tally_name(index)) in self.network.row_of
            for target, value in rule.assignments
            if target in drawn and (formula := RandomFormula(value)).uniforms
        ]

    @cached_property
    def _extra_cumulants(self) -> dict[int, Floats]:
        """For each power, over (extra, cell)."""
        extras, kinetics, widths = self.extras, self.network.kinetics, np.diff(self.path.mesh)
        found = {power: np.zeros((extras.size, widths.size)) for power in (2, 3)}
        channels = [
            j
            for j, mark in zip(kinetics.delayed, kinetics.delays, strict=True)
            for _ in mark.formula.uniforms
        ]
        for power, cumulants in found.items():
            cumulants[: extras.binned] = self.rates[channels[: extras.binned]].repeat(BINS, axis=0) / BINS
            for place, formula, cells in self._event_draws:
                values = self._trials(formula, cells := cells[-64:])
                moments = ((values - values.mean(axis=1, keepdims=True)) ** power).mean(axis=1)
                cumulants[extras.binned + place, cells] += moments / widths[cells]
        return found

    def cumulant(self, weights: Floats, power: int) -> Floats:
        """What `weights` gather per unit of time, over (cell, output)."""
        found = np.einsum("jc,jco->co", self.rates, self.per_firing(weights) ** power)
        if self.bursts:
            per_molecule = _per_row(self.bursts.gains, weights)
            found += np.einsum("bc,bco->co", self._size_cumulants[power], per_molecule**power)
        if self.extras.size:
            extras = weights[:, self.network.counted :]
            found += np.einsum("ec,ceo->co", self._extra_cumulants[power], extras**power)
        return found

    def weigh_drawn_counts(self, cells: Floats) -> None:
        """Fill in their extra rows. Each has the weight that its count has after the nearest event that draws it."""
        mesh, first = self.path.mesh, self.network.counted + self.extras.binned
        for place, name in enumerate(self.extras.drawn):
            row = self.network.row_of[name]
            fired = np.unique(np.concatenate([c for p, _, c in self._event_draws if p == place]))
            if fired.size:
                nearest = fired[((mesh[fired[1:]] + mesh[fired[:-1]]) / 2).searchsorted(mesh[:-1])]
                cells[:, first + place] = cells[nearest, row]
            else:  # the counts set it off, at no set time
                cells[:, first + place] = cells[:, row]


class LateWeights:
    """A delayed firing weighs what its products will when they arrive. It is asked for each cell, from the last."""

    def __init__(self, noise: NoiseAlong, outputs: int) -> None:
        network, self._mesh, marks = noise.network, noise.path.mesh, noise.network.kinetics.delays
        self._noise, self.rows = noise, network.rows_of([mark.counter for mark in marks])
        self._delays = [typical_delays(network, mark, noise.path.states[:, 0]) for mark in marks]
        # For each uniform, the trials in the order of its bins.
        self._bins = [m.formula.trial_uniforms.argsort(axis=1) for m in marks]
        # An arrival's weight in each cell, and its integral from each node to the end.
        self._weights, self._integrals = np.zeros((2, len(marks), self._mesh.size, outputs))

    def record(self, cell: int, weights: Floats) -> None:
        """`weights` (count, output) are those of this cell."""
        arrivals, here = slice(self._noise.network.size, None), slice(cell, cell + 1)
        self._weights[:, cell] = own = self._noise.per_event(weights[None], arrivals, here)[:, 0]
        self._integrals[:, cell] = self._integrals[:, cell + 1] + own * np.diff(self._mesh[cell : cell + 2])

    def at(self, cell: int) -> tuple[Floats, Floats]:
        """Over (delay, output), the mean weight of a firing in this cell, and then that of each bin less the mean."""
        mesh, means, binned = self._mesh, [], []
        ends = mesh[cell : cell + 2, None]
        for delays, bins, weights, integrals in zip(
            self._delays, self._bins, self._weights, self._integrals, strict=True
        ):
            times = ends + delays[: delays.size if len(bins) else 1]
            cells = mesh.searchsorted(times, "right") - 1
            early, late = integrals[cells] - weights[cells] * (times - mesh[cells])[..., None]
            each = (early - late) / (ends[1] - ends[0])
            means.append(mean := each.mean(axis=0))
            binned += [each[order].reshape(BINS, -1, mean.size).mean(axis=1) - mean for order in bins]
        return np.array(means), np.reshape(binned, (-1, weights.shape[1]))
