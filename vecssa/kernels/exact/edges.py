"""Jumps on a graph in two stages, so that a tick's cost does not grow with the number of edges."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.expression import Symbol, substitute
from vecssa.model.graph import EDGE, OUTFLOW


class Lumped:
    """A voxel's channels, with all of a species' jumps along edges as one. With no `degree` they are as they were.

    `kinds` gives the first of the kinetics' channels in each, and `laws` its propensity.
    """

    def __init__(self, network: Network) -> None:
        kinetics, topology, self._voxels = network.kinetics, network.topology, network.voxels
        self.degree = topology.degree
        self._own = kinetics.size - (len(topology.moves) if self.degree else 0)
        self.kinds = [*range(self._own), *range(self._own, kinetics.size, self.degree or 1)]
        total = {f"{EDGE}0": Symbol(OUTFLOW)} if self.degree else {}
        self.laws = [substitute(kinetics.propensities[kind], total) for kind in self.kinds]
        self.rates = Program(self.laws, kinetics.row_of) if self.degree else kinetics.rate_program
        self.cumulative = Program(self.laws, kinetics.row_of, cumulative=True)
        self._firsts = np.array([*self.kinds, kinetics.size]) * self._voxels
        if self.degree:
            weights = np.array([topology.fields[f"{EDGE}{number}"] for number in range(self.degree)])
            outflow = weights.sum(axis=0)
            self._shares = weights / np.where(outflow > 0, outflow, 1.0)
            kept, alias = alias_tables(self._shares.T)
            numbers = np.broadcast_to(np.arange(self.degree), alias.shape)
            self._thresholds = (numbers + kept).reshape(-1)
            self._offsets = np.stack([numbers, alias], axis=-1).reshape(-1) * self._voxels
            self._is_jump = ((self._firsts >= self._own * self._voxels) & (self._firsts < network.size)) * 1

    def uniforms(self, rng: np.random.Generator, width: int) -> Floats | None:
        """What `channels` needs to choose edges."""
        return rng.random(width) if self.degree else None

    def channels(self, lumps: Integers, voxels: Integers, uniforms: Floats | None) -> Integers:
        """The network's channels for these lumps in these voxels, with each jump's edge drawn by its weight."""
        if uniforms is None:
            return lumps * self._voxels + voxels
        scaled = uniforms * self.degree
        cells = scaled.astype(np.intp)
        cells += voxels * self.degree
        is_alias = scaled >= self._thresholds.take(cells, mode="clip")
        cells += cells
        cells += is_alias
        channels = self._offsets.take(cells, mode="clip")
        channels *= self._is_jump.take(lumps, mode="clip")
        channels += self._firsts.take(lumps, mode="clip")
        channels += voxels
        return channels

    def split(self, amounts: Floats) -> Floats:
        """From (lump, voxel, lane) to (channel, lane), sharing a jump's amount among its edges."""
        width = amounts.shape[-1]
        if not self.degree:
            return amounts.reshape(-1, width)
        split = np.empty((self._firsts[-1], width))
        own, jumps = np.split(split, [self._own * self._voxels])
        own[:] = amounts[: self._own].reshape(-1, width)
        shape = -1, self.degree, self._voxels, width
        np.multiply(amounts[self._own :, None], self._shares[..., None], jumps.reshape(shape))
        return split


lumped = lru_cache(maxsize=4)(Lumped)


def alias_tables(shares: Floats) -> tuple[Floats, Integers]:
    """Walker's tables for each row of `shares`: a cell picked at random is kept with a chance, or else is its alias.

    Every row is swept at once. The fullest cell tops up the emptiest, until it is itself short and the next takes over.
    """
    rows, size = np.arange(len(shares)), shares.shape[1]
    order = shares.argsort(axis=1, kind="stable")
    heights = np.take_along_axis(shares, order, axis=1) * size
    kept, alias = np.ones(shares.shape), np.zeros(shares.shape, np.intp)
    low, high, left = np.zeros(rows.size, np.intp), np.full(rows.size, size - 1), heights[:, -1]
    for _ in range(size - 1):
        is_short = left < 1
        cell, height = (
            order[rows, np.where(is_short, high, low)],
            np.where(is_short, left, heights[rows, low]),
        )
        low, high = low + ~is_short, high - is_short
        kept[rows, cell], alias[rows, cell] = height, order[rows, high]
        left = np.where(is_short, heights[rows, high], left) - (1 - height)
    return kept, alias
