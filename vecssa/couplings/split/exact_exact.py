"""Two exact sides (thesis Algorithm 6.1).

The pair is itself a reaction network, with both sides' species and three channels for each matched two. So it
runs on the direct method unchanged, events and time-dependent rates included.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import EVERY, Floats, Mask, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.joined import JoinedNetwork, Matches
from vecssa.kernels.observe.observers import Observers, abandoned_by_both
from vecssa.kernels.observe.span import Rest, Span
from vecssa.kernels.run import RunStats
from vecssa.methods.direct import Direct

_joined = lru_cache(maxsize=4)(JoinedNetwork)


def run_pair(
    coarse: Side, fine: Side, rng: np.random.Generator, matches: Matches | None = None
) -> tuple[RunStats, RunStats]:
    """Without `matches`, the two networks have the same channels, and each is matched with itself."""
    if matches is None:
        matches = tuple((channel, channel) for channel in range(fine.network.size))
    network = _joined(coarse.network, fine.network, matches)
    state = network.start(np.zeros(len(network.species)))[:, None].repeat(fine.state.shape[1], axis=1)
    for rows, side in zip(network.side_rows, (coarse, fine), strict=True):
        state[list(rows.values())] = side.state[list(rows)]
    halves = _Halves([_Half(side, network, which) for which, side in enumerate((coarse, fine))])
    stats = Direct().run(network, state, [halves], rng)
    first, second = (RunStats(half.steps, stats.trimmed, stats.work / 2) for half in halves.members)
    return first, second


class _Half(Observers):
    """Shows one side's observers their half of the joined path."""

    def __init__(self, side: Side, joined: JoinedNetwork, which: int) -> None:
        super().__init__(side.observers)
        self._network, self._size = side.network, joined.size
        self._rows = [joined.side_rows[which].get(row, 0) for row in range(len(side.state))]
        self._channels = joined.channels_of[which].astype(
            np.min_scalar_type(side.network.stoichiometry.nothing)
        )
        own = len(side.network.kinetics.bursts)
        self._bursts = slice(-own, None) if which else slice(own)
        self.steps = np.zeros(side.state.shape[1], np.int64)

    @cached_property
    def _own(self) -> Floats:
        """Which joined channels make up each of this side's. It is large, and most runs never need it."""
        return (np.arange(self._network.size)[:, None] == self._channels[: self._size]).astype(np.float64)

    def observe(self, span: Span) -> None:
        if not isinstance(span, Stretch):
            state = span.state_at(self._rows, np.arange(span.columns.size), span.start)
            super().observe(Rest(self._network, span.columns, state))
            return
        self._network.kinetics.set_switches(state := span.state[self._rows])
        half = Stretch(self._network, state, span.columns, span.clock, pick(self._channels, span.channels))
        half.key = span.key
        if span.bursts and (bursts := bursts_of(self._network)):
            half.bursts = span.bursts.part(EVERY, len(span.channels), self._bursts, bursts)
        if span.exposure is not None and self.needs().exposure:
            half.exposure, half.was_cut = self._own @ span.exposure, span.was_cut
        self.steps[span.columns] += half.firings
        super().observe(half)


class _Halves(Observers):
    members: list[_Half]  # type: ignore[assignment]

    def abandoned(self) -> Mask | None:
        return abandoned_by_both(*self.members)
