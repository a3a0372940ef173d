"""When a leap ends, and what it does to the state. Single paths and pairs share these."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import floor, inf

from vecssa.loops.network import Rates, ScalarNetwork, State

Rule = Callable[[State, Rates, float], float]  # (state, propensities, time) to the time of the next refresh

TIE = 1 + 1e-13  # times within this ratio are one instant


def fixed_rule(tau: float) -> Rule:
    return lambda x, a, t: (floor(t * TIE / tau) + 1) * tau


def adaptive_rule(network: ScalarNetwork, xi: float) -> Rule:
    """Equation 4.12: the mean and the spread of each count's change stay within its allowance."""
    touching: list[list[tuple[int, int]]] = [[] for _ in network.species]
    for j, change in enumerate(network.changes):
        for i, amount in change:
            touching[i].append((j, amount))
    watched = [(i, xi / order, touching[i]) for i, order in enumerate(network.orders) if order]

    def rule(x: State, a: Rates, t: float) -> float:
        tau = inf
        for i, share, channels in watched:
            mean = variance = 0.0
            for j, amount in channels:
                mean += amount * a[j]
                variance += amount * amount * a[j]
            if variance:
                allowed = max(share * x[i], 1.0)
                tau = min(tau, allowed * allowed / variance, allowed / abs(mean) if mean else inf)
        return t + tau

    return rule


def next_refresh(rule: Rule, x: State, a: Rates, t: float, end: float) -> float:
    stop = rule(x, a, t)
    return stop if stop * TIE < end else end


def landed(network: ScalarNetwork, x: State, firings: Sequence[int], attempt: int = 1) -> State:
    """The state after a leap. Channels that overdraw a species are cut in proportion (section 4.6.1)."""
    after = x[:]
    for count, change in zip(firings, network.changes):
        if count:
            for i, amount in change:
                after[i] += count * amount
    if min(after) >= 0:
        return after
    taken = [0] * len(x)
    for count, change in zip(firings, network.changes):
        for i, amount in change:
            taken[i] -= count * min(amount, 0)
    # Cuts can chase each other round a cycle, so in the end count on no inflow.
    available = [left + used for left, used in zip(after, taken)] if attempt < 8 else x
    fewer = [
        min(
            [
                count,
                *(count * available[i] // taken[i] for i, amount in change if amount < 0 and after[i] < 0),
            ]
        )
        for count, change in zip(firings, network.changes)
    ]
    return landed(network, x, fewer, attempt + 1)
