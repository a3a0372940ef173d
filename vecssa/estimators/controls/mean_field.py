"""The path of the rate equations, and their Jacobian along it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.controls.base import NoControl
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.network.network import Network
from vecssa.methods.base import PoissonLeap
from vecssa.model.expression import TIME, Expression

LARGEST = 512  # counts; the Jacobians here are dense
_MOST_EVALUATIONS = 5000


@dataclass(frozen=True)
class MeanPath:
    """`states` (row, node) at the times `mesh`."""

    network: Network
    mesh: Floats
    states: Floats

    def rates(self) -> Floats:
        return _rates(self.network, self.states, self.mesh)

    def events_by(self, times: Floats) -> Floats:
        totals = self.rates().sum(axis=0)
        return np.interp(
            times, self.mesh, np.cumsum([0, *((totals[1:] + totals[:-1]) / 2 * np.diff(self.mesh))])
        )


def _rates(network: Network, states: Floats, times: Floats) -> Floats:
    """Propensities at fractional counts, where a falling factorial can dip below zero."""
    return np.fmax(
        network.rates(
            np.where(np.arange(len(states))[:, None] < network.counted, np.maximum(states, 0), states), times
        ),
        0.0,
    )


def _settle(network: Network, state: Floats, now: float) -> None:
    """Run timed events. They expect whole counts, so they see rounded ones."""
    rounded = state.copy()
    rounded[: network.counted] = np.rint(np.maximum(state[: network.counted], 0))
    before = rounded.copy()
    try:
        network.settle(rounded, np.array([now]))
    except SimulationError as error:
        raise NoControl from error
    state += rounded - before


def _next_stop(network: Network, state: Floats) -> float:
    return float(np.min(network.next_stop(state)))


def solve(network: Network, column: Floats, wanted: Floats) -> MeanPath:
    """Solve the rate equations, stiff or not, at the `wanted` times and wherever the solver steps."""
    from scipy.integrate import solve_ivp

    if network.counted > LARGEST or network.kinetics.delayed:
        raise NoControl
    state, counts, evaluations = column[:, None].copy(), slice(network.counted), 0

    def at(values: Floats) -> Floats:
        state[counts, 0] = values
        return state

    def drift(time: float, values: Floats) -> Floats:
        nonlocal evaluations
        evaluations += 1
        if evaluations > _MOST_EVALUATIONS or not np.abs(values).max() < 1e17:
            raise NoControl
        return network.stoichiometry.matrix @ _rates(network, at(values), np.array([time]))[:, 0]

    def jacobian(time: float, values: Floats) -> Floats:
        return jacobians(network, at(values), np.array([time]))[0]

    now, meshes, pieces = 0.0, [np.zeros(1)], [state.copy()]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while now < network.end:
            _settle(network, state, now)
            stop = _next_stop(network, state)
            solution = solve_ivp(
                drift,
                (now, stop),
                state[counts, 0].copy(),
                "LSODA",
                dense_output=True,
                jac=jacobian,
                rtol=1e-4,
                atol=1e-2,
            )
            if not solution.success:
                raise NoControl
            steps = solution.t[1 :: 1 + solution.t.size // 256]
            meshes.append(np.unique([*steps, *wanted[(wanted > now) & (wanted < stop)], stop]))
            pieces.append(np.repeat(state, meshes[-1].size, axis=1))
            pieces[-1][counts] = solution.sol(meshes[-1])
            at(solution.y[:, -1])
            now = stop
    return MeanPath(network, np.concatenate(meshes), np.concatenate(pieces, axis=1))


def leap(network: Network, column: Floats, method: PoissonLeap) -> MeanPath:
    """The path of a leaping method whose every Poisson count is its mean: Euler's method."""
    state, now = column[:, None].copy(), np.zeros(1)
    mesh, states = [0.0], [state[:, 0].copy()]
    with np.errstate(all="ignore"):
        while now[0] < network.end:
            if network.has_stops:
                _settle(network, state, now[0])
            rates = np.fmax(network.rates(state, now), 0.0)
            stop, limit = method.next_refresh(network, state, rates, now), _next_stop(network, state)
            stop = stop if stop[0] < limit * (1 - 1e-9) else np.array([limit])
            counts = state[: network.counted]
            np.maximum(counts + (stop - now) * (network.stoichiometry.matrix @ rates), 0.0, out=counts)
            now = stop
            mesh.append(now[0])
            states.append(state[:, 0].copy())
    return MeanPath(network, np.array(mesh), np.array(states).T)


def gradients(formulas: Sequence[Expression], network: Network, states: Floats, times: Floats) -> Floats:
    """The derivatives in the counts of formulas of the whole state, over (node, formula, count)."""
    with np.errstate(all="ignore"):
        return _jacobian(network, tuple(formulas))(np.vstack([states, times])).transpose(2, 0, 1)


def jacobians(network: Network, states: Floats, times: Floats) -> Floats:
    """The Jacobian of the drift at each node, over (node, count, count)."""
    if network.time_dependent:
        states[network.row_of[TIME.name]] = times
    with np.errstate(all="ignore"):
        return _jacobian(network, None)(states).transpose(2, 0, 1)


@lru_cache(maxsize=8)
def _jacobian(network: Network, formulas: tuple[Expression, ...] | None) -> Jacobian:
    kinetics = network.kinetics
    if formulas is None:
        weights = network.stoichiometry.matrix[:, : network.size]
        return Jacobian(
            kinetics.propensities, kinetics.row_of, kinetics.names[: kinetics.counted], weights, network
        )
    row_of = {**network.row_of, TIME.name: len(network.names)}
    return Jacobian(formulas, row_of, network.names[: network.counted])
