"""Bounds on the parameters that events assign. They prove most propensities safe, which spares watching them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from vecssa.kernels.network.voxel_events import Totals
from vecssa.model.bounds import Interval, bounds
from vecssa.model.expression import Expression, names_in

_ANYTHING = -np.inf, np.inf


def assigned_ranges(
    assignments: Sequence[tuple[str, Expression]], starts: Mapping[str, Interval]
) -> dict[str, Interval]:
    """Ranges that hold the targets' `starts` and that no assignment leaves. A name without a start may be anything.

    An end that is still moving after two rounds, as that of `k / 2` does, goes at once to 0 or to infinity.
    """
    assignments = [(target, Totals().named(value)) for target, value in assignments]
    ranges = dict.fromkeys(names_in(*(value for _, value in assignments)), _ANYTHING) | dict(starts)
    rounds, before = 0, None
    while ranges != before:
        rounds, before = rounds + 1, dict(ranges)
        for target, value in assignments:
            (low, high), (least, most) = ranges[target], map(float, bounds(value, ranges))
            if rounds > 2:
                least = low if least >= low else 0.0 if least >= 0 else -np.inf
                most = high if most <= high else np.inf
            ranges[target] = min(low, least), max(high, most)
    return {target: ranges[target] for target, _ in assignments}
