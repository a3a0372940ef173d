"""The score of an exact path: the derivative of the logarithm of its likelihood in a parameter.

It is the sum over firings of d log a / d parameter, less the integral of d a / d parameter, where a is the
propensity. Its mean is zero.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Noise, Observers, States
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.uniform import keyed_uniform, scramble
from vecssa.model.expression import TIME, Expression, evaluate, names_in

UNBOUNDED = 1e150  # stands for an infinite rate of information, so that a wait of 0 times it is 0
_OTHER_KEY = np.uint64(0x5DEECE66D)


@dataclass(frozen=True)
class RateSlope:
    """How the propensity of one kind of channel moves with the parameter that is numbered `parameter`.

    `log_slope` is the `slope` over the propensity. If it is `steady` it does not change along a path, as for a rate
    constant, and the channel's firings and exposure are all that is needed.
    """

    parameter: int
    kind: int
    slope: Expression
    log_slope: Expression
    steady: bool


class ScoreTerms:
    """The `slopes` of some `parameters`, compiled, and the rows in which `Scores` keeps its sums.

    A `survey` also sums what shows whether a score can be sampled: `|slope|`, and `slope * log_slope`, which is the
    Fisher information.
    """

    def __init__(self, network: Network, slopes: Sequence[RateSlope], parameters: int, survey: bool) -> None:
        self.network, self.slopes, self.parameters, self.survey = network, slopes, parameters, survey
        self.steady, self.varying = ([each for each in slopes if each.steady == s] for s in (True, False))
        self.lane_names = sorted(names_in(*(each.log_slope for each in self.steady)))
        formulas = [*(each.slope for each in self.varying), *(each.log_slope for each in self.varying)]
        self.time_row, self.is_timed = len(network.kinetics.names), TIME.name in names_in(*formulas)
        self.program = Program(formulas, {**network.kinetics.row_of, TIME.name: self.time_row})
        sizes = [network.size, network.size, network.size * network.time_dependent]
        sizes += [len(self.varying) * network.voxels, len(self.varying) * (1 + 2 * survey)]
        edges = np.cumsum([0, *sizes]).tolist()
        self.firings, self.exposure, apart, self.drifts, self.totals = map(slice, edges, edges[1:])
        # Where exposures are sampled, the score takes a second sample. Sharing one would correlate their errors.
        self.own_exposure, self.rows = apart if network.time_dependent else self.exposure, edges[-1]

    def sums(self, span: Stretch, lanes: Integers, times: Floats) -> list[Floats]:
        """Every row, over the whole stretch and up to each query."""
        whole, partial = ([*each] for each in span.channel_sums(lanes, times))
        if self.network.time_dependent:
            other = copy.copy(span)
            other.key = span.key ^ _OTHER_KEY
            for rows, exposure in zip((whole, partial), other.exposures(lanes, times), strict=True):
                rows.append(exposure)
        if self.varying:
            whole.append(self._tick_by_tick(span, EVERY, span.stop))
            partial.append(self._tick_by_tick(span, lanes, times) if lanes.size else whole[-1][:, :0])
        return [np.concatenate(whole), np.concatenate(partial)]

    def _tick_by_tick(self, span: Stretch, lanes: Lanes, until: Floats) -> Floats:
        network, count, ends = self.network, len(self.varying), pick(span.times, lanes)
        local = [row for row in self.program.rows if row != self.time_row]
        traces = {row: pick(each, lanes) for row, each in span.trace(network.state_rows(local)).items()}
        rows = network.spread({row: t[:-1] if t.ndim > 1 else t for row, t in traces.items()}, local, 2)
        times = np.minimum(ends, until)
        waits = np.nan_to_num(np.diff(times, axis=0), posinf=0.0)

        def evaluated(when: Floats) -> Floats:
            found = self.program(rows | {self.time_row: when}, (network.voxels, *waits.shape))
            return np.nan_to_num(found, copy=False, posinf=UNBOUNDED, neginf=-UNBOUNDED)

        during = at_firings = evaluated(times[1:])
        if self.is_timed:  # the value at a random time in each wait has the integral's mean
            keys = scramble(span.key + span.stop.view(np.uint64)[lanes], span.columns[lanes])
            during = evaluated(times[:-1] + keyed_uniform(keys, np.arange(len(waits))[:, None]) * waits)
        drifts = np.einsum("svkn,kn->svn", during[:count], waits)
        kinds, voxels = np.divmod(pick(span.channels, lanes).astype(np.intp), network.voxels)
        kinds[ends[1:] > until] = -1
        fired = kinds == np.array([each.kind for each in self.varying])[:, None, None]
        log_slopes = np.take_along_axis(at_firings[count:], voxels[None, None], axis=1)[:, 0]
        found = [drifts.reshape(-1, until.size), (log_slopes * fired).sum(axis=1) - drifts.sum(axis=1)]
        if self.survey:
            information = np.minimum(np.abs(during[:count] * during[count:]), UNBOUNDED)
            found += [np.einsum("svkn,kn->sn", each, waits) for each in (np.abs(during[:count]), information)]
        return np.concatenate(found)


class _KnotSums(Noise):
    def __init__(self, terms: ScoreTerms, knots: Floats, width: int, ticks: Integers | None) -> None:
        super().__init__(terms.network, knots, width, range(terms.rows), (), ticks)
        self._terms, network = terms, terms.network
        held = network.counted + network.size + 3 * len(terms.varying) * network.voxels
        # Without its times, a stepper may give an exposure's mean, which would bias a product of two.
        self._needs = replace(self._needs, times=True, exposure=True, values_per_tick=held)

    def sums(self, span: Span, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        if isinstance(span, Stretch):
            whole, partial = self._terms.sums(span, lanes, times)
        else:
            whole, partial = (np.zeros((self._terms.rows, each.size)) for each in (span.columns, lanes))
        return whole, partial, np.empty((len(span.network.names), lanes.size))


class Scores(Observers):
    """Keeps the sums of `ScoreTerms` at `knots`, which are read as `Noise` reads them."""

    def __init__(self, terms: ScoreTerms, knots: Floats, width: int, ticks: Integers | None) -> None:
        self._terms, self._sums = terms, _KnotSums(terms, knots, width, ticks)
        self._start = States([terms.network.row_of[name] for name in terms.lane_names], np.zeros(1), width)
        super().__init__([self._sums, *[self._start] * bool(terms.lane_names)])

    @property
    def values(self) -> Floats:
        """Over (row, knot, lane)."""
        return self._sums.values

    def steady_slopes(self) -> Floats:
        """The `log_slope` of each steady term, over (term, lane)."""
        known = dict(zip(self._terms.lane_names, self._start.values[:, 0], strict=True))
        found = np.empty((len(self._terms.steady), self.values.shape[2]))
        for row, term in zip(found, self._terms.steady, strict=True):
            row[:] = evaluate(term.log_slope, known)
        return found
