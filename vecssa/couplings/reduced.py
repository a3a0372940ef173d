"""Pairs in which a side is a simplified model: `Hybrid`, `Deterministic` or `Reduced` (thesis section 7.2.2).

With common processes, a channel that jumps in both sides follows one unit-rate Poisson process. The sides then
differ only as far as its *integrated* propensities do, in which the noise of fast channels averages out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.split import exact_exact
from vecssa.errors import ModelError
from vecssa.kernels.exact.arrivals import MOST_RECORDED, RecordedArrivals, keyed_gaps
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.adapters import ReducedAdapter, SubsetAdapter, joined_stats, parts_of_block
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.methods.reduced import Reduced
from vecssa.methods.simplified import Simplified
from vecssa.model.expression import TIME, names_in

_SCOUTS = 4  # paths run only to see how many arrivals a path needs
_NARROWEST = 256  # lanes, below which a block is not worth dividing


def check_common(coarse: Method, fine: Method, network: Network) -> None:
    for method in (coarse, fine):
        _check_matched(method, network)
        if isinstance(method, Simplified):
            method.check_driven(network)


def check_split(coarse: Method, fine: Method, network: Network) -> None:
    for method in (coarse, fine):
        _check_matched(method, network)


def _check_matched(method: Method, network: Network) -> None:
    if isinstance(method, Reduced) and not method.jumping(network):
        raise ModelError(
            "No reaction of the smaller model is matched with one of the full model, so their paths would share "
            "nothing. Say which fire together, as in Reduced(model, channels={'S -> P': 'ES -> E + P'})."
        )


def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """Two simplified sides, on the same gaps."""
    gaps = keyed_gaps(draw_key(rng))
    first, second = (
        _simplified(side).start_driven(side.network, side.state, gaps, rng).finish(side.observers)
        for side in (coarse, fine)
    )
    return first, second


def run_following(simple: Side, exact: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """The exact side runs as it does alone, and the simplified one then reuses its arrivals."""
    method, network, width = _simplified(simple), exact.network, exact.state.shape[1]
    # A propensity that varies smoothly with time has no exact integral here, so its channel is left uncoupled.
    shared = [
        j
        for j in method.jumping(simple.network)
        if TIME.name not in names_in(network.kinetics.propensities[j])
    ]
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
        stats = exact.method.run(
            network, exact.state[:, part], [SubsetAdapter(exact.observers, part), record], rng
        )
        leaders.append(replace(stats, work=stats.work + record.tick_cost * stats.steps.sum()))
        run = method.start_driven(simple.network, simple.state[:, part], record.gaps, rng)
        followers.append(run.finish([SubsetAdapter(simple.observers, part)]))
    return joined_stats(followers), joined_stats(leaders)


def run_split(reduced: Side, exact: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    assert isinstance(reduced.method, Reduced)
    matching = reduced.method.matching(reduced.network)
    watching = [ReducedAdapter(reduced.observers, matching.reader)]
    smaller = Side(exact.method, matching.network, matching.start(reduced.state), watching)
    return exact_exact.run_pair(smaller, exact, rng, matching.channels)


def _simplified(side: Side) -> Simplified:
    assert isinstance(side.method, Simplified)
    return side.method
