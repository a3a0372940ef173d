"""The solver of the master equation as a rival to sampling.

It needs nothing that a plan holds, so it does not bid. A verb enters it, the planner tells it what sampling would
cost as that becomes known, and if it then finds the answer it ends the sampling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

from vecssa.estimators.levels import SampledLevel
from vecssa.estimators.rare.snapshots import Snapshots
from vecssa.kernels import plan_costs
from vecssa.kernels.network.network import Network


class Offer(NamedTuple):
    """Sampling would cost `job`, unless it `may_fall` as better plans are found.

    `snapshots` are of paths of `network`, which have that many `events`.
    """

    job: float
    may_fall: bool = False
    network: Network | None = None
    snapshots: Snapshots | None = None
    events: float = 0.0


class Won(BaseException):
    """The rival has the answer. Not an `Exception`, so that no handler on the way mistakes it for a fault."""


_rival: ContextVar[Callable[[Offer], str] | None] = ContextVar("rival", default=None)
_left_out: ContextVar[bool] = ContextVar("left_out", default=False)


def offer(terms: Offer) -> str | None:
    """Raises `Won`, or says in a few words why not. None if there is no rival."""
    rival = _rival.get()
    return rival(terms) if rival else None


def offer_the_rest(base: SampledLevel, work: float, may_be_zero: bool) -> None:
    """Of a run in progress. One that has yet to tell its answer from zero may take all its patience."""
    network, events = base.sampler.question.ensemble.network, base.steps / max(base.paths, 1)
    job = max(work, plan_costs.PATIENCE * may_be_zero)
    if job > plan_costs.EASY:
        offer(Offer(job, False, network, base.snapshots, events))


def may_enter() -> bool:
    return not _left_out.get()


@contextmanager
def entered(rival: Callable[[Offer], str] | None) -> Iterator[None]:
    """A block that ends early if the rival wins."""
    token = _rival.set(rival)
    try:
        with suppress(Won):
            yield
    finally:
        _rival.reset(token)


@contextmanager
def left_out(is_left_out: bool = True) -> Iterator[None]:
    """Keeps the solver out of plans, for tests and benchmarks of the samplers on small models."""
    token = _left_out.set(is_left_out)
    try:
        yield
    finally:
        _left_out.reset(token)
