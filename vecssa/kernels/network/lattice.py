"""A state seen voxel by voxel, so that one voxel's formulas serve them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, aligned, execute
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program, Rows
from vecssa.model.expression import Symbol, call


class Lattice:
    """The network `local` in each of some voxels. A well-mixed network is a lattice of one.

    Row `species * voxels + voxel` of the state is a count, and channel `kind * voxels + voxel` is one of the
    local network's in that voxel. Its other rows are `fields`, which have a value for each voxel, or follow the
    counts and are shared by all voxels. `reached` is the voxel that each channel moves a molecule to, or its own.
    """

    def __init__(
        self,
        local: Network,
        voxels: int = 1,
        fields: Mapping[str, Floats] | None = None,
        reached: Integers | None = None,
    ) -> None:
        self.local, self.voxels, self.kinds = local, voxels, local.size
        self.fields = {local.row_of[name]: values for name, values in (fields or {}).items()}
        shared = [row for row in range(local.counted, len(local.names)) if row not in self.fields]
        self.shared = {row: local.counted * voxels + place for place, row in enumerate(shared)}
        own = np.tile(np.arange(voxels), self.kinds)
        # The voxels whose counts each channel can change. The last column is for no firing.
        self.touched = np.pad([own] if reached is None else [own, reached], ((0, 0), (0, 1)))

    def state_rows(self, local_rows: Sequence[int]) -> list[int]:
        """The rows of the state that hold these rows of the local network."""
        counts = [row for row in local_rows if row < self.local.counted]
        found = [row * self.voxels + voxel for row in counts for voxel in range(self.voxels)]
        return found + [self.shared[row] for row in local_rows if row in self.shared]

    def spread(self, state: Rows, local_rows: Sequence[int], ndim: int = 1) -> dict[int, Floats]:
        """Rows of the local network, each of which broadcasts to (voxel, ...) with `ndim` more dimensions."""
        found = {}
        for row in local_rows:
            first, last = row * self.voxels, (row + 1) * self.voxels
            if row in self.fields:
                found[row] = self.fields[row].reshape(-1, *[1] * ndim)
            elif row in self.shared:
                found[row] = state[self.shared[row]]
            elif isinstance(state, np.ndarray):
                found[row] = state[first:last]
            else:
                found[row] = np.stack([state[each] for each in range(first, last)])
        return found

    def evaluate(self, program: Program, state: Rows, shape: tuple[int, ...]) -> Floats:
        """Local formulas in every voxel, over (formula, voxel, *shape)."""
        return program(self.spread(state, program.rows, len(shape)), (self.voxels, *shape))

    def local_state(self, state: Floats) -> Floats:
        """A copy as a state of the local network, with a lane for each voxel and lane."""
        rows = self.spread(state, range(len(self.local.names)))
        return np.stack(
            [np.broadcast_to(row, (self.voxels, state.shape[1])).reshape(-1) for row in rows.values()]
        )

    @cached_property
    def fault(self) -> Program | None:
        """Non-zero in a voxel where a propensity is negative or infinite, or could fire without its reactants."""
        local, tests = self.local, self.local.infinity_tests()
        for channel in local.unproven:
            law = local.propensities[channel]
            tests.append(call("lt", law, 0))
            for name, need in local.needs(channel).items():
                tests.append(call("and", call("lt", Symbol(name), need), call("gt", law, 0)))
        return Program([call("add", *tests)], local.row_of) if tests else None


class VoxelReader:
    """Evaluates local formulas in `count` chosen voxels of each lane, from whatever `state` then holds."""

    def __init__(self, lattice: Lattice, program: Program, state: Floats, count: int) -> None:
        width = state.shape[1]
        self._width, self._lanes = np.array(width), np.arange(width)
        self._places: Any = np.empty((count, width), np.intp)
        self._values = aligned((program.outputs, count, width))
        self._counts, self._fields, rows = [], [], {}
        for row in program.rows:
            rows[row] = state[lattice.shared[row]] if row in lattice.shared else aligned((count, width))
            if row in lattice.fields:
                self._fields.append((lattice.fields[row], rows[row]))
            elif row not in lattice.shared:
                self._counts.append((state[row * lattice.voxels :].reshape(-1), rows[row]))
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


def lattice_of(network: Network) -> Lattice:
    return getattr(network, "lattice", None) or Lattice(network)
