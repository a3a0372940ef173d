"""No coupling at all: the baseline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.kernels.run import RunStats


@dataclass(frozen=True, repr=False)
class Independent(Coupling):
    """Run the two sides on separate noise. It joins any two methods, and their variances add."""

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        return coarse.run_alone(rng), fine.run_alone(rng)
