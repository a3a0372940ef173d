"""Where molecules can be and where they move: nowhere, or between the voxels of a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vecssa.kernels.arrays import Floats, Integers
from vecssa.model.space import SpatialModel


@dataclass(frozen=True, eq=False)
class Topology:
    """A well-mixed model has one voxel and is not `spatial`.

    `fields` are the parameters with a value for each voxel. `moves` go with the last channels of the kinetics,
    each of which is a local loss: the species, and the voxel that it reaches from each, or a negative number.
    """

    spatial: bool = False
    voxels: int = 1
    fields: Mapping[str, Floats] = field(default_factory=dict)
    moves: Sequence[tuple[str, Integers]] = ()

    @classmethod
    def of(cls, model: SpatialModel, fields: Mapping[str, Floats]) -> Topology:
        moves = [(jump.species, model.grid.neighbours(jump.axis, jump.direction)) for jump in model.jumps]
        return cls(True, model.grid.size, fields, moves)


WELL_MIXED = Topology()
