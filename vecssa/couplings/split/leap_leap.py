"""Two leaping sides, each on its own steps (thesis Algorithms 3.1 and 4.2)."""

from __future__ import annotations

import copy

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import Floats, Mask, pick
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.poisson_leap import ROUNDING, Leaper
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.run import RunStats
from vecssa.methods.base import PoissonLeap


def run_leap_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """Advance both to whichever refreshes next. A side sees its firings only when its own leap lands."""
    assert isinstance(coarse.method, PoissonLeap) and isinstance(fine.method, PoissonLeap)
    draws = 0
    with np.errstate(all="ignore"):
        # Equal generators give the sides equal keys, so that they also agree inside equal leaps.
        first = coarse.method.leaper(coarse.network, coarse.state, coarse.observers, copy.deepcopy(rng))
        second = fine.method.leaper(fine.network, fine.state, fine.observers, rng)
        first.drop_finished(), second.drop_finished()
        now = np.zeros(first.width)
        first_firings, second_firings = np.zeros(first.rates.shape), np.zeros(first.rates.shape)
        while first.width:
            until = np.minimum(first.stop, second.stop)
            duration = until - now
            excess = second.rates - first.rates
            shared = poisson(rng, np.minimum(first.rates, second.rates) * duration)
            # Only one side has an excess in each channel, so one draw serves both.
            alone = poisson(rng, np.abs(excess) * duration)
            in_second = alone * (excess > 0)
            alone -= in_second
            first_firings += shared
            first_firings += alone
            second_firings += shared
            second_firings += in_second
            draws += first.width

            now = until
            reached = until * (1 + ROUNDING)
            _land(first, first_firings, first.stop <= reached)
            _land(second, second_firings, second.stop <= reached)
            if (alive := first.drop_finished()) is not None:
                second.drop_finished()
                now, first_firings, second_firings = (
                    pick(a, alive) for a in (now, first_firings, second_firings)
                )
            heartbeat(first.share_done)
    return (
        first.stats(0.7 * draws, coarse.method.rule_cost(coarse.network)),
        second.stats(draws, fine.method.rule_cost(fine.network)),
    )


def _land(side: Leaper, firings: Floats, due: Mask) -> None:
    lanes = np.flatnonzero(due)
    if lanes.size == side.width:
        side.land(firings)
        firings[:] = 0
    elif lanes.size:
        side.land(pick(firings, lanes), lanes)
        firings *= ~due
