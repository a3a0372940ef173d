"""How long paths take to forget their start, or to stop.

Twin paths from one start have forgotten it when their difference no longer lasts through a window of time, and the
means have no trend. Twins could still share one of several states that paths seldom leave. So one of each is then
driven away by scrambled rates, and they must forget that too.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.record import patience
from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.events import truth_name
from vecssa.kernels.network.kinetics import FOR_EVER, Kinetics
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.reach import upstream
from vecssa.kernels.observe.observers import Observer, States
from vecssa.kernels.observe.patience import ticks_and_work
from vecssa.kernels.observe.span import Needs, Span
from vecssa.kernels.run import Run
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.expression import ZERO, Symbol, call

BUDGET = 4e10  # counted work for finding a burn-in
_TWINS, _READINGS = 128, 16
_LASTING = 0.25  # of the twins' squared difference; a window is then at least seven relaxation times
_MOST_STOPS = 200
_CURE = "Ask about a finite time, say what stops a path with until=, or allow more work with a larger max_seconds=."


class _Meter(Observer):
    """Counts a scout's work. Where it `allows_growth`, counts that run away are no error."""

    def __init__(self, allows_growth: bool) -> None:
        self.work, self.most, self._needs = 0.0, np.inf, Needs(limits_growth=allows_growth)

    def needs(self) -> Needs:
        return self._needs

    def observe(self, span: Span) -> None:
        self.work += ticks_and_work(span)[1]
        if self.work > self.most:
            raise SimulationError("Its paths grow too costly to follow.")


def find_burn_in(ensemble: Ensemble, rows: Sequence[int], method: Method, budget: float) -> float:
    """A time by which these rows of the state have their long-run law. It is infinite if paths come to rest."""
    network, points = ensemble.network, ensemble.points
    rows, rng = upstream(network, rows), np.random.default_rng(0)
    twins = int(np.clip(2048 // points, 32, _TWINS))
    run = method.start(network, ensemble.start_paths(np.tile(ensemble.draw_paths(rng, twins), 2)), rng)
    meter = _Meter(allows_growth=not network.changing <= {network.names[row] for row in rows})
    meter.most = 3 * budget
    try:
        quiet = _after_switches(run, meter)
        pace = network.rates(run.state, run.now).sum(axis=0).max()
        length = _forget(
            run, ensemble, rows, 2.0 ** np.ceil(np.log2(32 / pace if pace else 1)), meter, budget
        )
        if length < np.inf and np.min(network.next_stop(run.state)) == FOR_EVER:
            state = _scattered(run, points, length, rng)
            length = _forget(
                method.start(network, state, rng, run.now), ensemble, rows, length, meter, budget
            )
    except SimulationError as error:
        raise SimulationError(
            f"times=np.inf asks for the long-run law, but none can be found. {error}"
        ) from None
    return quiet + length


def _after_switches(run: Run, meter: _Meter) -> float:
    """Advance past the last event or switch that is set for a time, and give that time."""
    for _ in range(_MOST_STOPS):
        stops = np.broadcast_to(run.network.next_stop(run.state), run.now.shape)
        if stops.min() == FOR_EVER:
            return float(run.now[0])
        run.advance_to(stops[stops < FOR_EVER].max(), [meter])
    if np.array_equal(*stops.reshape(2, -1)):
        raise SimulationError("Events keep coming at set times. Ask about a late time, or a TimeAverage.")
    return float(run.now[0])


def _forget(
    run: Run, ensemble: Ensemble, rows: Sequence[int], length: float, meter: _Meter, budget: float
) -> float:
    """The first of `length`, twice that, and so on, whose second half has forgotten the start."""
    network, start, before = run.network, float(run.now[0]), meter.work
    while rows:
        run.advance_to(start + length / 2, [meter])
        seen = States(rows, start + length / 2 * (1 + np.arange(_READINGS) / _READINGS), run.width)
        run.advance_to(start + length, [meter, seen])
        if not network.rates(run.state, run.now).any():
            return np.inf
        values = seen.values.reshape(len(rows), _READINGS, 2, -1, ensemble.points)
        gaps, moves = values[:, :, 0] - values[:, :, 1], values - values.mean(axis=1, keepdims=True)
        lasting = np.square(gaps.mean(axis=1)).mean(axis=1) > _LASTING * np.square(gaps).mean(axis=(1, 2))
        noise = (
            5 * moves.std(axis=(2, 3)) / np.sqrt(2 * gaps.shape[2])
            + 1e-9 * np.abs(values).max(axis=(1, 2, 3))[:, None]
        )
        drifting = (np.abs(moves.mean(axis=(2, 3))) > noise).any(axis=1)
        if not (lasting | drifting).any():
            break
        failing = drifting if drifting.any() else lasting
        growth = 10 if drifting.any() else _growth_needed(gaps.transpose(0, 3, 1, 2)[lasting])
        if (meter.work - before) * growth > budget:
            row, point = np.argwhere(failing)[0]
            name, own = network.names[rows[row]].rstrip("'"), values[row, ..., point]
            where = f" at point {point} of the sweep" * (ensemble.points > 1)
            ends = np.sort(own.mean(axis=0).ravel())[[0, -1]]
            raise SimulationError(
                f"The mean of {name} is still changing{where} at time {start + length:.3g}, from {own[0].mean():.4g} "
                f"to {own[-1].mean():.4g} in the second half of that time. {_CURE}"
                if drifting.any()
                else f"Paths do not mix{where}: for a time of {length / 2:.3g}, {name} stays near {ends[0]:.4g} on "
                f"some and near {ends[1]:.4g} on others, and no path that could be run would visit both. {_CURE}"
            )
        length *= 2
    return length


def _growth_needed(gaps: Floats) -> float:
    """At least how many times longer paths must be, from how little the `gaps` (case, time, twin) change."""
    early, late = gaps.reshape(len(gaps), 2, _READINGS // 2, -1).mean(axis=2).transpose(1, 0, 2)
    size = early**2 + late**2
    change = np.square(early - late).sum(axis=1) / size.sum(axis=1)
    unseen = 3 * np.square(size).sum(axis=1) / np.square(size.sum(axis=1))
    return max(2.0, 3.5 / float((change + unseen).min()))


def _scattered(run: Run, points: int, length: float, rng: np.random.Generator) -> Floats:
    """The run's state, with each second twin moved by as many firings as `length` takes, at scrambled rates."""
    network, kinetics, state = run.network, run.network.kinetics, run.state.copy()
    in_flight = slice(len(network.species), network.counted)
    if kinetics.delayed:
        sent, came = state[in_flight][0::2], state[in_flight][1::2]
        state[: network.counted] += network.stoichiometry.matrix[:, network.size :] @ (sent - came)
        state[in_flight] = 0
    second, width = state[:, run.width // 2 :], run.width // 2
    rates = network.rates(state, run.now).reshape(kinetics.size, -1, points)
    typical = np.tile(rates.mean(axis=1) * network.voxels, width // points)
    pace = typical.sum(axis=0)
    # On half the paths every channel is made about as busy, so that the slowest switch is thrown too.
    evened = (pace / kinetics.size / np.maximum(typical, 1e-300)) ** (
        (rng.random(width) < 0.5) & (typical > 0)
    )
    factors = evened * np.exp(rng.uniform(-2.5, 2.5, typical.shape))
    scrambled = _with_factors(network)
    names = [*kinetics.species, *kinetics.ranges, *map(truth_name, range(len(kinetics.rules)))]
    own, theirs = (n.rows_of(names) for n in (network, scrambled))
    moved = np.repeat(scrambled.start(np.zeros(len(network.species)))[:, None], width, axis=1)
    moved[theirs], moved[[scrambled.row_of[f"@factor{j}"] for j in range(kinetics.size)]] = (
        second[own],
        factors,
    )
    with suppress(SimulationError):  # a fault in so remote a state says nothing about the long run
        walk = Direct().start(scrambled, moved, rng, run.now[:width])
        walk.advance_to(np.inf, [_Leash(factors, 20 * pace, min(float(pace.max()) * length, 1e5))])
        second[own] = walk.state[theirs]
    return state


def _with_factors(network: Network) -> Network:
    """The network without delays, and with a factor on each channel that differs by lane."""
    kinetics = network.kinetics
    channels = [
        replace(channel, propensity=call("mul", Symbol(f"@factor{j}"), channel.propensity), delay=ZERO)
        for j, channel in enumerate(kinetics.channels)
    ]
    ranges = kinetics.ranges | {f"@factor{j}": (0.0, 1e300) for j in range(kinetics.size)}
    values = dict.fromkeys(ranges, 0.0)
    return Network(
        Kinetics(kinetics.species, channels, kinetics.rules, values, ranges, np.inf, 0.0, network.local),
        network.topology,
    )


class _Leash(Observer):
    """Abandons paths after some `ticks`, or once their propensities without `factors` would pass the `fastest`."""

    def __init__(self, factors: Floats, fastest: Floats, ticks: float) -> None:
        self._factors, self._fastest, self._ticks = factors, fastest, ticks
        self._over = np.zeros(fastest.size, bool)

    def needs(self) -> Needs:
        return Needs(longest_stretch=64, limits_growth=True)

    def abandoned(self) -> Mask:
        return self._over

    def observe(self, span: Span) -> None:
        if isinstance(span, Stretch):
            self._ticks -= len(span.channels)
            rates = span.network.rate_program(span.state, span.start.shape)
            own = (
                rates.reshape(len(self._factors), -1, span.start.size).sum(axis=1)
                / self._factors[:, span.columns]
            )
            self._over[span.columns] |= (own.sum(axis=0) > self._fastest[span.columns]) | (self._ticks <= 0)


class _LastChange(Observer):
    """When each path last changed, or stopped."""

    def __init__(self, width: int) -> None:
        self.times = np.zeros(width)

    def observe(self, span: Span) -> None:
        if isinstance(span, Stretch):
            when = np.where(span.channels != span.network.stoichiometry.nothing, span.times[1:], 0.0).max(
                axis=0
            )
        else:
            when = span.start * (span.start < FOR_EVER)
        self.times[span.columns] = np.maximum(self.times[span.columns], when)


def find_horizon(ensemble: Ensemble, method: Method) -> float:
    """A time by which most paths that have no last time have stopped."""
    rng = np.random.default_rng(0)
    state = ensemble.start_paths(ensemble.draw_paths(rng, max(4, 64 // ensemble.points)))
    last = _LastChange(state.shape[1])
    method.run(ensemble.network, state, [last, *patience(ensemble.network, state.shape[1])], rng)
    return float(2.0 ** (np.ceil(4 * np.log2(last.times.max() or 1.0)) / 4))
