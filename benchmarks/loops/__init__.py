"""The thesis's pseudo-code, corrected where it is biased, as scalar Python that makes one path at a time.

The tests hold vecssa's array kernels to these laws, and the study times them against each other. To keep that
fair the loops use lists and local names, refresh only the propensities that a firing changes, and call
formulas that are compiled as a person would write them out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.loops import common_process, r_leap, single, space, split
from benchmarks.loops.leap import adaptive_rule, fixed_rule
from benchmarks.loops.network import Network, Randomness

__all__ = ["Network", "method_loop", "pair_loop", "sample"]

Loop = Callable[[float, Randomness], Any]  # (end, randomness) to the final state, or to a pair of them


def _rule(network: Network, method: Any) -> Any:
    return fixed_rule(method.tau) if hasattr(method, "tau") else adaptive_rule(network, method.xi)


def method_loop(network: Network, method: Any) -> Loop:
    """The loop with the law of a vecssa method."""
    match type(method).__name__:
        case "Direct":
            return partial(space.direct if network.voxels > 1 else single.direct, network)
        case "NextReaction":
            return partial(single.next_reaction, network)
        case "RLeap":
            return partial(r_leap.r_leap, network, method.k)
        case "TauLeap" | "AdaptiveTauLeap":
            return partial(single.tau_leap, network, _rule(network, method))
    raise ValueError(f"There is no plain loop for {method!r}.")


def pair_loop(first: Network, second: Network, coarse: Any, fine: Any, coupling: Any) -> Loop:
    """The loop with the joint law of a vecssa pair. If just one side is exact, it is the fine one."""
    name = type(coupling).__name__
    if name == "Independent":
        one, other = method_loop(first, coarse), method_loop(second, fine)
        return lambda end, randomness: (one(end, randomness), other(end, randomness))
    if name == "GroupedSampling":
        return partial(space.grouped_sampling, first, second)
    if name == "MultiChoice":
        return partial(space.multi_choice, first, second, coupling.threshold)
    if hasattr(coarse, "k"):
        return partial(r_leap.r_leap_pair, first, coarse.k, getattr(fine, "k", 1))
    module = {"SplitPropensity": split, "CommonProcess": common_process}[name]
    if coarse.exact:
        return partial(module.exact_exact, first, second)
    if fine.exact:
        return partial(module.leap_exact, first, _rule(first, coarse))
    return partial(module.leap_leap, first, _rule(first, coarse), _rule(first, fine))


def sample(loop: Loop, end: float, paths: int, seed: int) -> np.ndarray:
    """Final counts over (path, species), or for a pair over (path, side, species)."""
    randomness = Randomness(seed)
    return np.array([loop(end, randomness) for _ in range(paths)])
