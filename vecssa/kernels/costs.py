"""The cost model: what each kind of step costs, in counted work.

Work is worked out from counts of steps, never from a clock, so that a seed fixes every decision made with it.
A unit is roughly a nanosecond on a wide block. A cost is for one lane, and where it takes a `width`, it includes
that lane's share of the overhead of NumPy's calls.
"""

from __future__ import annotations

import math

import numpy as np

from vecssa.kernels.network.network import Network

CALL = 500.0  # the overhead of one NumPy call
VOXEL_CALLS = 160  # that a tick by voxels takes as long as
POISSON_DRAW = 14.0
MULTINOMIAL_SHARE = 40.0  # of one channel
KEYED_GAP = 8.0  # beyond a fresh gap
KEYED_DRAW, SUMMED_DRAW = 35.0, 500.0  # a burst's size, and the sum of many
PATH_START = 8  # ticks that setting a path up costs as much as
TICKS_PER_R_LEAP = 64  # exact ticks that take about as long
PAIR_TICKS = {"split": 1.9, "grouped": 3.0, "multi-choice": 4.5}  # a tick of a pair in space, over one path's


def rates(network: Network) -> float:
    """Every propensity, once."""
    return (0.25 * len(network.kinetics.rate_program) + 0.1 * network.kinetics.size) * network.voxels


def _entries(network: Network) -> int:
    return min(int(np.count_nonzero(network.stoichiometry.amounts)), 40)


def dense_tick(network: Network, width: float = np.inf, exposure: bool = False) -> float:
    calls = len(network.kinetics.cumulative_program) + _entries(network) + 4 * exposure
    return (
        6.5
        + 0.2 * (calls + network.size * (1 + 3 * exposure))
        + 0.4 * min(network.counted, 30)
        + CALL * (calls + 10) / width
    )


def uniformised_tick(network: Network, width: float = np.inf, exposure: bool = False) -> float:
    calls, entries = (
        len(network.kinetics.cumulative_program) + network.size * (1 + exposure),
        _entries(network),
    )
    wide = 3.1 + 0.17 * calls + 0.05 * entries + 0.4 * min(network.counted, 30)
    return wide + CALL * (calls + network.size + entries + 14) / width


def speculative_stretch(network: Network, guessed: int, rounds: int, cells: int) -> float:
    """For all lanes: `cells` ticks in all, in which `guessed` counts are found in that many rounds."""
    calls = len(network.kinetics.cumulative_program)
    per_cell = 0.25 * (calls + network.size) + 2.0 * guessed + 1
    return rounds * (cells * per_cell + 1.2 * CALL * (calls + 12)) + 14 * cells + 120 * CALL


def choice(count: int, width: float, stages: int) -> float:
    """Picking one of `count` weights over (lane, weight), at once or by way of a block."""
    if stages == 1:
        return 25 + count * (0.7 + 0.07 * count) + 5 * CALL / width
    return 65 + count * 0.07 * count**0.5 + 3.5 * count**0.5 + 16 * CALL / width


def _best_choice(count: int, width: float) -> float:
    return min(choice(count, width, 1), choice(count, width, 2))


def channel_tick(channels: int, factors: int, irregular_calls: int, width: float, exposure: bool) -> float:
    elements = channels * (1.1 * factors + 0.8 * exposure) + 12 + irregular_calls
    return elements + _best_choice(channels, width) + CALL * (factors + 4 + 1.2 * irregular_calls) / width


def matrix_tick(channels: int, terms: int, factors: int, calls: int, width: float, exposure: bool) -> float:
    """The running sums come from that many `terms`, whose products and formulas take that many `calls`."""
    elements = 12 + channels * (0.4 + 0.048 * terms + 0.3 * exposure) + 0.7 * factors + 0.3 * calls
    elements *= 1 + 0.6 * min(width / 1000, 1)  # its arrays outgrow the fastest cache
    return elements + CALL * (6.5 + calls + channels * terms / 1000) / width


def hub_tick(groups: int, members: int, factors: int, width: float) -> float:
    elements = 50 + groups * (0.8 + 1.1 * factors) + 2.5 * members
    return (
        elements + _best_choice(groups, width) + _best_choice(members, width) + CALL * (24 + factors) / width
    )


def replayed_exposure(network: Network, width: float) -> float:
    """Integrating the propensities afterwards, for a stepper that does not as it goes."""
    return 3.0 * network.counted + 2.0 * network.size + CALL * (2 * network.size + 100) / (32 * width)


def tree_depth(leaves: int) -> int:
    return max(1, math.ceil(math.log2(max(leaves, 1)) / 4))


def sparse_tick(network: Network, refreshed: int, gathered: int, calls: int, width: float = np.inf) -> float:
    """A firing has `refreshed` propensities worked out again, from `gathered` counts in that many calls."""
    depth = tree_depth(network.size)
    wide = 14 + 14 * depth + refreshed * (4 + 3 * depth) + 3 * gathered
    return wide + 1.2 * CALL * (20 + 12 * depth + calls) / width


def next_reaction_tick(network: Network) -> float:
    return 20 + rates(network) + 2.0 * network.size


def delay_tick(network: Network) -> float:
    return 3 * dense_tick(network)


def voxel_tick(network: Network, own_clocks: bool = False) -> float:
    """Without clocks of their own, the edges that a species can take from a node are one channel."""
    degree, size = 0 if own_clocks else network.topology.degree, network.kinetics.size
    share = 1 - len(network.topology.moves) * (1 - 1 / degree) / size if degree else 1.0
    local = 30 + 20 * tree_depth(network.voxels) + share * (4 * rates(network) / network.voxels + size)
    return (local + 15 * bool(degree)) * (1.3 if own_clocks else 1.0)


def thinning_tick(network: Network) -> float:
    """What a propensity that varies with time adds to a tick."""
    envelope = network.kinetics.envelope
    return 0.0 if envelope is None else 300.0 if envelope.reads_counts else 5.0


def burst_tick(network: Network) -> float:
    """What bursts add to a tick, if about a fifth of the ticks are bursts."""
    bursts = len(network.kinetics.bursts)
    return 1.5 * bursts + KEYED_DRAW / 5 * bool(bursts)


def leap(network: Network, draws: float = 1.0, draw: float = POISSON_DRAW) -> float:
    """One leap, for which each channel's firings are drawn that many times."""
    return 6 + rates(network) + network.counted + draws * draw * network.size


def step_rule(network: Network) -> float:
    """Choosing an adaptive leap's length."""
    return 4 + 4.0 * network.counted


def partition(network: Network) -> float:
    """Telling a leap's exact channels from the rest, and drawing the first of their firings."""
    return 15 + 2.0 * network.counted + 5.0 * network.size


def midpoint(network: Network) -> float:
    """Finding the state and the propensities half-way through a leap."""
    return 8 + rates(network) + 4.0 * network.counted + 2.0 * network.size


def following_tick(network: Network, coupling: str) -> float:
    """What a leap that follows an exact path adds to each of its ticks."""
    if coupling == "split" and network.spatial:
        return voxel_tick(network)
    own = {"split": 5, "common": 14, "r-leap": 12}[coupling]
    return own + rates(network) + network.counted + 1.5 * network.size


def formula_tick(rows: int, calls: int) -> float:
    """Working a formula out at every tick of a stretch."""
    return 2 + 1.5 * rows + 0.3 * calls


def ode_step(variables: int, coupled: int, calls: int) -> float:
    return 80 + 0.5 * calls + variables * (40 + 4 * coupled) + coupled**3 * (1 if coupled < 16 else 0.2)


PRIOR_DRAW = 150.0  # of one parameter, from a proposal
COMPARISON = 80.0  # of one path with the data, at one time


def screening_leap(network: Network) -> float:
    """One leap that screens a trial of inference."""
    return (POISSON_DRAW + 8) * network.size + 2 * rates(network) + 4 * network.counted


def screened_tick(network: Network) -> float:
    """One tick of an exact path that follows such leaps."""
    return 35 + 9 * network.size + rates(network) + network.counted


def unscreened_tick(network: Network) -> float:
    """One tick of a trial's exact path by itself, with its early rejection."""
    return 12 + rates(network) + network.counted
