"""How many paths each level needs."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats


def allocate(variances: Floats, costs: Floats, done: Floats, allowed: Floats) -> Floats:
    """The cheapest paths per level that bring every output's variance within `allowed`.

    `variances` is over (level, output). Counts go as sqrt(variance / cost) (thesis equation 3.12). A level that
    already has more than its share keeps them, and the others get the slack (Algorithm 3.3).
    """
    costs, done = costs[:, None], done[:, None]
    needs_more = np.ones(variances.shape, bool)
    with np.errstate(all="ignore"):
        for _ in range(len(variances)):
            slack = allowed - np.where(needs_more, 0.0, variances / done).sum(axis=0)
            effort = np.where(needs_more, np.sqrt(variances * costs), 0.0).sum(axis=0)
            wanted = np.where(variances > 0, np.sqrt(variances / costs) * effort / slack, 0.0)
            needs_more &= wanted > done
    return np.where(needs_more, wanted, done).max(axis=1)
