"""Exact paths over a stage that holds only a few firings, with rare reactions hurried.

A stretch runs every lane alike and then cuts most of them back, which does not pay for one or two ticks. Here a lane
leaves as soon as it is done.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, Mask, accumulate, count_true
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.run import Run

_CALLS, _LANE_WORK = 50, 22.0  # of a tick, beside its formulas


def can_be_brief(network: Network) -> bool:
    return bool(network.size) and network.features.keys() <= {"trigger"}


@dataclass(frozen=True)
class Hurry:
    """Those of `channels` whose propensity is positive but `below` this share a further propensity of `extra`."""

    channels: Integers
    below: float
    extra: float

    def added(self, rates: Floats) -> Floats:
        """Over (hurried channel, lane)."""
        own = rates[self.channels]
        is_rare = (own > 0) & (own < self.below)
        return is_rare * (self.extra / np.maximum(count_true(is_rare), 1))


def advance_briefly(
    run: Run, time: float, most_ticks: int, test: Program | None, alarm: Program | None, hurry: Hurry | None
) -> tuple[Mask, Floats | None]:
    """Move a paused run's lanes to `time`, but by at most `most_ticks`. A lane goes no further once `test` holds.

    Gives the lanes on which it did and, with `hurry`, each one's likelihood ratio: the chance of its path in the
    model, over that with the extra propensity. Events are run where `alarm` is raised, and at their own instants.
    """
    network, state, width = run.network, run.state, run.width
    lanes, part, now = np.arange(width), state, run.now.copy()
    hit, log_ratios = np.zeros(width, bool), np.zeros(width)
    run.now[:], tick_work = time, _LANE_WORK + 2 * costs.dense_tick(network) + 3 * network.size * bool(hurry)
    for _ in range(most_ticks):
        if not lanes.size:
            break
        heartbeat(lambda: time / network.end)
        run.work += (_CALLS + 2 * len(network.rate_program)) * costs.CALL + lanes.size * tick_work
        sums = network.rate_program(part, now.shape)
        network.check_rates(sums, part, now)
        if hurry:
            rates, added = sums.copy(), hurry.added(sums)
            sums[hurry.channels] += added
        accumulate(sums)
        stops = network.next_stop(part) if network.kinetics.instants else np.inf
        limit = np.minimum(stops, time)
        # The absolute value keeps a total of -0.0 from giving a wait below 0.
        later = now + run.rng.standard_exponential(lanes.size) / np.abs(sums[-1])
        if hurry:
            log_ratios[lanes] += added.sum(axis=0) * (np.fmin(later, limit) - now)
        fires = later < limit
        firing = fires.nonzero()[0]
        sums = sums.take(firing, axis=1)
        channels = count_true(sums[:-1] <= run.rng.random(firing.size) * sums[-1])
        if hurry:
            own = rates[channels, firing]
            rates[hurry.channels] += added
            log_ratios[lanes[firing]] += np.log(own / rates[channels, firing])
        fired = lanes.take(firing)
        network.stoichiometry.add(state, fired, channels)
        run.steps[fired] += 1
        going = (fires | (stops <= time) & (now < time)).nonzero()[0] if network.kinetics.instants else firing
        lanes, now = lanes.take(going), np.fmin(later, limit).take(going)
        part = state.take(lanes, axis=1)
        due = ~fires.take(going) if network.kinetics.instants else None
        met = test(part, now.shape)[0] != 0 if test else np.zeros(lanes.size, bool)
        if alarm:
            raised = alarm(part, now.shape)[0] != 0
            due = raised if due is None else due | raised
        if due is not None and (stopped := (due & ~met).nonzero()[0]).size:
            network.settle(settled := part.take(stopped, axis=1), now.take(stopped))
            part[:, stopped] = state[:, lanes.take(stopped)] = settled
            run.work += 8 * _CALLS * costs.CALL
            if test:
                met[stopped] = test(settled, stopped.shape)[0] != 0
        if met.any():
            hit[lanes[met]] = True
            lanes, now, part = lanes[~met], now[~met], part[:, ~met]
    run.now[lanes] = now
    network.check_counts(state, run.now)
    return hit, np.exp(log_ratios) if hurry else None
