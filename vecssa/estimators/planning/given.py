"""Choosing controls for a ladder that the caller has named."""

from __future__ import annotations

import numpy as np

from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.controls.base import allows_controls
from vecssa.estimators.controls.calibrated import Calibrated
from vecssa.estimators.driver import PILOT
from vecssa.estimators.ladder import level_sampler
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.rungs import Rung
from vecssa.estimators.planning.search import Search


def controls_for(ladder: Multilevel, search: Search) -> Calibrated | None:
    """The weights that leave the least variance times work on the base level, if any beat having none.

    The caller asked for controls, so the adjoint is always tried, and learning unless the adjoint does well.
    """
    base, pilots = ladder.levels[0], search.pilots
    if not allows_controls(base, search.network):
        return None
    search.adjoints = pilots.attempt(0, Adjoints, search.question)
    search.events = search.adjoints.events if search.adjoints else 0.0
    rungs = next(iter(search.families()), []) if base.exact else []
    stand_in = search.stand_in(rungs)
    first = pilots.sides(
        0,
        level_sampler(search.question, Multilevel([stand_in.method if stand_in else base]), 0, None),
        PILOT,
        np.inf,
    )
    if not first:
        return None
    if not base.exact:
        stand_in = Rung(base, first[0].steps)
        rungs = [stand_in]
    search.events = search.events or first[0].steps
    search.allowed = np.maximum(search.variance(first[0].plain, first[0].plain), 1e-300)
    search.insist()

    def left(controls: Calibrated) -> float:
        check = controls.check
        return (
            float((search.variance(check.values, check.plain) / search.allowed).max())
            * check.work
            / check.values.shape[1]
        )

    found = [controls for controls in [search.try_adjoint(stand_in)] if controls]
    if not found or left(found[0]) > first[0].work / PILOT / 100:
        found += filter(None, [search.try_learning(rungs, stand_in)])
    best = min(found, key=left, default=None)
    if best is None or len(ladder.levels) == 1 or ladder.levels[1].exact:
        return best
    sides = pilots.sides(0, level_sampler(search.question, ladder, 1, best), PILOT, np.inf)
    if not sides:
        return best
    plain, values = sides[1].plain - sides[0].plain, sides[1].values - sides[0].values
    helps = (values.var(axis=1) / search.allowed).max() * 1.3 < (plain.var(axis=1) / search.allowed).max()
    return best.with_corrections(bool(helps))
