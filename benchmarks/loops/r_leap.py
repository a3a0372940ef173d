"""R-leaping in pairs."""

from __future__ import annotations

from benchmarks.loops.network import Network
from vecssa.loops.leap import landed
from vecssa.loops.network import Randomness, State
from vecssa.loops.r_leap import finish, share_out


def r_leap_pair(
    network: Network, coarse: int, fine: int, end: float, randomness: Randomness
) -> tuple[State, State]:
    """Algorithm 5.5, for a `coarse` jump size that is a multiple of the `fine` one."""
    binomial, size = randomness.binomial, len(network.changes)
    x, y, x_time, y_time = network.start[:], network.start[:], 0.0, 0.0
    a, owed, x_firings = network.rates(x), coarse, [0] * size
    while x_time < end and y_time < end and (x_total := sum(a)) and (y_total := sum(b := network.rates(y))):
        length = randomness.gamma(fine)
        # The share of this step that each side has time for. The arrivals inside it are common to both.
        x_share, y_share = (end - x_time) * x_total / length, (end - y_time) * y_total / length
        low, high = sorted((x_share, y_share))
        most = fine if high >= 1 else binomial(fine - 1, high)
        fewest = most if low >= 1 else binomial(min(most, fine - 1), low / min(high, 1.0))
        x_time, y_time = x_time + length / x_total, y_time + length / y_total

        p, q = [rate / x_total for rate in a], [rate / y_total for rate in b]
        common, y_firings = list(map(min, p, q)), [0] * size
        apart = share_out(fewest, common, y_firings, randomness, 1.0)
        x_firings = [own + shared for own, shared in zip(x_firings, y_firings)]
        if apart:
            for chances, firings in ((p, x_firings), (q, y_firings)):
                excess = [chance - shared for chance, shared in zip(chances, common)]
                share_out(apart, excess, firings, randomness, sum(excess))
        if most > fewest:
            chances, firings = (p, x_firings) if x_share > y_share else (q, y_firings)
            share_out(most - fewest, chances, firings, randomness, 1.0)

        y, owed = landed(network, y, y_firings), owed - fine
        if not owed or x_time >= end:
            x, owed, x_firings = landed(network, x, x_firings), coarse, [0] * size
            a = network.rates(x)
    x = finish(network, coarse, x, x_time, owed, x_firings, end, randomness)
    return x, finish(network, fine, y, y_time, fine, [0] * size, end, randomness)
