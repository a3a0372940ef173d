"""Noticing when a leap is too long for the few molecules that it acts on."""

from __future__ import annotations

import numpy as np

from vecssa.errors import warn
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span

_FEW = 4  # molecules
_AT_RISK = 0.25  # of them expected to go within one leap, at propensities that take no notice
_SHARE = 0.05  # of the paths
_WATCHED = 1024  # lanes, which are enough to tell that share


class ScarcityWatch(Observer):
    """Warns if, on many paths, a leap often uses up a molecule of a species that has only a few."""

    def __init__(self, network: Network, width: int) -> None:
        self._rows = np.flatnonzero(network.orders)
        self._consumption = network.stoichiometry.consumption[self._rows]
        self._seen, self._warned = np.zeros(min(width, _WATCHED), bool), not self._rows.size

    def observe(self, span: Span) -> None:
        if self._warned or not isinstance(span, Leap):
            return
        lanes = np.flatnonzero(span.columns < _WATCHED)
        counts = span.before.take(lanes, axis=1)[self._rows]
        if counts.min(initial=np.inf) > _FEW:
            return
        rates = span.rates.take(lanes, axis=1)
        if span.exact is not None:
            rates *= ~span.exact.take(lanes, axis=1)
        risky = (counts <= _FEW) & ((self._consumption @ rates) * span.durations[lanes] > _AT_RISK)
        self._seen[span.columns[lanes]] |= risky.any(axis=0)
        if self._seen.mean() > _SHARE:
            self._warned = True
            name = span.network.names[self._rows[risky.sum(axis=1).argmax()]].partition("[")[0]
            warn(
                f"The counts of {name} are too low for these leaps, which are biased while it has only a few "
                "molecules. Use PartitionedLeap(xi), which fires such reactions exactly, or Direct()."
            )
