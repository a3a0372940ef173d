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
from vecssa.kernels.arrays import EVERY, Floats, Mask, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.flows.pieces import renamed_row
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.events import surprise_name, tally_name, truth_name
from vecssa.kernels.network.kinetics import RUNNING, Kinetics, change_at_firing
from vecssa.kernels.network.marks import KEY
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.switches import PASSED, REACHED
from vecssa.kernels.observe.observers import Observers, abandoned_by_both
from vecssa.kernels.observe.span import Rest, Span
from vecssa.kernels.run import RunStats
from vecssa.methods.direct import Direct
from vecssa.model.expression import ONE, TIME, ZERO, Expression, Symbol, call, names_in, substitute, subtract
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
        shared = [call("min", channels[0][i].propensity, channels[1][j].propensity) for i, j in matches]
        for pair, law in zip(matches, shared, strict=True):
            for own, index in zip(channels, pair, strict=True):
                own[index] = replace(own[index], propensity=subtract(own[index].propensity, law))
        # A channel with a delay or a burst stays, even if it never fires alone: a shared firing draws its marks.
        alone = [
            (which, index)
            for which, own in enumerate(channels)
            for index, channel in enumerate(own)
            if (channel.propensity, channel.delay, channel.burst) != (ZERO, ZERO, ONE)
        ]
        place = {key: number for number, key in enumerate(alone, len(matches))}
        joined = []
        for pair, law in zip(matches, shared, strict=True):
            changes = [change_at_firing(channels[w][i], place.get((w, i), -1)) for w, i in enumerate(pair)]
            losses = tuple((name, -amount) for change in changes for name, amount in change.items())
            joined.append(Channel(channels[1][pair[1]].label, losses, (), law, ZERO))
        joined += [channels[which][index] for which, index in alone]
        nothing = coarse.stoichiometry.nothing, fine.stoichiometry.nothing
        alone += [
            (which, side.size + k) for which, side in enumerate(sides) for k in range(len(side.delayed))
        ]
        origins = [
            *matches,
            *((nothing[0], index) if which else (index, nothing[1]) for which, index in alone),
        ]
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
        flows = {
            new[name]: _rename(law, new)
            for side, new in zip(sides, names, strict=True)
            for name, law in side.flow_laws.items()
        }
        kinetics = Kinetics(species, joined, rules, dict.fromkeys(ranges, 0.0), ranges, fine.end, flows=flows)
        kinetics.unproven = [
            c for c, (i, j) in enumerate(origins) if i in coarse.unproven or j in fine.unproven
        ]
        marks = [*coarse.delays, *fine.delays, *coarse.bursts, *fine.bursts]
        for mark, original in zip([*kinetics.delays, *kinetics.bursts], marks, strict=True):
            mark.stream = original.stream
        gates = [new.get(RUNNING.name) for side, new in zip(sides, names, strict=True) for _ in side.delays]
        for mark, gate in zip(kinetics.delays, gates, strict=True):
            mark.gate = gate
        if kinetics.events:
            kinetics.events.streams = [
                stream for side in sides if side.events for stream in side.events.streams
            ]
        super().__init__(kinetics)
        # For each side: the channel that each joined one fires there, and the joined rows that are its state.
        self.channels_of = np.array([*origins, nothing]).T
        for new, first in zip(names, (0, len(coarse.rules)), strict=True):
            new |= {surprise_name(old): surprise_name(name) for old, name in new.items()}
            new |= {
                row(i): row(first + i) for i in range(len(rules) - first) for row in (truth_name, tally_name)
            }
            new |= {name: name for name in (TIME.name, REACHED.name, PASSED.name, KEY)}
        for side, new in zip(sides, names, strict=True):
            new |= {row: renamed_row(row, new) for row in (side.flows.first_values if side.flows else ())}
        for (which, index), number in place.items():
            names[which] |= {f"@{kind}{index}": f"@{kind}{number}" for kind in ("sent", "came", "bursts")}
        self.side_rows = [
            {
                row: self.row_of[new[name]]
                for row, name in enumerate(side.names)
                if new.get(name, "") in self.row_of
            }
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
        delay=_rename(channel.delay, names),
        burst=_rename(channel.burst, names),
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
