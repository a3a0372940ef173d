"""Choosing a finite difference's coupling and controls: whichever leaves the least variance times work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import CommonProcess, GroupedSampling, Independent, MultiChoice, SplitPropensity
from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import NoControl, Scaled, allows_controls
from vecssa.estimators.differences import Difference
from vecssa.estimators.driver import PILOT, Driver
from vecssa.estimators.planning.forecasts import BlockCost, exact_cost, leap_cost
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import States
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap

_PILOT_SHARE = 0.2  # of the job's cost, that one more pilot may take


@dataclass(frozen=True)
class Pairing:
    """`controlled` is 1 for each output whose control pays. `pilot` holds paths that may be kept."""

    coupling: Coupling
    reason: str
    controlled: Floats | None = None
    pilot: Driver | None = None

    def controls(self, difference: Difference, method: Method) -> list[Scaled] | None:
        if self.controlled is not None:
            with suppress(NoControl):
                shaped = self.controlled.reshape(1, *difference.low.shape)
                return [replace(control, coefficients=shaped) for control in difference.controls(method)]
        return None


def choose_pairing(
    difference: Difference,
    method: Method,
    named: Coupling | None,
    control_variates: bool | None,
    accuracy: Accuracy,
    new_driver: Callable[[], Driver],
) -> Pairing:
    """Each further pilot is run only while it is cheap beside the best job so far."""
    network = difference.high.ensemble.network
    couplings = iter([named]) if named else _candidates(difference, method)
    first = next(couplings)
    wanted = control_variates if control_variates is not None else named is None
    wanted = wanted and allows_controls(method, network)
    if not control_variates and (named or (accuracy.paths or [np.inf])[0] < 8 * PILOT):
        return Pairing(first, "The coupling was given." if named else f"{first!r} suits most such models.")

    def run_pilot(coupling: Coupling, controls: list[Scaled] | None) -> Driver:
        driver = new_driver()
        driver.add(difference.sampler(method, coupling, controls))
        driver.sample([PILOT])
        return driver

    base = run_pilot(first, None)
    level = base.levels[0]
    if base.runner.stopped:
        return Pairing(first, "Time ran out during the pilot.", pilot=base)
    spread = base.guarded_variance() * PILOT
    if accuracy.paths is None:
        allowed = accuracy.allowed_variance(np.abs(base.mean) + np.sqrt(spread / PILOT))
    else:
        allowed = spread / accuracy.paths[0]

    def job(driver: Driver) -> float:
        paths = (driver.guarded_variance() * PILOT / np.maximum(allowed, 1e-300)).max()
        return float(max(paths, PILOT) * driver.levels[0].cost)

    steps, points = level.steps / PILOT, difference.high.ensemble.points
    alone = exact_cost(network, steps, points) if method.exact else leap_cost(network, method, steps, points)
    pilot_cost = BlockCost(1.5 * level.cost, 2 * alone.latency, 3 * alone.tick_latency, 4.5 * level.cost)(
        PILOT
    )
    best, least, controls, tried = Pairing(first, ""), job(base), None, 1
    if wanted and (
        control_variates
        or 3 * pilot_cost + 2 * points * plan_costs.mean_field(network) < least * _PILOT_SHARE
    ):
        with suppress(NoControl, SimulationError):
            controls = difference.controls(method)
            trial = run_pilot(first, controls)
            tried += 1
            if not trial.runner.stopped and job(trial) < least:
                best, least = Pairing(first, "", _paying(trial)), job(trial)
    controls = controls if best.controlled is not None else None
    while pilot_cost < _PILOT_SHARE * least and (coupling := next(couplings, None)):
        trial = run_pilot(coupling, controls)
        tried += 1
        if not trial.runner.stopped and job(trial) < least:
            best, least = Pairing(coupling, "", _paying(trial) if controls else None), job(trial)
    if tried == 1:
        return Pairing(
            first, f"{first!r} answers this in about the time that more pilots would take.", pilot=base
        )
    chosen = f"{best.coupling!r}{' with adjoint controls' * (best.controlled is not None)}"
    return replace(best, reason=f"{chosen} had the least variance times work in {tried} pilots.")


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
