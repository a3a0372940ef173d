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
from vecssa.kernels.arrays import Floats, Mask, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.events import truth_name
from vecssa.kernels.network.kinetics import RUNNING, Kinetics
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.switches import PASSED, REACHED
from vecssa.kernels.observe.observers import Observers, abandoned_by_both
from vecssa.kernels.observe.span import Rest, Span
from vecssa.kernels.run import RunStats
from vecssa.methods.direct import Direct
from vecssa.model.expression import TIME, ZERO, Expression, Symbol, call, names_in, substitute, subtract
from vecssa.model.reaction import Channel

Matches = tuple[tuple[int, int], ...]  # pairs of channels, (coarse, fine), that share firings


class JoinedNetwork(Network):
    """Two networks as one. Names on the fine side gain a prime."""

    def __init__(self, coarse: Kinetics, fine: Kinetics, matches: Matches) -> None:
        sides = coarse, fine
        names = [
            {n: n + mark + "*" * (n == RUNNING.name) for n in (*side.species, *side.ranges)}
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
        kinetics = Kinetics(species, joined, rules, dict.fromkeys(ranges, 0.0), ranges, fine.end)
        kinetics.unproven = [
            c for c, (i, j) in enumerate(origins) if i in coarse.unproven or j in fine.unproven
        ]
        super().__init__(kinetics)
        # For each side: the channel that each joined one fires there, and the joined rows that are its state.
        self.channels_of = np.array([*origins, (coarse.size, fine.size)]).T
        for new, first in zip(names, (0, len(coarse.rules)), strict=True):
            new |= {truth_name(i): truth_name(first + i) for i in range(len(rules) - first)}
            new |= {clock.name: clock.name for clock in (TIME, REACHED, PASSED) if clock.name in self.row_of}
        self.side_rows = [
            {row: self.row_of[new[name]] for row, name in enumerate(side.names) if name in new}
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


def run_pair(
    coarse: Side, fine: Side, rng: np.random.Generator, matches: Matches | None = None
) -> tuple[RunStats, RunStats]:
    """Without `matches`, the two networks have the same channels, and each is matched with itself."""
    if matches is None:
        matches = tuple((channel, channel) for channel in range(fine.network.size))
    network = _joined(coarse.network.kinetics, fine.network.kinetics, matches)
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
        self._network = side.network
        self._rows = [joined.side_rows[which].get(row, 0) for row in range(len(side.state))]
        self._channels = joined.channels_of[which].astype(np.min_scalar_type(side.network.size))
        self.steps = np.zeros(side.state.shape[1], np.int64)

    @cached_property
    def _own(self) -> Floats:
        """Which joined channels make up each of this side's. It is large, and most runs never need it."""
        return (np.arange(self._network.size)[:, None] == self._channels[:-1]).astype(np.float64)

    def observe(self, span: Span) -> None:
        if not isinstance(span, Stretch):
            state = span.state_at(self._rows, np.arange(span.columns.size), span.start)
            super().observe(Rest(self._network, span.columns, state))
            return
        self._network.kinetics.set_switches(state := span.state[self._rows])
        half = Stretch(self._network, state, span.columns, span.clock, pick(self._channels, span.channels))
        half.key = span.key
        if span.exposure is not None and self.needs().exposure:
            half.exposure, half.was_cut = self._own @ span.exposure, span.was_cut
        self.steps[span.columns] += half.firings
        super().observe(half)


class _Halves(Observers):
    members: list[_Half]  # type: ignore[assignment]

    def abandoned(self) -> Mask | None:
        return abandoned_by_both(*self.members)
