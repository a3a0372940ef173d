"""Two exact sides (thesis Algorithms 6.2 and 6.3).

Nothing is stored. A gap is a function of its path, channel and number, so each side simply runs alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.arrivals import KEYED_GAP_COST, keyed_gaps
from vecssa.kernels.exact.run import run_exact
from vecssa.kernels.exact.steppers.cheapest import next_reaction_stepper
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats


def run_exact_pair(
    coarse: Side, fine: Side, mesh: Floats, rng: np.random.Generator
) -> tuple[RunStats, RunStats]:
    gaps = keyed_gaps(draw_key(rng))

    def run(side: Side) -> RunStats:
        stepper = next_reaction_stepper(side.network, rng, gaps, mesh)
        stats = run_exact(side.network, side.state, side.observers, stepper)
        return replace(stats, work=stats.work + KEYED_GAP_COST * stats.steps.sum())

    return run(coarse), run(fine)
