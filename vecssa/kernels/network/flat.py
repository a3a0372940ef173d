"""A small spatial network written out as a well-mixed one, for steppers that look at every channel."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.network.kinetics import Kinetics
from vecssa.kernels.network.network import Network
from vecssa.model.expression import ZERO, Expression, Symbol, names_in, substitute
from vecssa.model.reaction import Channel


class FlatNetwork(Network):
    """It has the `spatial` network's state and propensities, and none of its events.

    `channels` gives the spatial channel for each of its own, and last that for no firing. Those that can never
    fire, such as a node's missing edges, are left out, unless a thinning has to know them by their numbers.
    """

    def __init__(self, spatial: Network) -> None:
        local, table = spatial.kinetics, spatial.stoichiometry
        names = [f"row {row}" for row in range(len(spatial.names))]
        laws = [
            _in_voxel(spatial, law, v, names) for law in local.propensities for v in range(spatial.voxels)
        ]
        kept = [channel for channel, law in enumerate(laws) if law != ZERO or local.envelope] or [0]
        changes = table.table(range(spatial.counted))

        def written(channel: int) -> Channel:
            losses = tuple(
                (names[row], -int(changes[row, channel])) for row in changes[:, channel].nonzero()[0]
            )
            return Channel(local.label(channel // spatial.voxels), losses, (), laws[channel], ZERO)

        rest = dict.fromkeys(names[spatial.counted :], (-np.inf, np.inf))
        values = dict.fromkeys(rest, 0.0)
        kinetics = Kinetics(names[: spatial.counted], [*map(written, kept)], [], values, rest, spatial.end)
        kinetics.unproven, kinetics.envelope = [], local.envelope
        super().__init__(kinetics)
        self.has_stops, self.channels = spatial.has_stops, np.array([*kept, table.nothing])

    @staticmethod
    def suits(spatial: Network) -> bool:
        """Whether nothing but its triggers has to be looked at as each channel fires."""
        local = spatial.kinetics
        return not (local.bursts or local.unproven or local.infinity_tests() or local.thins_by_counts)


def _in_voxel(network: Network, law: Expression, voxel: int, names: list[str]) -> Expression:
    def meaning(row: int) -> Expression | float:
        if row in network.fields:
            return float(network.fields[row][voxel])
        return Symbol(names[network.shared[row] if row in network.shared else network.firsts[row] + voxel])

    return substitute(law, {name: meaning(network.kinetics.row_of[name]) for name in names_in(law)})
