"""R-leaping."""

from __future__ import annotations

from vecssa.loops.leap import landed
from vecssa.loops.network import Randomness, Rates, ScalarNetwork, State


def share_out(events: int, weights: Rates, firings: list[int], randomness: Randomness, total: float) -> int:
    """Add a multinomial draw to `firings`, by conditional binomials. Gives the events beyond the weights' sum."""
    binomial = randomness.binomial
    for j, weight in enumerate(weights):
        if not events:
            break
        if weight:
            count = events if weight >= total * (1 - 1e-9) else binomial(events, weight / total)
            firings[j] += count
            events -= count
            total -= weight
    return events


def finish(
    network: ScalarNetwork,
    k: int,
    x: State,
    t: float,
    owed: int,
    firings: list[int],
    end: float,
    randomness: Randomness,
) -> State:
    """Go on from part of the way through a leap from `x`, which has made `firings` and has `owed` events to go."""
    while t < end and (total := sum(a := network.rates(x))):
        step = randomness.gamma(owed) / total
        events = owed if t + step <= end else randomness.binomial(owed - 1, (end - t) / step)
        share_out(events, a, firings, randomness, total)
        x, t, owed, firings = landed(network, x, firings), t + step, k, [0] * len(a)
    return x


def r_leap(network: ScalarNetwork, k: int, end: float, randomness: Randomness) -> State:
    """Algorithm 2.4."""
    return finish(network, k, network.start[:], 0.0, k, [0] * len(network.changes), end, randomness)
