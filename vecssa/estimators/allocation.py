"""How many paths each level, and each point of a sweep, needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from vecssa.kernels.arrays import Floats, Integers

_SPARE_LANES = 1024  # that cost about as much as starting another block


def allocate_by_output(variances: Floats, costs: Floats, done: Floats, allowed: Floats) -> Floats:
    """The cheapest paths, over (level, output) as `variances` is, that each output would need on its own.

    Counts go as sqrt(variance / cost) (thesis equation 3.12). A level that already has more than its share keeps
    them, and the others get the slack (Algorithm 3.3).
    """
    costs = costs[:, None]
    needs_more = np.ones(variances.shape, bool)
    with np.errstate(all="ignore"):
        for _ in range(len(variances)):
            slack = allowed - np.where(needs_more, 0.0, variances / done).sum(axis=0)
            effort = np.where(needs_more, np.sqrt(variances * costs), 0.0).sum(axis=0)
            wanted = np.where(variances > 0, np.sqrt(variances / costs) * effort / slack, 0.0)
            needs_more &= wanted > done
    return np.where(needs_more, wanted, done)


def allocate_guarded(
    variances: Callable[[Floats], Floats], costs: Floats, done: Floats, allowed: Floats
) -> Floats:
    """As `allocate_by_output`, for variances that fall as paths are added, because less can have been missed."""
    wanted = done
    for _ in range(10):
        wanted = np.sqrt(wanted * allocate_by_output(variances(wanted), costs, done, allowed).clip(max=1e18))
    return wanted


def tiers(needs: Integers) -> Iterator[tuple[int, Integers]]:
    """Runs of (paths, points) that give each point of a sweep at least what it `needs`, and waste little."""
    done = 0
    while (points := np.flatnonzero(needs > done)).size:
        left = np.sort(needs[points]) - done
        waste = left * np.arange(left.size) - (left.cumsum() - left)
        paths = int(left[waste <= np.maximum(_SPARE_LANES, 0.1 * left * left.size)][-1])
        yield paths, points
        done += paths
