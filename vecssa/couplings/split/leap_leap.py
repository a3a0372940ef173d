"""Two leaping sides, each on its own steps (thesis Algorithms 3.1 and 4.2)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.in_step import leaps_in_step, retire_together
from vecssa.kernels.arrays import Floats, Mask, pick
from vecssa.kernels.leap.run import ROUNDING, LeapRun, first_firing
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.run import RunStats


def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """Advance both to whichever refreshes next. A side sees its firings only when its own leap lands."""
    with leaps_in_step(coarse, fine, rng) as (first, second):
        now = np.zeros(first.width)
        first_firings, second_firings = np.zeros(first.rates.shape), np.zeros(first.rates.shape)
        while True:
            if (left := retire_together(first, second)) is not None:
                now, first_firings, second_firings = (
                    pick(a, left) for a in (now, first_firings, second_firings)
                )
            if not first.width:
                return first.stats, second.stats
            until = np.minimum(first.stop, second.stop)
            low, excess = np.minimum(first.rates, second.rates), second.rates - first.rates
            if first.exact is not None or second.exact is not None:
                until, leaping = _first_exact_firing(
                    (first, second), (first_firings, second_firings), now, until
                )
                low, excess = low * leaping, excess * leaping
            duration = until - now
            shared = poisson(rng, low * duration)
            # Only one side has an excess in each channel, so one draw serves both.
            alone = poisson(rng, np.abs(excess) * duration)
            in_second = alone * (excess > 0)
            alone -= in_second
            first_firings += shared
            first_firings += alone
            second_firings += shared
            second_firings += in_second
            first.work += first.width * 0.5 * second.step_cost
            now = until
            reached = until * (1 + ROUNDING)
            _land(first, first_firings, first.stop <= reached)
            _land(second, second_firings, second.stop <= reached)


def _first_exact_firing(
    sides: Sequence[LeapRun], firings: Sequence[Floats], now: Floats, until: Floats
) -> tuple[Floats, Mask]:
    """Go only as far as the next firing of a channel that either side treats exactly. Gives that time, and the rest."""
    watched = np.logical_or.reduce([side.exact for side in sides if side.exact is not None])
    rng, larger = sides[1].rng, np.maximum(sides[0].rates, sides[1].rates)
    wait, fired = first_firing(rng, larger * watched, until - now)
    until = np.where(fired.any(axis=0), np.minimum(now + wait, until), until)
    level = rng.random(now.size) * larger
    for side, own in zip(sides, firings, strict=True):
        own += (taken := fired * (level < side.rates))
        if side.exact is not None:
            side.stop = np.where((taken * side.exact).any(axis=0), until, side.stop)
    return until, ~watched


def _land(side: LeapRun, firings: Floats, due: Mask) -> None:
    lanes = np.flatnonzero(due)
    if lanes.size == side.width:
        side.land(firings)
        firings[:] = 0
    elif lanes.size:
        side.land(pick(firings, lanes), lanes)
        firings *= ~due
