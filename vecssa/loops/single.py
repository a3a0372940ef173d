"""Single paths by Algorithms 2.1, 2.2, 2.3 and 4.1."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, log

from vecssa.loops.leap import Rule, landed, next_refresh
from vecssa.loops.network import Randomness, ScalarNetwork, State, choose


def direct(network: ScalarNetwork, end: float, randomness: Randomness) -> State:
    """Algorithm 2.1."""
    uniform, fire = randomness.uniform, network.fire
    x, t = network.start[:], 0.0
    a = network.rates(x)
    while total := sum(a):
        t -= log(1.0 - uniform()) / total
        if t > end:
            break
        fire[choose(a, uniform() * total)](x, a)
    return x


def next_reaction(
    network: ScalarNetwork, end: float, randomness: Randomness, wait: Callable[[int], float] | None = None
) -> State:
    """Algorithm 2.2. `wait(j)` gives the gap to the next arrival of channel j's unit-rate process."""
    uniform, fire, dependents = randomness.uniform, network.fire, network.dependents
    wait = wait or (lambda j: -log(1.0 - uniform()))
    x = network.start[:]
    a = network.rates(x)
    left = [wait(j) for j in range(len(a))]  # of each gap, as at the channel's last change of rate
    due = [gap / rate if rate else inf for gap, rate in zip(left, a)]
    while (t := min(due)) <= end:
        k = due.index(t)
        left[k] = wait(k)
        due[k] = t + left[k] / a[k]
        for j in dependents[k]:
            if a[j]:
                left[j] = (due[j] - t) * a[j]
        fire[k](x, a)
        for j in dependents[k]:
            due[j] = t + left[j] / a[j] if a[j] else inf
    return x


def tau_leap(
    network: ScalarNetwork,
    rule: Rule,
    end: float,
    randomness: Randomness,
    arrivals: Callable[[int, float], int] | None = None,
) -> State:
    """Algorithms 2.3 and 4.1. `arrivals(j, length)` counts the next stretch of channel j's unit-rate process."""
    poisson, rates = randomness.poisson, network.rates
    x, t = network.start[:], 0.0
    while t < end:
        a = rates(x)
        stop = next_refresh(rule, x, a, t, end)
        tau, t = stop - t, stop
        if arrivals:
            x = landed(network, x, [arrivals(j, rate * tau) if rate else 0 for j, rate in enumerate(a)])
        else:
            x = landed(network, x, [poisson(rate * tau) if rate else 0 for rate in a])
    return x
