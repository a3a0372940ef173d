"""Which plain loop has a method's law, and which networks the loops can run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

from vecssa.kernels.network.ensemble import Ensemble
from vecssa.loops import single
from vecssa.loops.leap import Rule, adaptive_rule, fixed_rule
from vecssa.loops.network import Randomness, ScalarNetwork, State
from vecssa.loops.r_leap import r_leap
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.next_reaction import NextReaction
from vecssa.methods.r_leap import RLeap
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import names_in

Loop = Callable[[float, Randomness], State]  # from the end time to the final counts

_MOST_REFRESHES = 200_000  # over all channels, as each is written out


def leap_rule(network: ScalarNetwork, method: TauLeap | AdaptiveTauLeap) -> Rule:
    return fixed_rule(method.tau) if isinstance(method, TauLeap) else adaptive_rule(network, method.xi)


def loop_of(network: ScalarNetwork, method: Method) -> Loop | None:
    """None if the thesis has no such loop. A subclass may have another law, and so has none."""
    if type(method) not in (Direct, NextReaction, RLeap, TauLeap, AdaptiveTauLeap):
        return None
    if isinstance(method, RLeap):
        return partial(r_leap, network, method.k)
    if isinstance(method, TauLeap | AdaptiveTauLeap):
        return partial(single.tau_leap, network, leap_rule(network, method))
    return partial(single.direct if isinstance(method, Direct) else single.next_reaction, network)


def counting_network(ensemble: Ensemble) -> ScalarNetwork | None:
    """The network with one more count, the last, of all firings. None unless reactions are all there is to it."""
    network, species = ensemble.network, ensemble.network.species
    if network.features or network.has_stops or len(network.names) > len(species):
        return None
    table, propensities = network.stoichiometry, network.kinetics.propensities
    changes = [
        {species[row]: int(amount) for row, amount in zip(rows, amounts, strict=True) if amount}
        for rows, amounts in zip(table.targets.T[:-1], table.amounts.T[:-1], strict=True)
    ]
    readers = Counter(name for propensity in propensities for name in names_in(propensity))
    if sum(readers[name] for change in changes for name in change) > _MOST_REFRESHES:
        return None
    start = {name: int(count) for name, count in ensemble.first_values.items()}
    return ScalarNetwork(
        start | {"@events": 0}, [change | {"@events": 1} for change in changes], propensities
    )
