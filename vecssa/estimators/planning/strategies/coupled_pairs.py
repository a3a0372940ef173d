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
from vecssa.kernels import plan_costs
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
            with suppress(NoControl):
                shaped = self.controlled.reshape(1, *difference.low.shape)
                return [replace(control, coefficients=shaped) for control in difference.controls(method)]
        return None


def first_pairing(difference: Difference, method: Method, named: Coupling | None) -> Pairing:
    """That of the first pilots."""
    if named:
        return Pairing(named, "The coupling was given.")
    coupling = next(_candidates(difference, method))
    return Pairing(coupling, f"{coupling!r} suits most such models.")


def pair_cost(network: Network, method: Method, steps: float, points: int) -> BlockCost:
    """Of pairs whose sides each take that many steps."""
    alone = exact_cost(network, steps, points) if method.exact else leap_cost(network, method, steps, points)
    return BlockCost(*(plan_costs.PAIR * each for each in vars(alone).values()))


def choose_pairing(
    difference: Difference,
    method: Method,
    named: Coupling | None,
    control_variates: bool | None,
    accuracy: Accuracy,
    budget: Budget,
    first: Driver,
    run_pilot: Callable[[Coupling, list[Scaled] | None], Driver],
) -> tuple[Pairing, Driver]:
    """The best bid and its pilot. `first` is that of `first_pairing`, and the rest run while the budget allows."""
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
        own = pilot.levels[0]
        paths = float((pilot.guarded_variance() * own.paths / np.maximum(allowed, 1e-300)).max())
        cost = max(paths - own.paths, 0.0) * own.cost
        tried.append((replace(pairing, cost=cost), pilot))
        budget.consider(Bid(Plan(Multilevel([method])), pairing.name, cost))

    def try_pilot(coupling: Coupling, controls: list[Scaled] | None) -> None:
        budget.spent += pilot_cost
        pilot = run_pilot(coupling, controls)
        if not budget.runner.stopped:
            bid(Pairing(coupling, "", _paying(pilot) if controls else None), pilot)

    def best() -> tuple[Pairing, Driver]:
        return min(tried, key=lambda each: each[0].cost)

    bid(start := first_pairing(difference, method, named), first)
    controls, making = None, 2 * points * plan_costs.mean_field(network)
    if method.has_martingale and (
        control_variates
        or (control_variates is None and not named and budget.affords(2 * pilot_cost + making, 2))
    ):
        with suppress(NoControl, SimulationError):
            try_pilot(start.coupling, controls := difference.controls(method))
    controls = controls if best()[0].controlled is not None else None
    others = (
        iter(()) if named else (each for each in _candidates(difference, method) if each != start.coupling)
    )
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


def _paying(driver: Driver) -> Floats:
    level = driver.levels[0]
    return (level.moments.variance < level.plain.variance).astype(np.float64)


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
