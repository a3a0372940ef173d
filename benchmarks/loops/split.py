"""Split-propensity pairs. Each function returns the coarse side's final state, then the fine side's."""

from __future__ import annotations

from math import inf, log

from benchmarks.loops.network import Network
from vecssa.loops.leap import TIE, Rule, landed, next_refresh
from vecssa.loops.network import Randomness, State, choose


def leap_leap(
    network: Network, coarse: Rule, fine: Rule, end: float, randomness: Randomness
) -> tuple[State, State]:
    """Algorithms 3.1 and 4.2. A side sees its firings only when its own leap lands."""
    poisson, rates, channels = randomness.poisson, network.rates, range(len(network.changes))
    x, y, t = network.start[:], network.start[:], 0.0
    a, b = rates(x), rates(y)
    x_stop, y_stop = next_refresh(coarse, x, a, t, end), next_refresh(fine, y, b, t, end)
    x_firings, y_firings = [0] * len(a), [0] * len(a)
    while t < end:
        stop = min(x_stop, y_stop)
        tau, t = stop - t, stop
        for j in channels:
            low, excess = (a[j], b[j] - a[j]) if a[j] < b[j] else (b[j], a[j] - b[j])
            if low:
                shared = poisson(low * tau)
                x_firings[j] += shared
                y_firings[j] += shared
            if excess:
                (y_firings if a[j] < b[j] else x_firings)[j] += poisson(excess * tau)
        if x_stop <= t * TIE:
            x, x_firings = landed(network, x, x_firings), [0] * len(a)
            a = rates(x)
            x_stop = next_refresh(coarse, x, a, x_stop, end)
        if y_stop <= t * TIE:
            y, y_firings = landed(network, y, y_firings), [0] * len(a)
            b = rates(y)
            y_stop = next_refresh(fine, y, b, y_stop, end)
    return x, y


def leap_exact(network: Network, rule: Rule, end: float, randomness: Randomness) -> tuple[State, State]:
    """Algorithm 3.2. Each channel ticks at the larger propensity, and one uniform says which sides take it."""
    uniform, fire, dependents = randomness.uniform, network.fire, network.dependents
    x, y, t = network.start[:], network.start[:], 0.0
    b = network.rates(y)
    while t < end:
        a, firings = network.rates(x), [0] * len(b)
        stop, larger = next_refresh(rule, x, a, t, end), list(map(max, a, b))
        while (t := t - log(1.0 - uniform()) / total if (total := sum(larger)) else inf) <= stop:
            k = choose(larger, uniform() * total)
            level = uniform() * larger[k]
            if level < a[k]:
                firings[k] += 1
            if level < b[k]:
                fire[k](y, b)
                for j in dependents[k]:
                    larger[j] = a[j] if a[j] > b[j] else b[j]
        x, t = landed(network, x, firings), stop
    return x, y


def exact_exact(first: Network, second: Network, end: float, randomness: Randomness) -> tuple[State, State]:
    """Algorithm 6.1, for two networks that differ in their positive parameter values."""
    uniform, dependents = randomness.uniform, first.dependents
    x, y, t = first.start[:], second.start[:], 0.0
    a, b = first.rates(x), second.rates(y)
    larger = list(map(max, a, b))
    while total := sum(larger):
        t -= log(1.0 - uniform()) / total
        if t > end:
            break
        k = choose(larger, uniform() * total)
        level = uniform() * larger[k]
        if level < a[k]:
            first.fire[k](x, a)
        if level < b[k]:
            second.fire[k](y, b)
        for j in dependents[k]:
            larger[j] = a[j] if a[j] > b[j] else b[j]
    return x, y
