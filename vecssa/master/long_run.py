"""The law that a chain ends in: absorbed, or stationary within each class of states that it cannot leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.master.allowance import TooLarge
from vecssa.master.elimination import Elimination, Solver
from vecssa.master.space import totals
from vecssa.master.steps import Equation

_SURVEY = 4096  # states, looked through beyond those that seem to matter, for a second mode or a trap
_RISK = 1e-11  # the relative error past which an elimination is done again without subtraction


class Ending(NamedTuple):
    """As `Step`. Unless `is_bounded`, `lost` is only how much lies at the edge of a class that has been cut off."""

    weights: Floats
    lost: float
    relative_error: float
    is_bounded: bool


def long_run(equation: Equation, weights: Floats, now: float) -> Ending:
    """Grow the space until the ending loses little. A moment that goes on growing is infinite."""
    space, surveyed = equation.space, False
    while True:
        ending, doubt = _solve(equation, equation.padded(weights))
        if ending.lost > equation.tolerance / 2:
            space.grow(doubt * (2 / equation.tolerance), now, 4 if space.size < 50_000 else 2)
        elif ending.is_bounded or surveyed or space.size > 4 * _SURVEY:
            return ending
        else:
            seeds, surveyed = np.flatnonzero(~space.expanded), True
            space.explore(seeds, np.full(seeds.size, 1e200), space.size + _SURVEY)


def _solve(equation: Equation, weights: Floats) -> tuple[Ending, Floats]:
    """The ending on the space as it stands, and how much of what it loses goes to each state outside."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    space = equation.space
    (sources, targets, rates), inside = space.edges, space.inside
    stays = inside.take(targets)
    graph = csr_array((np.ones(stays.sum(), bool), (sources[stays], targets[stays])), (space.size,) * 2)
    count, labels = connected_components(graph, connection="strong")
    is_left, is_cut = np.zeros((2, count), bool)
    is_left[labels[sources[stays & (labels[sources] != labels[targets])]]] = True
    is_cut[labels[sources[~stays]]] = True
    is_left |= is_cut & (np.bincount(labels) == 1)
    passing, closed = inside & is_left[labels], inside & ~is_left[labels]
    space.allowance.spend(5e5 + 80 * rates.size)

    gains, final, visits = equation.gains(), weights * ~passing, np.zeros(weights.shape)
    members, solver, error = _leaving(equation, passing, np.ones(rates.size, bool))
    for row, (start, visited) in enumerate(zip(weights, visits, strict=True)):
        gained = sum((gain * visits[source] for target, source, gain in gains if target == row), start)
        visited[members] = solver(gained[members])
        final[row] += totals(targets, rates * visited[sources], space.size) * ~passing
    doubt, final = final[0] * ~inside, final * closed

    mixing = closed & (np.bincount(labels)[labels] > 1) & (totals(labels, final[0])[labels] > 0)
    if mixing.any():
        shares, mixing_error = _stationary(equation, mixing, labels, stays)
        final = np.where(mixing, [totals(labels, row)[labels] * shares for row in final], final)
        cut, error = ~stays & mixing[sources], error + mixing_error
        doubt += totals(targets[cut], final[0, sources[cut]], space.size)
    for target, source, gain in gains:
        grows = totals(labels, (gain * final[source]) != 0)[labels] > 0
        final[target, grows] = np.inf
    return Ending(final, float(doubt.sum()), error, not (mixing & is_cut[labels]).any()), doubt


def _leaving(equation: Equation, members: Mask, edges: Mask) -> tuple[Integers, Solver, float]:
    """The members in order, a solver for the time spent in each before leaving them by `edges`, and its error."""
    space = equation.space
    if not members.any():
        return np.empty(0, np.intp), lambda vector: vector, 0.0
    (sources, targets, rates), own = space.edges, edges & members[space.edges[0]]
    inner = own & members[targets]
    system = Elimination(space, np.flatnonzero(members), np.flatnonzero(inner & (sources != targets)))
    exits = totals(sources[own & ~inner], rates[own & ~inner], space.size)[system.members]
    within = rates[system.edges]

    def error_of(solver: Solver) -> float:
        """From any state, the chance of leaving is 1."""
        return float(np.nan_to_num(np.abs(solver(exits, True) - 1).max(), nan=np.inf))

    solver = system.factor(exits + totals(system.sources, within, system.size), within)
    if (error := error_of(solver)) > max(_RISK, equation.precision / 10):
        error = error_of(solver := system.factor_exactly(exits, within))
    if not error < 1e-3 or not np.isfinite(solver(np.ones(system.size))).all():
        raise TooLarge("some of its states are left only after a time past the limit of 1e300")
    return system.members, solver, 4 * error + 1e-14


def _stationary(equation: Equation, members: Mask, labels: Integers, edges: Mask) -> tuple[Floats, float]:
    """Each state's share of its class: the time spent in it between two visits to the likeliest state there."""
    space = equation.space
    (sources, targets, rates), own = space.edges, edges & members[space.edges[0]]
    system = Elimination(space, np.flatnonzero(members), np.flatnonzero(own))
    outflow = totals(system.sources, rates[own], system.size)
    rough = system.factor(outflow + 1e-10 * outflow.max(), rates[own])(np.ones(system.size))
    ranked = system.members[(-rough).argsort(kind="stable")]
    shares = np.zeros(space.size)
    shares[ranked[np.unique(labels[ranked], return_index=True)[1]]] = 1.0
    others, solver, error = _leaving(equation, members & (shares == 0), edges)
    shares[others] = solver(totals(targets[own], rates[own] * shares[sources[own]], space.size)[others])
    return shares / np.maximum(totals(labels, shares), 1.0)[labels], 2 * error
