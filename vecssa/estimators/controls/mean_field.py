"""The path of the rate equations, and their Jacobian along it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.controls.base import NoControl
from vecssa.estimators.controls.transit import Transit
from vecssa.kernels.arrays import Floats
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.network.marks import KEY
from vecssa.kernels.network.network import Network
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import TIME, Expression

LARGEST = 512  # counts; the Jacobians here are dense
_MOST_EVALUATIONS = 8000
_INSTANT = 5e-12  # the width of an event's cell, as a share of its time. Two stops are further apart.
_NUDGE = 4  # molecules, by which the slope of an event's assignments is found


@dataclass(frozen=True)
class MeanPath:
    """`states` (row, node) at the times `mesh`. `resets` has the Jacobian of the timed events just after a node.

    `arrivals` (delay, node) is the pace at which delayed products arrive.
    """

    network: Network
    mesh: Floats
    states: Floats
    resets: Mapping[int, Floats]
    arrivals: Floats

    @cached_property
    def rates(self) -> Floats:
        return _rates(self.network, self.states.copy(), self.mesh)

    def counts_at(self, times: Floats) -> Floats:
        return np.array([np.interp(times, self.mesh, row) for row in self.states[: self.network.counted]])

    def integral(self, values: Floats) -> Floats:
        """Of `values` (..., node) over the whole path."""
        return np.asarray(np.trapezoid(values, self.mesh))

    def events_by(self, times: Floats) -> Floats:
        totals = self.rates.sum(axis=0)
        return np.interp(
            times, self.mesh, np.cumsum([0, *((totals[1:] + totals[:-1]) / 2 * np.diff(self.mesh))])
        )


def _rates(network: Network, states: Floats, times: Floats) -> Floats:
    """Propensities at fractional counts, where a falling factorial can dip below zero."""
    return np.fmax(network.rates(states, times), 0.0)


def _settle(network: Network, state: Floats, now: float) -> Floats | None:
    """Run timed events on rounded counts, as they expect. Gives their Jacobian, if they change the counts."""
    counted = network.counted
    if not network.has_stops:
        return None
    before = state.repeat(1 + counted * bool(network.kinetics.rules), axis=1)
    before[:counted] = np.rint(np.maximum(before[:counted], 0))
    before[:counted, 1:] += _NUDGE * np.eye(counted, before.shape[1] - 1)
    after = before.copy()
    try:
        network.settle(after, np.full(after.shape[1], now), whole=KEY not in network.row_of)
    except SimulationError as error:
        raise NoControl from error
    state += after[:, :1] - before[:, :1]
    changed = (after[:counted, 0] != before[:counted, 0]).any()
    return (after[:counted, 1:] - after[:counted, :1]) / _NUDGE if changed else None


def _drift(network: Network, state: Floats, times: Floats, paces: Floats) -> Floats:
    """The mean change in the counts, from the `paces` of firings and then of arrivals."""
    change = network.stoichiometry.matrix @ paces
    return change + bursts.drift(state, times, paces) if (bursts := bursts_of(network)) else change


def _next_stop(network: Network, state: Floats, end: float) -> float:
    return min(end, float(np.min(network.next_stop(state))))


def solve(network: Network, column: Floats, wanted: Floats) -> MeanPath:
    """Solve the rate equations, stiff or not, at the `wanted` times and wherever the solver steps."""
    from scipy.integrate import solve_ivp

    if network.counted > LARGEST or (network.spatial and network.kinetics.delayed):
        raise NoControl
    state, counts, evaluations = column[:, None].copy(), slice(network.counted), 0
    transit, stages = Transit(network, column), slice(network.counted, None)

    def at(values: Floats) -> Floats:
        state[counts, 0] = np.maximum(values[counts], 0)
        return state

    def drift(time: float, values: Floats) -> Floats:
        nonlocal evaluations
        evaluations += 1
        heartbeat(float)
        if evaluations > _MOST_EVALUATIONS or not np.abs(values).max() < 1e17:
            raise NoControl
        rates = _rates(network, at(values), np.array([time]))
        if (
            values[counts].min() < 0
        ):  # the drift is carried on in a straight line, so that it pulls the count back
            rates = 2 * rates - _rates(network, at(np.abs(values)), np.array([time]))
        if not transit.size:
            return _drift(network, at(values), np.array([time]), rates)[:, 0]
        paces = np.vstack([rates, transit.leaving @ values[stages, None]])
        change = _drift(network, at(values), np.array([time]), paces)[:, 0]
        return np.append(change, transit.passing @ values[stages] + transit.entering @ change[transit.rows])

    def jacobian(time: float, values: Floats) -> Floats:
        own = jacobians(network, at(values), np.array([time]))[0]
        if not transit.size:
            return own
        paces = np.vstack([np.zeros((network.size, transit.size)), transit.leaving])
        delivered = _drift(network, state.repeat(transit.size, axis=1), np.full(transit.size, time), paces)
        return np.block([[own, delivered], [transit.entering @ own[transit.rows], transit.passing]])

    now, meshes, pieces, resets = 0.0, [np.zeros(1)], [state.copy()], {}
    underway = [np.zeros((transit.size, 1))]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            if (reset := _settle(network, state, now)) is not None:
                resets[sum(map(len, meshes)) - 1] = reset
                if now:  # the events get a cell of their own, so that the state at their time is the one after them
                    meshes[-1][-1] = now * (1 - _INSTANT)
                    meshes.append(np.array([now]))
                    pieces.append(state.copy())
                    underway.append(underway[-1][:, -1:])
            if now >= wanted[-1]:
                break
            stop, first = (
                _next_stop(network, state, wanted[-1]),
                np.append(state[counts], underway[-1][:, -1]),
            )
            solution = solve_ivp(
                drift, (now, stop), first, "LSODA", dense_output=True, jac=jacobian, rtol=1e-4, atol=1e-3
            )
            if not solution.success:
                raise NoControl
            steps = solution.t[1 :: 1 + solution.t.size // min(256, wanted.size)]
            inner = np.union1d(steps, wanted)
            meshes.append(np.append(inner[(inner > now) & (inner < stop * (1 - 1e-9))], stop))
            pieces.append(np.repeat(state, meshes[-1].size, axis=1))
            found = np.maximum(solution.sol(meshes[-1]), 0)
            pieces[-1][counts] = found[counts]
            underway.append(found[stages])
            at(solution.y[:, -1])
            now = stop
    arrivals = transit.leaving @ np.hstack(underway)
    return MeanPath(network, np.concatenate(meshes), np.hstack(pieces), resets, arrivals)


def leap(network: Network, column: Floats, method: TauLeap, end: float) -> MeanPath:
    """The path of a leaping method whose every Poisson count is its mean: Euler's method."""
    state, now = column[:, None].copy(), np.zeros(1)
    mesh, states, resets = [0.0], [state[:, 0].copy()], {}
    with np.errstate(all="ignore"):
        while True:
            if (reset := _settle(network, state, now[0])) is not None:
                resets[len(mesh) - 1] = reset
                if now[0]:
                    mesh[-1:] = now[0] * (1 - _INSTANT), now[0]
                    states.append(state[:, 0].copy())
            if now[0] >= end:
                break
            stop, limit = method.next_refresh(network, state, state, now), _next_stop(network, state, end)
            stop = stop if stop[0] < limit * (1 - 1e-9) else np.array([limit])
            change = _drift(network, state, now, _rates(network, state, (now + stop) / 2))
            np.maximum(state[: network.counted] + (stop - now) * change, 0.0, out=state[: network.counted])
            now = stop
            mesh.append(now[0])
            states.append(state[:, 0].copy())
    return MeanPath(network, np.array(mesh), np.array(states).T, resets, np.zeros((0, len(mesh))))


def gradients(formulas: Sequence[Expression], network: Network, states: Floats, times: Floats) -> Floats:
    """The derivatives in the counts of formulas of the whole state, over (node, formula, count)."""
    with np.errstate(all="ignore"):
        return _jacobian(network, tuple(formulas))(np.vstack([states, times])).transpose(2, 0, 1)


def jacobians(network: Network, states: Floats, times: Floats) -> Floats:
    """The Jacobian of the drift at each node, over (node, count, count)."""
    if TIME.name in network.row_of:
        states = states.copy()
        states[network.row_of[TIME.name]] = times
    with np.errstate(all="ignore"):
        return _jacobian(network, None)(states).transpose(2, 0, 1)


@lru_cache(maxsize=8)
def _jacobian(network: Network, formulas: tuple[Expression, ...] | None) -> Jacobian:
    kinetics = network.kinetics
    if formulas is None:
        laws, weights = kinetics.propensities, network.stoichiometry.matrix[:, : network.size]
        if bursts := bursts_of(network):
            from scipy.sparse import csr_array, hstack

            laws = [*laws, *bursts.drift_terms(laws, range(kinetics.size))]
            weights = hstack([csr_array(weights), csr_array(bursts.gains)])
        return Jacobian(laws, kinetics.row_of, kinetics.names[: kinetics.counted], weights, network)
    row_of = {**network.row_of, TIME.name: len(network.names)}
    return Jacobian(formulas, row_of, network.names[: network.counted])
