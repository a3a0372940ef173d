"""The adjoint along one mean path, and what it says of the noise and of where knots are needed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vecssa.estimators.controls.draw_noise import NoiseAlong
from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.kernels.arrays import Floats


@dataclass(frozen=True)
class AdjointPath:
    """`cells` (cell, count or extra, output): how noise in each cell of the mesh moves each signal at each time."""

    path: MeanPath
    cells: Floats
    along: NoiseAlong

    def averages(self, knots: Floats, values: Floats | None = None) -> Floats:
        """The mean between knots of the weights, or of other `values` (cell, ..., output)."""
        mesh, cells = self.path.mesh, self.cells if values is None else values
        integral = np.cumsum(cells * np.diff(mesh)[:, None, None], axis=0)
        cell = np.clip(np.searchsorted(mesh, knots) - 1, 0, mesh.size - 2)
        at_knots = integral[cell] - cells[cell] * (mesh[cell + 1] - knots)[:, None, None]
        return np.diff(at_knots, axis=0) / np.diff(knots)[:, None, None]

    def noise(self, weights: Floats, power: int = 2) -> Floats:
        """The cumulant that `weights` gather per unit of time, over (cell, output)."""
        return self.along.cumulant(weights, power)

    @cached_property
    def gathering(self) -> Floats:
        return self.noise(self.cells)

    @cached_property
    def variance(self) -> Floats:
        """Of each output, in the linear noise approximation."""
        return np.diff(self.path.mesh) @ self.gathering

    def _share(self, noise: Floats) -> Floats:
        return noise / np.where(self.variance > 0, self.variance, np.inf)

    @cached_property
    def largest_firing(self) -> Floats:
        """The most that a firing moves each output, but for the rarest hundredth of a firing."""
        rates, per_firing = self.along.rates, self.along.per_firing(self.cells)
        sizes = np.abs(per_firing).reshape(rates.size, -1)
        expected, largest = (rates * np.diff(self.path.mesh)).reshape(-1), sizes.max(axis=0)
        for _ in range(12):
            largest = np.where(expected @ (sizes > largest / 2) < 0.01, largest / 2, largest)
        return largest

    @cached_property
    def knot_density(self) -> Floats:
        """Knots are best spent in proportion to the cube root of the noise that the weights' slope gathers."""
        mesh = self.path.mesh
        slopes = np.gradient(self.cells, (mesh[1:] + mesh[:-1]) / 2, axis=0)
        return np.cbrt(self._share(self.noise(slopes)).sum(axis=1))

    def noise_density(self, passing: bool) -> Floats:
        """For weights that read the state, in proportion to the root of the noise. That of `passing` comes late."""
        shares = self._share(self.gathering)
        if passing:
            rest = np.cumsum((shares * np.diff(self.path.mesh)[:, None])[::-1], axis=0)[::-1]
            return (shares / (rest + 1e-6) ** 0.75).sum(axis=1)
        return np.sqrt(shares.sum(axis=1))

    def events_while_weighed(self) -> Floats:
        """The pace of events, until a while after the weights have ended, as a late path still has them then."""
        mesh = self.path.mesh
        last = mesh[1:][self.cells.any(axis=(1, 2))].max(initial=0.0)
        return np.asarray(self.along.rates.sum(axis=0) * (mesh[:-1] < 1.15 * last))

    def left_between(self, knots: Floats) -> float:
        """The largest share of an output's variance that is left, as weights are held constant between knots."""
        mesh = self.path.mesh
        held = self.averages(knots)[np.searchsorted(knots, (mesh[1:] + mesh[:-1]) / 2) - 1]
        return float(self._share(np.diff(mesh) @ self.noise(self.cells - held)).max())
