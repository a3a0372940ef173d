"""Tau-leaping of only those channels whose species are plentiful."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vecssa.errors import positive_number
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, Mask, Matrix, compact
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.model.expression import names_in


@dataclass(frozen=True, repr=False)
class PartitionedLeap(AdaptiveTauLeap):
    """Fire a channel exactly while anything that it changes or reads is scarce, and leap the rest.

    Approximate, but it gets extinction and the first few molecules right, and its bias vanishes as `xi` does. It
    pays when species are scarce for part of a path, as at the start of an epidemic, or when the scarce ones take
    part in few of the events. Each exact firing ends a leap, so it is slow where most firings are exact.

    Propensities are frozen at the state that is expected half-way through a leap, so that the bias in growth and
    in oscillations falls about as the square of `xi`.

    Parameters
    ----------
    xi : float
        Bounds the expected relative change in a propensity over a leap, as in `AdaptiveTauLeap`.
    scarce : float, optional
        The count below which a species is scarce. The default is ``1 / xi``, and at least 20. A species that no
        reaction changes is never scarce.

    References
    ----------
    Cao, Gillespie and Petzold (2005), J. Chem. Phys. 123, 054104. The midpoint rule is that of Gillespie (2001),
    J. Chem. Phys. 115, 1716.

    Examples
    --------
    >>> import vecssa as vs
    >>> outbreak = vs.Model({"I": 1}, [vs.Reaction("I -> 2 I", rate=2), vs.Reaction("I ->", rate=1)])
    >>> result = vs.estimate(outbreak, "I == 0", 5, paths=4000, method=vs.PartitionedLeap(0.05), seed=1)
    >>> round(float(result["estimate"]), 1)
    0.5
    """

    scarce: float | None = None
    kind = "partitioned"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(scarce=None if self.scarce is None else positive_number(self.scarce, "scarce"))

    def rule_cost(self, network: Network) -> float:
        return super().rule_cost(network) + costs.partition(network) + costs.midpoint(network)

    def frozen(
        self, network: Network, state: Floats, rates: Floats, exact: Mask | None, now: Floats, stop: Floats
    ) -> tuple[Floats, Floats]:
        """Those half-way through the leap. It is cut short if they differ much from the first, as when it is stiff."""
        assert exact is not None
        counts, leaping = state[: network.counted], ~exact
        half = 1 / (2 / (stop - now) + (rates * exact).sum(axis=0))  # an exact firing may end it early
        drift = _drift(network, state, rates * leaping, now)
        midway = state.copy()
        np.fmax(counts + np.rint(drift * half), 0, midway[: network.counted])
        change = network.rates(midway, now + half) - rates
        # A fault is to be reported in a state that was reached.
        np.putmask(change, ~np.isfinite(change), 0.0)
        error = np.abs(_drift(network, state, change * leaping, now)) / np.maximum(self.xi**2 * counts, 1.0)
        error = 2 * half * error[network.orders > 0].max(axis=0, initial=0.0)
        share = 1 / np.sqrt(np.fmax(error, 1.0))
        sooner = np.maximum(now + 2 * half * share, np.nextafter(now, np.inf))
        return rates + share * change, np.where(share < 1, sooner, stop)

    def exact_channels(self, network: Network, state: Floats) -> Mask:
        rows, involves = _involvement(network)
        return involves @ (state[rows] < (self.scarce or max(20.0, 1 / self.xi))).astype(np.float64) > 0


def _drift(network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
    drift: Floats = network.stoichiometry.matrix @ rates
    if bursts := bursts_of(network):
        drift += bursts.gains @ ((bursts.means(state, now) - 1) * (bursts.fired_by @ rates))
    return drift


@lru_cache(maxsize=8)
def _involvement(network: Network) -> tuple[Integers, Matrix]:
    """The counts that reactions change, and over (channel, count) which of them each one changes or reads."""
    kinetics, table, voxels = network.kinetics, network.stoichiometry, np.arange(network.voxels)
    place, channels = np.nonzero(table.amounts)
    read = [
        (j, kinetics.row_of[n])
        for j, law in enumerate(kinetics.propensities)
        for n in names_in(law) & kinetics.changing
    ]
    readers, counts = (np.array(read, np.intp).reshape(-1, 2).T[..., None] * voxels.size + voxels).reshape(
        2, -1
    )
    channels, counts = np.append(channels, readers), np.append(table.targets[place, channels], counts)
    is_species = np.array([not name.startswith("@") for name in network.names])[counts]
    rows, columns = np.unique(counts[is_species], return_inverse=True)
    return rows, compact(np.ones(columns.size), channels[is_species], columns, (network.size, rows.size))
