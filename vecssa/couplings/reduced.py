"""Pairs in which a side is a simplified model: `Hybrid`, `Deterministic` or `Reduced` (thesis section 7.2.2).

With common processes, a channel that jumps in both sides follows one unit-rate Poisson process. The sides then
differ only as far as its *integrated* propensities do, in which the noise of fast channels averages out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Coupling, OwnLoop, Side
from vecssa.couplings.split import SplitPropensity
from vecssa.couplings.split.exact_exact import run_exact_pair
from vecssa.errors import ModelError
from vecssa.kernels.exact.arrivals import MOST_RECORDED, RecordedArrivals, keyed_gaps
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.adapters import SubsetAdapter, joined_stats, parts_of_block
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.methods.reduced import Reduced
from vecssa.methods.simplified import Simplified
from vecssa.model.expression import TIME, names_in

_SCOUTS = 4  # paths run only to see how many arrivals a path needs
_NARROWEST = 256  # lanes, below which a block is not worth dividing


class SimplifiedLoop(OwnLoop):
    def suits(self, coarse: Method, fine: Method, network: Network) -> bool:
        return isinstance(coarse, Simplified) or isinstance(fine, Simplified)

    def check(self, coupling: Coupling, coarse: Method, fine: Method, network: Network) -> None:
        (_check_split if isinstance(coupling, SplitPropensity) else _check_common)(
            coupling, coarse, fine, network
        )

    def run(
        self, coupling: Coupling, coarse: Side, fine: Side, rng: np.random.Generator
    ) -> tuple[RunStats, RunStats]:
        return (_run_split if isinstance(coupling, SplitPropensity) else _run_common)(coarse, fine, rng)


def _check_common(coupling: Coupling, coarse: Method, fine: Method, network: Network) -> None:
    """Raise `ModelError` unless the two can follow common Poisson processes."""
    _check_each(coarse, fine, network)
    if not all(method.exact or isinstance(method, Simplified) for method in (coarse, fine)):
        raise ModelError(
            f"{coupling!r} cannot join {_short(coarse)} to {_short(fine)}. Follow a simplified model with a less "
            "simplified one or with Direct(), or use Independent()."
        )
    for method in (coarse, fine):
        if isinstance(method, Simplified):
            method.check_driven(network)


def _run_common(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    if coarse.method.exact:
        return _follow(fine, coarse, rng)[::-1]
    if fine.method.exact:
        return _follow(coarse, fine, rng)
    gaps = keyed_gaps(draw_key(rng))
    first, second = (
        _simplified(side).run_driven(side.network, side.state, side.observers, gaps, rng)
        for side in (coarse, fine)
    )
    return first, second


def _follow(simple: Side, exact: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """The exact side runs as it does alone, and the simplified one then reuses its arrivals."""
    method, network, width = _simplified(simple), exact.network, exact.state.shape[1]
    # A propensity that varies smoothly with time has no exact integral here, so its channel is left uncoupled.
    shared = [j for j in method.jumping(simple.network) if TIME.name not in names_in(network.propensities[j])]
    if not shared:
        return simple.run_alone(rng), exact.run_alone(rng)
    widest = width
    if width > _NARROWEST:
        scouts = simple.state[:, np.linspace(0, width - 1, _SCOUTS).astype(np.intp)]
        jumps = int(method.run(simple.network, scouts, [], rng).steps.max())
        widest = max(_NARROWEST, MOST_RECORDED // (len(shared) * (jumps + jumps // 2 + 16)))
    followers, leaders = [], []
    for part in parts_of_block(width, widest):
        record = RecordedArrivals(network, shared, part.stop - part.start, keyed_gaps(draw_key(rng)))
        views = [SubsetAdapter(observer, part) for observer in exact.observers]
        stats = exact.method.run(network, exact.state[:, part], [*views, record], rng)
        leaders.append(replace(stats, work=stats.work + record.tick_cost * stats.steps.sum()))
        views = [SubsetAdapter(observer, part) for observer in simple.observers]
        followers.append(method.run_driven(simple.network, simple.state[:, part], views, record.gaps, rng))
    return joined_stats(followers), joined_stats(leaders)


def _check_split(coupling: Coupling, coarse: Method, fine: Method, network: Network) -> None:
    """Raise `ModelError` unless the two can split their propensities: a smaller model, and the exact one."""
    _check_each(coarse, fine, network)
    reduced = coarse if fine.exact else fine
    if not (isinstance(reduced, Reduced) and (coarse.exact or fine.exact)):
        raise ModelError(
            f"{coupling!r} cannot join {_short(coarse)} to {_short(fine)}. Use CommonProcess() or Independent()."
        )
    if network.delayed or reduced.matching(network).network.delayed:
        raise ModelError(f"{coupling!r} cannot run reactions with a delay. Use Independent().")


def _run_split(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:

    if coarse.method.exact:
        return _run_split(fine, coarse, rng)[::-1]
    assert isinstance(coarse.method, Reduced)
    matching = coarse.method.matching(coarse.network)
    smaller = Side(
        fine.method, matching.network, matching.start(coarse.state), matching.views(coarse.observers)
    )
    return run_exact_pair(smaller, fine, rng, matching.channels)


def _check_each(coarse: Method, fine: Method, network: Network) -> None:
    for method in (coarse, fine):
        method.check(network)
        if isinstance(method, Reduced) and not method.jumping(network):
            raise ModelError(
                "No reaction of the smaller model is matched with one of the full model, so their paths would share "
                "nothing. Say which fire together, as in Reduced(model, channels={'S -> P': 'ES -> E + P'})."
            )


def _simplified(side: Side) -> Simplified:
    assert isinstance(side.method, Simplified)
    return side.method


def _short(method: Method) -> str:
    return "Reduced(...)" if isinstance(method, Reduced) else repr(method)
