"""Common-process pairs: the fine side runs first and stores its Poisson processes, and the coarse side reads them."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from itertools import accumulate
from math import log

from benchmarks.loops.network import Network
from vecssa.loops.leap import Rule
from vecssa.loops.network import Randomness, State
from vecssa.loops.single import next_reaction, tau_leap


def leap_leap(
    network: Network, coarse: Rule, fine: Rule, end: float, randomness: Randomness
) -> tuple[State, State]:
    """Algorithms 5.1 and 5.2."""
    poisson, binomial = randomness.poisson, randomness.binomial
    stored: list[deque[tuple[float, int]]] = [deque() for _ in network.changes]

    def record(j: int, length: float) -> int:
        count = poisson(length)
        stored[j].append((length, count))
        return count

    def replay(j: int, length: float) -> int:
        pieces, count = stored[j], 0
        while pieces:
            size, inside = pieces.popleft()
            if size >= length:
                part = binomial(inside, length / size)
                if size > length:
                    pieces.appendleft((size - length, inside - part))
                return count + part
            length -= size
            count += inside
        return count + poisson(length)

    y = tau_leap(network, fine, end, randomness, record)
    return tau_leap(network, coarse, end, randomness, replay), y


def _recorded(network: Network, end: float, randomness: Randomness) -> tuple[State, list[deque[float]]]:
    """Algorithms 5.3 and 6.2: an exact path, and the gaps between each channel's arrivals."""
    uniform = randomness.uniform
    gaps: list[deque[float]] = [deque() for _ in network.changes]

    def wait(j: int) -> float:
        gaps[j].append(gap := -log(1.0 - uniform()))
        return gap

    return next_reaction(network, end, randomness, wait), gaps


def leap_exact(network: Network, rule: Rule, end: float, randomness: Randomness) -> tuple[State, State]:
    """Algorithms 5.3 and 5.4. A leap's arrivals are counted by bisection rather than fired one by one."""
    y, gaps = _recorded(network, end, randomness)
    arrivals, used = [list(accumulate(each)) for each in gaps], [0.0] * len(gaps)

    def replay(j: int, length: float) -> int:
        times, start = arrivals[j], used[j]
        stop = used[j] = start + length
        unseen = stop - max(start, times[-1])
        seen = bisect_right(times, stop) - bisect_right(times, start)
        return seen + randomness.poisson(unseen) if unseen > 0 else seen

    return tau_leap(network, rule, end, randomness, replay), y


def exact_exact(first: Network, second: Network, end: float, randomness: Randomness) -> tuple[State, State]:
    """Algorithms 6.2 and 6.3."""
    uniform = randomness.uniform
    y, gaps = _recorded(second, end, randomness)
    x = next_reaction(
        first, end, randomness, lambda j: gaps[j].popleft() if gaps[j] else -log(1.0 - uniform())
    )
    return x, y
