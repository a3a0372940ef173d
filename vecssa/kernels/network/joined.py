"""Two networks as one, with both sides' species and three channels for each matched two (thesis Algorithm 6.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vecssa.kernels.flows.pieces import renamed_row
from vecssa.kernels.network.events import surprise_name, tally_name, truth_name
from vecssa.kernels.network.kinetics import RUNNING, Kinetics, change_at_firing
from vecssa.kernels.network.marks import KEY
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.switches import PASSED, REACHED
from vecssa.kernels.network.topology import Topology
from vecssa.model.expression import ONE, TIME, ZERO, Expression, Symbol, call, names_in, substitute, subtract
from vecssa.model.graph import EDGE
from vecssa.model.reaction import Channel

Matches = tuple[tuple[int, int], ...]  # pairs of the kinetics' channels, (coarse, fine), that share firings
Origin = tuple[tuple[int, int], ...]  # of a joined channel: each side that it fires, and the channel there
Names = dict[str, str]  # from a side's own to the joined ones


class JoinedNetwork(Network):
    """Names on the fine side gain a prime, but for fields that the two have in common.

    `channels_of` gives for each side the channel of its kinetics that each joined one fires, and `side_rows` the
    joined rows that are its state.
    """

    def __init__(self, coarse: Network, fine: Network, matches: Matches) -> None:
        networks, sides = (coarse, fine), (coarse.kinetics, fine.kinetics)
        fields = fine.topology.fields
        common = {n for n, own in coarse.topology.fields.items() if np.array_equal(own, fields.get(n, ()))}
        names = [
            {
                n: n + mark * (n not in common) + "*" * (n == RUNNING.name)
                for n in (*side.species, *side.ranges)
            }
            for side, mark in zip(sides, ("", "'"), strict=True)
        ]
        channels = _joined_channels(networks, names, matches)
        kinetics = _joined_kinetics(sides, names, channels)
        super().__init__(kinetics, _joined_topology(networks, names, list(channels)))
        arrivals = [((w, side.size + k),) for w, side in enumerate(sides) for k in range(len(side.delayed))]
        self.channels_of = np.array(
            [
                [dict(origin).get(which, side.stoichiometry.nothing) for origin in (*channels, *arrivals, ())]
                for which, side in enumerate(sides)
            ]
        )
        _name_bookkeeping(sides, names, list(channels))
        self.side_rows = [self._rows_of_side(*each) for each in zip(networks, names, strict=True)]

    def _rows_of_side(self, side: Network, names: Names) -> dict[int, int]:
        kept = [name for name in side.kinetics.names if names.get(name) in self.kinetics.row_of]
        return dict(zip(side.rows_of(kept), self.rows_of([names[name] for name in kept]), strict=True))


def _joined_channels(
    sides: Sequence[Network], names: Sequence[Names], matches: Matches
) -> dict[Origin, Channel]:
    """In their order, which has jumps last."""
    own = {
        (which, index): _renamed(channel, names[which])
        for which, side in enumerate(sides)
        for index, channel in enumerate(side.kinetics.channels)
    }
    shared: dict[Origin, Expression] = {}
    for origin in (tuple(enumerate(pair)) for pair in matches):
        law = shared[origin] = call("min", *(own[part].propensity for part in origin))
        own |= {part: replace(own[part], propensity=subtract(own[part].propensity, law)) for part in origin}
    # A channel with a delay or a burst stays, even if it never fires alone: a shared firing draws its marks.
    alone = [
        (part,)
        for part, each in own.items()
        if (each.propensity, each.delay, each.burst) != (ZERO, ZERO, ONE)
    ]
    origins = sorted([*shared, *alone], key=lambda origin: origin[0][1] in sides[origin[0][0]].moves)
    place = {origin: number for number, origin in enumerate(origins)}

    def together(origin: Origin) -> Channel:
        changes = [change_at_firing(own[part], place.get((part,), -1)) for part in origin]
        losses = tuple((name, -amount) for change in changes for name, amount in change.items())
        return Channel(own[origin[1]].label, losses, (), shared[origin], ZERO)

    return {origin: together(origin) if origin in shared else own[origin[0]] for origin in origins}


def _joined_kinetics(
    sides: Sequence[Kinetics], names: Sequence[Names], channels: Mapping[Origin, Channel]
) -> Kinetics:
    both = list(zip(sides, names, strict=True))
    rules = [
        replace(
            rule,
            trigger=_rename(rule.trigger, new),
            assignments=tuple((new[target], _rename(value, new)) for target, value in rule.assignments),
        )
        for side, new in both
        for rule in side.rules
    ]
    ranges = {new[name]: span for side, new in both for name, span in side.ranges.items()}
    kinetics = Kinetics(
        [new[name] for side, new in both for name in side.species],
        list(channels.values()),
        rules,
        dict.fromkeys(ranges, 0.0),
        ranges,
        sides[1].end,
        by_voxel={new[name] for side, new in both for name in side.by_voxel},
        flows={new[name]: _rename(law, new) for side, new in both for name, law in side.flow_laws.items()},
    )
    kinetics.unproven = [
        number
        for number, origin in enumerate(channels)
        if any(index in sides[which].unproven for which, index in origin)
    ]
    marks = [*sides[0].delays, *sides[1].delays, *sides[0].bursts, *sides[1].bursts]
    for mark, original in zip([*kinetics.delays, *kinetics.bursts], marks, strict=True):
        mark.stream = original.stream
    gates = [new.get(RUNNING.name) for side, new in both for _ in side.delays]
    for mark, gate in zip(kinetics.delays, gates, strict=True):
        mark.gate = gate
    if kinetics.events:
        kinetics.events.streams = [stream for side in sides if side.events for stream in side.events.streams]
    return kinetics


def _joined_topology(sides: Sequence[Network], names: Sequence[Names], origins: Sequence[Origin]) -> Topology:
    """Edges are chosen by weight only where both sides have one graph. Otherwise each is a channel of its own."""
    first, second = (side.topology for side in sides)
    if not first.spatial:
        return first
    fields = {
        new[n]: own for side, new in zip(sides, names, strict=True) for n, own in side.topology.fields.items()
    }
    moves = []
    for origin in origins:
        if own := [(names[w], sides[w].moves[index]) for w, index in origin if index in sides[w].moves]:
            moves.append((tuple(new[name] for new, move in own for name in move[0]), own[0][1][1]))
    edges = [[neighbours for _, neighbours in each.moves[: each.degree]] for each in (first, second)]
    one_graph = np.array_equal(edges[0], edges[1]) and not any(
        n.startswith(EDGE) and n.endswith("'") for n in fields
    )
    return replace(first, fields=fields, moves=moves, degree=first.degree * one_graph)


def _name_bookkeeping(sides: Sequence[Kinetics], names: Sequence[Names], origins: Sequence[Origin]) -> None:
    """Add to `names` the rows that the kinetics keep for events, flows and marks."""
    for side, new, first in zip(sides, names, (0, len(sides[0].rules)), strict=True):
        new |= {surprise_name(old): surprise_name(name) for old, name in new.items()}
        new |= {row(i): row(first + i) for i in range(len(side.rules)) for row in (truth_name, tally_name)}
        new |= {name: name for name in (TIME.name, REACHED.name, PASSED.name, KEY)}
        new |= {row: renamed_row(row, new) for row in (side.flows.first_values if side.flows else ())}
    for number, ((which, index), *other) in enumerate(origins):
        if not other:
            names[which] |= {f"@{kind}{index}": f"@{kind}{number}" for kind in ("sent", "came", "bursts")}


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
