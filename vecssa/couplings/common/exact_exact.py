"""Two exact sides (thesis Algorithms 6.2 and 6.3).

Nothing is stored. A gap is a function of its path, channel and number, so each side simply runs alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels import costs
from vecssa.kernels.exact.arrivals import keyed_gaps
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.steppers.cheapest import next_reaction_stepper
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats


def run_pair(
    coarse: Side, fine: Side, rng: np.random.Generator, mesh: float | Sequence[float] = ()
) -> tuple[RunStats, RunStats]:
    times = np.arange(1, fine.network.end / mesh) * mesh if isinstance(mesh, float) else np.array(mesh)
    gaps, key = keyed_gaps(draw_key(rng)), int(draw_key(rng))

    def run(side: Side) -> RunStats:
        stepper = next_reaction_stepper(side.network, np.random.default_rng(key), gaps, times)
        stepper.tick_cost += costs.KEYED_GAP
        return ExactRun(side.network, side.state, stepper).finish(side.observers)

    return run(coarse), run(fine)
