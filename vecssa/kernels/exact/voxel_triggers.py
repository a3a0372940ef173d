"""Watching the triggers of a spatial model as it fires, from only the voxels just changed."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.exact.voxel_reader import VoxelReader
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.voxel_events import Totals
from vecssa.model.expression import call, names_in


class TriggerWatch:
    """The sums over voxels that triggers read are kept up to date at each firing, over (total, lane)."""

    def __init__(self, network: Network) -> None:
        self._network, totals, row_of = network, Totals(), network.kinetics.row_of
        tests = {test: totals.named(test) for test in network.kinetics.trigger_changes}
        # A change in a total can turn a trigger that is also local in any voxel, so that is tested in them all.
        far = [test for test, named in tests.items() if named != test and names_in(named) & network.local]
        near = [named for test, named in tests.items() if test not in far]
        self._terms = Program(list(totals.terms), row_of) if totals.terms and near else None
        self._near = Program([call("add", *near)], totals.rows_after(row_of))
        self._far = Program([call("add", *far)], row_of) if far else None

    def attach(self, state: Floats) -> None:
        network, self._state = self._network, state
        self._totals = np.zeros((self._terms.outputs if self._terms else 0, state.shape[1]))
        self._read_near = VoxelReader(network, self._near, state, 2, self._totals)
        if self._terms:
            self._read_before, self._read_after = (VoxelReader(network, self._terms, state, 2) for _ in "ab")

    def add_up(self) -> None:
        """Events may have changed the totals, and rounding errors gather in them."""
        if self._terms:
            terms = self._network.evaluate(self._terms, self._state, self._state.shape[1:])
            terms.sum(axis=1, out=self._totals)

    def before(self, voxels: Integers) -> None:
        if self._terms:
            self._before = self._read_before(voxels)

    def turned(self, voxels: Integers) -> Mask:
        """The lanes in which a firing that touched `voxels` has changed a trigger."""
        if self._terms:
            changes = self._read_after(voxels) - self._before
            change = changes[:, 0] + changes[:, 1] * (voxels[0] != voxels[1])
            self._totals += change
            # A sum of fractions that has fallen to nothing must not be left at a rounding error.
            np.putmask(self._totals, np.abs(self._totals) < 1e-12 * np.abs(change), 0.0)
            if not np.isfinite(self._totals.sum()):
                self.add_up()
        turned: Mask = np.logical_or(*self._read_near(voxels)[0])
        if self._far:
            turned |= self._network.evaluate(self._far, self._state, turned.shape)[0].any(axis=0)
        return turned
