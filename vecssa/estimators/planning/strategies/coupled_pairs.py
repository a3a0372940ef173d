"""Bids for a finite difference: a pilot of each coupling, with adjoint controls where they pay."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import CommonProcess, GroupedSampling, Independent, MultiChoice, SplitPropensity
from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import NoControl, Scaled
from vecssa.estimators.derivatives.differences import Difference
from vecssa.estimators.driver import PILOT, Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.forecasts import BlockCost, exact_cost, leap_cost
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.kernels import costs, plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import States
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap


@dataclass(frozen=True)
class Pairing:
    """How two sides are run. `controlled` is 1 for each output whose control pays. `cost` is the job's forecast."""

    coupling: Coupling
    reason: str
    controlled: Floats | None = None
    cost: float = np.inf

    @property
    def name(self) -> str:
        return f"{self.coupling!r}{' with adjoint controls' * (self.controlled is not None)}"

    def controls(self, difference: Difference, method: Method) -> list[Scaled] | None:
        if self.controlled is not None:
            with suppress(NoControl, SimulationError):
                shaped = self.controlled.reshape(1, *difference.low.shape)
                return [replace(control, coefficients=shaped) for control in difference.controls(method)]
        return None


def first_pairing(
    difference: Difference, method: Method, named: Coupling | None, control_variates: bool | None
) -> Pairing:
    """That of the first pilots. Long ones have controls from the start, as a second pilot would double the job."""
    if control_variates is None and not named:
        control_variates = _is_long(difference, method)
    controlled = np.ones(difference.weight.size) if control_variates and method.has_martingale else None
    if named:
        return Pairing(named, "The coupling was given.", controlled)
    coupling = next(_candidates(difference, method))
    return Pairing(coupling, f"{coupling!r} suits most such models.", controlled)


def _making_controls(difference: Difference) -> float:
    ensemble = difference.high.ensemble
    return 2 * ensemble.points * plan_costs.mean_field(ensemble.network)


def _is_long(difference: Difference, method: Method) -> bool:
    """Whether a pilot of exact pairs would cost far more than controls, if they kept their first pace."""
    ensemble, horizon = difference.high.ensemble, difference.high.horizon
    if not method.exact or not horizon < np.inf:
        return False
    state = ensemble.start_paths(np.zeros(1, np.intp))
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(ensemble.network.rates(state, np.zeros(state.shape[1])), posinf=0.0)
    pilot = pair_cost(ensemble.network, method, horizon * rates.sum(axis=0).mean(), ensemble.points)(PILOT)
    return pilot > max(plan_costs.LONG_DIFFERENCE, 5 * _making_controls(difference))


def keep_paying(pilot: Driver) -> Floats | None:
    """Take the controls off each output that they do not help, in its samples so far too. Gives 1 for the others."""
    level = pilot.levels[0]
    if not any(term.control for term in level.sampler.terms):
        return None
    pays = level.moments.variance < level.plain.variance
    level.moments = level.moments.where(pays, level.plain)
    for samples, plain, _ in level.kept:
        samples[~pays] = plain[~pays]
    shaped = pays.reshape(1, *level.sampler.question.shape).astype(np.float64)
    terms = [
        replace(term, control=Scaled(term.control.control, shaped) if pays.any() else None)
        for term in level.sampler.terms
        if isinstance(term.control, Scaled)
    ]
    level.sampler = replace(level.sampler, terms=terms)
    return shaped.ravel() if pays.any() else None


def pair_cost(network: Network, method: Method, steps: float, points: int) -> BlockCost:
    """Of pairs whose sides each take that many steps."""
    if not method.exact:
        alone = leap_cost(network, method, steps, points)
    elif network.spatial:  # pairs go by voxels, however few there are
        alone = BlockCost(
            steps * points * costs.voxel_tick(network), steps * plan_costs.tick_latency(network)
        )
    else:
        alone = exact_cost(network, steps, points)
    return BlockCost(*(plan_costs.PAIR * each for each in vars(alone).values()))


def choose_pairing(
    difference: Difference,
    method: Method,
    named: Coupling | None,
    control_variates: bool | None,
    accuracy: Accuracy,
    budget: Budget,
    start: Pairing,
    first: Driver,
    run_pilot: Callable[[Coupling, list[Scaled] | None], Driver],
) -> tuple[Pairing, Driver]:
    """The best bid and its pilot. `first` is that of `start`, and the rest run while the budget allows."""
    network, points, level = (
        difference.high.ensemble.network,
        difference.high.ensemble.points,
        first.levels[0],
    )
    pilot_cost = pair_cost(network, method, level.steps / level.paths, points)(PILOT)
    spread = first.guarded_variance() * level.paths
    if accuracy.paths is None:
        allowed = accuracy.allowed_variance(np.abs(first.mean) + np.sqrt(spread / level.paths))
    else:
        allowed = spread / accuracy.paths[0]
    tried: list[tuple[Pairing, Driver]] = []

    def bid(pairing: Pairing, pilot: Driver) -> None:
        own, pairing = pilot.levels[0], replace(pairing, controlled=keep_paying(pilot))
        paths = float((pilot.guarded_variance() * own.paths / np.maximum(allowed, 1e-300)).max())
        cost = max(paths - own.paths, 0.0) * own.cost
        tried.append((replace(pairing, cost=cost), pilot))
        budget.consider(Bid(Plan(Multilevel([method])), pairing.name, cost))

    def try_pilot(coupling: Coupling, controls: list[Scaled] | None) -> None:
        budget.spent += pilot_cost
        pilot = run_pilot(coupling, controls)
        if not budget.runner.stopped:
            bid(Pairing(coupling, ""), pilot)

    def best() -> tuple[Pairing, Driver]:
        return min(tried, key=lambda each: each[0].cost)

    bid(start, first)
    is_open = method.has_martingale and control_variates is None and not named and start.controlled is None
    if is_open and budget.affords(2 * pilot_cost + _making_controls(difference), 2):
        with suppress(NoControl, SimulationError):
            try_pilot(start.coupling, difference.controls(method))
    sides = best()[1].levels[0].sampler.terms
    controls = [side.control for side in sides if isinstance(side.control, Scaled)] or None
    others = (
        iter(()) if named else (each for each in _candidates(difference, method) if each != start.coupling)
    )
    pilot_cost *= plan_costs.OTHER_COUPLING
    while budget.affords(pilot_cost, 1.5) and (coupling := next(others, None)):
        try_pilot(coupling, controls)
    pairing, pilot = best()
    reason = f"{pairing.name} had the least variance times work in {len(tried)} pilots."
    if len(tried) == 1:
        reason = (
            start.reason
            if named
            else f"{pairing.name} answers this in about the time that more pilots would take."
        )
    return replace(pairing, reason=reason), pilot


def _candidates(difference: Difference, method: Method) -> Iterator[Coupling]:
    """Those that can run the model, the safest guess first."""
    network = difference.high.ensemble.network

    def listed() -> Iterator[Coupling]:
        if not network.spatial or not method.exact:
            yield from (SplitPropensity(), CommonProcess())
            return
        yield from (CommonProcess(), GroupedSampling())
        if threshold := _settled_count(difference, network) * 2 // 3:
            yield MultiChoice(threshold)
        yield SplitPropensity()

    any_fit = False
    for coupling in listed():
        try:
            for side in (difference.low, difference.high):
                coupling.check(method, method, side.ensemble.network)
        except ModelError:
            continue
        any_fit = True
        yield coupling
    if not any_fit:
        yield Independent()


def _settled_count(difference: Difference, network: Network) -> int:
    """The molecules in the voxel of a typical molecule at the end, from a few rough paths. 0 if they fail."""
    state = difference.high.ensemble.start_paths(np.zeros(4, np.intp))[:, :16]
    seen = States(range(network.counted), np.array([network.end]), state.shape[1])
    try:
        TauLeap(network.end / 2000).run(network, state, [seen], np.random.default_rng(0))
    except SimulationError:
        return 0
    totals = np.sort(seen.values.reshape(-1, network.voxels * state.shape[1]).sum(axis=0))
    return int(totals[totals.cumsum().searchsorted(totals.sum() / 2)])
