"""A pilot's moves between bands of depth, read as a Markov chain and solved backwards for the chance of the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats

_LANES_PER_BAND, _MOST_BANDS = 24, 48


@dataclass(frozen=True)
class Move:
    """One stage of a pilot: its strata's `edges`, and its counted `work` for a lane.

    `arrival` (system, stratum) is each particle's next depth: infinite if it met the target, and NaN if it never
    can. `ratios` multiplied the weights, if reactions were hurried. `left` is the weight that the systems had, on
    average.
    """

    edges: Floats
    arrival: np.ndarray
    ratios: Floats | None
    left: float
    work: float


@dataclass(frozen=True)
class Bands:
    """One stage's bands, deepest first. Each begins at a depth in `bounds`, and has a `mass` of weight.

    `chance` is that of meeting the target from each, and `spread` the standard deviation that the stage gives it.
    `onward` (band, next band + 1) says where the paths go that will meet it. The last column is the target itself.
    """

    bounds: Floats
    mass: Floats
    chance: Floats
    spread: Floats
    onward: Floats

    @property
    def need(self) -> Floats:
        """The stage adds least variance when particles are shared out like this, as in any stratified sample."""
        return self.mass * self.spread


def solve_bands(moves: Sequence[Move]) -> list[Bands]:
    solved: list[Bands] = []
    bounds, chance = np.zeros(1), np.zeros(1)
    for move in reversed(moves):
        systems, strata = move.arrival.shape
        size = min(max(-(-_LANES_PER_BAND // systems), -(-strata // _MOST_BANDS)), strata)
        band, count, later = np.arange(strata) // size, -(-strata // size), np.append(chance, [1.0, 0.0])
        to = np.minimum((-bounds).searchsorted(-move.arrival), chance.size - 1)
        to = np.where(
            move.arrival == np.inf, chance.size, np.where(np.isnan(move.arrival), chance.size + 1, to)
        )
        weights = np.tile(np.diff(move.edges) / systems, systems)
        cells, mass = (band * later.size + to).reshape(-1), np.bincount(band, np.diff(move.edges))
        ratios = 1.0 if move.ratios is None else move.ratios.reshape(-1)
        flows, squares = (
            np.bincount(cells, weights * each, count * later.size).reshape(count, -1)
            / (mass[:, None] + 1e-300)
            for each in (ratios, ratios**2)
        )
        chance, bounds = (
            flows @ later,
            -np.log(move.edges[np.minimum(np.arange(1, count + 1) * size, strata)]),
        )
        spread = np.sqrt(np.maximum(squares @ later**2 - chance**2, 0.0))
        onward = (flows * later / (chance[:, None] + 1e-300))[:, :-1]
        solved.append(Bands(bounds, np.asarray(mass * move.left), chance, spread, onward))
    return solved[::-1]
