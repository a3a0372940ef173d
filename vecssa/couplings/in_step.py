"""What the loops share in which two runs advance together, lane by lane."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import Integers
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.run import LeapRun
from vecssa.kernels.run import Run


@contextmanager
def leaps_in_step(coarse: Side, fine: Side, rng: np.random.Generator) -> Iterator[tuple[LeapRun, LeapRun]]:
    # Equal generators give the sides equal keys, so that they also agree inside equal leaps.
    first, second = coarse.start(copy.deepcopy(rng)), fine.start(rng)
    assert isinstance(first, LeapRun) and isinstance(second, LeapRun)
    with np.errstate(all="ignore"):
        yield first, second


def retire_together(first: Run, second: Run) -> Integers | None:
    """Drop the lanes in which both sides are done. Gives those that are left, if any went."""
    heartbeat(second.share_done)
    done = first.done() & second.done()
    if not np.count_nonzero(done):
        return None
    first.retire(done)
    return second.retire(done)
