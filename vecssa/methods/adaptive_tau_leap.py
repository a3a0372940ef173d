"""Tau-leaping with a step chosen from each path's own state (thesis Algorithm 4.1, equation 4.12)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from vecssa.errors import positive_number
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.methods.base import PoissonLeap

_TABLES: WeakKeyDictionary[Network, tuple[Any, ...]] = WeakKeyDictionary()


@dataclass(frozen=True, repr=False)
class AdaptiveTauLeap(PoissonLeap):
    """Leap as far as keeps the expected relative change in every propensity below `xi`.

    Approximate. Each path takes its own steps, so it suits models whose pace changes along a path or between
    paths. A count may always change by one, so the bias does not vanish as `xi` does: end a `Multilevel`
    ladder with `Direct()` to remove it.

    Parameters
    ----------
    xi : float
        The control parameter of Cao, Gillespie and Petzold, usually from 0.01 to 0.3.

    References
    ----------
    Lester (2017), Algorithm 4.1 and equation 4.12.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.AdaptiveTauLeap(0.1), paths=1000, seed=1)["X"].mean()), -1)
    350.0
    """

    xi: float

    def __post_init__(self) -> None:
        self._set(xi=positive_number(self.xi, "The control parameter xi"))

    @property
    def step(self) -> float:
        return self.xi

    def check(self, network: Network) -> None:
        super().check(network)
        if network.endless:
            network.refuse(f"With times=np.inf, {self!r}", {"time": "Use TauLeap(tau) or Direct()."})

    def rule_cost(self, network: Network) -> float:
        return costs.step_rule(network)

    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        if network not in _TABLES:
            rows = np.flatnonzero(network.orders)
            change = network.stoichiometry.matrix[rows]
            _TABLES[network] = rows, 1 / network.orders[rows, None], change, change * change
        rows, weight, change, squared_change = _TABLES[network]
        allowed = np.maximum(state[rows] * (self.xi * weight), 1.0)
        drift, variance = change @ rates, squared_change @ rates
        if bursts := bursts_of(network):  # the mean square of a size is taken to be a geometric one's
            means, gains, fired = bursts.means(state, now), bursts.gains[rows], bursts.fired_by @ rates
            drift += gains @ ((means - 1) * fired)
            variance += (gains * gains) @ ((2 * means * means + means - 1) * fired)
        pace = np.maximum(np.abs(drift), variance / allowed)
        pace /= allowed
        step = 1 / pace.max(axis=0, initial=0.0)
        if network.time_dependent or network.kinetics.watches_state or network.kinetics.flow_changes:
            # The rule sees neither a rate that time will change nor a trigger on a species that no rate reads.
            length = now + 8 / self.xi / rates.sum(axis=0) if network.endless else network.end
            step = np.minimum(step, min(self.xi, 1.0) * length / 8)
        return np.maximum(now + step, np.nextafter(now, np.inf))
