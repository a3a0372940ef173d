"""Two exact sides (thesis Algorithm 6.1).

The pair is itself a reaction network, with both sides' species and three channels for each matched two. So it
runs on the direct method unchanged, events and time-dependent rates included.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import Floats, pick
from vecssa.kernels.exact.stretch import Block, Stretch
from vecssa.kernels.network.events import truth_name
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Rest, Span
from vecssa.kernels.run import RunStats
from vecssa.methods.direct import Direct
from vecssa.model.expression import ZERO, Expression, Symbol, call, names_in, substitute, subtract
from vecssa.model.reaction import Channel

Matches = tuple[tuple[int, int], ...]  # pairs of channels, (coarse, fine), that share firings


class JoinedNetwork(Network):
    """Two networks as one. Names on the fine side gain a prime."""

    def __init__(self, coarse: Network, fine: Network, matches: Matches) -> None:
        sides = coarse, fine
        names = [
            {name: name + mark for name in (*side.species, *side.ranges)}
            for side, mark in zip(sides, ("", "'"), strict=True)
        ]
        channels = [
            [_renamed(channel, new) for channel in side.channels]
            for side, new in zip(sides, names, strict=True)
        ]
        joined: list[Channel] = []
        origins: list[tuple[int, int]] = []
        for i, j in matches:
            left, right = channels[0][i], channels[1][j]
            shared = call("min", left.propensity, right.propensity)
            both = left.reactants + right.reactants, left.products + right.products
            joined.append(Channel(right.label, *both, shared, ZERO))
            origins.append((i, j))
            channels[0][i] = replace(left, propensity=subtract(left.propensity, shared))
            channels[1][j] = replace(right, propensity=subtract(right.propensity, shared))
        for which, own in enumerate(channels):
            for index, channel in enumerate(own):
                if channel.propensity != ZERO:
                    joined.append(channel)
                    origins.append((coarse.size, index) if which else (index, fine.size))
        rules = [
            replace(
                rule,
                trigger=_rename(rule.trigger, new),
                assignments=tuple((new[target], _rename(value, new)) for target, value in rule.assignments),
            )
            for side, new in zip(sides, names, strict=True)
            for rule in side.rules
        ]
        ranges = {
            new[name]: span
            for side, new in zip(sides, names, strict=True)
            for name, span in side.ranges.items()
        }
        species = [new[name] for side, new in zip(sides, names, strict=True) for name in side.species]
        super().__init__(species, joined, rules, dict.fromkeys(ranges, 0.0), ranges, fine.end)

        self.unproven = [c for c, (i, j) in enumerate(origins) if i in coarse.unproven or j in fine.unproven]
        # For each side: the channel that each joined one fires there, and the joined rows that are its state.
        self.channels_of = np.array([*origins, (coarse.size, fine.size)]).T
        names[1] |= {truth_name(i): truth_name(i + len(coarse.rules)) for i in range(len(fine.rules))}
        self.side_rows = [
            [self.row_of[new.get(name, name)] for name in side.names]
            for side, new in zip(sides, names, strict=True)
        ]


def _rename(node: Expression, names: Mapping[str, str]) -> Expression:
    return substitute(node, {name: Symbol(names[name]) for name in names_in(node) if name in names})


def _renamed(channel: Channel, names: Mapping[str, str]) -> Channel:
    return replace(
        channel,
        reactants=tuple((names[name], count) for name, count in channel.reactants),
        products=tuple((names[name], count) for name, count in channel.products),
        propensity=_rename(channel.propensity, names),
    )


_joined = lru_cache(maxsize=4)(JoinedNetwork)


def run_exact_pair(
    coarse: Side, fine: Side, rng: np.random.Generator, matches: Matches | None = None
) -> tuple[RunStats, RunStats]:
    """Without `matches`, the two networks have the same channels, and each is matched with itself."""
    if matches is None:
        matches = tuple((channel, channel) for channel in range(fine.network.size))
    network = _joined(coarse.network, fine.network, matches)
    state = np.empty((len(network.names), fine.state.shape[1]))
    views = []
    for which, side in enumerate((coarse, fine)):
        state[network.side_rows[which]] = side.state
        views.append(_SideView(side, network, which))
    stats = Direct().run(network, state, views, rng)
    first, second = (RunStats(view.steps, stats.trimmed, stats.work / 2) for view in views)
    return first, second


class _SideView(Observer):
    """Shows one side's observers their half of the joined path."""

    def __init__(self, side: Side, joined: JoinedNetwork, which: int) -> None:
        self._side = side
        self._rows = joined.side_rows[which]
        self._channels = joined.channels_of[which].astype(np.min_scalar_type(side.network.size))
        self.values_per_tick = max([0, *(observer.values_per_tick for observer in side.observers)])
        self.reads_exposure = any(observer.reads_exposure for observer in side.observers)
        self.reads_times = any(observer.reads_times for observer in side.observers)
        self.steps = np.zeros(side.state.shape[1], np.int64)

    @cached_property
    def _own(self) -> Floats:
        """Which joined channels make up each of this side's. It is large, and most runs never need it."""
        return (np.arange(self._side.network.size)[:, None] == self._channels[:-1]).astype(np.float64)

    def observe(self, span: Span) -> None:
        network = self._side.network
        half: Span
        if isinstance(span, Stretch):
            block = Block(span.state[self._rows], span.start, span.columns)
            half = Stretch(network, block, span.clock, pick(self._channels, span.channels))
            if self.reads_exposure and span.exposure is not None:
                half.exposure, half.was_cut = self._own @ span.exposure, span.was_cut
            self.steps[span.columns] += half.firings
        else:
            state = span.state_at(self._rows, np.arange(span.columns.size), span.start)
            half = Rest(span.columns, state, network.end, network.counted)
        for observer in self._side.observers:
            observer.observe(half)
