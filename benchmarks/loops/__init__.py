"""The thesis's pseudo-code for pairs and for space, corrected where it is biased, as `vecssa.loops` has it for paths.

The tests hold vecssa's array kernels to these laws, and the study times them against each other.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import vecssa as vs
from benchmarks.loops import common_process, r_leap, space, split
from benchmarks.loops.network import Network
from vecssa.loops.methods import leap_rule, loop_of
from vecssa.loops.network import Randomness

__all__ = ["Network", "method_loop", "pair_loop", "sample"]

Loop = Callable[[float, Randomness], Any]  # (end, randomness) to the final state, or to a pair of them


def method_loop(network: Network, method: Any) -> Loop:
    """The loop with the law of a vecssa method."""
    in_space = network.voxels > 1 and method == vs.Direct()
    if loop := partial(space.direct, network) if in_space else loop_of(network, method):
        return loop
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
        return partial(module.leap_exact, first, leap_rule(first, coarse))
    return partial(module.leap_leap, first, leap_rule(first, coarse), leap_rule(first, fine))


def sample(loop: Loop, end: float, paths: int, seed: int) -> np.ndarray:
    """Final counts over (path, species), or for a pair over (path, side, species)."""
    randomness = Randomness(seed)
    return np.array([loop(end, randomness) for _ in range(paths)])
