"""What a network's structure shows before any path runs: what a count depends on, and where it can go."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.network import Network
from vecssa.model.bounds import Interval, bounds
from vecssa.model.expression import TIME, Expression, names_in

_MOST_NAMES, _MOST_CHANNELS = 8, 2000  # for linear programs, which must not hold up the call


def upstream(network: Network, rows: Iterable[int]) -> list[int]:
    """These rows of the state and all that can affect them, leaving out those that never change."""
    kinetics = network.kinetics
    table, sources = kinetics.stoichiometry, defaultdict[str, set[str]](set)
    for index, channel in enumerate([*kinetics.channels, *(kinetics.channels[j] for j in kinetics.delayed)]):
        for row in table.targets[table.amounts[:, index] != 0, index]:
            sources[kinetics.names[row]] |= names_in(channel.propensity, channel.burst)
    for rule in kinetics.rules:
        for target, value in rule.assignments:
            sources[target] |= names_in(rule.trigger, value)
    for name, law in kinetics.flow_laws.items():
        sources[name] |= names_in(law)
    waiting = {network.names[row].partition("[")[0] for row in rows} & sources.keys()
    found: set[str] = set()
    while waiting:
        found.add(name := waiting.pop())
        waiting |= (sources[name] & sources.keys()) - found
    return network.rows_of(sorted(found))


def never_holds(condition: Expression, ensemble: Ensemble) -> bool:
    """Whether it is false in every state that firings can lead to, whatever their rates."""
    return span_of(condition, ensemble) == (0, 0)


def span_of(formula: Expression, ensemble: Ensemble) -> tuple[float, float]:
    """Bounds on a formula over every state that firings can lead to, whatever their rates."""
    network, ranges = ensemble.network, {TIME.name: (0.0, np.inf)}
    assigned = {target for rule in network.kinetics.rules for target, _ in rule.assignments}
    names = sorted(names_in(formula) - {TIME.name})
    solvable = len(names) <= _MOST_NAMES and network.size <= _MOST_CHANNELS and not network.kinetics.bursts
    for name in names:
        if (row := network.row_of.get(name, network.counted)) >= network.counted:
            ranges[name] = network.kinetics.ranges.get(name, (-np.inf, np.inf))
        elif solvable and assigned.isdisjoint(network.kinetics.species):
            ranges[name] = _reach(row, ensemble)
        else:
            ranges[name] = 0.0, np.inf
    low, high = bounds(formula, ranges)
    return float(low), float(high)


def _reach(row: int, ensemble: Ensemble) -> Interval:
    """Bounds on a count, over all numbers of firings that leave no count negative."""
    from scipy.optimize import linprog

    network = ensemble.network
    own = {**ensemble.varied, **{each: np.clip(draw.range, 0, 1e16) for each, draw in ensemble.drawn.items()}}
    starts = [own.get(each, ensemble.base[each]) for each in range(network.counted)]
    ends = [np.min(starts[row]), np.max(starts[row])]
    if network.names[row] in network.changing:
        change, most = network.stoichiometry.table([row])[0, :-1], [np.max(start) for start in starts]
        for end, sign in enumerate((1, -1)):
            best = linprog(sign * change, -network.stoichiometry.matrix, most)
            ends[end] += sign * best.fun * (1 + 1e-6) if best.success else -sign * np.inf
    return max(np.ceil(ends[0]), 0.0), np.floor(ends[1])
