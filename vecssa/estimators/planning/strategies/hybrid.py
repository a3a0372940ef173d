"""A level in which fast reversible reactions flow, corrected by exact paths."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from vecssa.couplings.builtin import CommonProcess
from vecssa.errors import ModelError
from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.ladder import level_sampler, risk_share
from vecssa.estimators.levels import PILOT
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.forecasts import BlockCost
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.estimators.planning.strategies.exact_paths import COSTLY_PILOT
from vecssa.kernels import plan_costs
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Hybrid

_BALANCED = 0.8  # one direction's firings over the other's
_BUSY = 0.01  # a share of all firings


def fast_reversible_channels(path: MeanPath) -> tuple[list[int], float]:
    """Channels that mostly undo each other, and how often all the others fire."""
    firings, table = path.integral(path.rates), path.network.stoichiometry
    by_change = defaultdict(list)
    for channel in np.flatnonzero(firings > _BUSY * firings.sum()).tolist():
        entries = zip(table.targets[:, channel].tolist(), table.amounts[:, channel].tolist(), strict=True)
        by_change[frozenset((row, amount) for row, amount in entries if amount)].append(channel)
    fast = []
    for change, channels in by_change.items():
        back = by_change.get(frozenset((row, -amount) for row, amount in change), [])
        if _BALANCED < firings[back].sum() / firings[channels].sum() < 1 / _BALANCED:
            fast += channels
    return sorted(fast), float(np.delete(firings, fast).sum())


def hybrid_ladder(facts: Facts, budget: Budget) -> Bid | str:
    network = facts.network
    if facts.adjoints is None or network.spatial:
        return "it needs the rate equations of a well-mixed model"
    fast, jumps = fast_reversible_channels(facts.adjoints.paths[0])
    work, latency = plan_costs.hybrid_path(network, jumps)
    base = BlockCost(work * facts.points, latency)
    if not fast or base.work > facts.exact.work / 4:
        return "fast reversible reactions are not most of the work"
    pair = facts.exact.plus(plan_costs.RECORDING * facts.exact.work + base.work, base.latency)
    if not budget.affords(pair(PILOT)):
        return COSTLY_PILOT
    try:
        ladder = Multilevel([Hybrid(fast, tolerance=1e-3), Direct()], CommonProcess()).checked(network)
    except ModelError:
        return "the model's events do not allow it"
    sides = budget.sides(pair(PILOT), level_sampler(facts.question, ladder, 1, None), PILOT, np.inf)
    if sides is None:
        return "its pilot failed"
    difference = sides[1].plain - sides[0].plain
    first = facts.forecast(replace(base, work=sides[0].work / PILOT), sides[0].plain, sides[0].plain)
    second = replace(facts.forecast(pair, difference, difference), risk_share=risk_share(ladder.levels, 1))
    return Bid(
        Plan(ladder), "a Hybrid level closed exactly", facts.total_cost(first, second), base(PILOT) + pair(2)
    )
