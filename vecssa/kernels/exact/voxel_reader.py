"""One voxel's formulas, worked out in only a few voxels of each lane."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, aligned, execute
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program


class VoxelReader:
    """Evaluates local formulas in `count` chosen voxels of each lane, from whatever `state` then holds.

    `more` are rows past the kinetics' own, the same in every voxel.
    """

    def __init__(
        self,
        network: Network,
        program: Program,
        state: Floats,
        count: int,
        more: Floats | Sequence[Floats] = (),
    ) -> None:
        width = state.shape[1]
        self._width, self._lanes = np.array(width), np.arange(width)
        self._places: Integers = np.empty((count, width), np.intp)
        self._values = aligned((program.outputs, count, width))
        self._counts, self._fields = [], []
        rows = dict(enumerate(more, len(network.kinetics.names)))
        for row in (row for row in program.rows if row not in rows):
            rows[row] = state[network.shared[row]] if row in network.shared else aligned((count, width))
            if row in network.fields:
                self._fields.append((network.fields[row], rows[row]))
            elif row not in network.shared:
                self._counts.append((state[network.firsts[row] :].reshape(-1), rows[row]))
        self._calls = program.bind(rows, self._values)

    def __call__(self, voxels: Integers) -> Floats:
        """Over (formula, voxel, lane), for `voxels` (voxel, lane). The next call overwrites it."""
        np.multiply(voxels, self._width, self._places)
        self._places += self._lanes
        for counts, out in self._counts:
            counts.take(self._places, None, out, "clip")
        for field, out in self._fields:
            field.take(voxels, None, out, "clip")
        execute(self._calls)
        return self._values
