"""Where molecules can be and where they move: nowhere, or between the voxels of a grid or the nodes of a graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vecssa.kernels.arrays import Floats, Integers
from vecssa.model.graph import Graph
from vecssa.model.space import SpatialModel


@dataclass(frozen=True, eq=False)
class Topology:
    """A well-mixed model has one voxel and is not `spatial`.

    `fields` are the parameters with a value for each voxel. `moves` go with the last channels of the kinetics,
    each of which is a local loss: the species that move, and the voxel reached from each, or a negative number.
    On a graph each species has `degree` of them in a row, one for each edge that a node may have.
    """

    spatial: bool = False
    voxels: int = 1
    fields: Mapping[str, Floats] = field(default_factory=dict)
    moves: Sequence[tuple[tuple[str, ...], Integers]] = ()
    degree: int = field(default=0, compare=False)
    labels: Sequence[object] = field(default=(), compare=False)  # of a graph's nodes

    @classmethod
    def of(cls, model: SpatialModel, fields: Mapping[str, Floats]) -> Topology:
        moves = [((jump.species,), model.grid.neighbours(jump.axis, jump.direction)) for jump in model.jumps]
        if not isinstance(graph := model.grid, Graph):
            return cls(True, model.grid.size, fields, moves)
        return cls(True, graph.size, fields, moves, len(graph.weights) * bool(moves), graph.labels)

    def place(self, voxel: int) -> str:
        return f"node {self.labels[voxel]!r}" if self.labels else f"voxel {voxel}"


WELL_MIXED = Topology()
