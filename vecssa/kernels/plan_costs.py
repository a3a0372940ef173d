"""The cost model of planning: what pilots, controls and whole levels cost, in the counted work of `costs`.

A `latency` is the overhead of NumPy's calls, which a block pays however narrow it is.
"""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Integers
from vecssa.kernels.network.network import Network

SECOND = 1e9
HOUR = 3600 * SECOND
EASY = 0.3 * SECOND  # below this, no plan could repay its pilots
LONG_DIFFERENCE = 2 * SECOND  # from this, the pairs of a finite difference are planned as an estimate is
GLANCE = 0.02 * SECOND  # for a first look at exact paths, in case that is all it takes
LONGEST_BLOCK = 12 * SECOND
LONGEST_JOB = 1000 * SECOND  # pilots are sized as if no job were longer
PATIENCE = 30 * SECOND  # to spend on something that may be zero, or may never happen
MOST_FOR_RISKS = 30  # times the cost that the samples call for

ONE_PILOT, ALL_PILOTS = 1 / 6, 1 / 2  # shares of the best plan's cost
CLEAR_GAIN = 1.25  # forecasts are rough, so leaving plain exact paths takes this much
SLOW_MACHINE = 2.5  # how much longer than counted a deadline must allow work to take

PAIR = 3.0  # paths, that two coupled ones cost
OTHER_COUPLING = 2.0  # what its pairs cost, over those of the coupling that is tried first
CROSSINGS = 4.0  # times a leap's latency, if it must find where some lanes cross a trigger
RECORDING = 1.5  # of an exact path's work, to note its arrivals for a simplified model
NEURAL_TERMS = 130.0  # a lane's hidden units at one knot
_LEAP_CALLS = 110
_STRETCH_CALLS = 200
_SPECULATED = 3.5  # a speculative tick's cost, over that on a wide block
_SMOOTH = 150  # events in the fastest relaxation time, from which speculation works


def leap_latency(network: Network) -> float:
    return costs.CALL * (_LEAP_CALLS + 3 * min(network.size, 100))


def free_leaping_lanes(network: Network) -> int:
    """How many lanes cost as much as their block's latency."""
    return int(min(1.5 * leap_latency(network) / costs.leap(network), 2048))


def pair_of_leaps(coupling: str, in_step: bool) -> float:
    """A fine step of a pair, over one of a single run. Sides that are not `in_step` land apart, lane by lane."""
    return (2.2 if in_step else 3.5) * (1 if coupling == "split" else 2)


def speculated_tick(wide: float, events_per_relaxation: float) -> float:
    """The most that a tick costs on a narrow block, if guessing ticks ahead works."""
    return _SPECULATED * wide if events_per_relaxation > _SMOOTH else np.inf


def tick_latency(network: Network) -> float:
    """For steppers whose own cost leaves it out."""
    return costs.CALL * (costs.VOXEL_CALLS if network.spatial else 15 + 3 * min(network.size, 20))


def narrow_tick_latency(network: Network) -> float:
    """For any stepper, roughly."""
    is_plain = not network.spatial and "delay" not in network.features
    return costs.CALL * (8 + min(network.size, 200) / 10) if is_plain else tick_latency(network)


def following(network: Network, coupling: str) -> float:
    """What a leap that follows an exact path adds to each tick, with the loss of the quickest steppers."""
    return 1.5 * costs.following_tick(network, coupling) + 0.5 * costs.dense_tick(network.candidates)


def following_latency(network: Network, events: float, leaps: float) -> float:
    """Lanes land at different ticks, so each leap is landed several times. In space, pairs go by voxels."""
    landing = leap_latency(network) * (CROSSINGS if network.kinetics.watches_state else 1)
    by_voxels = events * tick_latency(network) * network.spatial
    return costs.CALL * _STRETCH_CALLS * max(leaps, events / 256) + 5 * leaps * landing + by_voxels


def watching_noise(network: Network, steps: float, ticks: Integers | None) -> float:
    """Along one path. For exact ones, `ticks` has each knot's stretch length, or 0 if it is gone over again."""
    if ticks is None:
        return steps * (3.0 + network.size + network.counted)
    replayed = min(steps, 48.0 * np.count_nonzero(ticks == 0))
    stretches = max(steps / 64, float(np.count_nonzero(ticks)))
    ticking = steps * (1 + 0.3 * min(network.size, 20) + 0.1 * network.size)
    replaying = replayed * (8 + costs.rates(network) + 3 * network.counted)
    return ticking + replaying + stretches * (30 + 3 * network.size + 3 * network.counted)


def reading_knot(rows: int) -> float:
    return 20 + 5.0 * rows


def weighing(terms: int, outputs: int, thresholds: int) -> float:
    """One knot's increment."""
    return terms * (1 + 0.1 * outputs) + outputs + 4.0 * thresholds


def polynomial_terms(terms: int) -> float:
    return 10 + 2.0 * terms


def mean_field(network: Network) -> float:
    """The rate equations and their adjoint, at one point of a sweep."""
    return 1.5e7 + 2e5 * network.counted + 30.0 * network.counted**3


def polynomial_fit(knots: int, paths: int, rows: int, outputs: int) -> float:
    return knots * (3e5 + paths * (60 * min(rows, 6) + 10 * rows + 6 * outputs))


def neural_fit(knots: int, paths: int, rows: int, outputs: int) -> float:
    """Without its training steps."""
    return 6 * knots * (2e5 + paths * (170 + 14 * rows + 6 * outputs))


def neural_step(rows: int) -> float:
    return 7e5 + 1e4 * rows


def hybrid_path(network: Network, jumps: float) -> tuple[float, float]:
    """The work and the latency of a path in which some channels flow, and the rest fire that often."""
    steps, coupled = 100 + 1.5 * jumps, min(network.counted, 8)
    return steps * costs.ode_step(
        coupled + network.size, coupled, 20 * network.size
    ), steps * 600 * costs.CALL


def splitting_pilots(path: float) -> float:
    """For one event, where a plain path costs that much."""
    return SECOND + 8000 * path


def scoring(network: Network, steps: float, knots: int, calls: int, rows: int) -> float:
    """Summing one path's scores in `rows` at `knots`, with `calls` for the terms that are worked out at each tick."""
    ticking = 4 + 0.4 * network.size + 3.0 * calls * network.voxels
    replayed = network.spatial or network.time_dependent or steps < 16 * knots
    return steps * (ticking + replayed * 6 * (network.size + network.counted)) + knots * reading_knot(rows)
