"""What a network's structure shows before any path runs: what a count depends on, and where it can go."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from vecssa.kernels.arrays import Mask
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.network import Network
from vecssa.model.bounds import Interval, bounds
from vecssa.model.expression import TIME, Expression, names_in

_MOST_NAMES, _MOST_CHANNELS = 8, 2000  # for proofs, which must not hold up the call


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


def fixed_rows(ensemble: Ensemble) -> Mask:
    """Over (row, point of the sweep), the rows of the state that keep their first value on every path.

    A count is fixed if each reaction that changes it has a rate of 0, given the other fixed rows.
    """
    network, kinetics = ensemble.network, ensemble.network.kinetics
    start, table = ensemble.start_paths(np.zeros(1, np.intp)), kinetics.stoichiometry
    fixed = np.zeros(start.shape, bool)
    if kinetics.size > _MOST_CHANNELS:
        return fixed
    moved = {*kinetics.flow_laws, *(target for rule in kinetics.rules for target, _ in rule.assignments)}
    ranges = dict.fromkeys([TIME.name, *kinetics.species], (0.0, np.inf)) | kinetics.ranges
    moves: dict[str, Mask] = {}
    for name in (*kinetics.names[: kinetics.counted], *kinetics.ranges):
        if name not in moved and (rows := network.rows_of([name])):
            ranges[name], moves[name] = (
                (start[rows].min(0), start[rows].max(0)),
                np.zeros(ensemble.points, bool),
            )
    laws = [kinetics.channels[j].propensity for j in (*range(kinetics.size), *kinetics.delayed)]
    readers = defaultdict[str, set[int]](set)
    for channel, law in enumerate(laws):
        for name in names_in(law):
            readers[name].add(channel)
    waiting = set(range(len(laws)))
    while waiting:
        changed = table.targets[table.amounts[:, channel := waiting.pop()] != 0, channel]
        if not (
            names := [n for row in changed if (n := kinetics.names[row]) in moves and not moves[n].all()]
        ):
            continue
        low, high = bounds(laws[channel], ranges)
        fires = (low != 0) | (high != 0)
        for name in (name for name in names if (fires & ~moves[name]).any()):
            moves[name] |= fires
            ranges[name] = np.where(fires, 0.0, ranges[name][0]), np.where(fires, np.inf, ranges[name][1])
            waiting |= readers[name]
    for name, own in moves.items():
        fixed[network.rows_of([name])] = ~own
    return fixed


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
