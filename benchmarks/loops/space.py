"""Loops that know about voxels. Every voxel has the same list of channels, and they lie voxel by voxel."""

from __future__ import annotations

from collections import defaultdict
from heapq import heappop, heappush
from math import inf, log

from benchmarks.loops.network import Network
from vecssa.loops.network import Randomness, State, choose


def direct(network: Network, end: float, randomness: Randomness) -> State:
    """Algorithm 2.1, choosing first a voxel and then a channel in it."""
    uniform, fire, dependents = randomness.uniform, network.fire, network.dependents
    size = len(fire) // network.voxels
    x, t = network.start[:], 0.0
    a = network.rates(x)
    totals = [sum(a[first : first + size]) for first in range(0, len(a), size)]
    while total := sum(totals):
        t -= log(1.0 - uniform()) / total
        if t > end:
            break
        voxel = choose(totals, uniform() * total)
        k = voxel * size + choose(a[voxel * size : (voxel + 1) * size], uniform() * totals[voxel])
        fire[k](x, a)
        for voxel in {j // size for j in dependents[k]}:
            totals[voxel] = sum(a[voxel * size : (voxel + 1) * size])
    return x


def grouped_sampling(
    first: Network, second: Network, end: float, randomness: Randomness
) -> tuple[State, State]:
    """Algorithm 6.4. A group is one kind of channel in every voxel."""
    uniform, size = randomness.uniform, len(first.fire) // first.voxels
    x, y, t = first.start[:], second.start[:], 0.0
    a, b = first.rates(x), second.rates(y)
    x_totals, y_totals = ([sum(rates[g::size]) for g in range(size)] for rates in (a, b))
    sides = (first, x, a, x_totals), (second, y, b, y_totals)
    while total := sum(larger := list(map(max, x_totals, y_totals))):
        t -= log(1.0 - uniform()) / total
        if t > end:
            break
        group = choose(larger, uniform() * total)
        level, place = uniform() * larger[group], uniform()
        for network, state, rates, totals in sides:
            if level < totals[group]:
                k = choose(rates[group::size], place * totals[group]) * size + group
                network.fire[k](state, rates)
                for g in {j % size for j in network.dependents[k]}:
                    totals[g] = sum(rates[g::size])
    return x, y


def multi_choice(
    first: Network, second: Network, threshold: int, end: float, randomness: Randomness
) -> tuple[State, State]:
    """Algorithm 6.6. A side reads stored arrivals in a voxel while it has at most `threshold` molecules there.

    In between, its place in them rests, so it discards nothing (section 6.5.2), and propensities are split.
    """
    uniform, networks, voxels = randomness.uniform, (first, second), first.voxels
    size, kinds = len(first.fire) // voxels, len(first.start) // voxels
    states = [network.start[:] for network in networks]
    rates = [network.rates(state) for network, state in zip(networks, states)]
    gaps: defaultdict[int, list[float]] = defaultdict(list)  # by channel
    scarce = [[0] * voxels for _ in networks]
    read, left, speed = ([[0] * len(first.fire) for _ in networks] for _ in range(3))
    due: dict[
        tuple[int, int], float
    ] = {}  # by (clock, channel). Clocks 0 and 1 are the sides', and 2 is split.
    queue: list[tuple[float, int, int]] = []

    def schedule(clock: int, j: int, time: float) -> None:
        due[clock, j] = time
        if time <= end:
            heappush(queue, (time, clock, j))

    def take_gap(side: int, j: int) -> None:
        stored = gaps[j]
        if read[side][j] == len(stored):
            stored.append(-log(1.0 - uniform()))
        left[side][j], speed[side][j] = stored[read[side][j]], 0
        read[side][j] += 1

    def split_rates(j: int) -> list[float]:
        return [0.0 if scarce[side][j // size] else rates[side][j] for side in (0, 1)]

    def refresh(side: int, changed_voxels: set[int], channels: set[int], t: float) -> None:
        for voxel in changed_voxels:
            if (sum(states[side][voxel * kinds : (voxel + 1) * kinds]) <= threshold) != scarce[side][voxel]:
                scarce[side][voxel] ^= 1
                channels.update(range(voxel * size, (voxel + 1) * size))
        for j in channels:
            if speed[side][j]:
                left[side][j] = (due[side, j] - t) * speed[side][j]
            speed[side][j] = rate = rates[side][j] if scarce[side][j // size] else 0
            schedule(side, j, t + left[side][j] / rate if rate else inf)
            larger = max(split_rates(j))
            schedule(2, j, t - log(1.0 - uniform()) / larger if larger else inf)

    for side in (0, 1):
        for j in range(len(first.fire)):
            take_gap(side, j)
        refresh(side, set(range(voxels)), set(range(len(first.fire))), 0.0)
    while queue:
        t, clock, k = heappop(queue)
        if due[clock, k] != t:
            continue
        if clock < 2:
            take_gap(clock, k)
            firing = [clock]
        else:
            both = split_rates(k)
            level = uniform() * max(both)
            firing = [side for side in (0, 1) if level < both[side]]
        for side in firing:
            network = networks[side]
            network.fire[k](states[side], rates[side])
            refresh(side, {i // kinds for i, _ in network.changes[k]}, {k, *network.dependents[k]}, t)
    return states[0], states[1]
