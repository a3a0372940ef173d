"""Linear systems in the generator of a chain: the time spent in each state before leaving, or before a deadline."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.master.space import StateSpace, totals

Solver = Callable[..., Floats]  # of a right-hand side, and whether to transpose the matrix
_NARROW = 24  # the widest band for which LAPACK beats a general sparse solver


class Elimination:
    """An order in which to eliminate the states numbered `members`, and what that costs.

    Its systems are over `members` as it has ordered them. It has each of the space's `edges` that joins two of them.
    """

    def __init__(self, space: StateSpace, members: Integers, edges: Integers) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

        self.space, self.edges, self.size = space, edges, (size := members.size)
        place = np.zeros(space.size, np.int32)
        place[members] = np.arange(size)
        ends = space.edges[0].take(edges) // space.width, space.edges[1].take(edges)
        sources, targets = (place.take(each) for each in ends)
        graph = csr_array((np.ones(edges.size, bool), (sources, targets)), (size, size))
        labels = connected_components(graph, connection="strong")[1]
        self.is_triangular = labels.max(initial=-1) + 1 == size and bool(
            (labels[sources] >= labels[targets]).all()
        )
        self.members = members.take(
            (-labels).argsort() if self.is_triangular else reverse_cuthill_mckee(graph)
        )
        place[self.members] = np.arange(size)
        self.sources, self.targets = (place.take(each) for each in ends)
        self.band = band = int(np.abs(self.sources - self.targets).max(initial=1))
        if band <= _NARROW:
            self.entries, self.cost = self.banded_size(1)
        elif self.is_triangular:
            self.entries, self.cost = 2 * size + edges.size, 200 * size + 40 * edges.size
        else:  # the band is about as large as the set of states that cuts the space in two
            self.entries = size * (10 + 3 * band**0.5) + 6 * band**2
            self.cost = 1000 * size + 25 * self.entries + 0.8 * band**3
        self.cost += 60 * costs.CALL
        self.solve_cost = 8 * costs.CALL + 25 * size + self.entries * (0.3 if band <= _NARROW else 1.2)
        space.allowance.spend(1500 * costs.CALL + 80 * edges.size)

    def banded_size(self, copies: int) -> tuple[float, float]:
        """The entries of the band of that many coupled copies, and the work of factoring it."""
        size, band = self.size * copies, self.band * copies
        return size * (3 * band + 1), size * (45 + 8 * band + band**2 / 3)

    def factor(self, diagonal: NDArray[Any], rates: Floats) -> Solver:
        """For the matrix with this diagonal, less the rate of each edge in the row of its target."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._afford(self.entries * diagonal.itemsize / 8, self.cost * diagonal.itemsize / 8)
        if self.band <= _NARROW:
            return _band_solver(self._banded(diagonal[None], rates[None]))
        own = np.arange(self.size, dtype=np.int32)
        matrix = csc_array(
            (np.append(-rates, diagonal), (np.append(self.targets, own), np.append(self.sources, own)))
        )
        order = "NATURAL" if self.is_triangular else "MMD_AT_PLUS_A"
        try:
            found = splu(matrix, order, diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True})
        except RuntimeError:  # singular after rounding
            return lambda vector, transposed=False: vector * np.nan
        return lambda vector, transposed=False: found.solve(vector, "NT"[transposed])

    def factor_coupled(self, coupling: Floats, diagonals: Floats, rates: Floats) -> Solver:
        """For several such matrices, over (copy, ...), with `coupling` added among the copies of each state."""
        copies = len(coupling)
        self._afford(*self.banded_size(copies))
        stored = self._banded(diagonals, rates)
        for copy in range(copies):
            first = 2 * self.band * copies - copy
            stored[copy::copies, first : first + copies] += coupling[:, copy]
        solve = _band_solver(stored)
        return lambda sides: solve(sides.T.ravel()).reshape(-1, copies).T

    def factor_exactly(self, exits: Floats, rates: Floats) -> Solver:
        """For states that are left at the rates `exits`, however slowly, with no subtraction and so no lost digits.

        Each pivot is the sum of the rates out of its state (Grassmann, Taksar and Heyman, 1985).
        """
        band, size = self.band, self.size
        self._afford((size + band) * (3 * band + 1), size * (12 * costs.CALL + band**2))
        stored = np.pad(self._banded(np.zeros((1, size)), rates[None]), ((0, band), (0, 0)))
        exits = np.pad(exits, (0, band))
        # As a square array, over (source, target), of which only the band is ever touched.
        square = np.lib.stride_tricks.as_strided(
            stored.ravel()[2 * band :], (size + band,) * 2, (24 * band, 8)
        )
        for state in range(size):
            later = slice(state + 1, state + 1 + band)
            out, into = square[state, later], square[later, state]
            square[state, state] = pivot = exits[state] - np.add.reduce(out)
            out /= pivot
            square[later, later] -= into[:, None] * out
            exits[later] -= into * (exits[state] / pivot)
        return _band_solver(stored[:size], np.arange(size, dtype=np.int32))

    def _afford(self, entries: float, work: float) -> None:
        self.space.allowance.hold(self.space.size, self.space.memory + 12 * entries)
        self.space.allowance.spend(work)

    def _banded(self, diagonals: NDArray[Any], rates: Floats) -> Floats:
        """In LAPACK's storage, transposed, with the copies of each state side by side."""
        copies = len(diagonals)
        width, middle = 3 * self.band * copies + 1, 2 * self.band * copies
        places = (self.sources.astype(np.intp) * (width - 1) + self.targets) * copies + middle
        places = places + width * np.arange(copies)[:, None]
        stored = totals(places.ravel(), -rates.ravel(), self.size * copies * width).reshape(-1, width)
        band = stored.astype(diagonals.dtype, copy=False)
        band[:, middle] += diagonals.T.ravel()
        return band


def _band_solver(stored: Floats, pivots: Integers | None = None) -> Solver:
    """With `pivots`, the band holds its factors already."""
    from scipy.linalg import get_lapack_funcs

    (factor, solve), factors, band = (
        get_lapack_funcs(("gbtrf", "gbtrs"), [stored]),
        stored.T,
        stored.shape[1] // 3,
    )
    if pivots is None:
        factors, pivots, _ = factor(factors, band, band, overwrite_ab=True)
    return lambda vector, transposed=False: solve(factors, band, band, vector, pivots, transposed)[0]
